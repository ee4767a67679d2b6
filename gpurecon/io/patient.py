"""Between the scanner's axes and patient coordinates (DICOM's: mm towards the left, posterior and superior)."""

import itertools
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..geometry import ImageGrid
from ..geometry.grid import MAX_SIDE
from ..scans import Image, Scan
from ..scans.image import PATIENT_SIGNS, UNITS
from .voxels import contiguous

_log = logging.getLogger("gpurecon")

_MOST_ASTRAY = 2  # mm
_MOST_FOR_SPLINES = 1 << 24  # voxels. A CT has more, and is far finer than it need be.


def patient_affine(image: Image) -> np.ndarray:
    """The 4 x 4 matrix from a voxel's indices to its patient coordinates."""
    grid, signs = image.grid, np.array(PATIENT_SIGNS[image.position])
    affine = np.diag([*(signs * grid.voxel_size), 1.0])
    affine[:3, 3] = signs * (grid.corner + np.divide(grid.voxel_size, 2)) + image.origin
    return affine + 0.0  # No negative zeros.


def from_patient(
    name: Path, values: np.ndarray, affine: np.ndarray, position: str, origin: tuple[float, ...]
) -> tuple[ImageGrid, np.ndarray]:
    """Lay a volume along the scanner's axes: exactly if it is only turned or mirrored, or all but so, and interpolated
    if it is oblique. `name` is that of its file.
    """
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine[:3, :3])) < 1e-12:
        raise InputError("its voxel sizes or orientation are zero or not finite; correct them in the file's header")
    to_scanner = np.array(PATIENT_SIGNS[position])[:, None] * (affine[:3] - np.outer(origin, [0, 0, 0, 1]))
    steps = to_scanner[:, :3]
    sides = np.linalg.norm(steps, axis=0)
    centre = (to_scanner @ [*((np.array(values.shape[:3]) - 1) / 2), 1]).round(4).tolist()
    axes = max(itertools.permutations(range(3)), key=lambda order: np.abs(steps / sides)[range(3), order].sum())
    sides = np.array([float(f"{side:.7g}") for side in sides[list(axes)]])  # Headers hold float32, or few digits.
    # How far the tilt moves a corner.
    astray = float((np.abs(steps[:, axes] * (1 - np.eye(3))) @ np.take(values.shape, axes)).max() / 2)
    if astray <= min(_MOST_ASTRAY, sides.min()):
        if astray > 0.1 * sides.min():
            _log.warning(
                "%s is slightly tilted. It is taken as straight, to keep its values; its corners move by %.1f mm",
                name,
                astray,
            )
        turned = np.flip(
            values.transpose(*axes, *range(3, values.ndim)), tuple(np.flatnonzero(steps[range(3), axes] < 0))
        )
        return ImageGrid(turned.shape[:3], sides.tolist(), centre), contiguous(turned)

    if values.ndim > 3:
        raise InputError("an oblique time series is not supported; give one frame")
    from scipy import ndimage

    own, needed = np.take(values.shape, axes), np.abs(steps) @ values.shape / sides
    shape = own + 2 * np.ceil((needed - own) / 2 - 1e-6)  # Near the centre, voxels keep their places.
    grid = ImageGrid(shape.clip(1, 2**30).astype(int).tolist(), sides.tolist(), centre)
    if np.prod(grid.shape, dtype=float) > 100 * values.size + 1e6:
        raise InputError("it is too thin and too oblique to resample; resample it to the scanner's axes first")
    inverse = np.linalg.inv(steps)
    offset = inverse @ (grid.corner + sides / 2 - to_scanner[:, 3])
    _log.warning("%s is oblique, so it is resampled along the scanner's axes, which may lower its peaks", name)
    least, order = min(float(values.min()), 0), 3 if values.size <= _MOST_FOR_SPLINES else 1
    resampled = ndimage.affine_transform(
        values.astype(np.float32), inverse * sides, offset, grid.shape, order=order, mode="grid-constant", cval=least
    )
    return grid, resampled.clip(least)


def note_of(image: Image) -> str:
    """What a format of plain volumes cannot say, for a comment in it."""
    return f"gpurecon {image.position} {image.modality or '-'} {image.unit or ''}".strip()


def placed_image(
    name: Path,
    values: np.ndarray,
    affine: np.ndarray,
    scan: Scan | None,
    note: str,
    frames: tuple[tuple[float, float], ...] = (),
) -> Image:
    """From a volume in patient coordinates, and the comment that may be ours."""
    said = re.match(r"gpurecon ([HF]F[SP]) (PT|NM|-) ?(.*)", note)
    position, origin = (scan.position, scan.origin) if scan else (said[1] if said else "HFS", (0.0, 0.0, 0.0))
    grid, values = from_patient(name, values, affine, position, origin)
    modality, unit = (said[2].strip("-") or None, said[3] if said[3] in UNITS else None) if said else (None, None)
    if values.ndim > 3 and len(frames) != values.shape[3]:
        frames = tuple((float(at), 1.0) for at in range(values.shape[3]))
    return Image(grid, values, position=position, origin=origin, modality=modality, unit=unit, frames=frames)


def check_volume(shape: Sequence[int], dtype: np.dtype) -> None:
    if math.prod(shape[4:]) != 1 or not all(0 < side <= MAX_SIDE for side in shape) or dtype.kind not in "fiu":
        raise InputError(
            f"it holds {dtype} of shape {tuple(shape)}; give a volume or a series of real numbers, "
            f"at most {MAX_SIDE} a side"
        )


def as_volume(values: np.ndarray) -> np.ndarray:
    """With three axes, or four if it has several frames."""
    return values.reshape((*values.shape, 1, 1)[: 3 + (math.prod(values.shape[3:]) > 1)])


def frames_text(image: Image) -> str:
    return " ".join(map(str, np.ravel(image.frames)))


def frames_from(text: str | bytes) -> tuple[tuple[float, float], ...]:
    try:
        return tuple((start, length) for start, length in np.array(text.split(), float).reshape(-1, 2).tolist())
    except ValueError:
        return ()
