"""A problem's three sinograms (counts, factors or blank, and background), resident or streamed."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..backends import Array, Backend, on_gpu
from ..backends.base import Feeder
from ..backends.memory import Plan
from ..backends.signatures import COUNTS_TYPES
from ..backends.storage import LazyViews, Source, assign_views, batches, overflow


def counts_type(dtype: np.dtype, most: float) -> np.dtype:
    """Integer counts keep their own type, or take the nearest that the kernels read."""
    native = dtype.newbyteorder("=")
    if native in COUNTS_TYPES:
        return native
    return np.dtype(np.int32 if dtype.kind in "iub" and most < 2**31 else np.float32)


class Measured:
    """`sources` are arrays on the host or the device, LazyViews, or None where there is no such sinogram."""

    def __init__(self, backend: Backend, sources: Sequence[Source | None], dtype_of_counts: np.dtype) -> None:
        self.backend = backend
        self.sources = list(sources)
        self.dtypes = [dtype_of_counts, np.dtype(np.float32), np.dtype(np.float32)]
        self.resident: list[Array | None] | None = None
        self.streamed = False  # Once the data have not fitted, they stay outside.

    def _in_place(self, source: Source, dtype: np.dtype) -> bool:
        """Whether the kernels can read the caller's array where it is."""
        here = isinstance(source, np.ndarray) if self.backend.on_host else on_gpu(source)
        return here and source.dtype == dtype and hasattr(source, "flags") and source.flags.c_contiguous

    def _present(self) -> list[tuple[Source, np.dtype]]:
        return [(source, dtype) for source, dtype in zip(self.sources, self.dtypes, strict=True) if source is not None]

    def resident_bytes(self) -> int:
        return sum(math.prod(s.shape) * dtype.itemsize for s, dtype in self._present() if not self._in_place(s, dtype))

    def streamed_view_bytes(self) -> int:
        """A view of each, and one more as it is read and converted. A card takes two of those from the host."""
        kept, read = 0, 0
        for source, dtype in self._present():
            size, copied = math.prod(source.shape[1:]), not (self.backend.on_host or on_gpu(source))
            kept += size * dtype.itemsize * (2 if copied else 1)
            read = max(read, 0 if copied else size * source.dtype.itemsize)
        return kept + read

    def place(self, plan: Plan) -> None:
        if plan.data_resident and self.resident is None:
            self.resident = [
                self._load(source, dtype, plan) for source, dtype in zip(self.sources, self.dtypes, strict=True)
            ]
        elif not plan.data_resident and not self.streamed:
            self.resident, self.streamed = None, True
            for at, (source, dtype) in enumerate(zip(self.sources, self.dtypes, strict=True)):
                if isinstance(source, LazyViews) and source.slow:
                    self.sources[at] = stored = overflow(self.backend, source.shape, dtype)
                    for views in self._batches(source, plan):
                        stored[views] = self.backend.download(source.gathered(self.backend, views, dtype))

    def _batches(self, source: Source, plan: Plan) -> list[np.ndarray]:
        views, room = np.arange(source.shape[0]), min(plan.spare, getattr(source, "batch_bytes", LazyViews.batch_bytes))
        return [views[some] for some in batches(len(views), 12 * math.prod(source.shape[1:]), room)]

    def _load(self, source: Source | None, dtype: np.dtype, plan: Plan) -> Array | None:
        if source is None or (not isinstance(source, LazyViews) and self._in_place(source, dtype)):
            return source
        array = self.backend.empty(source.shape, dtype)
        for views in self._batches(source, plan):
            assign_views(self.backend, array[int(views[0]) : int(views[-1]) + 1], source, views)
        return array

    def reader(self, plan: Plan) -> Feeder:
        """For a chunk, what a sinogram kernel takes: the chunk's rows, and the arrays."""
        feeder = functools.cache(lambda: self.backend.feeder(self.sources, self.dtypes, plan.chunk_views))
        return lambda views, listed: [listed, *self.resident] if self.resident else [None, *feeder()(views, listed)]
