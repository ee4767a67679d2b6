"""The pairs of rings in each plane of a sinogram, laid out for the kernel `sum_pairs`."""

import functools
from typing import NamedTuple

import numpy as np

from ..geometry import RingGeometry


class RingSums(NamedTuple):
    slots: np.ndarray  # the ring that each slot of a crystal's row holds
    layout: np.ndarray  # [plane]: its first pair's slots at the ray's end and start, and where its segment ends
    pairs: np.ndarray  # [term, plane]: `ring at the end * rings + ring at the start`, or -1 for none


@functools.lru_cache(maxsize=2)
def ring_sums(geometry: RingGeometry) -> RingSums:
    """From one merged plane to the next, one of a pair's two rings moves on. So a row lists each ring twice for those,
    and then once for the segments of a single ring difference.
    """
    rings, sizes = len(geometry.ring_positions), [segment.planes for segment in geometry.segments]
    sums = np.concatenate([segment.ring_sums(rings) for segment in geometry.segments])
    low, high = np.repeat([(own.low, min(own.high, rings)) for own in geometry.segments], sizes, axis=0).T
    whole, single, terms = np.floor(sums).astype(int), low == high, int((high - low).max()) // 2 + 1

    twice = np.array([whole - low, whole + low + 1])
    steps = np.arange(terms)[:, None]
    one, other = (twice[0] >> 1) - steps, (twice[1] >> 1) + steps
    real = (one + other == sums) & (other - one <= high) & (np.minimum(one, other) >= 0)
    real &= np.maximum(one, other) < rings

    places = np.where(single, twice >> 1, twice)
    listed = np.arange(places.min() - 2 * terms, places.max() + 2 * terms)
    layout = np.column_stack([*(places - listed[0] + single * len(listed)), np.repeat(np.cumsum(sizes), sizes)])
    slots = np.concatenate([listed >> 1, listed]).clip(0, rings - 1)
    return RingSums(slots, layout.astype(np.int32, order="C"), np.where(real, one * rings + other, -1))
