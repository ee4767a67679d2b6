"""Telling where a caller's array is, and reading it from there."""

from typing import Any

import numpy as np


def on_gpu(values: object) -> bool:
    """Whether `values` is a CuPy array, a PyTorch CUDA tensor or the like."""
    if hasattr(values, "__dlpack_device__"):
        return int(values.__dlpack_device__()[0]) in (2, 13)  # DLPack's codes for CUDA memory, plain and managed
    return hasattr(values, "__cuda_array_interface__")


def untracked(values: Any) -> Any:
    """A tensor that is part of a graph of gradients cannot be read as it is."""
    return values.detach() if hasattr(values, "detach") else values


def on_host(values: Any) -> np.ndarray:
    """Any array as NumPy's, or a list of them. One that is NumPy's already is not copied."""
    if isinstance(values, list | tuple) and values and (on_gpu(values[0]) or hasattr(values[0], "detach")):
        values = [on_host(own) for own in values]
    values = untracked(values)
    if on_gpu(values):
        # CuPy's, PyTorch's and Numba's names. Any other kind is left to refuse in its own words.
        fetch = next((name for name in ("get", "cpu", "copy_to_host") if hasattr(values, name)), None)
        values = getattr(values, fetch)() if fetch else values
    return np.asarray(values)
