"""The model of a PET scanner, in which both photons must leave."""

import math

import numpy as np

from ..backends import Backend, Tracer
from ..backends.memory import parse_bytes, share_of_memory
from ..backends.models import EventModel, ListedModel, RayModel, RingModel
from ..errors import InputError
from ..geometry import ImageGrid, RayGeometry, RingGeometry
from ..geometry.flight import without_flight
from ..geometry.packed import PackedRays
from .attenuation import load_map
from .factored import Blurred
from .physics import Physics
from .sampling import axial_taps, ray_count
from .settings import Settings
from .smoothing import checked_fwhm


def pet_physics(backend: Backend, geometry: RingGeometry | RayGeometry, grid: ImageGrid, settings: Settings) -> Physics:
    if settings.collimator is not None:
        raise InputError(f"a collimator needs a parallel-hole camera, but the geometry is {geometry}")
    if isinstance(geometry, RayGeometry) and settings.rays_per_bin not in (None, 1):
        raise InputError("arbitrary rays have no width, so rays_per_bin must be 1 or None")
    if isinstance(geometry, PackedRays):
        return Physics(backend.tracer(_event_model(backend, geometry, grid, settings)))
    if settings.attenuation is None:
        return Physics(backend.tracer(_model(geometry, grid, settings)))
    mu_grid, mu, _ = load_map(settings.attenuation, grid, backend, own_grid=True)
    tracer = backend.tracer(_model(geometry, grid, settings))
    if mu_grid == grid and geometry.tof is None:
        return Physics(tracer, mu, tracer)
    return Physics(tracer, mu, backend.tracer(_model(without_flight(geometry), mu_grid, settings)))


def _event_model(backend: Backend, events: PackedRays, grid: ImageGrid, settings: Settings) -> EventModel:
    """Their attenuation is not traced: it is in the sensitivity, and in each one's background."""
    limit = None if settings.memory_limit is None else parse_bytes(settings.memory_limit)
    at_hand = backend.on_host and isinstance(events.words, np.ndarray)
    resident = at_hand or 16 * math.prod(events.shape) <= share_of_memory(backend.free_bytes(), limit)
    return EventModel(events, grid, resident, bool(settings.deterministic))


def _model(geometry: RingGeometry | RayGeometry, grid: ImageGrid, settings: Settings) -> RingModel | RayModel:
    if isinstance(geometry, RayGeometry):
        return RayModel(geometry, grid, bool(settings.deterministic))
    return ring_model(geometry, grid, settings)


def ring_model(geometry: RingGeometry, grid: ImageGrid, settings: Settings) -> RingModel:
    rays, same_bits = settings.rays_per_bin, bool(settings.deterministic)
    return RingModel(geometry, grid, ray_count(geometry, grid, rays), axial_taps(geometry, grid, rays), same_bits)


def listed_tracer(backend: Backend, geometry: RingGeometry, grid: ImageGrid, settings: Settings) -> Tracer:
    """Of any list of the sinogram's bins, with the resolution model."""
    tracer, widths = backend.tracer(ListedModel(**vars(ring_model(geometry, grid, settings)))), settings.resolution
    return tracer if widths is None else Blurred(backend, tracer, grid, checked_fwhm("resolution", widths))
