"""The steps that `reconstruct` and `project` share: the grid, images on it, the projector, and safe outputs."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import FileError, about, check_writable, suffix_of
from ..geometry import Collimator, Geometry, Image, ImageGrid, ParallelGeometry, RingGeometry
from ..geometry.grid import resample
from ..geometry.scanners import SCANNERS
from ..io import Scan, npy, read_image
from ..io.interfile_image import usual_centre
from ..projectors import Projector
from ..projectors.attenuation import check_map
from .job import Job


def natural_grid(geometry: Geometry) -> ImageGrid:
    """One voxel a bin, and one slice a row or a half ring."""
    if isinstance(geometry, ParallelGeometry):
        return ImageGrid(
            (geometry.bins, geometry.bins, geometry.rows), (geometry.bin_size, geometry.bin_size, geometry.row_size)
        )
    assert isinstance(geometry, RingGeometry)
    model = SCANNERS.get(geometry.scanner or "")
    side = geometry.bin_size or (model.bin_size if model else round(float(geometry._lines().widths.max()), 5))
    slices = 2 * len(geometry.ring_positions) - 1
    return ImageGrid((geometry.bins, geometry.bins, slices), (side, side, geometry._ring_spacing() / 2 or side))


def job_grid(job: Job, scan: Scan) -> ImageGrid:
    natural = natural_grid(scan.geometry)
    sides = ImageGrid(natural.shape, job.voxel_size or natural.voxel_size).voxel_size
    covering = np.ceil(np.multiply(natural.shape, natural.voxel_size) / sides - 0.01).clip(1).astype(int).tolist()
    shape = ImageGrid(job.shape or covering, sides).shape
    return ImageGrid(shape, sides, job.center or usual_centre(shape, sides, scan.modality).tolist())


def image_for(path: Path, scan: Scan, grid: ImageGrid) -> Image:
    """An image on its own grid, which must meet `grid`; a bare array is taken to be on `grid`."""
    with about(path):
        if suffix_of(path) == ".npy":
            return Image(grid, npy.open_array(path, grid.shape).load())
        image = read_image(path, scan=scan)
        reach = sum(np.multiply(g.shape, g.voxel_size) for g in (grid, image.grid)) / 2
        if (np.abs(np.subtract(image.grid.center, grid.center)) >= reach).any():
            centre = ", ".join(f"{value:.0f}" for value in image.grid.center)
            raise InputError(
                f"it lies outside the field of view, centred at ({centre}) mm; align it with the scan first"
            )
        return image


def values_on(path: Path, scan: Scan, grid: ImageGrid) -> np.ndarray:
    image = image_for(path, scan, grid)
    return resample(image.values, image.grid, grid)


def job_backend(job: Job) -> str | None:
    if job.device is None:
        return job.backend
    if job.backend not in (None, "cuda") or job.device < 0:
        raise InputError("--device is the number of a GPU, from 0, and goes only with the cuda backend")
    return f"cuda:{job.device}"


def job_projector(job: Job, scan: Scan, grid: ImageGrid) -> Projector:
    attenuation: Any = None
    if job.attenuation:
        attenuation = image_for(job.attenuation, scan, grid)
        with about(job.attenuation):
            check_map(attenuation.values)
    return Projector(
        scan.geometry,
        grid,
        attenuation=attenuation,
        collimator=Collimator(*job.collimator) if job.collimator else None,
        rays_per_bin=job.rays_per_bin,
        backend=job_backend(job),
        memory_limit=job.memory_limit,
    )


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Before any computing: each can be written, and none is an input."""
    inputs = list(inputs)
    for output in outputs:
        check_writable(output)
        if output.exists() and any(output.samefile(path) for path in inputs):
            raise FileError(f"{output}: writing here would overwrite one of the inputs; choose another name")
