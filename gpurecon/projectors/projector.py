"""The system model that users build."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends import Array, Tracer, get_backend, on_gpu
from ..backends.inputs import as_array
from ..backends.memory import Needs, parse_bytes, plan_memory
from ..backends.models import ParallelModel, RayModel, RingModel
from ..backends.storage import batches
from ..errors import InputError
from ..geometry import Collimator, Geometry, ImageGrid, ParallelGeometry, RayGeometry, RingGeometry
from ..geometry._values import Views, view_list
from ..geometry.flight import without_flight
from .attenuation import load_map
from .collimator import slab_blur
from .factored import Blurred, MixedViews
from .sampling import axial_taps, ray_count, row_weights
from .smoothing import checked_fwhm


class Projector:
    """Line integrals through an image (value x mm), with the physics given, and their exact transpose.

    attenuation: a map in 1/cm; an array on `grid`, or an `Image` on any grid. Photons leave towards the head in a
        `ParallelGeometry`; in the others both must leave, as in PET.
    collimator: the depth-dependent blur of a `ParallelGeometry`.
    rays_per_bin: the rays averaged across a bin's width, where 1 is the plain Siddon line. None spaces them about half
        a voxel apart, and also covers the height of a plane or row.
    resolution: the FWHM in mm of a Gaussian that blurs the image first; one width, or one an axis.
    view_mixing: a matrix `[view, view]` that multiplies the sinogram, as detector afterglow does. Every subset then
        costs a whole projection, so use an algorithm that has none.
    backend: "cuda", "cuda:1" (a card), "cpu" or "numpy"; None is `default_backend()`.
    memory_limit: bytes, or text such as "8GB", that this projector and runs on it may hold in the backend's memory.
    deterministic: give the same bits on every run on a GPU, as the other backends always do. Back projection then runs
        twice, and takes 12 more bytes a voxel.
    """

    def __init__(
        self,
        geometry: Geometry,
        grid: ImageGrid,
        *,
        attenuation: Any = None,
        collimator: Collimator | None = None,
        rays_per_bin: int | None = None,
        resolution: Any = None,
        view_mixing: Any = None,
        backend: str | None = None,
        memory_limit: int | str | None = None,
        deterministic: bool = False,
    ) -> None:
        if not isinstance(geometry, Geometry) or not isinstance(grid, ImageGrid):
            raise InputError(
                f"give a geometry and then an ImageGrid, not {type(geometry).__name__} and {type(grid).__name__}"
            )
        if collimator is not None and not isinstance(geometry, ParallelGeometry):
            raise InputError(f"a collimator needs a parallel-hole camera, but the geometry is {geometry}")
        if isinstance(geometry, RayGeometry) and rays_per_bin not in (None, 1):
            raise InputError("arbitrary rays have no width, so rays_per_bin must be 1 or None")
        self.geometry, self.grid = geometry, grid
        self._options: dict[str, Any] = dict(attenuation=attenuation, collimator=collimator, rays_per_bin=rays_per_bin)
        self._options.update(resolution=resolution, view_mixing=view_mixing, backend=backend, memory_limit=memory_limit)
        self._options.update(deterministic=deterministic)
        self._backend, same_bits = get_backend(backend), bool(deterministic)
        self._steady = same_bits and not self._backend.on_host
        self._limit = None if memory_limit is None else parse_bytes(memory_limit)
        self._view_size = math.prod(geometry.shape[1:])
        self._image_bytes = 4 * math.prod(grid.shape)
        plan_memory(self._backend, Needs(self._image_bytes, 4 * self._view_size, 1), self._limit)

        parallel = isinstance(geometry, ParallelGeometry)
        mu_grid, self._mu, largest_mu = (grid, None, 0.0)
        if attenuation is not None:
            mu_grid, self._mu, largest_mu = load_map(attenuation, grid, self._backend, own_grid=not parallel)
        self._mu_tracer: Tracer | None = None  # Attenuation in PET is a factor for each bin.
        if isinstance(geometry, ParallelGeometry):
            rays, rows = ray_count(geometry, grid, rays_per_bin), row_weights(geometry, grid, rays_per_bin)
            blur = None if collimator is None else slab_blur(geometry, grid, collimator)
            model = ParallelModel(
                geometry, grid, rays, rows, self._mu, largest_mu, blur, self._limit is not None, same_bits
            )
            self._tracer = self._backend.tracer(model)
        else:
            self._tracer = self._backend.tracer(_pet_model(geometry, grid, rays_per_bin, same_bits))
            if attenuation is not None:
                same = mu_grid == grid and geometry.tof is None
                self._mu_tracer = (
                    self._tracer
                    if same
                    else self._backend.tracer(_pet_model(without_flight(geometry), mu_grid, rays_per_bin, same_bits))
                )
        if resolution is not None:
            self._tracer = Blurred(self._backend, self._tracer, grid, checked_fwhm("resolution", resolution))
        if view_mixing is not None:
            self._tracer = MixedViews(self._backend, self._tracer, geometry.shape, view_mixing)

    @property
    def backend(self) -> str:
        return self._backend.name

    @property
    def device(self) -> str:
        return self._backend.device

    def forward(self, x: Any, views: Any = None) -> Any:
        """Project an image `[x, y, z]` into the sinogram of `views`, in their order; None is all of them."""
        backend, chosen = self._backend, view_list(views, self.geometry.shape[0])
        shape = (len(chosen), *self.geometry.shape[1:])
        in_place = backend.on_host or on_gpu(x)
        sinogram = backend.empty(shape) if in_place else np.empty(shape, np.float32)
        image = as_array("the image", x, self.grid.shape, backend)
        for some, chunk in self._forward_chunks(image, chosen, sinogram if in_place else None):
            if not in_place:
                sinogram[some] = backend.download(chunk)
        return backend.hand_over(sinogram, x) if in_place else sinogram

    def back(self, y: Any, views: Any = None) -> Any:
        """Back-project the sinogram of `views`: the transpose of `forward`."""
        backend, chosen = self._backend, view_list(views, self.geometry.shape[0])
        values = as_array("the sinogram", y, (len(chosen), *self.geometry.shape[1:]), backend)
        image = backend.zeros(self.grid.shape)
        for some, listed in self._chunks(chosen):
            self._tracer.back(image, self._attenuated(backend.upload(values[some], np.float32), listed), listed)
        return backend.hand_over(image, y)

    def _forward_chunks(self, x: Any, views: Views, out: Array = None) -> Iterator[tuple[slice, Array]]:
        """The projection, some views at a time and in the backend's memory; in `out`, if that is given."""
        image = self._backend.upload(x, np.float32)
        for some, listed in self._chunks(views):
            chunk = self._backend.empty((len(listed), *self.geometry.shape[1:])) if out is None else out[some]
            self._tracer.forward(chunk, image, listed)
            if self._mu_tracer:
                self._backend.assign(chunk, self._attenuated(chunk, listed))
            yield some, chunk

    def _attenuated(self, values: Array, views: Array) -> Array:
        """`values`, or ones for None, times PET's attenuation factors."""
        if self._mu_tracer is None:
            return values
        chunk = self._backend.empty((len(views), *self.geometry.shape[1:]))
        integrals = self._backend.empty(chunk.shape[:3]) if len(chunk.shape) == 4 else chunk
        self._mu_tracer.forward(integrals, self._mu, views)
        self._backend.run("attenuate", chunk, integrals, math.prod(chunk.shape[3:]), values)
        return chunk

    def _held_bytes(self) -> int:
        tracers = {self._tracer, self._mu_tracer or self._tracer}
        return sum(tracer.fixed_bytes for tracer in tracers) + (0 if self._mu is None else self._mu.nbytes)

    def _chunks(self, views: Views) -> Iterator[tuple[slice, Array]]:
        view = 4 * self._view_size * (3 if self._mu_tracer else 2) + self._tracer.bytes_per_view
        needs = Needs(
            self._held_bytes() + self._image_bytes,
            view,
            max(len(views), 1),
            whole=self._tracer.whole,
            steady=self._steady,
        )
        plan = plan_memory(self._backend, needs, self._limit, held=needs.fixed)
        listed = self._backend.upload(views)
        return ((some, listed[some]) for some in batches(len(views), 1, plan.chunk_views))

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Projector, **self._options), (self.geometry, self.grid)

    def __repr__(self) -> str:
        return f"<Projector: {self.grid} to {self.geometry}, on {self.backend}>"


def _pet_model(
    geometry: RingGeometry | RayGeometry, grid: ImageGrid, rays_per_bin: int | None, deterministic: bool
) -> RingModel | RayModel:
    if isinstance(geometry, RayGeometry):
        return RayModel(geometry, grid, deterministic)
    return RingModel(
        geometry, grid, ray_count(geometry, grid, rays_per_bin), axial_taps(geometry, grid, rays_per_bin), deterministic
    )
