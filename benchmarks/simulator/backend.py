"""A backend whose launches are simulated. The CUDA backend's own tracers and source run on it."""

import functools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np

from gpurecon import backends
from gpurecon.backends.cuda.backend import BLOCK, OPTIONS, CudaBackend
from gpurecon.backends.cuda.sums import is_sum, run_sum
from gpurecon.backends.host import HostBackend
from gpurecon.backends.signatures import Signatures
from gpurecon.backends.sources import inlined

from . import card, nvrtc

# What CuPy's `fill` launches.
_FILL = """
GR_KERNEL fill(Index count, int* words, int word) {
  for_each(count, [=](Index i) { words[i] = word; });
}
"""


@functools.cache
def _module() -> tuple[str, str]:
    source = inlined("cuda/module.cu") + _FILL
    return source, nvrtc.to_ptx(source, OPTIONS)


class SimulatedBackend(HostBackend):
    """`log` gains the name and the counts of each launch."""

    name, device = "cuda", "a sixteenth of a V100, simulated"
    block, multiprocessors, most_shared_bytes = BLOCK, card.MULTIPROCESSORS, 96 << 10
    resident_threads = 2048 * multiprocessors
    tracer = CudaBackend.tracer

    def __init__(self) -> None:
        self.source, self.ptx = _module()
        self.signatures = Signatures(self.source)
        self.log: list[tuple[str, card.Counts]] = []
        self.setting_up = False  # If so, passes over whole arrays are made by NumPy and are not counted.

    def zeros(self, shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
        array = np.zeros(shape, dtype)
        self.fill(array, 0)
        return array

    def empty(self, shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
        return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -1).astype(dtype)

    def fill(self, array: np.ndarray, value: float) -> None:
        if self.setting_up:
            return array.fill(value)
        self.run("fill", array.reshape(-1).view(np.int32), int(np.array([value], array.dtype).view(np.int32)[0]))

    def run(
        self,
        kernel: str,
        *arguments: Any,
        count: int | None = None,
        block: int | None = None,
        blocks: int | None = None,
        shared: int = 0,
    ) -> None:
        if self.setting_up:
            return backends.get_backend("numpy").run(kernel, *arguments, count=count)
        count = arguments[0].size if count is None else count
        if block is None and is_sum(self, kernel):
            return run_sum(self, kernel, arguments, count)
        block = block or self.block
        blocks = blocks or -(-count // block)
        packed = self.signatures.pack(kernel, (count, *arguments), np.ndarray)
        declared = re.search(rf"^GR_KERNEL[^;{{]*?\b{kernel}\(([^)]*)\)", self.source, re.M)[1].split(",")
        written = [
            value
            for text, value in zip(declared, packed, strict=True)
            if isinstance(value, np.ndarray) and "const" not in text
        ]
        if count:
            self.log.append((kernel, card.launch(self.ptx, kernel, blocks, block, shared, packed, written)))

    def counted(self, function: Any, *arguments: Any) -> card.Counts:
        """The counts of all that a call launches."""
        first = len(self.log)
        function(*arguments)
        return sum((counts for _, counts in self.log[first:]), card.Counts())


@contextmanager
def installed() -> Iterator[SimulatedBackend]:
    """Within this, `backend="cuda"` is the simulator."""
    backend = SimulatedBackend()
    with mock.patch.dict(backends._created, {("cuda", None): backend}):
        yield backend
