"""Ring PET on a grid whose end slices are continued: thin planes through an image that is blurred along z."""

import math

import numpy as np

from ..base import Array, Tracer
from ..models import RingModel, with_thin_planes
from .tracers import RingTracer


class ContinuedRingTracer(Tracer):
    def __init__(self, model: RingModel, kind: type[RingTracer]) -> None:
        nz, reach, self.inner = model.grid.shape[2], len(model.taps) // 2, kind(with_thin_planes(model))
        tall = self.inner.grid
        self.shape, self.blur = tall.shape, np.zeros((nz, tall.shape[2]), np.float32)
        for z in range(tall.shape[2]):
            np.add.at(self.blur[:, z], np.arange(z - 2 * reach, z + 1).clip(0, nz - 1), model.taps)
        self.fixed_bytes = self.inner.fixed_bytes + 8 * math.prod(self.shape)
        self.bytes_per_view = self.inner.bytes_per_view

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        self.inner.forward(sinogram, np.asarray(image) @ self.blur, views)

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        self.inner.back(tall := np.zeros(self.shape, np.float32), sinogram, views)
        np.asarray(image)[...] += tall @ self.blur.T
