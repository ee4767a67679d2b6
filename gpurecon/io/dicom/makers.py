"""Where a camera's axis lies in the patient, which each maker says in its own way.

The rules for Siemens and GE are those that PyTomography's developers found on real files.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .reading import first_of, number, numbers, required

if TYPE_CHECKING:
    from pydicom import Dataset

_SAME_PLACE = 5  # mm


def _middle(dataset: Dataset, head: Dataset, angle: float) -> np.ndarray | None:
    """Of a head's first frame, if Image Position is that frame's corner."""
    corner, cosines = numbers(head, "ImagePositionPatient"), numbers(head, "ImageOrientationPatient")
    if corner is None:
        return None
    if cosines is None or not cosines.any():
        cosines = np.array([-np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0, 0, 0, -1])
    halves = (np.array([dataset.Columns, dataset.Rows]) - 1) / 2 * required(dataset, "PixelSpacing")[::-1]
    return corner + halves @ cosines.reshape(2, 3)


def axis_origin(dataset: Dataset, starts: Mapping[int, tuple[Dataset, float, float]]) -> np.ndarray:
    """The point of the axis that faces the middle of the frames. `starts` gives each head's item, angle and radius."""
    (head, angle, _), maker = starts[min(starts)], str(dataset.get("Manufacturer") or "").upper()
    corner, middle = numbers(head, "ImagePositionPatient"), _middle(dataset, head, angle)
    if corner is None or middle is None:
        return np.zeros(3)
    table = number(first_of(dataset, "RotationInformationSequence"), "TableHeight")
    if not corner[:2].any() and (("SIEMENS" in maker and corner[2]) or (table and (corner[2] or "SIEMENS" in maker))):
        return np.array([0, -table, middle[2]])
    if not corner.any():
        return np.zeros(3)
    if maker.split()[:1] in (["GE"], ["GEMS"]) or "GENERAL ELECTRIC" in maker:  # It is the first voxel of the volume.
        half = (dataset.Columns - 1) / 2 * required(dataset, "PixelSpacing")[1]
        return np.array([corner[0] + half, corner[1] + half, middle[2]])
    # Frames may lie on the heads' faces, which shows only if there are several.
    on_axis = [
        own - radius * np.array([np.sin(np.radians(turn)), np.cos(np.radians(turn)), 0])
        for item, turn, radius in starts.values()
        if (own := _middle(dataset, item, turn)) is not None and radius
    ]
    return on_axis[0] if len(on_axis) > 1 and np.ptp(on_axis, axis=0).max() < _SAME_PLACE else middle
