"""Calling a kernel through ctypes. A small problem's kernels take microseconds, so what can be is worked out once."""

import ctypes
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..base import Argument
from ..signatures import Parameter, Signatures, by_value, check_array

_first_byte = ctypes.c_char.from_buffer


def _address(kernel: str, parameter: Parameter, array: Any) -> int | None:
    if array is None:
        return None
    check_array(kernel, parameter, array, np.ndarray)
    try:
        return ctypes.addressof(_first_byte(array))
    except TypeError, ValueError:  # It is read-only or empty. NumPy's own way takes several times as long.
        return int(array.ctypes.data)


def _struct(ctype: Any, dtype: np.dtype, fields: Argument) -> object:
    return ctype.from_buffer_copy(by_value(dtype, fields))


def _conversion(kernel: str, parameter: Parameter) -> tuple[type, Callable[[Argument], object]]:
    """The parameter's type, and the function that checks an argument and makes it one."""
    if parameter.pointer or parameter.dtype is None:
        return ctypes.c_void_p, partial(_address, kernel, parameter)
    dtype = parameter.dtype
    if not dtype.names:
        return np.ctypeslib.as_ctypes_type(dtype), partial(by_value, dtype)
    # NumPy's own structure is packed, which ctypes has deprecated.
    fields = [(name, np.ctypeslib.as_ctypes_type(dtype[name])) for name in dtype.names]
    ctype = type("Struct", (ctypes.Structure,), {"_fields_": fields})
    return ctype, partial(_struct, ctype, dtype)


class Launcher:
    def __init__(self, library: ctypes.CDLL, signatures: Signatures, kernel: str) -> None:
        self.function, self.signatures, self.kernel = getattr(library, kernel), signatures, kernel
        kinds, self.conversions = zip(*(_conversion(kernel, own) for own in signatures.kernels[kernel]), strict=True)
        self.function.argtypes, self.function.restype = kinds, None

    def last_arguments(self, tables: Sequence[Argument]) -> list[object]:
        """Those that every launch shares, made ready. The caller keeps their arrays alive."""
        conversions = self.conversions[len(self.conversions) - len(tables) :]
        return [convert(table) for convert, table in zip(conversions, tables, strict=True)]

    def __call__(self, arguments: Sequence[Argument], ready: Sequence[object]) -> None:
        given = self.signatures.completed(self.kernel, arguments, len(ready))
        self.function(*[convert(value) for convert, value in zip(self.conversions, given, strict=False)], *ready)
