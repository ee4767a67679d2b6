"""A prior's weights for even resolution (Fessler and Rogers 1996), and the beta that gives a width.

Near a voxel, the MAP image answers a small change of the object through `F / (F + beta kappa^2 psi'' R)`, in
frequencies. F is Fisher's information, which varies with the counts and the attenuation along the rays through it.
"""

import copy
import dataclasses
import logging
import math

import numpy as np

from .._arrays import on_host
from ..backends import Array
from ..errors import InputError, one_of, positive
from ..geometry import ImageGrid
from ..geometry._values import Views
from ..objectives import EmissionProblem, TransmissionProblem
from ..objectives.priors import PairPrior, flat_curvature
from ..objectives.problem import Problem
from ..objectives.workspace import ALL, Workspace
from .body import body_outline, smoothed, usual_value
from .em import osem
from .emission import default_subsets
from .relaxed import os_sps
from .widths import beta_for_width, window_around

_PILOT_UPDATES = 24
_PILOT_SMOOTHING = 3  # voxels FWHM
_LEAST_ACTIVITY = 0.02  # of the body's usual value: a ray that expects no counts would weigh without bound
_SECTORS = 6
_POWER = 1 / 3
_PLACES = 5


def tune_prior[Kind: Problem](
    problem: Kind, target_resolution: float | None = None, kappa: str | None = "auto"
) -> Kind:
    """The same problem, with a prior fitted to its data. That costs about as much as ten iterations.

    target_resolution: replace beta by the one with which a small change comes out this wide across the axis (FWHM, mm).
    kappa: "auto" replaces it by weights that make the resolution even, and the same at any count level. None keeps it.
    """
    prior = getattr(problem, "prior", None)
    if not isinstance(prior, PairPrior):
        raise InputError("tune_prior takes a problem with one of gpurecon's priors, such as QuadraticPrior(1)")
    grid, origin = problem.projector.grid, (prior.name, prior, kappa and one_of("kappa", kappa, ["auto"]))
    if target_resolution is not None:
        target_resolution = _checked_width(target_resolution, grid)
    if problem.terms.totals["counts"] == 0:
        return problem
    information, tuned = _Information(problem), _with_prior(problem, prior)
    curvature = flat_curvature(prior, information.pilot)
    if kappa:
        weights = np.sqrt(information.diagonal() / curvature, dtype=np.float32)
        prior, tuned.terms.kappa = dataclasses.replace(prior, kappa=weights), information.work.backend.upload(weights)
    if target_resolution is not None:
        strength = np.broadcast_to(curvature * (1 if prior.kappa is None else on_host(prior.kappa) ** 2), grid.shape)
        betas = [
            beta_for_width(information.response(place, target_resolution), prior, grid, target_resolution)
            / strength[place]
            for place in information.places(strength > 0)
        ]
        prior = dataclasses.replace(prior, beta=float(np.median(betas)))  # type: ignore[call-arg]
        logging.getLogger("gpurecon").info("beta %.4g gives a resolution of %g mm", prior.beta, target_resolution)
    tuned.prior, tuned.terms.prior_origin = prior, (*origin, target_resolution)
    return tuned


def _checked_width(width: float, grid: ImageGrid) -> float:
    width, side = positive("the target resolution", width), max(grid.voxel_size[:2])
    least, most = 1.2 * side, min(grid.shape[:2]) * min(grid.voxel_size[:2]) / 5
    if not least <= width <= most:
        raise InputError(f"on {grid}, the target resolution must be from {least:.3g} to {most:.3g} mm; got {width:g}")
    return width


def _with_prior[Kind: Problem](problem: Kind, prior: PairPrior | None) -> Kind:
    other = copy.copy(problem)
    other.prior, other.terms = prior, dataclasses.replace(problem.terms)
    return other


