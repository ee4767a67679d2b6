"""Any list of rays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, whole
from ._values import Floats, float_array, set_fields, view_list


@dataclass(frozen=True, init=False, eq=False)
class RayGeometry:
    """Rays from `start` to `end`, two `(n, 3)` arrays in mm. The sinogram has shape `(n,)`, and each ray is a view."""

    start: Floats
    end: Floats

    def __init__(self, start: Any, end: Any) -> None:
        start, end = float_array("start", start), float_array("end", end)
        if start.shape != end.shape or start.shape[1:] != (3,):
            raise InputError(f"start and end must both have shape (n, 3), got {start.shape} and {end.shape}")
        whole("the number of rays", len(start))
        start.flags.writeable = end.flags.writeable = False
        set_fields(self, start=start, end=end)

    @property
    def shape(self) -> tuple[int]:
        return (len(self.start),)

    def endpoints(self, views: Any = None) -> tuple[Floats, Floats]:
        """Both ends of the rays `views`, each of shape `(len(views), 3)`."""
        chosen = view_list(views, len(self.start))
        return self.start[chosen], self.end[chosen]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RayGeometry):
            return NotImplemented
        return np.array_equal(self.start, other.start) and np.array_equal(self.end, other.end)

    def __hash__(self) -> int:
        return hash(self.shape)

    def __str__(self) -> str:
        return f"{len(self.start)} rays"
