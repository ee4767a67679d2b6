"""The errors that gpurecon raises on purpose, and the checks of single values that raise them."""

import difflib
import math
import operator
from collections.abc import Iterable
from typing import SupportsFloat, SupportsIndex


class GpureconError(Exception):
    """A failure whose message gives the cause and the fix. The command line prints it with no traceback."""


class InputError(GpureconError, ValueError):
    """An argument or a file that cannot be used."""


class BackendError(GpureconError, RuntimeError):
    """A backend that cannot run, or a problem that does not fit in its memory."""


def whole(name: str, value: object, least: int = 1, most: int = 2**31 - 1) -> int:
    """Return `value` as an int, if it is a whole number within the bounds."""
    try:
        if not isinstance(value, SupportsIndex):
            raise TypeError
        result = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, got {value!r}") from None
    if result < least:
        raise InputError(f"{name} must be at least {least}, got {result}")
    if result > most:
        raise InputError(f"{name} must be at most {most}, got {result}")
    return result


def finite(name: str, value: object, least: float = -math.inf) -> float:
    """Return `value` as a float, if it is finite and at least `least`."""
    try:
        if not isinstance(value, SupportsFloat | SupportsIndex | str | bytes):
            raise TypeError
        result = float(value)
    except TypeError, ValueError:
        raise InputError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, got {result}")
    if result < least:
        raise InputError(f"{name} must be at least {least:g}, got {result:g}")
    return result


def positive(name: str, value: object) -> float:
    """Return `value` as a float, if it is finite and above zero."""
    result = finite(name, value)
    if result <= 0:
        raise InputError(f"{name} must be above zero, got {result:g}")
    return result


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is among `choices`; otherwise name the nearest and list them all."""
    choices = list(choices)
    if value not in choices:
        near = difflib.get_close_matches(str(value), choices, n=1)
        hint = f" (did you mean {near[0]}?)" if near else ""
        raise InputError(f"unknown {name} {value!r}{hint}; choose from {', '.join(choices)}")
    return str(value)