def _sectors(problem: Problem) -> list[Views]:
    """The views, in groups of like direction."""
    geometry = problem.projector.geometry
    views = np.arange(geometry.shape[0], dtype=np.int32)
    if not hasattr(geometry, "angles"):
        return [views]
    sector = ((np.array(geometry.angles) + 90 / _SECTORS) % 180 * _SECTORS / 180).astype(int)
    return [views[sector == own] for own in np.unique(sector)]


class _Information:
    """Fisher's, at a smooth first image, the `pilot`. Events have only the counts to go by, not their expectation."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.grid, plain = problem, problem.projector.grid, _with_prior(problem, None)
        if isinstance(plain, EmissionProblem):
            first = osem(plain, math.ceil(_PILOT_UPDATES / default_subsets(plain))).image
        else:
            assert isinstance(plain, TransmissionProblem)
            first = os_sps(plain, 2).image
        pilot = smoothed(on_host(first), self.grid, _PILOT_SMOOTHING * self.grid.voxel_size[0])
        self.body, self.pilot = body_outline(pilot, self.grid), np.maximum(pilot, _LEAST_ACTIVITY * usual_value(pilot))
        if not self.body.any():
            raise InputError("a first image of these counts is empty, so no prior can be fitted to it")
        problem.terms.sensitivities.forget()  # to make room
        self.work = Workspace(plain, _sectors(problem), images=4, view_bytes=4 * problem.projector.system.view_size)
        self.x, self.room = self.work.backend.copy(self.pilot), self.work.spare_chunk()

    def _weighted_back(self, subset: int, image: Array | None) -> np.ndarray:
        """H' W H image, where None projects to ones."""
        work, out, kind = self.work, self.work.image(), self.problem.terms.kind
        for chunk, views, arguments in work.chunks(subset, self.x):
            along = None if image is None else self.room[: len(chunk)]
            if image is not None and along is not None:
                work.tracer.forward(along, image, views)
            if kind == "transmission":
                work.run("transmission_curvature", *arguments, True)
                if along is not None:
                    work.run("multiply", chunk, chunk, along)
            else:
                work.run("emission_hessian", *arguments, along, kind == "emission")
            work.tracer.back(out, chunk, views)
        return work.backend.download(out)

    def diagonal(self) -> np.ndarray:
        """About F's. A width goes as the cube root of F along its direction, so that is what is averaged."""
        work, system = self.work, self.problem.projector.system
        roots = np.zeros(work.shape, np.float32)
        for sector in range(work.subsets):
            own = self._weighted_back(sector, None) / work.share(sector)
            if self.problem.terms.kind == "list-mode":
                own = smoothed(own, self.grid, 2 * _PILOT_SMOOTHING * self.grid.voxel_size[0])
            if system.mu is not None and system.mu_tracer is None:  # A camera's attenuation counts twice, as H does.
                survival = work.image()
                work.add_back(survival, None, sector, "copy_factors")
                own *= work.backend.download(survival) / (work.backend.download(survival).max() or 1)
            roots += work.share(sector) * own.clip(0) ** _POWER
        return roots ** (1 / _POWER) * self.grid.voxel_size[0]

    def places(self, allowed: np.ndarray) -> list[tuple[int, ...]]:
        """A few voxels spread through the body, away from its edge and its ends."""
        from scipy import ndimage

        inner = ndimage.binary_erosion(self.body, np.ones((3, 3, 1)), iterations=3)
        voxels = np.argwhere(allowed & (inner if inner.any() else self.body))
        if not len(voxels):
            raise InputError("kappa is zero all over the body, so no beta can give that resolution")
        from_middle = np.abs(voxels[:, 2] - np.median(voxels[:, 2]))
        voxels = voxels[from_middle <= np.percentile(from_middle, 30)]
        return [tuple(voxel) for voxel in voxels[np.random.default_rng(0).choice(len(voxels), _PLACES)].tolist()]

    def response(self, place: tuple[int, ...], width: float) -> np.ndarray:
        """F times an impulse, around it."""
        impulse = np.zeros(self.grid.shape, np.float32)
        impulse[place] = 1
        return self._weighted_back(ALL, self.work.backend.upload(impulse))[window_around(place, self.grid, width)]
