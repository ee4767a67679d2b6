"""The efficiency of each bin of a ring's sinogram: its gaps, its pairs of rings and its normalisation."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..backends import Array, Backend, host_backend
from ..backends.storage import MadeInPlace
from ..errors import InputError
from ..geometry import Geometry, RingGeometry
from ..geometry.flight import without_flight
from ..geometry.ring_pairs import RingBins
from ..scans.normalisation import Normalisation
from .ring_sums import ring_sums


def _checked(geometry: Geometry, parts: Normalisation) -> RingGeometry:
    rings, crystals = parts.crystals.shape
    if (
        not isinstance(geometry, RingGeometry)
        or (len(geometry.ring_positions), geometry.crystals) != (rings, crystals)
        or geometry.bin_size
        or (parts.geometric is not None and geometry.bins > parts.geometric.shape[1])
        or crystals // 2 % geometry.views
    ):
        raise InputError(
            f"this normalisation is for data of {rings} rings of {crystals} crystals that are not arc-corrected, but "
            f"the scan is {geometry}"
        )
    return geometry


class Efficiencies(MadeInPlace):
    """For each bin, the sum over its pairs of crystals of the product of their components."""

    slow = True

    def __init__(self, geometry: Geometry, parts: Normalisation, total: float = 0) -> None:
        """`total` is the sum of all bins, where that matters. Each timing bin has the same value."""
        self.geometry = _checked(geometry, parts)
        self.parts, self.total, self.shape, self.dtype = parts, total, geometry.shape, np.dtype(np.float32)

    @cached_property
    def geometric(self) -> np.ndarray | None:
        """`[bin, plane]`."""
        if self.parts.geometric is None:
            return None
        rings = len(self.parts.crystals)
        sums = np.concatenate([segment.ring_sums(rings) for segment in self.geometry.segments]).astype(int)
        return self._own_bins(self.parts.geometric.T).take(np.clip(sums, 0, 2 * rings - 2), axis=1)

    def _own_bins(self, values: np.ndarray) -> np.ndarray:
        first = len(values) // 2 - self.geometry.bins // 2
        return values[first : first + self.geometry.bins]

    @cached_property
    def _tables(self) -> list[np.ndarray | None]:
        (crystals, ring_pairs, _, interference), sums = self.parts[:4], ring_sums(self.geometry)
        weights = (sums.pairs >= 0) * (np.float32(1) if ring_pairs is None else ring_pairs.take(sums.pairs))
        interference = None if interference is None else self._own_bins(interference)
        tables = crystals[sums.slots].T, weights, self.geometric, interference
        rings, *others = (None if own is None else np.ascontiguousarray(own, np.float32) for own in tables)
        return [rings, sums.layout, *others]

    def make(self, backend: Backend, out: Array, views: np.ndarray) -> None:
        geometry, interference, sums = self.geometry, self.parts.interference, ring_sums(self.geometry)
        shape = dict(
            crystals=geometry.crystals,
            bins=geometry.bins,
            planes=self.shape[2],
            timings=math.prod(self.shape[3:]),
            mash=geometry.crystals // 2 // geometry.views,
            terms=len(sums.pairs),
            slots=len(sums.slots),
            period=1 if interference is None else interference.shape[1],
        )
        tables = (None if own is None else backend.upload(own) for own in self._tables)
        listed = backend.upload(np.arange(geometry.views, dtype=np.int32)[views])  # The kernel checks no bounds.
        backend.run("sum_pairs", out, listed, shape, *tables, count=out.size // shape["timings"])

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        return np.asarray(self.gathered(host_backend(), views, np.float32))

    def untimed(self) -> Efficiencies:
        return Efficiencies(without_flight(self.geometry), self.parts, self.total / math.prod(self.shape[3:]))

    @cached_property
    def _bins(self) -> RingBins:
        return RingBins(without_flight(self.geometry))

    def of_pairs(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The efficiency of single pairs of crystals, in a sinogram whose views are not mashed."""
        crystals, ring_pairs, _, interference = self.parts[:4]
        view, element, turned = self._bins.of(first, second)
        radial, plane = np.divmod(element.clip(0), self.shape[2])
        values = crystals.take(first) * crystals.take(second) * (element >= 0)
        if self.geometric is not None:
            values *= self.geometric[radial, plane]
        if ring_pairs is not None:
            one, other = first // self.geometry.crystals, second // self.geometry.crystals
            values *= ring_pairs[np.where(turned, other, one), np.where(turned, one, other)]
        if interference is not None:
            values *= self._own_bins(interference)[radial, view % interference.shape[1]]
        return values

    def pieces(self) -> Iterator[np.ndarray]:
        """The components were checked as they were read."""
        yield np.array([0, self.total])
