"""Launch shapes for the CUDA projection kernels."""

import math

from ..base import Array, Backend, Tracer
from ..models import ParallelModel, RingModel
from ..tables import (
    attenuation_tables,
    blur_tables,
    camera_struct,
    flight_tables,
    grid_struct,
    line_tables,
    ring_tables,
    row_tables,
)

_WARP = 32
_SHORTEST_PART = 4  # columns


def _lanes(size: int) -> int:
    """`size` padded to whole warps, so that none straddles two lines, unless that idles over a quarter of them."""
    padded = math.ceil(size / _WARP) * _WARP
    return padded if 4 * size >= 3 * padded else size


class _LineTracer(Tracer):
    def __init__(self, backend: Backend, model: RingModel | ParallelModel, resident_threads: int) -> None:
        self.backend, self.resident_threads = backend, resident_threads
        self.grid = grid_struct(model.grid)
        self.lanes = _lanes(model.geometry.shape[2])
        self.most_parts = max(max(model.grid.shape[:2]) // _SHORTEST_PART, 1)

    def parts(self, threads: int) -> int:
        """The pieces into which to cut each line so that `threads` threads become enough to fill the card."""
        return min(math.ceil(self.resident_threads / threads), self.most_parts)


class RingTracer(_LineTracer):
    def __init__(self, backend: Backend, model: RingModel, resident_threads: int) -> None:
        super().__init__(backend, model, resident_threads)
        tof = model.geometry.tof
        self.tables = ring_tables(backend, model) + (flight_tables(backend, tof) if tof else [])
        self.family, self.threads_a_view = (
            "flight" if tof else "ring",
            model.geometry.bins * self.lanes * (tof.bins if tof else 1),
        )
        self.most_parts = 1 if tof else self.most_parts
        self.fixed_bytes = sum(getattr(table, "nbytes", 0) for table in self.tables)

    def _trace(self, direction: str, target: Array, source: Array, views: Array) -> None:
        threads = len(views) * self.threads_a_view
        launch = dict(lanes=self.lanes, parts=self.parts(threads))
        if launch["parts"] > 1 and direction == "forward":
            self.backend.fill(target, 0)
        self.backend.run(
            f"{self.family}_{direction}",
            target,
            source,
            views,
            self.grid,
            launch,
            *self.tables,
            count=threads * launch["parts"],
        )

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        self._trace("forward", sinogram, image, views)

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        self._trace("back", image, sinogram, views)


class ParallelTracer(_LineTracer):
    def __init__(self, backend: Backend, model: ParallelModel, resident_threads: int) -> None:
        super().__init__(backend, model, resident_threads)
        rows = row_tables(backend, model)
        self.camera = camera_struct(model, rows[1].shape[1])
        self.tables = [*line_tables(backend, model), *rows, *attenuation_tables(backend, model)]
        self.blur = blur_tables(backend, model) if model.blur else None
        self.slab_shape = (self.camera["slabs"], *model.geometry.shape[1:])
        self.fixed_bytes = sum(table.nbytes for table in self.tables if table is not None)
        self.bytes_per_view = 8 * math.prod(self.slab_shape) if model.blur else 0

    def _trace(self, kernel: str, target: Array, source: Array, views: Array) -> None:
        threads = len(views) * self.camera["rays"] * self.camera["bins"] * self.lanes
        launch = dict(lanes=self.lanes, parts=self.parts(threads))
        arguments = target, source, views, self.grid, self.camera, launch, *self.tables
        self.backend.run(kernel, *arguments, count=threads * launch["parts"])

    def _blur_rows(self, slabs: Array) -> Array:
        if self.blur is None or self.camera["rows"] == 1:
            return slabs
        blurred = self.backend.empty(slabs.shape)
        self.backend.run("blur_rows", blurred, slabs, self.camera, *self.blur)
        return blurred

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        self.backend.fill(sinogram, 0)
        if self.blur is None:
            return self._trace("parallel_forward", sinogram, image, views)
        slabs = self.backend.zeros((len(views), *self.slab_shape))
        self._trace("parallel_forward", slabs, image, views)
        groups = min(math.ceil(self.resident_threads / sinogram.size), self.camera["slabs"])
        arguments = sinogram, self._blur_rows(slabs), self.camera, groups, *self.blur
        self.backend.run("gather_slabs", *arguments, count=sinogram.size * groups)

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        if self.blur is None:
            return self._trace("parallel_back", image, sinogram, views)
        slabs = self.backend.empty((len(views), *self.slab_shape))
        self.backend.run("spread_slabs", slabs, sinogram, self.camera, *self.blur)
        self._trace("parallel_back", image, self._blur_rows(slabs), views)
