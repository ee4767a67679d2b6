"""The system model that users build."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import CallersArray, GivenArray, is_tensor
from ..errors import InputError
from ..geometry import Geometry, ImageGrid
from ..geometry._values import ViewChoice, Views, view_list
from ..geometry.collimators import AnyCollimator
from ..scans import Image
from . import batched
from .settings import Settings
from .system import System

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_Way = Callable[[System, Views, GivenArray], CallersArray]


class Projector:
    """Line integrals through an image (value x mm), with the physics given, and their exact transpose.

    attenuation: a map in 1/cm; an array on `grid`, or an `Image` on any grid. Photons leave towards the head in a
        `ParallelGeometry`; in the others both must leave, as in PET.
    collimator: of a `ParallelGeometry`: a `Collimator`, a `MeasuredResponse`, a `FocusedCollimator` or a
        `PinholeCollimator`.
    rays_per_bin: the rays averaged across a bin's width, where 1 is the plain Siddon line. None spaces them about half
        a voxel apart, and also covers the height of a plane or row.
    resolution: the FWHM in mm of a Gaussian that blurs the image first; one width, or one an axis.
    view_mixing: a matrix `[view, view]` that multiplies the sinogram, as detector afterglow does. Every subset then
        costs a whole projection, so use an algorithm that has none.
    backend: "cuda", "cuda:1" (a card), "cpu" or "numpy"; None is `default_backend()`.
    memory_limit: bytes, or text such as "8GB", that this projector and runs on it may hold in the backend's memory.
    deterministic: give the same bits on every run on a GPU, as the other backends always do. Back projection then runs
        twice, and takes 12 more bytes a voxel.

    `system` is what problems and algorithms run on. It is not part of the public interface.
    """

    def __init__(
        self,
        geometry: Geometry,
        grid: ImageGrid,
        *,
        attenuation: GivenArray | Image | None = None,
        collimator: AnyCollimator | None = None,
        rays_per_bin: int | None = None,
        resolution: GivenArray | None = None,
        view_mixing: GivenArray | None = None,
        backend: str | None = None,
        memory_limit: int | str | None = None,
        deterministic: bool = False,
    ) -> None:
        if not isinstance(geometry, Geometry) or not isinstance(grid, ImageGrid):
            raise InputError(
                f"give a geometry and then an ImageGrid, not {type(geometry).__name__} and {type(grid).__name__}"
            )
        self.geometry, self.grid = geometry, grid
        self.system = System(
            geometry,
            grid,
            Settings(
                attenuation, collimator, rays_per_bin, resolution, view_mixing, backend, memory_limit, deterministic
            ),
        )

    @property
    def backend(self) -> str:
        return self.system.backend.name

    @property
    def device(self) -> str:
        return self.system.backend.device

    def forward(self, x: GivenArray, views: ViewChoice = None) -> CallersArray:
        """Project an image `[x, y, z]` into the sinogram of `views`, in their order; None is all of them.

        Any axes before those are a batch. A PyTorch tensor gives a tensor, through which derivatives pass.
        """
        return self._applied(x, views, batched.forward, batched.back)

    def back(self, y: GivenArray, views: ViewChoice = None) -> CallersArray:
        """Back-project the sinogram of `views`: the transpose of `forward`. It takes batches and tensors likewise."""
        return self._applied(y, views, batched.back, batched.forward)

    def as_linear_operator(self, views: ViewChoice = None) -> "LinearOperator":  # noqa: UP037
        """For SciPy's solvers: `forward` and `back` on flat arrays, in C order."""
        from scipy.sparse.linalg import LinearOperator

        chosen = view_list(views, self.geometry.shape[0])
        shape = len(chosen), *self.geometry.shape[1:]
        return LinearOperator(
            (math.prod(shape), math.prod(self.grid.shape)),
            matvec=lambda x: batched.forward(self.system, chosen, np.reshape(x, self.grid.shape)).ravel(),
            rmatvec=lambda y: batched.back(self.system, chosen, np.reshape(y, shape)).ravel(),
            dtype=np.float32,
        )

    def _applied(self, values: GivenArray, views: ViewChoice, one_way: _Way, other_way: _Way) -> CallersArray:
        chosen = view_list(views, self.geometry.shape[0])
        if not is_tensor(values):
            return one_way(self.system, chosen, values)
        from .tensors import Linear, on_tensors

        ways = (
            on_tensors(self.system.backend, functools.partial(way, self.system, chosen)) for way in (one_way, other_way)
        )
        return Linear.apply(values, *ways)

    def __reduce__(self) -> tuple[object, ...]:
        return functools.partial(Projector, **vars(self.system.settings)), (self.geometry, self.grid)

    def __repr__(self) -> str:
        return f"<Projector: {self.grid} to {self.geometry}, on {self.backend}>"
