"""Each backend's tracer of a FrustumModel."""

from typing import cast

from .base import Backend, Tracer
from .cpu import frustum as cpu
from .cuda.tracers import frustum as cuda
from .cuda.tracers.base import Card
from .frustum import FrustumModel


def frustum_tracer(backend: Backend, model: FrustumModel) -> Tracer:
    if backend.name == "cuda":
        return cuda.FrustumTracer(cast(Card, backend), model)
    if backend.name == "cpu":
        return cpu.FrustumTracer(backend, model)
    from .numpy import frustum as numpy  # Few runs need that backend.

    return numpy.FrustumTracer(model)
