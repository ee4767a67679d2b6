"""The bins of a sinogram that are not zero."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._arrays import on_host
from .machine import thread_count
from .storage import Entries, LazyViews, Source, batches

_IN_CACHE = 1 << 19  # elements
_TASK = 1 << 23


def nonzero_entries(values: np.ndarray, first: int = 0) -> Entries:
    """Of an array whose first element has that place. A negative zero counts, as a checkpoint's hash tells it apart."""
    flat = values.reshape(-1)
    bits = flat.view(f"u{flat.itemsize}") if flat.itemsize <= 8 else flat
    places = np.concatenate([np.flatnonzero(bits[some] != 0) + some.start for some in batches(len(flat), 1, _IN_CACHE)])
    return Entries(places + first, flat[places])


def entries_of(source: Source, views: np.ndarray) -> Iterator[Entries]:
    """Those of some views, which ascend."""
    size = math.prod(source.shape[1:])
    if isinstance(source, np.ndarray):
        yield from _of_array(source, views)
    elif isinstance(source, LazyViews) and (own := source.entries(views)) is not None:
        yield from own
    elif isinstance(source, LazyViews):
        for some in batches(len(views), 4 * size, source.batch_bytes):
            for view, values in zip(views[some].tolist(), source[views[some]], strict=True):
                yield nonzero_entries(values, view * size)
    else:
        yield from (nonzero_entries(on_host(source[view]), view * size) for view in views.tolist())


def _of_array(array: np.ndarray, views: np.ndarray) -> Iterator[Entries]:
    """NumPy lets threads look side by side. They take a few tasks at a time, so that none runs far ahead."""
    line, threads = math.prod(array.shape[2:]), thread_count()
    tasks = [(view, lines) for view in views.tolist() for lines in batches(array.shape[1], line, _TASK)]

    def look(task: tuple[int, slice]) -> Entries:
        return nonzero_entries(array[task], (task[0] * array.shape[1] + task[1].start) * line)

    if threads == 1 or array[0].size < _IN_CACHE:
        yield from map(look, tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        for some in batches(len(tasks), 1, 4 * threads):
            yield from pool.map(look, tasks[some])
