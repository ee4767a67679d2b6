"""The types of arrays; telling where a caller's array is, and reading it from there."""

from collections.abc import Sequence
from types import EllipsisType
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike


class Array(Protocol):
    """An array in a backend's memory, NumPy's or CuPy's. Other layers only slice it, reshape it and pass it on."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def size(self) -> int: ...
    @property
    def nbytes(self) -> int: ...
    def __len__(self) -> int: ...
    def __getitem__(self, key: int | slice | np.ndarray | EllipsisType | None, /) -> Array: ...
    def reshape(self, shape: tuple[int, ...], /) -> Array: ...


class _Shaped(Protocol):
    @property
    def shape(self) -> Sequence[int]: ...


# What a caller may hand in as an array: all that NumPy takes, a CuPy array, a tensor, or LazyViews.
type GivenArray = ArrayLike | _Shaped
# A result, of the kind of array that the caller handed in. Only the caller knows which, and should need no cast.
type CallersArray = Any


def on_gpu(values: object) -> bool:
    """Whether `values` is a CuPy array, a PyTorch CUDA tensor or the like."""
    if hasattr(values, "__dlpack_device__"):
        return int(values.__dlpack_device__()[0]) in (2, 13)  # DLPack's codes for CUDA memory, plain and managed
    return hasattr(values, "__cuda_array_interface__")


def is_tensor(values: object) -> bool:
    """Whether PyTorch can follow derivatives through `values`. Asking does not import it."""
    return hasattr(values, "grad_fn")


def untracked(values: object) -> object:
    """A tensor that is part of a graph of gradients cannot be read as it is."""
    return values.detach() if hasattr(values, "detach") else values


def on_host(values: object) -> np.ndarray:
    """Any array as NumPy's, or a list of them. One that is NumPy's already is not copied."""
    if isinstance(values, list | tuple) and values and (on_gpu(values[0]) or hasattr(values[0], "detach")):
        values = [on_host(own) for own in values]
    values = untracked(values)
    if on_gpu(values):
        # CuPy's, PyTorch's and Numba's names. Any other kind is left to refuse in its own words.
        fetch = next((name for name in ("get", "cpu", "copy_to_host") if hasattr(values, name)), None)
        values = getattr(values, fetch)() if fetch else values
    return np.asarray(values)
