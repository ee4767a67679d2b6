"""A problem laid out in a backend's memory for one run."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..backends import Array
from ..backends.base import Argument
from ..backends.memory import Needs, Plan, plan_memory
from ..backends.storage import ImageStore, batches
from ..geometry._values import Views
from ..projectors.smoothing import Smoother
from ..projectors.system import System
from .measured import Measured
from .penalties import penalty_of

if TYPE_CHECKING:
    from .problem import Problem

_log = logging.getLogger("gpurecon")

# Stands for the subset of all views.
ALL = -1
COST, DEVIANCE, EVENTS = range(3)  # CostKind in the kernels

Chunks = Iterator[tuple[Array, Array, list[Argument]]]
Projection = Callable[[int, Array], Chunks]
PriorTerms = Callable[[Array], tuple[Array | None, Array | None]]
Smoothing = Callable[[Array, Array, Array], None]

_planning = ContextVar("planning", default=False)


class Planned(Exception):
    """Ends a run, within `only_planning`, before it takes any room."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs


@contextmanager
def only_planning() -> Iterator[None]:
    token = _planning.set(True)
    try:
        yield
    finally:
        _planning.reset(token)


def memory_needs(
    problem: Problem, subsets: Sequence[Views], images: int, stores: float, sinograms: int, view_bytes: int
) -> Needs:
    projector, terms, measured = problem.projector, problem.terms, problem.terms.measured
    image, views = projector.system.image_bytes, projector.geometry.shape[0]
    tables = (
        projector.system.held_bytes()
        + 4 * (views + sum(map(len, subsets)))
        + image * sum(own is not None for own in (terms.kappa, terms.links, terms.given_sensitivity))
    )
    return Needs(
        fixed=tables + images * image,
        view=4 * projector.system.view_size * (1 + sinograms) + projector.system.tracer.bytes_per_view + view_bytes,
        views=max(map(len, subsets), default=views),
        data=measured.resident_bytes(),
        streamed_view=measured.streamed_view_bytes(),
        stores=len(subsets) * math.ceil(stores * image) + sinograms * 4 * views * projector.system.view_size,
        whole=projector.system.tracer.whole,
        steady=projector.system.steady,
        staging=math.ceil(stores * image),
        good_views=projector.system.tracer.good_views,
    )


def planned(system: System, needs: Needs, measured: Measured, held: int, is_run: bool) -> Plan:
    if _planning.get():
        raise Planned(needs)
    held += system.held_bytes() + needs.data * (measured.resident is not None)
    if is_run:  # So that a run holds what it plans, and not also what earlier work left.
        system.backend.release_spare()
    plan = plan_memory(system.backend, needs, system.limit, held, may_load=not measured.streamed)
    if is_run:
        _log.info("memory: %s", plan)
    return plan


