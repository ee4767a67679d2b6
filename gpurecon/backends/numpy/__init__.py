"""The `numpy` backend: the fallback, and a readable reference that shares no code with the kernels."""

import numpy as np

from ..base import Argument, Tracer
from ..ends import is_continued
from ..host import HostBackend
from ..machine import processor_name
from ..models import EventModel, ListedModel, Model, ParallelModel, RingModel
from . import (
    algebraic,
    blends,
    conjugate,
    fbp,
    layers,
    links,
    listed,
    loading,
    mlaa,
    priors,
    scatter,
    seen,
    sinograms,
    smoothing,
    transmission,
    updates,
)
from .ends import ContinuedRingTracer
from .tracers import EventTracer, ParallelTracer, RayTracer, RingTracer

# Each kernel has a function of its name, which takes the same arguments but for the count and type codes.
_KERNELS = {
    name: value
    for module in (
        algebraic,
        blends,
        conjugate,
        fbp,
        layers,
        links,
        listed,
        loading,
        mlaa,
        priors,
        scatter,
        seen,
        sinograms,
        smoothing,
        transmission,
        updates,
    )
    for name, value in vars(module).items()
}


class NumpyBackend(HostBackend):
    name = "numpy"
    chunk_bytes = 4 << 20  # Each expression makes float64 copies.

    def __init__(self) -> None:
        self.device = f"{processor_name()}, 1 thread"

    def run(self, kernel: str, *arguments: Argument, count: int | None = None) -> None:
        with np.errstate(all="ignore"):  # np.where computes the side that it discards, too.
            _KERNELS[kernel](*arguments)

    def tracer(self, model: Model) -> Tracer:
        if isinstance(model, EventModel):
            return EventTracer(model)
        if isinstance(model, RingModel):
            kind = listed.ListedTracer if isinstance(model, ListedModel) else RingTracer
            return ContinuedRingTracer(model, kind) if is_continued(model) else kind(model)
        return ParallelTracer(model) if isinstance(model, ParallelModel) else RayTracer(model)
