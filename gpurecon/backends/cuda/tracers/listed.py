"""Listed bins of a ring's sinogram: kernels/cuda/listed.cu."""

from ...base import Array, Tracer
from ...models import RingModel
from ...tables import ring_tables, table_bytes
from .base import Card, CudaTracer, cubic_flight_tables
from .thickness import ThickPlanes


def listed_tracer(card: Card, model: RingModel) -> Tracer:
    return ThickPlanes(card, model, _ListedTracer) if len(model.taps) > 1 else _ListedTracer(card, model)


class _ListedTracer(CudaTracer):
    def __init__(self, card: Card, model: RingModel) -> None:
        super().__init__(card, model)
        self.tables = [self.grid, *ring_tables(card, model)[:-1], *cubic_flight_tables(card, model.geometry.tof)]
        self.fixed_bytes += table_bytes(self.tables)

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        self.card.run("listed_forward", sinogram, image, views, *self.tables)

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        self.add_back("listed_back", image, sinogram, views, *self.tables, count=sinogram.size)