class Workspace:
    """Room for a chunk of views, `images` images, `stores` sets of one image a subset, and `sinograms` sinograms.

    `view_bytes` more are needed for each view of a chunk, and `held` bytes of all that exist already.
    """

    def __init__(
        self,
        problem: Problem,
        subsets: Sequence[Views],
        images: int,
        stores: float = 0,
        sinograms: int = 0,
        view_bytes: int = 0,
        held: int = 0,
    ) -> None:
        projector, measured = problem.projector, problem.terms.measured
        self.problem, self.backend, self.tracer = problem, projector.system.backend, projector.system.tracer
        self.shape, self.subsets, self.run = projector.grid.shape, len(subsets), self.backend.run
        self.grid, self.kappa = projector.grid, problem.terms.kappa
        self.penalty = penalty_of(problem.prior, projector.system, problem.terms, self.grid)

        needs = memory_needs(problem, subsets, images, stores, sinograms, view_bytes)
        if problem.terms.sparse:
            problem.terms.sparse.release()
        self.plan = planned(projector.system, needs, measured, held, is_run=bool(subsets))
        measured.place(self.plan)
        self._read = measured.reader(self.plan)

        every = problem.terms.views
        lists = [*subsets, np.arange(projector.geometry.shape[0], dtype=np.int32) if every is None else every]
        self._views = [(views, self.backend.upload(views)) for views in lists]
        self._buffer = self.backend.empty((self.plan.chunk_views, *projector.geometry.shape[1:]))

    def image(self) -> Array:
        return self.backend.zeros(self.shape)

    def start_image(self) -> Array:
        """The zeroed image that a run updates."""
        return self.image()

    def back_image(self) -> Array:
        """The zeroed image that a run adds its back projections to."""
        return self.image()

    def part(self, whole: Array) -> Array:
        """What this workspace's images hold of one on the problem's grid: here all, and in a team perhaps a slab."""
        return whole

    def whole(self, image: Array) -> Array:
        """The reverse, to be read before the next projection."""
        return image

    def collected(self, image: Array) -> Array:
        """The same, to be kept."""
        return image

    @contextmanager
    def adding_to(self, back: Array) -> Iterator[Array]:
        """An image on the problem's grid, for `tracer`. What is added to it is in `back` afterwards."""
        yield back

    def smoother(self, fwhm: ArrayLike) -> Smoothing:
        return Smoother(self.backend, self.grid, fwhm)

    def spare_chunk(self, shape: tuple[int, ...] | None = None) -> Array:
        """Room for another chunk, or for one of views of this shape. `view_bytes` must allow for it."""
        return self.backend.empty((len(self._buffer), *(shape or self._buffer.shape[1:])))

    def share(self, subset: int) -> float:
        """Of all the views."""
        return len(self._views[subset][0]) / len(self._views[ALL][0])

    def store(self) -> ImageStore:
        return ImageStore(self.backend, self.subsets, self.shape, self.plan.stores_resident)

    def sinogram(self) -> ImageStore:
        """One entry for each chunk of ALL. The last may be longer than its chunk."""
        shape = self.problem.projector.geometry.shape
        store = ImageStore(
            self.backend, -(-shape[0] // self.plan.chunk_views), self._buffer.shape, self.plan.stores_resident
        )
        store.whole_shape = shape
        return store

    def dots(self, *pairs: tuple[Array | None, Array | None]) -> list[float]:
        """Several inner products for one wait. A pair whose first is None gives 0."""
        totals = self.backend.zeros((len(pairs),), np.float64)
        for at, (a, b) in enumerate(pairs):
            if a is not None:
                self.run("dot", a, b, totals[at : at + 1])
        return self.backend.download(totals).tolist()

    def chunks(self, subset: int, x: Array | None = None) -> Chunks:
        """For each chunk of a subset: room for its bins, its views, and the arguments that sinogram kernels share.

        If x is given, the room holds its projection, which a card computes as the chunk's data are read and copied.
        """
        views, listed = self._views[subset]
        width = self.problem.projector.system.view_size
        for some in batches(len(views), 1, self.plan.chunk_views):
            chunk = self._buffer[: some.stop - some.start]
            if x is not None:
                self.tracer.forward(chunk, x, listed[some])
            arguments: list[Argument] = [chunk, width, *self._read(views[some], listed[some])]
            yield chunk, listed[some], arguments
            arguments.clear()  # Frees streamed views before the next are read.

    def add_back(self, back: Array, x: Array | None, subset: int, kernel: str, *extra: Argument) -> None:
        """Project x, if it is given, let a kernel turn each bin into another value, and add their back projection."""
        for chunk, views, arguments in self.chunks(subset, x):
            self.run(kernel, *arguments, *extra)
            self.tracer.back(back, chunk, views)

    def add_descent(self, back: Array, x: Array, subset: int) -> None:
        """Add the negative of the likelihood's gradient in a subset."""
        if self.problem.terms.kind == "transmission":
            return self.add_back(back, x, subset, "transmission_descent", None, True)
        given = self.problem.terms.given_sensitivity
        self.add_back(back, x, subset, "emission_ratio", given is None)
        if given is not None:
            self.run("combine", back, 1, back, -self.share(subset), given)

    def add_sensitivity(self, image: Array, subset: int) -> None:
        if (given := self.problem.terms.given_sensitivity) is None:
            self.add_back(image, None, subset, "copy_factors")
        else:
            self.run("combine", image, 1, image, self.share(subset), given)

    def prior_terms(self, curvature: bool = True, seen: Array | None = None) -> PriorTerms:
        """A function from an image to the prior's gradient and curvature, beta included; both None without a prior.

        It may skip the voxels outside `seen`.
        """
        if (penalty := self.penalty) is None:
            return lambda x: (None, None)
        terms = self.image(), self.image() if curvature else None

        def evaluate(x: Array) -> tuple[Array | None, Array | None]:
            penalty.write_terms(*terms, x, seen)
            return terms

        return evaluate

    def costs(self, x: Array, deviance: bool = False, project: Projection | None = None) -> tuple[float, float | None]:
        """The objective and, if it is asked for and the counts are binned, the deviance. This waits for the device
        once. `project` takes the place of `chunks`.
        """
        totals, given = self.backend.zeros((3,), np.float64), self.problem.terms.given_sensitivity
        kernel = "transmission_cost" if self.problem.terms.kind == "transmission" else "emission_cost"
        kinds = [EVENTS] if given is not None else [COST, DEVIANCE][: 1 + deviance]
        for _, _, arguments in (project or self.chunks)(ALL, x):
            for at, kind in enumerate(kinds):
                self.run(kernel, *arguments, kind, totals[at : at + 1])
        if given is not None:
            self.run("dot", given, x, totals[:1])
        if self.penalty:
            self.penalty.add_value(x, totals[2:])
        likelihood, misfit, roughness = self.backend.download(totals).tolist()
        objective = likelihood + (self.penalty.weight * roughness if self.penalty else 0)
        return objective, misfit if DEVIANCE in kinds else None
