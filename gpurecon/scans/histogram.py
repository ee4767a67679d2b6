"""Events, counted in the bins of a sinogram or in pairs of coarser detectors."""

import math
from collections.abc import Iterator

import numpy as np

from ..backends.base import Array, Backend
from ..backends.storage import Entries, LazyViews, batches
from ..geometry import RingGeometry
from ..geometry.ring import planes_of
from ..geometry.ring_pairs import RingBins
from .events import Events, chunks_of, count_of

_IN_CACHE = 1 << 15  # events


class Histogram(LazyViews):
    """The prompts of a plain ring, sorted into a sinogram."""

    slow = True
    batch_bytes = 1 << 32  # Each batch reads all the events.

    def __init__(self, events: Events, geometry: RingGeometry) -> None:
        self.events, self.geometry, self.shape = events, geometry, geometry.shape
        self.dtype = np.dtype(np.float32 if "counts" in events.survey.columns else np.int32)

    def _binned(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        """Each event's view, its element within that or a negative one, and its count."""
        events, geometry, ring = self.events, self.geometry, self.events.detectors.ring
        stretches = np.array([[-np.inf, np.inf]]) if events.stretches is None else events.stretches
        if ring and events.setup.bins and len(stretches) == 1 and ring.shape[:2] == geometry.shape[:2] and not ring.tof:
            rings = len(ring.ring_positions)
            planes = np.concatenate([planes_of(geometry, own.low, own.ring_sums(rings)) for own in ring.segments])
            planes = np.where(planes < 0, -geometry.bins * self.shape[2], planes).astype(np.int32)
            for view, radial, plane in events.setup.bins(*stretches[0]):
                yield view, radial * self.shape[2] + planes.take(plane), None
            return
        bins = RingBins(geometry)
        for whole in chunks_of(events):
            for chunk in (whole[some] for some in batches(len(whole), 1, _IN_CACHE)):
                yield *bins.of(chunk.first, chunk.second, chunk.time_difference)[:2], chunk.counts

    def _add(self, counts: np.ndarray, distinct: np.ndarray) -> None:
        starts = np.full(self.shape[0], -counts.size - 1)
        starts[distinct] = np.arange(len(distinct)) * counts[:1].size
        flat = counts.reshape(-1).view(
            counts.dtype.type
        )  # With a copy of NumPy's own dtype, `at` is ten times as slow.
        for view, element, own in self._binned():
            places = starts.take(view) + element
            kept = (places >= 0) & (element >= 0)
            np.add.at(flat, places[kept], np.int32(1) if own is None else own[kept])

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        distinct, repeats = np.unique(views, return_inverse=True)
        self._add(counts := np.zeros((len(distinct), *self.shape[1:]), self.dtype), distinct)
        return counts if np.array_equal(distinct, views) else counts[repeats]

    def write_into(self, backend: Backend, out: Array, views: np.ndarray) -> None:
        if not backend.on_host or out.dtype != self.dtype or len(set(views.tolist())) < len(views):
            return super().write_into(backend, out, views)
        backend.fill(np.asarray(out).view(np.float32), 0)  # Floats are filled by all threads, and their zero is ours.
        self._add(np.asarray(out), views)

    def entries(self, views: np.ndarray) -> Iterator[Entries]:
        """One for each event."""
        starts = np.full(self.shape[0], -1, np.int64)
        starts[views] = views.astype(np.int64) * math.prod(self.shape[1:])
        for view, element, own in self._binned():
            start = starts.take(view)
            kept = (start >= 0) & (element >= 0)
            places = (start + element)[kept]
            yield Entries(places, np.ones(len(places), self.dtype) if own is None else own[kept].astype(self.dtype))

    def pieces(self) -> Iterator[np.ndarray]:
        """Only the sum is exact: no bin can hold more."""
        yield np.array([0, count_of(self.events)])


def pair_counts(events: Events, groups: np.ndarray, delayed: bool = False) -> np.ndarray:
    """`[group, group]`, symmetric: the events between each two groups of crystals. `groups` has each crystal's."""
    size = int(groups.max()) + 1
    counts = np.zeros(size * size)
    for chunk in chunks_of(events, delayed):
        places = groups[chunk.first].astype(np.int64) * size + groups[chunk.second]
        np.add.at(counts, places, 1.0 if chunk.counts is None else chunk.counts.astype(np.float64))
    square = counts.reshape(size, size)
    return square + square.T - np.diag(square.diagonal())
