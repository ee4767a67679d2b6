"""Sinograms with time of flight: kernels/cuda/ring_flight.cu."""

import math
from typing import Self

import numpy as np

from ....geometry import TimeOfFlight, lines_of
from ....geometry.flight import flight_reach
from ...base import Array
from ...models import RingModel
from ...tables import plane_rises, ring_tables, table_bytes
from .base import COMMON_WORDS, Card, CudaTracer, shared_bytes
from .flight_back import FlightBack
from .flight_tables import hands_by_steepness, response_cubics

# As in the kernel.
_THREADS, _PLANES, _SLOTS, _SLOPES, _STEPS = 128, 4, 12, 20, 16
_LISTED_WORDS, _STAGE_WORDS = 8 * 100, 4 * 520
_FEWEST_PLANES = 8
_FEWEST_STEPS = 4  # of a window, on the line where it is shortest
_BLOCKS_AT_ONCE = 4  # for each multiprocessor: more than it holds, as lines differ in length


class FlightTracer(CudaTracer):
    @classmethod
    def if_fitting(cls, card: Card, model: RingModel) -> Self | None:
        fits = model.geometry.shape[2] >= _FEWEST_PLANES and _shared(model.grid.shape[2]) <= card.most_shared_bytes
        return cls(card, model) if fits and FlightBack.fits(model) else None

    def __init__(self, card: Card, model: RingModel) -> None:
        super().__init__(card, model)
        tof, (_, bins, planes, _), rises = model.geometry.tof, model.geometry.shape, plane_rises(model)[1]
        assert tof
        hands, slopes, steepness = _deal_planes(rises)
        rises_mm = steepness * model.grid.voxel_size[2]
        phases = _phases(model, rises_mm.max())
        self.ring = dict(bins=bins, planes=planes, rays=model.rays, shares=len(hands), phases=phases)
        self.ring["most_rise_mm"] = rises_mm.max()
        flight, cubics, whole = _cubics(tof, phases * tof.bin_size)
        self.tables = [*ring_tables(card, model)[1:-1], card.upload(hands, np.int32), card.upload(slopes, np.int32)]
        self.tables += [card.upload(rises_mm, np.float32), flight, card.upload(cubics, np.float32), whole / model.rays]
        self.most_parts = 1 if self.deterministic else max(max(model.grid.shape[:2]) // (2 * _STEPS), 1)
        self.shared = _shared(model.grid.shape[2])
        self.transpose = FlightBack(self, model)
        self.fixed_bytes += table_bytes([*self.tables, *self.transpose.tables, *self.transpose.survey_tables])
        self.bytes_per_view = self.transpose.bytes_per_view

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        blocks = len(views) * self.ring["bins"] * self.ring["shares"] * self.ring["phases"]
        parts = min(-(-_BLOCKS_AT_ONCE * self.card.multiprocessors // blocks), self.most_parts)
        if parts > 1:
            self.card.fill(sinogram, 0)
        arguments = sinogram, image, views, self.grid, dict(self.ring, parts=parts), *self.tables
        self.card.run("timed_forward", *arguments, count=blocks * parts * _THREADS, block=_THREADS, shared=self.shared)

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        self.transpose.back(image, sinogram, views)


def _shared(slices: int) -> int:
    weights, columns = _STEPS * _SLOPES * _SLOTS, _STEPS * (slices + 3)
    return shared_bytes(COMMON_WORDS, _LISTED_WORDS, weights, _STAGE_WORDS, columns)


def _phases(model: RingModel, most_rise_mm: float) -> int:
    """The fewest blocks among which to deal the timing bins, so that those which respond in a window fit the slots."""
    tof, half = model.geometry.tof, lines_of(model.geometry).half_lengths
    assert tof
    half = half[half > 0]
    stretch = np.hypot(1, most_rise_mm / (2 * half))
    window = (_FEWEST_STEPS + 3.2) * max(model.grid.voxel_size[:2]) * stretch
    span = 2 * flight_reach(tof) + np.max((stretch - 1) * half + window, initial=0)
    return math.ceil(min(span / tof.bin_size, tof.bins) / _SLOTS)


def _cubics(tof: TimeOfFlight, spacing: float) -> tuple[dict[str, float], np.ndarray, float]:
    """The Flight, TimedWeigher's table `[row, power, slot]`, and the whole integral of a bin's response.

    Row 1 begins where the first slot begins to respond.
    """
    reach = flight_reach(tof)
    flight, cubics, whole = response_cubics(tof, -reach - spacing * np.arange(4), 2 * reach + 3 * spacing)
    return flight, cubics.swapaxes(1, 2), whole


def _deal_planes(rises: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each thread's hand, `[block, thread, 4]`; the number of its steepness in the block, or -1; and each block's
    steepnesses. The fullest goes to the emptiest block. The steepest, which may cross more faces, share a warp.
    """
    groups: list[tuple[float, np.ndarray]] = []
    for rise, own in hands_by_steepness(rises):
        groups += [(rise, some) for some in np.array_split(own, -(-len(own) // (_THREADS // 2)))]
    blocks = max(-(-len(groups) // _SLOPES), -(-sum(len(own) for _, own in groups) // _THREADS))
    dealt: list[list[tuple[float, np.ndarray]]] = [[] for _ in range(blocks)]
    filled = [0] * blocks
    for rise, own in sorted(groups, key=lambda group: -len(group[1])):
        open_blocks = [at for at, held in enumerate(dealt) if len(held) < _SLOPES and filled[at] + len(own) <= _THREADS]
        at = min(open_blocks, key=filled.__getitem__, default=len(dealt))
        if not open_blocks:
            dealt.append([])
            filled.append(0)
        dealt[at].append((rise, own))
        filled[at] += len(own)

    hands, slopes = np.full((len(dealt), _THREADS, _PLANES), -1), np.full((len(dealt), _THREADS), -1)
    listed = np.zeros((len(dealt), _SLOPES))
    for at, held in enumerate(dealt):
        first = 0
        for number, (rise, own) in enumerate(sorted(held, key=lambda group: group[0])):
            threads = slice(first, first := first + len(own))
            hands[at, threads], slopes[at, threads], listed[at, number] = own, number, rise
    return hands, slopes, listed
