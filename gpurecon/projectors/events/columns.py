"""The sensitivity of a scanner that repeats along z, at a cost that grows with its length and not with its pairs.

The ring projector attenuates and back-projects the sinogram of `virtual_ring.py`. For a large scanner that is done
three times, on grids that are coarse in different ways, as the fine detail across the scanner (gaps between columns,
the body's outline) changes slowly along it, and that along it (gaps between rings, the ends) slowly across it:

    sensitivity = (coarse across, fine along) * (fine across, coarse along) / (coarse both ways)

A timing window makes a pass several times as slow. Within a wide one, its effect is smooth across the scanner, so only
the first pass has it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...backends.storage import batches
from ...geometry import ImageGrid, TimeOfFlight
from ...geometry.faces import faces_of, within_detectors
from ...geometry.grid import resample
from ...scans import Image
from ..projector import Projector
from ..system import System
from .model import PairModel
from .pairs import Steps
from .virtual_ring import Product, Sampling, VirtualSinogram

_FINE_VIEWS, _COARSE_VIEWS = 120, 40
_COARSE_ACROSS, _COARSE_ALONG = 90, 24  # voxels across the scanner and along it
_COARSE_THINNING = 8  # Both coarse passes draw the same lines, so their noise cancels.
_MOST_THIN_SLICES = 200
_WIDE_WINDOW = 0.7  # of the scanner's diameter
SMALL_CELLS = 4000  # bins across the scanner times slices along it, up to which one pass is the quicker
_BATCH_BYTES = 32 << 20


def _about(grid: ImageGrid, centre: np.ndarray) -> ImageGrid:
    return ImageGrid(grid.shape, grid.voxel_size, np.subtract(grid.center, [*centre, 0]).tolist())


def _with_voxels(grid: ImageGrid, sides: Sequence[float]) -> ImageGrid:
    """It covers the grid, about the same centre."""
    shape = np.ceil(np.multiply(grid.shape, grid.voxel_size) / sides - 1e-6).astype(int)
    return ImageGrid(shape.tolist(), sides, grid.center)


def _suited(image: Image, grid: ImageGrid) -> Image:
    """No finer than the grid, and with slices that continue its own, on which the ring projector is quickest."""
    own, side = image.grid, grid.voxel_size[2]
    across = _with_voxels(own, np.maximum(own.voxel_size, grid.voxel_size).tolist())
    ends = (own.corner[2] + np.array([0, own.shape[2] * own.voxel_size[2]]) - grid.corner[2]) / side
    low, high = math.floor(ends[0] + 1e-3), math.ceil(ends[1] - 1e-3)
    centre = (*own.center[:2], grid.corner[2] + (low + high) / 2 * side)
    sliced = ImageGrid((*across.shape[:2], max(high - low, 1)), (*across.voxel_size[:2], side), centre)
    return Image(sliced, resample(np.asarray(image.values, np.float32), own, sliced))


def _interpolated(values: np.ndarray, source: ImageGrid, target: ImageGrid) -> np.ndarray:
    for own, wanted in zip(source.coordinates(), target.coordinates(), strict=True):
        weights = np.array([np.interp(wanted.ravel(), own.ravel(), unit) for unit in np.eye(own.size)], np.float32)
        values = np.tensordot(values, weights, axes=(0, 0))  # Moves the axis to the end: three make a full turn.
    return values


class _Passes:
    def __init__(self, model: PairModel, system: System, attenuation: Image | None, steps: Steps, views: int) -> None:
        self.system, self.attenuation, self.steps, self.product = system, attenuation, steps, Product(model.detectors)
        self.done, self.views = 0, views

    def __call__(
        self, grid: ImageGrid, sampling: Sampling, parts: int = 1, window: TimeOfFlight | None = None
    ) -> np.ndarray:
        """Each slice is cut into `parts` for a while."""
        (nx, ny, nz), (*sides, thickness) = grid.shape, grid.voxel_size
        thin = ImageGrid((nx, ny, nz * parts), (*sides, thickness / parts), grid.center)
        sinogram = VirtualSinogram(self.product, thin, sampling, window)
        geometry, attenuation = sinogram.geometry, self.attenuation and _suited(self.attenuation, thin)
        if attenuation:
            attenuation = replace(attenuation, grid=_about(attenuation.grid, sinogram.centre))
        settings = replace(self.system.settings, attenuation=attenuation, resolution=None, rays_per_bin=sampling.rays)
        ring = Projector(geometry, _about(thin, sinogram.centre), **vars(settings)).system
        backend, image = ring.backend, ring.backend.zeros(thin.shape)
        for some in batches(sampling.views, 4 * ring.view_size, min(_BATCH_BYTES, (ring.limit or 1 << 62) // 16)):
            values = np.array([sinogram.view(view) for view in range(some.start, some.stop)], np.float32)
            views = backend.upload(np.arange(some.start, some.stop, dtype=np.int32))
            attenuated = ring.attenuated(backend.upload(values.reshape(-1, *geometry.shape[1:])), views)
            ring.tracer.back(image, attenuated, views)
            self.done += len(values)
            self.steps(self.done, self.views)
        return backend.download(image).reshape(nx, ny, nz, parts).sum(axis=3)


def column_sensitivity(
    model: PairModel, system: System, grid: ImageGrid, attenuation: Image | None, steps: Steps
) -> np.ndarray:
    faces, (*sides, thickness) = faces_of(model.detectors), grid.voxel_size
    length = float(np.ptp(model.detectors.positions[:, 2])) + faces.pitch[1]
    # A short scanner's gaps show in its sensitivity, and planes a whole slice thick would blur them.
    slices = max(length / thickness, grid.shape[2])
    parts = max(min(round(4 * thickness / faces.pitch[1]), int(_MOST_THIN_SLICES / slices)), 1)
    split = max(round(2 * min(sides) / faces.pitch[0]), 1)
    fine = Sampling(_FINE_VIEWS, min(sides) / split, 4 if split == 1 else 2, faces.pitch[1] / 2)
    small = faces.diameter / fine.bin_size * length / thickness * parts <= SMALL_CELLS
    window = next((own.response for own in model.windows.values()), None)
    passes = _Passes(model, system, attenuation, steps, _FINE_VIEWS + 2 * _COARSE_VIEWS * (not small))
    steps(0, passes.views)
    if small:
        image = passes(grid, fine, parts, window)
    else:
        wide = [max(side, faces.diameter / _COARSE_ACROSS) for side in sides]
        thick = max(length / _COARSE_ALONG, 2 * faces.pitch[1], thickness)
        coarse = Sampling(_COARSE_VIEWS, min(wide), 2, fine.rise, _COARSE_THINNING)
        along, across, neither = (
            _with_voxels(grid, own) for own in ([*wide, thickness], [*sides, thick], [*wide, thick])
        )
        narrow = window if window and window.bin_size < _WIDE_WINDOW * faces.diameter else None
        detail = passes(across, fine._replace(rise=thick), window=narrow)
        blurred = _interpolated(passes(neither, coarse._replace(rise=thick), window=narrow), neither, across)
        detail = np.divide(detail, blurred, out=np.ones_like(detail), where=blurred > 1e-6 * blurred.max())
        image = _interpolated(passes(along, coarse, parts, window), along, grid)
        image *= _interpolated(detail, across, grid)
    image *= within_detectors(model.detectors, *grid.coordinates()[:2])  # The virtual ring's rays are longer.
    return image
