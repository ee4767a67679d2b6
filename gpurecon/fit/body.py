"""Activity where the attenuation map has no body, or where there is no map."""

from collections.abc import Iterator

import numpy as np

from ..geometry import ImageGrid
from ..geometry.grid import coarsened
from ..scans import Image

_CELLS = 24  # across the map's body, or more if it is large
_LARGEST_CELL = 7  # mm
_TISSUE = 0.015  # 1/cm, which is half of a lung's
_FAINT = 0.25  # of the usual activity. Below it lies the haze of scatter and randoms.
_MOST_OUTSIDE = 0.015  # of all the activity


def _grown(mask: np.ndarray) -> np.ndarray:
    """By a cell to each side, as the image is blurred."""
    padded, grown = np.pad(mask, 1), mask.copy()
    for axis in range(3):
        for step in -1, 1:
            grown |= np.roll(padded, step, axis)[1:-1, 1:-1, 1:-1]
    return grown


def _filled(mask: np.ndarray) -> np.ndarray:
    """With what has body on all four sides in its slice, such as air in the gut."""
    sides = [
        np.flip(np.logical_or.accumulate(np.flip(mask, flip), axis), flip) for axis in (0, 1) for flip in ((), (axis,))
    ]
    return np.logical_and.reduce(sides)


def _coarse_grid(grid: ImageGrid, attenuation: Image) -> ImageGrid:
    areas = (attenuation.values[::2, ::2] > _TISSUE).sum(axis=(0, 1)) * 4 * np.prod(attenuation.grid.voxel_size[:2])
    extent = np.multiply(grid.shape, grid.voxel_size)
    cells = np.clip(
        np.round(extent / np.clip(np.sqrt(areas.max()) / _CELLS, 1e-3, _LARGEST_CELL)), 1, np.minimum(grid.shape, 128)
    )
    return ImageGrid(cells.astype(int).tolist(), (extent / cells).tolist(), grid.center)


def body_findings(image: Image, attenuation: Image, smoothing: float) -> Iterator[str]:
    """`image` is one volume, which was smoothed with this FWHM in mm."""
    grid, own = _coarse_grid(image.grid, attenuation), attenuation.grid
    activity = coarsened(image.values, image.grid, grid).clip(0)
    if not (total := activity.sum(dtype=np.float64)) > 0:
        return
    body = _filled(coarsened(attenuation.values, own, grid) > _TISSUE)
    for _ in range(1 + min(round(0.3 * smoothing / grid.voxel_size[0]), 16)):
        body = _grown(body)
    # The level below which a quarter of the activity lies: hot spots do not raise it, nor does haze lower it.
    levels = np.sort(activity[activity > 0])
    usual = levels[np.searchsorted(np.cumsum(levels, dtype=np.float64), total / 4)]
    stray = np.where(~body & (activity > _FAINT * usual), activity, 0)
    if (share := stray.sum(dtype=np.float64) / total) <= _MOST_OUTSIDE:
        return
    z = grid.coordinates()[2].ravel()
    beyond = np.abs(z - own.center[2]) > own.shape[2] * own.voxel_size[2] / 2
    if stray[..., beyond].sum(dtype=np.float64) > share * total / 2:
        yield (
            f"{share:.0%} of the activity lies beyond the ends of the attenuation map, where it has no body, and there "
            "the image is far too low. The map or CT is misplaced, or covers only part of the scan"
        )
    else:
        yield (
            f"{share:.0%} of the activity lies outside the body in the attenuation map. The map is probably misplaced, "
            "or cuts the body off"
        )
