"""A strict stand-in for the `cupy` module, which launches host builds of the source that it is given."""

import sys
import weakref
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np

from gpurecon import backends

from .arrays import DeviceArray
from .kernels import LaunchError, RawKernel


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Counts:
    launches: int = 0
    waits: int = 0
    transfers: int = 0
    bytes_down: int = 0


class Machine:
    """Some cards. `mode` picks the host build; `shuffle` runs threads in a random order."""

    def __init__(
        self,
        mode="plain",
        shuffle=False,
        memory=8 << 30,
        cards=2,
        capability=80,
        multiprocessors=2,
        shared_bytes=96 << 10,
    ):
        self.mode, self.memory, self.cards = mode, memory, cards
        self.random = np.random.default_rng(0) if shuffle else None
        self.properties = dict(name=b"stand-in", major=capability // 10, minor=capability % 10)
        self.properties.update(multiProcessorCount=multiprocessors, maxThreadsPerMultiProcessor=2048)
        self.properties.update(sharedMemPerBlockOptin=shared_bytes)
        self.counts, self.current, self.used, self.peak = Counts(), [0], 0, 0
        self.log = []  # (kernel, threads, the bytes of each argument)

    def allocate(self, values):
        if self.used + values.nbytes > self.memory:
            raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
        self.used += values.nbytes
        self.peak = max(self.peak, self.used)
        weakref.finalize(values, self._release, values.nbytes)
        return DeviceArray(self, values, self.current[-1])

    def _release(self, size):
        self.used -= size

    def check_current(self, *arrays):
        if any(array.device.id != self.current[-1] for array in arrays):
            raise LaunchError("an array is on another card than the current one")

    def launched(self, *arrays):
        self.check_current(*arrays)
        self.counts.launches += 1

    def empty(self, shape, dtype=float):
        values = np.empty(shape, dtype)
        values.reshape(-1).view(np.uint8).fill(0x7F if values.dtype.kind == "i" else 0xFF)  # Huge, or NaN.
        return self.allocate(values)

    def asarray(self, values):
        if isinstance(values, DeviceArray):
            return values
        self.counts.transfers += 1
        return self.allocate(np.array(values, order="K"))

    def ascontiguousarray(self, array, dtype=None):
        _require_device(array)
        if array.flags.c_contiguous and array.dtype == (dtype or array.dtype):
            return array
        return array._computed(np.ascontiguousarray(array._values, dtype))

    def copyto(self, target, source):
        _require_device(target, source)
        self.launched(target, source)
        np.copyto(target._values, source._values)

    def synchronize(self):
        self.counts.waits += 1

    def module(self):
        """The names of CuPy that exist here. lean_install.py checks that each is in the real one."""
        machine = self

        class Device:
            def __init__(self, device=None):
                self.id = machine.current[-1] if device is None else device

            def __enter__(self):
                machine.current.append(self.id)

            def __exit__(self, *error):
                machine.current.pop()

        def raw_module(*, code, options):
            return SimpleNamespace(get_function=lambda name: RawKernel(self, code, name))

        runtime = SimpleNamespace(
            getDeviceCount=lambda: self.cards,
            getDeviceProperties=lambda card: self.properties,
            memGetInfo=lambda: (self.memory - self.used, self.memory),
            driverGetVersion=lambda: 12090,
            runtimeGetVersion=lambda: 12090,
        )
        cupy = ModuleType("cupy")
        vars(cupy).update(
            ndarray=DeviceArray,
            empty=self.empty,
            asarray=self.asarray,
            ascontiguousarray=self.ascontiguousarray,
            copyto=self.copyto,
            from_dlpack=lambda tensor: tensor.__dlpack__(),
            RawModule=raw_module,
            get_default_memory_pool=lambda: SimpleNamespace(free_all_blocks=lambda: None),
            cuda=SimpleNamespace(
                Device=Device,
                runtime=runtime,
                memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
                get_current_stream=lambda: SimpleNamespace(synchronize=self.synchronize),
            ),
        )
        return cupy


def _require_device(*arrays):
    for array in arrays:
        if not isinstance(array, DeviceArray):
            raise TypeError(f"Unsupported type {type(array)}")


@contextmanager
def installed(**settings):
    """A Machine that `import cupy` leads to, for as long as the context lasts."""
    machine, before = Machine(**settings), sys.modules.get("cupy")
    machine.cupy = sys.modules["cupy"] = machine.module()
    try:
        with mock.patch.object(backends, "_created", {}):
            yield machine
    finally:
        del sys.modules["cupy"]
        if before:
            sys.modules["cupy"] = before
