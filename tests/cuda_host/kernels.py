"""The stand-in's RawKernel: a kernel of a host build, and the checks of a launch that CuPy leaves out."""

import ctypes
import re
from typing import Any

import numpy as np

from .arrays import DeviceArray
from .build import Launch, host_module
from .streams import LaunchError

DEFAULT_SHARED_BYTES = 48 << 10


class RawKernel:
    def __init__(self, machine: Any, code: str, name: str) -> None:
        self._machine, self._code, self.name = machine, code, name
        self._library, self._most_shared_bytes = host_module(code, machine.mode), DEFAULT_SHARED_BYTES
        sizes = (ctypes.c_int * 64)()
        self._sizes = sizes[: self._export("sizes")(sizes)]

    def _export(self, what: str) -> Any:
        return getattr(self._library, f"{what}_{self.name}")

    @property
    def max_dynamic_shared_size_bytes(self) -> int:
        return self._most_shared_bytes

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size: int) -> None:
        if size > self._machine.properties["sharedMemPerBlockOptin"]:
            raise LaunchError(f"{self.name}: the card has not {size} bytes of shared memory for a block")
        self._most_shared_bytes = size

    def __call__(self, grid: tuple[int], block: tuple[int], arguments: tuple, *, shared_mem: int = 0) -> None:
        (blocks,), (threads,), machine = grid, block, self._machine
        if not (0 < threads <= self._export("most_threads")() and 0 < blocks < 2**31 and isinstance(arguments, tuple)):
            raise LaunchError(f"{self.name}: invalid launch of {grid} x {block}")
        if not 0 <= shared_mem <= self._most_shared_bytes:
            raise LaunchError(f"{self.name}: {shared_mem} bytes of shared memory exceed max_dynamic_shared_size_bytes")
        arrays = {at: argument for at, argument in enumerate(arguments) if isinstance(argument, DeviceArray)}
        packed = [_packed(argument) for argument in arguments]
        if (sizes := [value.nbytes for value in packed]) != self._sizes:
            raise LaunchError(f"{self.name} takes arguments of {self._sizes} bytes, got {sizes}")
        machine.log.append((self.name, blocks * threads, sizes))
        launch, values = Launch(blocks, threads, shared_mem), {at: array._values for at, array in arrays.items()}
        chosen = machine.only_blocks(blocks) if machine.only_blocks else None
        machine.launch(self.name, lambda: self._run(launch, chosen, packed, values), *arrays.values())

    def _run(self, launch: Launch, order: Any, packed: list[np.ndarray], arrays: dict[int, np.ndarray]) -> None:
        if self._machine.mode == "recorded":
            self._library.forget_arrays()
            for at, array in arrays.items():
                self._library.watch(ctypes.c_size_t(array.ctypes.data), ctypes.c_size_t(array.nbytes), at)
        if random := self._machine.random:
            order = random.permutation(launch.blocks if order is None else order)
            launch.seed = int(random.integers(1, 2**32))
        launch.listed = launch.blocks
        if order is not None:
            order = np.array(order, np.uint32)
            launch.listed, launch.order = len(order), order.ctypes.data
        function = self._export("launch")
        function.restype = ctypes.c_char_p
        pointers = (ctypes.c_void_p * len(packed))(*(value.ctypes.data for value in packed))
        if error := function(ctypes.byref(launch), pointers):
            lines = self._code.splitlines()
            quoted = re.sub(r"line (\d+)", lambda n: f"{n[0]} (`{lines[int(n[1]) - 1].strip()}`)", error.decode())
            raise LaunchError(f"{self.name}: {quoted}")


def _packed(argument: Any) -> np.ndarray:
    """As CuPy passes it: an array is a bare pointer, and a Python number takes 64 bits."""
    if isinstance(argument, DeviceArray):
        return np.array(argument._values.ctypes.data, np.uint64)
    if isinstance(argument, np.ndarray) and argument.size != 1:
        raise TypeError("only NumPy arrays of one element can be passed, by value")
    if not isinstance(argument, np.ndarray | np.number | int | float):
        raise TypeError(f"Unsupported type {type(argument)}")
    return np.array(argument)
