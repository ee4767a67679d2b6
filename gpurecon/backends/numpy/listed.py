"""Listed bins of a ring's sinogram, and the operation of kernels/listed.h."""

from collections.abc import Iterator

import numpy as np

from ...geometry import lines_of
from ...geometry.flight import flight_centres
from ...geometry.ring import plane_ends
from ..base import Array
from ..models import RingModel
from .tracers import RingTracer, across_a_bin


class ListedTracer(RingTracer):
    def __init__(self, model: RingModel) -> None:
        super().__init__(model)
        self.depth, self.lines, self.plane_ends = 1, lines_of(model.geometry), plane_ends(model.geometry)

    def timing_centres(self, views: np.ndarray) -> np.ndarray:
        geometry = self.model.geometry
        assert geometry.tof
        return flight_centres(geometry.tof)[views[:, 1] // geometry.shape[2], None, None]

    def rays(self, views: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, float]]:
        model, lines = self.model, self.lines
        (view, radial), plane = np.divmod(views[:, 0], model.geometry.bins), views[:, 1] % model.geometry.shape[2]
        half = lines.half_lengths[radial, None] * lines.along[view]
        for place in across_a_bin(model.rays):
            middle = (lines.offsets + place * lines.widths)[radial, None] * lines.across[view]
            for tap, weight in enumerate(model.taps, -(len(model.taps) // 2)):
                start_z, end_z = (own[plane] + tap * self.grid.voxel_size[2] for own in self.plane_ends)
                start, end = np.column_stack([middle - half, start_z]), np.column_stack([middle + half, end_z])
                yield 0, start, end, weight / model.rays

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        values, listed = np.asarray(sinogram).reshape(-1), np.asarray(views).reshape(-1, 2)
        used = listed[:, 0] >= 0
        super().forward(found := np.empty(used.sum(), np.float32), image, listed[used])
        values[~used], values[used] = 0, found

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        values, listed = np.asarray(sinogram).reshape(-1), np.asarray(views).reshape(-1, 2)
        used = listed[:, 0] >= 0
        super().back(image, values[used], listed[used])


def spread_over_timing(out: np.ndarray, values: np.ndarray, bins: int, skipped: int) -> None:
    out.reshape(-1, bins)[...] = values.reshape(-1, 1) * (np.arange(bins) != skipped)
