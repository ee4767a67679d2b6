"""Images of labels, which must never be interpolated, and the names that 3D Slicer gives them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..files import about
from ..geometry import ImageGrid
from ..scans import Image, Scan
from ..scans.image import PATIENT_SIGNS
from . import nifti, nrrd
from .contract import Source
from .opening import format_of, read_image
from .patient import from_patient

_MOST_VOXELS = 1 << 26  # of an oblique image, once it is laid straight


class Layer(NamedTuple):
    """Regions that overlap lie in different layers."""

    labels: Image
    names: dict[int, str]


def _names(header: Mapping[str, object], layer: int) -> dict[int, str]:
    segments = [found[1] for key in header if (found := re.fullmatch(r"Segment(\d+)_Name", key))]
    try:  # Before Slicer 4.11, each segment had a layer of its own.
        return {
            int(str(header.get(f"Segment{at}_LabelValue", 1))): str(header[f"Segment{at}_Name"])
            for at in segments
            if int(str(header.get(f"Segment{at}_Layer", at))) == layer
        }
    except ValueError:
        raise InputError("a segment's Layer or LabelValue is not a whole number; export it again") from None


def _straight(path: Path, values: np.ndarray, affine: np.ndarray, scan: Scan) -> Image:
    """Along the scanner's axes. Each voxel of a finer grid takes the label that an oblique image has at its centre."""
    from scipy import ndimage

    to_scanner = np.array(PATIENT_SIGNS[scan.position])[:, None] * (affine[:3] - np.outer(scan.origin, [0, 0, 0, 1]))
    steps = to_scanner[:, :3]
    drifts = (np.abs(steps).sum(axis=0) - np.abs(steps).max(axis=0)) * values.shape
    if not drifts.max() > 0.1 * (sides := np.linalg.norm(steps, axis=0)).min() or not np.linalg.det(steps):
        return Image(*from_patient(path, values, affine, scan.position, scan.origin))
    extent = np.abs(steps) @ values.shape
    side = max(sides.min() / 2, (extent.prod() / _MOST_VOXELS) ** (1 / 3))
    centre = to_scanner @ [*((np.array(values.shape) - 1) / 2), 1]
    grid, inverse = ImageGrid(np.ceil(extent / side).astype(int).tolist(), side, centre.tolist()), np.linalg.inv(steps)
    offset = inverse @ (grid.corner + side / 2 - to_scanner[:, 3])
    return Image(grid, ndimage.affine_transform(values, inverse * side, offset, grid.shape, None, 0, "grid-constant"))


def _volumes(values: np.ndarray) -> np.ndarray:
    return np.moveaxis(values.reshape((*values.shape[:3], -1)), 3, 0)


def read_labels(path: Path, scan: Scan) -> list[Layer]:
    """In the axes of the scan."""
    with about(path):
        header: Mapping[str, object] = {}
        if (own := format_of(Source(path))) is nrrd.FORMAT:
            values, affine, header = nrrd.read_volume(path)
        elif own is nifti.FORMAT:
            values, affine, *_ = nifti.read_volume(path)
        else:
            image = read_image(path, scan=scan)
            return [Layer(Image(image.grid, volume), {}) for volume in _volumes(image.values)]
        return [
            Layer(_straight(path, volume, affine, scan), _names(header, at))
            for at, volume in enumerate(_volumes(values))
        ]
