"""Listed bins of a ring's sinogram: kernels/cpu/listed.h."""

import functools
import math

from ..base import Argument, Array, Backend, Tracer
from ..ends import tap_table
from ..models import ListedModel, with_thin_planes
from ..tables import flight_tables, grid_struct, ring_tables, table_bytes


class ListedTracer(Tracer):
    """Thick planes are thin ones through an image that is blurred along z, and so is taller."""

    def __init__(self, backend: Backend, model: ListedModel) -> None:
        thin, reach = with_thin_planes(model), len(model.taps) // 2
        self.backend, self.tall_shape, self.whole = backend, thin.grid.shape, reach > 0
        self.tables: list[Argument] = [grid_struct(thin.grid), *ring_tables(backend, thin)[:-1]]
        self.tables += flight_tables(backend, model.geometry.tof)
        self.blur = (model.grid.shape[2], tap_table(model), reach) if reach else None
        self.columns = math.prod(model.grid.shape[:2])
        self.fixed_bytes = table_bytes(self.tables) + 4 * math.prod(self.tall_shape) * self.whole

    @functools.cached_property
    def tall(self) -> Array:
        return self.backend.empty(self.tall_shape)

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        if self.blur:
            self.backend.run("thicken_image", self.tall, image, *self.blur, count=self.columns)
        self.backend.run("listed_forward", sinogram, self.tall if self.blur else image, views, *self.tables)

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        if self.blur:
            self.backend.fill(self.tall, 0)
        sums = self.tall if self.blur else image
        self.backend.run("listed_back", sums, sinogram, views, *self.tables, count=sinogram.size)
        if self.blur:
            self.backend.run("thin_image", image, self.tall, *self.blur, count=self.columns)
