"""The stand-in's device arrays. They wrap NumPy's, and offer only what the backend may rely on."""

from types import SimpleNamespace

import numpy as np


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, machine, values, card):
        self._machine, self._values, self.device = machine, values, SimpleNamespace(id=card)
        self.shape, self.dtype, self.size, self.nbytes = values.shape, values.dtype, values.size, values.nbytes
        self.flags = SimpleNamespace(c_contiguous=values.flags.c_contiguous)

    def _view(self, values):
        return DeviceArray(self._machine, values, self.device.id)

    def _computed(self, values):
        self._machine.launched(self)
        return self._machine.allocate(np.array(values))

    def __array__(self, *arguments, **options):
        raise TypeError("a device array cannot become a NumPy array implicitly")

    def __dlpack_device__(self):
        return 2, self.device.id

    def __len__(self):
        return len(self._values)

    def __getitem__(self, index):
        if isinstance(index, np.ndarray):
            self._machine.counts.transfers += 1
            return self._computed(self._values[index])
        if not isinstance(index, slice | int):
            raise TypeError(f"the stand-in does not index with {index!r}")
        return self._view(self._values[index, ...])

    def __float__(self):
        return float(self.get())

    def __bool__(self):
        raise TypeError("testing a device array waits for the device")

    def reshape(self, *shape):
        return self._view(self._values.reshape(*shape))

    def transpose(self, *axes):
        return self._view(self._values.transpose(*axes))

    def min(self):
        return self._computed(self._values.min())

    def max(self):
        return self._computed(self._values.max())

    def sum(self, dtype=None):
        return self._computed(self._values.sum(dtype=dtype))

    def fill(self, value):
        self._machine.launched(self)
        self._values.fill(value)

    def get(self):
        """Reading a few totals is a wait; anything larger is a transfer as well."""
        self._machine.counts.waits += 1
        self._machine.counts.transfers += self.nbytes > 64
        self._machine.counts.bytes_down += self.nbytes
        return self._values.copy()

    def set(self, values):
        if not isinstance(values, np.ndarray) or (values.dtype, values.shape) != (self.dtype, self.shape):
            raise TypeError("set takes a NumPy array of the same type and shape")
        if not self.flags.c_contiguous:
            raise RuntimeError("cannot set a non-contiguous array")
        self._machine.check_current(self)
        self._machine.counts.transfers += 1
        self._values[...] = values
