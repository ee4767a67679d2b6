"""Bringing chunks of views to the card while it works on the chunk before."""

import logging
import math
import weakref
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import on_gpu
from ..base import Array
from ..storage import LazyViews, Source, batches
from .cards import CupyArray

if TYPE_CHECKING:
    from .backend import CudaBackend

# Views are gathered in pieces that stay in the processor's cache, or else one by one with no copy between.
_GATHERED_BYTES = 1 << 18


class _Buffer:
    """Room for a chunk of each sinogram, on the host and on the card."""

    def __init__(self, backend: CudaBackend, layouts: dict[int, tuple[tuple[int, ...], np.dtype]]) -> None:
        self.on_host = {at: _pinned(backend.cupy, *layout) for at, layout in layouts.items()}
        self.on_card: dict[int, CupyArray] = {at: backend.empty(*layout) for at, layout in layouts.items()}
        self.copied, self.released = (backend.cupy.cuda.Event(disable_timing=True) for _ in range(2))
        # The pool may have handed out memory that kernels still use.
        backend.cupy.cuda.get_current_stream().record(self.released)


class Streamer:
    """A Feeder with two buffers, which take turns. Copies have a stream of their own, and three waits order them.

    The host fills a buffer once its last copy has ended. The copy starts once the kernels that read the buffer have
    ended. The next kernels start once the copy has. Only the first of these holds up the host.
    """

    def __init__(
        self, backend: CudaBackend, sources: Sequence[Source | None], dtypes: Sequence[np.dtype], views: int
    ) -> None:
        self.backend, self.sources, self.dtypes = backend, list(sources), dtypes
        layouts = {
            at: ((views, *source.shape[1:]), dtype)
            for at, (source, dtype) in enumerate(zip(sources, dtypes, strict=True))
            if source is not None and not on_gpu(source)
        }
        with backend.current():
            self.copies = backend.cupy.cuda.Stream(non_blocking=True)
            self.buffers = [_Buffer(backend, layouts) for _ in range(2)]
        weakref.finalize(self, _drop, backend, self.copies, self.buffers).atexit = False

    def __call__(self, views: np.ndarray, listed: CupyArray) -> list[Array | None]:
        (buffer, last), count = self.buffers, len(views)
        with self.backend.current():
            kernels = self.backend.cupy.cuda.get_current_stream()
            kernels.record(last.released)
            buffer.copied.synchronize()
            for at, room in buffer.on_host.items():
                _gather(room[:count], self.sources[at], views)
            self.copies.wait_event(buffer.released)
            for at, room in buffer.on_card.items():
                room[:count].set(buffer.on_host[at][:count], stream=self.copies)
            kernels.wait_event(self.copies.record(buffer.copied))
        self.buffers.reverse()
        return [
            buffer.on_card[at][:count] if at in buffer.on_card else self.backend.gather(source, listed, dtype)
            for at, (source, dtype) in enumerate(zip(self.sources, self.dtypes, strict=True))
        ]


def _drop(backend: CudaBackend, copies: Any, buffers: list[_Buffer]) -> None:
    """No copy may outlive its buffers, however the run ended."""
    with backend.current():
        copies.synchronize()
        buffers.clear()


def _pinned(cupy: ModuleType, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Not from CuPy's pool of pinned memory, which rounds up to a power of two and never gives any back."""
    try:
        memory = cupy.cuda.PinnedMemory(math.prod(shape) * dtype.itemsize)
    except cupy.cuda.runtime.CUDARuntimeError as error:
        logging.getLogger("gpurecon").info("memory cannot be pinned (%s), so copies to the GPU are slower", error)
        return np.empty(shape, dtype)
    return np.frombuffer(cupy.cuda.PinnedMemoryPointer(memory, 0), dtype).reshape(shape)


def _gather(out: np.ndarray, source: Source | None, views: np.ndarray) -> None:
    assert isinstance(source, np.ndarray | LazyViews)
    lazy = isinstance(source, LazyViews)
    for some in batches(len(views), out[0].nbytes, getattr(source, "batch_bytes", _GATHERED_BYTES)):
        out[some] = source[views[some] if lazy or some.stop - some.start > 1 else views[some.start]]
