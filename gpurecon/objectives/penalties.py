"""A prior as algorithms use it: on a grid, in a backend's memory."""

from abc import ABC, abstractmethod

import numpy as np

from .._arrays import CallersArray, GivenArray
from ..backends import Array, Backend
from ..backends.base import Struct
from ..backends.inputs import as_array, non_negative, summarise
from ..errors import InputError, finite
from ..geometry import ImageGrid
from ..projectors.system import System
from .anatomy import anatomy_on, chosen_links, reversed_links, share_of_neighbours
from .priors import OwnPrior, PairPrior, Prior, prior_struct, prior_threads
from .terms import Terms

_FEWEST_ALIKE = 3  # With two, a single slice falls into threads.


class Penalty(ABC):
    """Its curvature W is such that a parabola of curvature 2 W in each voxel lies above it, where there is one."""

    weight = 1.0  # by which the sums of `add_value` and `add_bend` are yet to be multiplied
    fused: Struct | None = None  # for the updates that compute the terms as they go, if they can

    @abstractmethod
    def write_terms(self, gradient: Array, curvature: Array | None, x: Array, seen: Array | None) -> None:
        """It may skip the voxels outside `seen`."""

    @abstractmethod
    def add_value(self, x: Array, total: Array) -> None: ...

    @abstractmethod
    def add_bend(self, x: Array, direction: Array, total: Array) -> None:
        """The curvature along a direction."""

    @abstractmethod
    def add_hessian(self, out: Array, x: Array, direction: Array) -> None: ...


class _PairPenalty(Penalty):
    def __init__(self, prior: PairPrior, system: System, terms: Terms, grid: ImageGrid) -> None:
        self.run, self.struct, self.shape = system.backend.run, prior_struct(prior, grid), grid.shape
        self.weight, self.kappa, self.links = self.struct["beta"], terms.kappa, terms.links
        self.fused = self.struct if terms.links is None else None

    def write_terms(self, gradient: Array, curvature: Array | None, x: Array, seen: Array | None) -> None:
        if self.links is None:
            self.run("prior_terms", gradient, curvature, x, self.kappa, self.struct, count=prior_threads(self.shape))
        else:
            self.run("linked_prior_terms", gradient, curvature, x, self.kappa, self.links, self.struct, seen)

    def add_value(self, x: Array, total: Array) -> None:
        self.run("prior_value", x, None, self.kappa, self.links, self.struct, total)

    def add_bend(self, x: Array, direction: Array, total: Array) -> None:
        self.run("prior_value", x, direction, self.kappa, self.links, self.struct, total)

    def add_hessian(self, out: Array, x: Array, direction: Array) -> None:
        self.run("prior_hessian", out, x, direction, self.kappa, self.links, self.struct)


class _OwnPenalty(Penalty):
    def __init__(self, prior: OwnPrior, backend: Backend, like: object) -> None:
        self.prior, self.backend, self.like = prior, backend, like

    def _shown(self, x: Array) -> CallersArray:
        """A copy, which the caller's code may keep or change."""
        return self.backend.hand_over(self.backend.copy(x), self.like)

    def write_terms(self, gradient: Array, curvature: Array | None, x: Array, seen: Array | None) -> None:
        receive(self.backend, gradient, "the prior's gradient", self.prior.gradient(self._shown(x)))
        if curvature is not None and hasattr(self.prior, "curvature"):
            given = self.prior.curvature(self._shown(x))
            given = as_array("the prior's curvature", given, x.shape, self.backend, broadcast=True)
            non_negative("the prior's curvature", given)
            self.backend.assign(curvature, given)

    def _add(self, total: Array, value: float) -> None:
        self.backend.assign(total, self.backend.download(total) + value)

    def add_value(self, x: Array, total: Array) -> None:
        self._add(total, finite("the prior's value", self.prior.value(self._shown(x))))

    def add_bend(self, x: Array, direction: Array, total: Array) -> None:
        """From the slopes at both ends of the direction, which is about as long as the step will be."""
        gradient, moved, slopes = self.backend.empty(x.shape), self.backend.empty(x.shape), []
        self.backend.run("combine", moved, 1, x, 1, direction)
        for image in x, moved:
            self.write_terms(gradient, None, image, None)
            slopes.append(self.backend.add_up("dot", gradient, direction))
        self._add(total, max(slopes[1] - slopes[0], 0))

    def add_hessian(self, out: Array, x: Array, direction: Array) -> None:
        raise InputError(
            "a prior of your own has no second derivative here; leave it out of the problem, and add it in PyTorch"
        )


def receive(backend: Backend, image: Array, name: str, values: GivenArray) -> None:
    """Overwrite an image with what a caller's function has returned."""
    if values is None:
        raise InputError(f"{name} must be an image, but nothing was returned")
    checked = as_array(name, values, image.shape, backend)
    summarise(name, checked)
    backend.assign(image, checked)


def penalty_of(prior: Prior | None, system: System, terms: Terms, grid: ImageGrid) -> Penalty | None:
    if isinstance(prior, PairPrior):
        return _PairPenalty(prior, system, terms, grid) if prior.beta else None
    return None if prior is None else _OwnPenalty(prior, system.backend, terms.like)


def load_prior(prior: PairPrior, system: System, terms: Terms) -> None:
    """Bring its images into the backend's memory."""
    backend, grid = system.backend, system.grid
    if prior.kappa is not None:
        kappa = as_array("kappa", prior.kappa, grid.shape, backend)
        non_negative("kappa", kappa)
        terms.kappa = backend.upload(kappa, np.float32)
    if prior.anatomy is not None:
        (anatomy, tie), layout = anatomy_on(grid, prior.anatomy, backend), prior_struct(prior, grid)
        alike = prior.alike or max(share_of_neighbours(1 / 4, layout), _FEWEST_ALIKE)
        links = chosen_links(backend, backend.upload(anatomy, np.float32), tie, layout, alike)
        terms.links = reversed_links(backend, links, layout, both_ways=True)
