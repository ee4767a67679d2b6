"""Values on a grid, and how the grid lies in the patient."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, one_of
from .grid import ImageGrid

# What turns the scanner's x, y and z into DICOM's left, posterior and superior, for each way of lying on the bed.
PATIENT_SIGNS = {"HFS": (1, 1, -1), "HFP": (-1, -1, -1), "FFS": (-1, 1, 1), "FFP": (1, -1, 1)}


@dataclass(frozen=True, eq=False)
class Image:
    """`values[x, y, z]` on `grid`, in the scanner's axes: seen from the bed, x points right, y down and z at you.

    position: how the patient lay; head or feet first, supine or prone ("HFS", "HFP", "FFS" or "FFP").
    modality: "PT" or "NM", where known.
    """

    grid: ImageGrid
    values: Any
    position: str = field(default="HFS", kw_only=True)
    modality: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        one_of("patient position", self.position, PATIENT_SIGNS)
        shape = tuple(getattr(self.values, "shape", None) or np.shape(self.values))
        if shape != self.grid.shape:
            raise InputError(f"the values have shape {shape}, but the grid has {self.grid.shape}")
