"""CuPy raw kernels on one card."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
from numpy.typing import DTypeLike

from ..._arrays import CallersArray, GivenArray, on_gpu, untracked
from ...errors import BackendError
from ..base import Argument, Array, Backend, Feeder, Tracer, array_of
from ..models import ListedModel, Model
from ..signatures import Signatures
from ..sources import inlined
from ..storage import Source
from . import failures
from .cards import CupyArray, selected
from .streaming import Streamer
from .sums import is_sum, run_sum
from .tracers import tracer_for
from .tracers.listed import listed_tracer

OPTIONS = ("--std=c++17",)
BLOCK = 128
OLDEST_CARD = 70
# A kernel may use this much shared memory a block without asking.
DEFAULT_SHARED_BYTES = 48 << 10


class CudaBackend(Backend):
    name = "cuda"
    on_host = False
    chunk_bytes = 2 << 30

    def __init__(self, index: int | None = None) -> None:
        """Use card `index`, or CuPy's current one. A first launch proves the driver, NVRTC and the cache."""
        try:
            import cupy
        except Exception as error:
            raise BackendError(failures.cannot_import(error)) from None
        self.cupy = cupy
        self.block, self.most_blocks = BLOCK, 2**31 - 1
        try:
            self._open_card(index)
            source = inlined("cuda/module.cu")
            self.signatures = Signatures(source)
            with selected(self.cupy, self.card):
                module = cupy.RawModule(code=source, options=OPTIONS)
                self.kernels = {name: module.get_function(name) for name in self.signatures.kernels}
            self._try_a_kernel()
        except BackendError:
            raise
        except Exception as error:
            raise BackendError(failures.cannot_start(error)) from None

    def _open_card(self, index: int | None) -> None:
        runtime = self.cupy.cuda.runtime
        cards = runtime.getDeviceCount()
        if index is not None and index >= cards:
            raise BackendError(f"there is no GPU {index}: {cards} can be seen, numbered from 0; check --device")
        self.card: int = runtime.getDevice() if index is None else index
        properties = runtime.getDeviceProperties(self.card)
        self.device = f"{properties['name'].decode()} (GPU {self.card})"
        if 10 * properties["major"] + properties["minor"] < OLDEST_CARD:
            raise BackendError(failures.card_too_old(self.device, f"{properties['major']}.{properties['minor']}"))
        self.multiprocessors: int = properties["multiProcessorCount"]
        self.resident_threads: int = self.multiprocessors * properties["maxThreadsPerMultiProcessor"]
        self.most_shared_bytes: int = properties["sharedMemPerBlockOptin"]

    def _try_a_kernel(self) -> None:
        three = self.upload(np.full(1, 3, np.float32))
        if self.add_up("dot", three, three) != 9:
            raise BackendError(f"a first kernel gave a wrong result on {self.device}; run `gpurecon selftest`")

    @contextmanager
    def current(self) -> Iterator[None]:
        """Every call to CuPy is made within this."""
        try:
            with selected(self.cupy, self.card):
                yield
        except self.cupy.cuda.memory.OutOfMemoryError as error:
            raise BackendError(failures.out_of_memory(self.device, error)) from None

    @contextmanager
    def on_stream(self, stream: int) -> Iterator[None]:
        """A projector's tables and spare images serve both streams, so each waits for the other. The host does not."""
        cuda = self.cupy.cuda
        with self.current():
            usual = cuda.get_current_stream()
            if usual.ptr == stream:
                yield
                return
            foreign = cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: (0, stream)))
            foreign.wait_event(usual.record(cuda.Event(disable_timing=True)))
            try:
                with foreign:
                    yield
            finally:
                usual.wait_event(foreign.record(cuda.Event(disable_timing=True)))

    def details(self) -> dict[str, str]:
        runtime = self.cupy.cuda.runtime
        numbers = {"driver_cuda": runtime.driverGetVersion(), "runtime_cuda": runtime.runtimeGetVersion()}
        return {name: f"{number // 1000}.{number % 1000 // 10}" for name, number in numbers.items()}

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        with self.current():
            return self.cupy.empty(shape, dtype)

    def fill(self, array: CupyArray, value: float) -> None:
        with self.current():
            array.fill(value)

    def adopt(self, values: CupyArray) -> Array:
        if hasattr(values, "__dlpack_device__"):  # Taking it over would open a context on its card.
            self._check_card(values.__dlpack_device__()[1])
        if not isinstance(values, self.cupy.ndarray):
            take = self.cupy.from_dlpack if hasattr(values, "__dlpack__") else self.cupy.asarray
            with self.current():
                values = take(untracked(values))
            self._check_card(values.device.id)
        return values

    def _check_card(self, card: int) -> None:
        if card != self.card:
            raise BackendError(failures.other_card(card, self.card))

    def upload(self, values: GivenArray, dtype: DTypeLike | None = None) -> Array:
        if on_gpu(values):
            with self.current():
                return self.cupy.ascontiguousarray(self.adopt(values), dtype)
        values = np.asarray(values)
        array = self.empty(values.shape, dtype or values.dtype)
        self.assign(array, values)
        return array

    def assign(self, array: CupyArray, values: GivenArray) -> None:
        with self.current():
            if on_gpu(values):
                self.cupy.copyto(array, self.adopt(values), casting="unsafe")
            else:  # Unlike asarray, set takes no pinned copy of the whole array.
                array.set(np.ascontiguousarray(values, array.dtype))

    def broadcast(self, values: CupyArray, shape: tuple[int, ...]) -> Array:
        return (self.cupy if on_gpu(values) else np).broadcast_to(values, shape)

    def gather(self, source: Source | None, views: np.ndarray, dtype: DTypeLike) -> Array | None:
        with self.current():
            return super().gather(source, views, dtype)

    def feeder(self, sources: Sequence[Source | None], dtypes: Sequence[np.dtype], views: int) -> Feeder:
        return Streamer(self, sources, dtypes, views)

    def download(self, array: CupyArray) -> np.ndarray:
        with self.current():
            return array.get()

    def download_into(self, out: np.ndarray, array: CupyArray) -> None:
        if out.size:
            with self.current():
                array.get(out=out)

    def hand_over(self, array: Array, like: object) -> CallersArray:
        if not on_gpu(like):
            return self.download(array)
        torch = sys.modules.get("torch")
        with self.current():
            return torch.from_dlpack(array) if torch and isinstance(like, torch.Tensor) else array

    def run(
        self,
        kernel: str,
        *arguments: Argument,
        count: int | None = None,
        block: int | None = None,
        blocks: int | None = None,
        shared: int = 0,
    ) -> None:
        """A thread for each work item, or `blocks` blocks, each of `block` threads with `shared` bytes to share."""
        count = array_of(arguments[0]).size if count is None else count
        if block is None and is_sum(self, kernel):
            return run_sum(self, kernel, arguments, count)
        packed = self.signatures.pack(kernel, (count, *arguments), self.cupy.ndarray)
        threads = block or self.block
        blocks = blocks or -(-count // threads)
        if block is None:
            blocks = min(blocks, self.most_blocks)
        if not blocks:
            return
        function = self.kernels[kernel]
        with self.current():
            if shared > DEFAULT_SHARED_BYTES:
                function.max_dynamic_shared_size_bytes = self.most_shared_bytes
            function((blocks,), (threads,), tuple(map(_for_cupy, packed)), shared_mem=shared)

    def wait(self) -> None:
        with self.current():
            self.cupy.cuda.get_current_stream().synchronize()

    def free_bytes(self) -> int:
        with self.current():
            return self.cupy.cuda.runtime.memGetInfo()[0] + self.cupy.get_default_memory_pool().free_bytes()

    def release_spare(self) -> None:
        with self.current():
            self.cupy.get_default_memory_pool().free_all_blocks()

    def tracer(self, model: Model) -> Tracer:
        return listed_tracer(self, model) if isinstance(model, ListedModel) else tracer_for(self, model)

    def whereabouts(self, array: CupyArray) -> tuple[int, int]:
        """Its address, and the current stream's: what is worked out from it is in order only on that stream."""
        with self.current():
            return array.data.ptr, self.cupy.cuda.get_current_stream().ptr


def _for_cupy(value: object) -> object:
    """CuPy passes a NumPy array of one element by value, which is its documented way to pass a struct."""
    if value is None:
        return np.uint64(0)
    return np.array([value]) if isinstance(value, np.void) else value
