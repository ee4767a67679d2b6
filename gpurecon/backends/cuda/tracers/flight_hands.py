"""The planes of a timed sinogram, dealt for kernels/cuda/ring_flight_back.cu."""

from typing import NamedTuple

import numpy as np

from .flight_tables import hands_by_steepness

# As in the kernel.
SPARE_ROWS, PARTS, _WARPS, _ON_FACE = 2, 128, 8, np.float32(1e-3)
_PAIR = np.dtype([("middles", "f4", 2), ("later", "i4", 2)])
_HAND = np.dtype([("pairs", _PAIR, 2), ("rise", "f4"), ("minus_per_rise", "f4"), ("rise_mm", "f4"), ("alike", "i4")])
_NOWHERE = -1e9  # the middle of a plane that is missing
_BEFORE_FIRST = 2  # hands, which name the first planes to load

_MOST_HANDS = 512  # of a share
_RUN_COST = 1.4  # in hands, of making the weights for a run of one steepness
_CUT_COST = 2  # in hands, by which a warp's work may be uneven to keep a run whole
_LEAST_CROWD = 72  # which keeps one plane's amount within 2^24 units


class Shares(NamedTuple):
    storeys: np.ndarray  # [share, its lowest slice and their number]
    cuts: np.ndarray  # the first hand for each warp of each part of each share, and the end of the last
    hands: np.ndarray  # their words
    crowd: int  # the most planes of a share that may lie in one slice at one place


def deal_shares(starts: np.ndarray, rises: np.ndarray, slices: int, height: int, slice_mm: float) -> Shares:
    """`starts` and `rises` are in slices. A storey has at most `height` of them."""
    middles = (starts + rises / 2).astype(np.float32)
    middles = np.where(rises == 0, np.floor(middles + _ON_FACE) + 0.5, middles)
    shares, storeys = [], []
    for floor in range(0, slices, height):
        own = _hands(middles - floor, rises, height, slice_mm)
        for some in np.array_split(own, max(-(-len(own) // _MOST_HANDS), 1)):
            shares.append(some)
            storeys.append((floor, min(height, slices - floor)))
    firsts = np.cumsum([_BEFORE_FIRST, *map(len, shares)])
    cuts = np.concatenate([*(first + _cuts(own) for first, own in zip(firsts[:-1], shares, strict=True)), firsts[-1:]])
    hands = np.concatenate([np.zeros(_BEFORE_FIRST, _HAND), *shares])
    hands["pairs"]["later"] = np.roll(hands["pairs"]["later"].reshape(-1, 2), -3, axis=0).reshape(-1, 2, 2)
    return Shares(np.array(storeys), cuts, hands.view(np.int32), max(_LEAST_CROWD, *map(_crowd, shares)))


def _hands(middles: np.ndarray, rises: np.ndarray, height: int, slice_mm: float) -> np.ndarray:
    """Of the planes that may touch the lowest slices, with each pair's own planes as `later`. Long runs and short ones
    come in turn, so that any stretch of them costs about the same.
    """
    touching = np.flatnonzero(np.abs(middles - height / 2) < (np.abs(rises) + height) / 2 + 0.01)
    runs = sorted(hands_by_steepness(rises[touching]), key=lambda run: len(run[1]))
    listed = [np.empty(0, _HAND)]
    for at in range(len(runs)):
        rise, numbers = runs[at // 2 if at % 2 else -1 - at // 2]
        planes, hands = touching[numbers], np.empty(len(numbers), _HAND)
        hands["pairs"]["middles"] = np.where(numbers < 0, _NOWHERE, middles[planes] + SPARE_ROWS - 1).reshape(-1, 2, 2)
        hands["pairs"]["later"] = planes.reshape(-1, 2, 2)
        hands["rise"], hands["minus_per_rise"], hands["rise_mm"] = rise, -1 / max(rise, 1e-12), rise * slice_mm
        hands["alike"] = np.arange(len(hands), 0, -1)
        listed.append(hands)
    return np.concatenate(listed)


def _starts_run(hands: np.ndarray) -> np.ndarray:
    return np.r_[True, hands["alike"] == 1][:-1]


def _cuts(hands: np.ndarray) -> np.ndarray:
    """The first hands of stretches of about equal cost."""
    starts_run = _starts_run(hands)
    before = np.r_[0, np.cumsum(1 + _RUN_COST * starts_run)]
    wanted = np.linspace(0, before[-1], PARTS * _WARPS, endpoint=False)
    return np.argmin(np.abs(before - wanted[:, None]) + _CUT_COST * np.r_[~starts_run, False], axis=1)


def _crowd(hands: np.ndarray) -> int:
    """Parallel planes lie in one slice only if their middles are within a slice of each other."""
    crowd = 0
    for run in np.split(hands["pairs"]["middles"], np.flatnonzero(_starts_run(hands))[1:]):
        for side in run[:, 0], run[:, 1]:
            middles = np.sort(side[side > _NOWHERE])
            crowd += np.max(np.searchsorted(middles, middles + 1.01) - np.arange(len(middles)), initial=0)
    return int(crowd)
