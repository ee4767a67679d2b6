"""What a scan's file holds."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.storage import LazyViews
from ..errors import InputError, one_of
from ..geometry import Geometry, ParallelGeometry
from ..geometry.image import PATIENT_SIGNS


@dataclass(frozen=True, eq=False)
class Scan:
    """`counts` in `geometry`, with the `factors` and `background` that the file implies, if any.

    position: how the patient lay, as in `Image`.
    files: the files that it was read from.
    """

    geometry: Geometry
    counts: Any
    factors: Any = field(default=None, kw_only=True)
    background: Any = field(default=None, kw_only=True)
    position: str = field(default="HFS", kw_only=True)
    files: tuple[Path, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        one_of("patient position", self.position, PATIENT_SIGNS)
        shape = tuple(getattr(self.counts, "shape", None) or np.shape(self.counts))
        if self.counts is not None and shape != self.geometry.shape:
            raise InputError(f"the counts have shape {shape}, but the geometry has {self.geometry.shape}")

    @property
    def modality(self) -> str:
        return "NM" if isinstance(self.geometry, ParallelGeometry) else "PT"

    def _loaded(self) -> "Scan":
        lazy = {name: value for name, value in vars(self).items() if isinstance(value, LazyViews)}
        arrays: dict[str, Any] = {name: value.load() for name, value in lazy.items()}
        return replace(self, **arrays)
