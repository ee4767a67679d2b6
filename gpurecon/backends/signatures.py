"""Kernel signatures, read from the source. Neither CuPy nor ctypes checks a launch, so every one is checked here."""

import operator
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .base import Argument, array_of

# In the order of CountsType in the kernels.
COUNTS_TYPES = [np.dtype(name) for name in ("float32", "uint8", "int16", "uint16", "int32", "uint32")]

_SCALARS: dict[str, np.dtype] = {
    "int": np.dtype("i4"),
    "unsigned": np.dtype("u4"),
    "Index": np.dtype("i8"),
    "float": np.dtype("f4"),
    "double": np.dtype("f8"),
}

KERNEL = re.compile(
    r"^GR_KERNEL\s+(?:__launch_bounds__\((?P<bounds>(?:[^()]|\([^()]*\))*)\)\s+)?"
    r"(?P<name>\w+)\((?P<parameters>[^)]*)\)",
    re.MULTILINE,
)


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype | None  # None for counts of any type, whose code the next parameter takes
    pointer: bool


class Signatures:
    """The kernels that a source defines, and its plain structs as NumPy types."""

    def __init__(self, source: str) -> None:
        source = re.sub(r"//.*", "", source)
        self.types = dict(_SCALARS)
        for name, body in re.findall(r"struct (\w+) \{((?:\s*(?:int|unsigned|float) \w+;)+)\s*\};", source):
            fields = [(field, _SCALARS[kind]) for kind, field in re.findall(r"(\w+) (\w+);", body)]
            self.types[name] = np.dtype(fields, align=True)
        self.kernels = {
            found["name"]: [self._parameter(text) for text in found["parameters"].split(",")]
            for found in KERNEL.finditer(source)
        }
        self._counts = {
            kernel: [at for at, parameter in enumerate(parameters) if parameter.dtype is None]
            for kernel, parameters in self.kernels.items()
        }

    def _parameter(self, text: str) -> Parameter:
        *_, kind, name = text.replace("__restrict__", "").split()
        return Parameter(name, None if kind == "void*" else self.types[kind.rstrip("*")], kind.endswith("*"))

    def completed(self, kernel: str, arguments: Sequence[Argument], left_out: int = 0) -> list[Argument]:
        """With the code of their type after counts of any type. The last `left_out` are given elsewhere."""
        given, wanted = list(arguments), len(self.kernels[kernel]) - left_out
        for at in self._counts[kernel]:
            given.insert(at + 1, COUNTS_TYPES.index(array_of(given[at]).dtype))
        if len(given) != wanted:
            raise TypeError(f"{kernel} takes {wanted} arguments, got {len(given)}")
        return given

    def pack(self, kernel: str, arguments: Sequence[Argument], array_type: type[np.ndarray]) -> list[object]:
        """One value a parameter: an array or None for a pointer, and a NumPy scalar of the exact type otherwise."""
        packed: list[object] = list(self.completed(kernel, arguments))
        for at, parameter in enumerate(self.kernels[kernel]):
            if not parameter.pointer:
                assert parameter.dtype is not None
                packed[at] = by_value(parameter.dtype, packed[at])
            elif packed[at] is not None:
                check_array(kernel, parameter, packed[at], array_type)
        return packed


def check_array(kernel: str, parameter: Parameter, value: object, array_type: type[np.ndarray]) -> None:
    if not (
        isinstance(value, array_type)
        and value.flags.c_contiguous
        and (parameter.dtype is None or value.dtype == parameter.dtype)
    ):
        raise TypeError(f"{kernel}: {parameter.name} must be a contiguous {parameter.dtype} array of the backend")


def by_value(dtype: np.dtype, value: Any) -> object:
    if (names := dtype.names) is None:
        return dtype.type(operator.index(value) if dtype.kind in "iu" else value)
    if set(value) != set(names):
        raise TypeError(f"expected the fields {names}, got {tuple(value)}")
    return np.array(tuple([value[name] for name in names]), dtype)[()]
