"""The stand-in's device arrays. They wrap NumPy's, and offer only what the backend may rely on."""

from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .cards import Block
from .streams import LaunchError, Stream


class DeviceArray:
    """`_values` are up to date only once the stream has been waited for. Steps hold those, and not the block."""

    __array_ufunc__ = None

    def __init__(self, machine: Any, values: np.ndarray, card: int, block: Block | None = None) -> None:
        self._machine, self._values, self.device = machine, values, SimpleNamespace(id=card)
        self._block = block or Block(machine.cards[card].streams[-1])
        self.shape, self.dtype, self.size, self.nbytes = values.shape, values.dtype, values.size, values.nbytes
        self.ndim, self.flags = values.ndim, SimpleNamespace(c_contiguous=values.flags.c_contiguous)

    @property
    def data(self) -> SimpleNamespace:
        return SimpleNamespace(ptr=self._values.ctypes.data)

    def _view(self, values: np.ndarray) -> DeviceArray:
        return DeviceArray(self._machine, values, self.device.id, self._block)

    def _computed(
        self, what: str, shape: tuple[int, ...], dtype: DTypeLike, function: Callable[..., Any], *others: DeviceArray
    ) -> DeviceArray:
        """Like every operation of CuPy's, this runs on the current card, whichever card holds the arrays."""
        result = self._machine.empty(shape, dtype)
        out, sources = result._values, [array._values for array in (self, *others)]
        self._machine.launch(what, lambda: np.copyto(out, function(*sources), "unsafe"), result, self, *others)
        return result

    def __array__(self, *arguments: Any, **options: Any) -> None:
        raise TypeError("a device array cannot become a NumPy array implicitly")

    def __dlpack_device__(self) -> tuple[int, int]:
        return 2, self.device.id

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[DeviceArray]:
        return (self[at] for at in range(len(self)))

    def __getitem__(self, index: Any) -> DeviceArray:
        if isinstance(index, np.ndarray):
            index = self._machine.asarray(index)
        if isinstance(index, DeviceArray):
            shape = (*index.shape, *self.shape[1:])
            return self._computed("indexing", shape, self.dtype, lambda values, rows: values[rows % len(values)], index)
        parts = index if isinstance(index, tuple) else (index,)
        if not all(isinstance(part, slice | int) for part in parts):
            raise TypeError(f"the stand-in does not index with {index!r}")
        return self._view(self._values[*parts, ...])

    def __float__(self) -> float:
        return float(self.get())

    def __int__(self) -> int:
        return int(self.get())

    def __bool__(self) -> bool:
        raise TypeError("testing a device array waits for the device")

    def reshape(self, *shape: Any) -> DeviceArray:
        values = self._values.reshape(*shape)
        if self.size and not np.may_share_memory(values, self._values):
            return self._computed("reshape", values.shape, self.dtype, lambda own: own.reshape(*shape))
        return self._view(values)

    def transpose(self, *axes: int) -> DeviceArray:
        return self._view(self._values.transpose(*axes))

    def min(self) -> DeviceArray:
        return self._computed("min", (), self.dtype, np.min)

    def max(self) -> DeviceArray:
        return self._computed("max", (), self.dtype, np.max)

    def sum(self, dtype: DTypeLike) -> DeviceArray:
        return self._computed("sum", (), dtype, lambda values: values.sum(dtype=dtype))

    def fill(self, value: float) -> None:
        values = self._values
        self._machine.launch("fill", lambda: values.fill(value), self)

    def get(self, out: np.ndarray | None = None) -> np.ndarray:
        """Reading a few totals is a wait; anything larger is a transfer as well."""
        machine = self._machine
        machine.counts.transfers += self.nbytes > 64
        machine.counts.bytes_down += self.nbytes
        with machine.selected(self.device.id):
            machine.stream._add("get", lambda: None, [self._block])
            machine.stream.synchronize()
        if out is None:
            return self._values.copy()
        if (out.dtype, out.shape) != (self.dtype, self.shape) or not out.flags.c_contiguous:
            raise TypeError("get fills a contiguous NumPy array of the same type and shape")
        out[...] = self._values
        return out

    def set(self, values: np.ndarray, stream: Stream | None = None) -> None:
        """Pinned memory is read when the copy runs. Any other is read at once, for which the driver may wait."""
        if not isinstance(values, np.ndarray) or (values.dtype, values.shape) != (self.dtype, self.shape):
            raise TypeError("set takes a NumPy array of the same type and shape")
        if not self.flags.c_contiguous:
            raise RuntimeError("cannot set a non-contiguous array")
        machine, target, given = self._machine, self._values, values.copy()
        machine.check_card(self.device.id, "the array of a copy")
        stream, pinned = stream or machine.stream, machine.is_pinned(values)
        machine.counts.transfers += 1
        machine.counts.waits += not pinned
        machine.counts.overlapped += pinned and stream._now()[machine.stream] < machine.stream._clock[machine.stream]
        source = values if pinned else given

        def copy() -> None:
            if pinned and source.tobytes() != given.tobytes():
                raise LaunchError("a pinned buffer is reused before its copy ends")
            target[...] = source

        stream._add("a copy from the host", copy, [self._block])


class Tensor:
    """What the backend sees of a PyTorch tensor, on a card or on the host."""

    def __init__(self, array: DeviceArray | np.ndarray, requires_grad: bool = False) -> None:
        self.array, self.shape, self.requires_grad = array, array.shape, requires_grad
        self.ndim = array.ndim

    def _untracked(self) -> Any:
        if self.requires_grad:
            raise RuntimeError("this tensor requires grad; detach it")
        return self.array

    def detach(self) -> Tensor:
        return Tensor(self.array)

    def cpu(self) -> Tensor:
        return Tensor(self.array.get(), self.requires_grad) if isinstance(self.array, DeviceArray) else self

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Tensor:
        part = self.array[index]
        return Tensor(np.asarray(part) if np.isscalar(part) else part, self.requires_grad)

    def __iter__(self) -> Any:
        return (self[at] for at in range(len(self)))

    def __float__(self) -> float:
        return float(self.array)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._untracked(), dtype, copy=copy)

    def __dlpack_device__(self) -> tuple[int, int]:
        return self.array.__dlpack_device__()

    def __dlpack__(self) -> Any:
        return self._untracked()
