"""Counts, held as a list of the bins that have any."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...backends.inputs import Summary
from ...backends.storage import Entries, LazyViews
from ...projectors.system import System
from ..packing import Store, room_for

WIDTH = 128  # bins in a block
_MOST_SORTED = 1 << 21
_SORTING_BYTES = 64  # for each bin, while it is sorted
_BYTES_EACH = 20  # with its factor and background


class Sorted(NamedTuple):
    """Some occupied bins in the order of a list, each once. Those of view v are at `starts[v]:starts[v + 1]`."""

    keys: Store  # the bin's place if the planes ran fastest
    counts: Store
    starts: np.ndarray

    def of_view(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        rows = np.arange(*self.starts[view : view + 2])
        return self.keys[rows], self.counts[rows]


def _merged(parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    keys, counts = (np.concatenate(column) for column in zip(*parts, strict=True))
    if (keys[1:] > keys[:-1]).all():
        return keys, counts
    order = np.argsort(keys)
    keys, counts = keys[order], counts[order]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    if len(firsts) == len(keys):
        return keys, counts
    return keys[firsts], np.add.reduceat(counts, firsts, dtype=np.float64).astype(counts.dtype)


def sorted_parts(system: System, entries: Iterator[Entries], most: int) -> list[Sorted] | None:
    """None if there are more than `most` bins. Parts that do not fit in memory wait in files."""
    (views, _, planes), timings = system.geometry.shape[:3], math.prod(system.geometry.shape[3:])
    at_once, total = min(_MOST_SORTED, (system.limit or 1 << 62) // (4 * _SORTING_BYTES)), 0
    waiting: list[tuple[np.ndarray, np.ndarray]] = []
    parts: list[Sorted] = []

    def finish_part() -> None:
        columns = _merged(waiting)
        stores = [room_for(system, own.shape, own.dtype.type, _BYTES_EACH * total) for own in columns]
        for at, (store, own) in enumerate(zip(stores, columns, strict=True)):
            if isinstance(store, np.ndarray):
                stores[at] = own
            else:
                store[np.arange(len(own))] = own
        parts.append(Sorted(stores[0], stores[1], columns[0].searchsorted(np.arange(views + 1) * system.view_size)))
        waiting.clear()

    finished = 0
    for places, counts in entries:
        if (total := total + len(places)) > most:
            return None
        if timings > 1:
            ray, timing = np.divmod(places, timings)
            line, plane = np.divmod(ray, planes)
            places = (line * timings + timing) * planes + plane
        if len(places):
            waiting.append((places, counts))
        if waiting and total - finished >= at_once:
            finish_part()
            finished = total
    if waiting:
        finish_part()
    return parts


class Occupied(LazyViews):
    """Each view's bins fill whole blocks. `bins` lists them as a `ListedModel` takes them."""

    def __init__(self, system: System, parts: list[Sorted], dtype: np.dtype, summary: Summary) -> None:
        self.system, self.shape, self.dtype, self.summary = system, system.geometry.shape, dtype, summary
        views, line = self.shape[0], math.prod(self.shape[2:])
        most = sum((np.diff(part.starts) for part in parts), np.zeros(views, int))
        self.blocks = max(int((-(-most // WIDTH)).sum()), 1)
        self.bins, self.counts = self.room(np.int32, 2), self.room(dtype.type)
        self.firsts, self.sizes = np.zeros(views + 1, int), np.zeros(views, int)
        for view in range(views):
            self.firsts[view + 1] = self.firsts[view]
            if most[view]:
                keys, counts = _merged(part.of_view(view) for part in parts if np.ptp(part.starts[view : view + 2]))
                self.sizes[view] = len(keys)
                self.firsts[view + 1] += -(-len(keys) // WIDTH)
                self.write(self.bins, view, np.column_stack(np.divmod(keys, line)), padding=-1)
                self.write(self.counts, view, counts)

    def room(self, dtype: type, *columns: int) -> Store:
        """For a value at each bin."""
        return room_for(self.system, (self.blocks, WIDTH, *columns), dtype, _BYTES_EACH * WIDTH * self.blocks)

    def blocks_of(self, views: Iterable[int]) -> np.ndarray:
        ranges = (np.arange(*self.firsts[view : view + 2], dtype=np.int32) for view in views)
        return np.concatenate([np.zeros(0, np.int32), *ranges])

    def write(self, store: Store, view: int, values: np.ndarray, padding: int = 0) -> None:
        blocks = np.arange(*self.firsts[view : view + 2])
        padded = np.full((len(blocks) * WIDTH, *store.shape[2:]), padding, store.dtype)
        padded[: len(values)] = values
        store[blocks] = padded.reshape(-1, *store.shape[1:])

    def _read(self, store: Store, view: int) -> np.ndarray:
        return store[np.arange(*self.firsts[view : view + 2])].reshape(-1, *store.shape[2:])[: self.sizes[view]]

    def indices(self, view: int) -> tuple[np.ndarray, ...]:
        """Of the bins of a view that has any: the radial bin, the plane, and the timing bin if there are such."""
        lines, places = self._read(self.bins, view).T
        radial = lines - view * self.shape[1]
        return (radial, places) if len(self.shape) == 3 else (radial, *np.divmod(places, self.shape[2])[::-1])

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        out = np.zeros((len(views), *self.shape[1:]), self.dtype)
        for own, view in zip(out, views.tolist(), strict=True):
            if self.sizes[view]:
                own[self.indices(view)] = self._read(self.counts, view)
        return out
