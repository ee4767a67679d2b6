"""Gaussian smoothing of images in a backend's memory."""

import math
from typing import Any

import numpy as np

from ..backends import Array, Backend
from ..errors import InputError
from ..geometry import ImageGrid
from ..geometry._values import float_array
from ..geometry.flight import FWHM_PER_SIGMA
from .collimator import half_gaussians


def checked_fwhm(name: str, fwhm: Any) -> np.ndarray:
    widths = float_array(name, fwhm)
    if widths.shape not in ((), (1,), (3,)) or not 0 <= widths.min() <= widths.max() <= 1000:
        raise InputError(f"{name} must be one or three widths (FWHM) from 0 to 1000 mm, got {fwhm!r:.60}")
    return np.broadcast_to(widths, 3)


class Smoother:
    def __init__(self, backend: Backend, grid: ImageGrid, fwhm: Any) -> None:
        self.backend, self.axes = backend, []
        sigmas = np.divide(fwhm, grid.voxel_size) / FWHM_PER_SIGMA
        for axis, (size, sigma) in enumerate(zip(grid.shape, sigmas, strict=True)):
            weights = half_gaussians(min(sigma, size), size)
            weights = backend.upload(weights / (2 * weights.sum() - weights[0]), np.float32)
            self.axes.append((size, math.prod(grid.shape[axis + 1 :]), weights, len(weights) - 1))

    def __call__(self, out: Array, image: Array, spare: Array) -> None:
        """Overwrite `out` and `spare`. `spare` may be the image, if that is no longer needed."""
        for target, source, axis in zip((out, spare, out), (image, out, spare), self.axes, strict=True):
            self.backend.run("smooth_axis", target, source, *axis)
