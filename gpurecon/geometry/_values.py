"""Turning a caller's numbers into the values that geometries hold."""

from dataclasses import Field, field

import numpy as np
from numpy.typing import NDArray

from .._arrays import GivenArray, on_host
from ..errors import InputError

Floats = NDArray[np.float64]
Views = NDArray[np.int32]
# Some views, as a caller names them: their indices, a slice, or None for all.
type ViewChoice = GivenArray | slice | None

# Lengths and angles are held to this many decimals, so that a geometry equals itself after a trip through a header.
DECIMALS = 9


def added_field[Default: float | str | tuple[object, ...]](default: Default) -> Default:
    """A dataclass field that checkpoints' fingerprints leave out while it is at `default`, so old ones resume."""
    return field(default=default, metadata={"added": True})


def at_added_default(declared: Field[object], value: object) -> bool:
    plain = isinstance(value, int | float | str | tuple | np.generic)  # An array would be compared element by element.
    return "added" in declared.metadata and plain and bool(value == declared.default)


def set_fields(instance: object, **fields: object) -> None:
    """Fill the fields of a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(instance, name, round(value, DECIMALS) if isinstance(value, float) else value)


def float_array(name: str, values: object) -> Floats:
    """Return a finite float64 copy of `values`."""
    try:
        array = np.array(on_host(values), dtype=np.float64)
    except TypeError, ValueError:
        raise InputError(f"{name} must be numbers, got {values!r:.60}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity")
    return array


def float_tuple(name: str, values: object) -> tuple[float, ...]:
    """Return a non-empty list of numbers as a tuple."""
    array = float_array(name, values)
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{name} must be a list of one or more numbers, got shape {array.shape}")
    return tuple(array.round(DECIMALS).tolist())


def view_list(views: ViewChoice, count: int, name: str = "views") -> Views:
    """Return the indices that `views` names among `count` views; None names them all."""
    if views is None:
        return np.arange(count, dtype=np.int32)
    if isinstance(views, slice):
        return np.arange(*views.indices(count), dtype=np.int32)
    array = on_host(views)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a list of whole numbers, got {array.dtype} of shape {array.shape}")
    if array.size and not 0 <= array.min() <= array.max() < count:
        raise InputError(f"{name} must lie in 0 to {count - 1}, got {array.min()} to {array.max()}")
    return array.astype(np.int32)


def sin_cos(degrees: Floats) -> tuple[Floats, Floats]:
    """Sine and cosine, exactly zero at right angles so that lines along an axis stay on it."""
    both = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    sin, cos = (np.where(np.abs(value) < 1e-6, 0.0, value) for value in both)
    return sin, cos
