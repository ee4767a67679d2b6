"""A problem's occupied bins, laid out in a backend's memory for one run."""

import dataclasses
import functools
import logging
import math
from collections.abc import Sequence
from enum import Enum
from typing import TYPE_CHECKING

import numpy as np

from ...backends import Array
from ...backends.base import Argument, Feeder, array_of
from ...backends.memory import Needs
from ...backends.storage import LazyViews, batches
from ...errors import BackendError
from ...geometry import RingGeometry
from ...geometry._values import Views
from ...projectors.pet import listed_tracer
from ..penalties import penalty_of
from ..workspace import ALL, COST, EVENTS, Chunks, Projection, Workspace, memory_needs, planned
from .data import SparseData
from .occupied import WIDTH
from .sensitivity import Sensitivity

if TYPE_CHECKING:
    from ..problem import Problem


class Use(Enum):
    """What a run needs of the bins."""

    EVERY_BIN = "each of them"
    RATIOS = "back projections of y / m"
    GRADIENTS = "those of y / m - 1 too, for which each subset's sensitivity is kept"


def workspace_for(
    use: Use, problem: Problem, subsets: Sequence[Views], images: int, stores: float = 0, **room: int
) -> Workspace:
    if use is not Use.EVERY_BIN and problem.terms.sparse:
        try:
            return SparseWorkspace(problem, problem.terms.sparse, subsets, use, images, stores, room.get("held", 0))
        except BackendError as error:  # It needs a few more images, so the whole sinogram may still fit.
            logging.getLogger("gpurecon").info("not on the occupied bins alone: %s", error)
    return Workspace(problem, subsets, images, stores, **room)


class SparseWorkspace(Workspace):
    """Its chunks are blocks of occupied bins, and its tracer takes their list in place of views."""

    def __init__(
        self,
        problem: Problem,
        data: SparseData,
        subsets: Sequence[Views],
        use: Use,
        images: int,
        stores: float,
        held: int,
    ) -> None:
        system, terms = problem.projector.system, problem.terms
        self.problem, self.data, self.backend, self.run = problem, data, system.backend, system.backend.run
        self.grid, self.shape, self.subsets, self.kappa = system.grid, system.grid.shape, len(subsets), terms.kappa
        assert isinstance(system.geometry, RingGeometry)
        self.penalty = penalty_of(problem.prior, system, terms, self.grid)
        self.tracer = listed_tracer(self.backend, system.geometry, self.grid, system.settings)
        self.lists = [*subsets, data.views]
        self.sensitivity = Sensitivity(system, data.factors.timed, max(map(len, subsets or self.lists)))
        blocks = [data.occupied.blocks_of(views.tolist()) for views in self.lists]

        keeps, measured = use is Use.GRADIENTS, data.measured
        needs = self._needs(memory_needs(problem, subsets, images + 1, stores + keeps, 0, 0), blocks)
        terms.measured.resident = None  # what a run on the whole sinogram has left
        self.plan = planned(system, needs, measured, held, is_run=bool(subsets))
        if subsets:
            logging.getLogger("gpurecon").info("projecting only the %d bins with counts", data.occupied.sizes.sum())
        self._views = [(own, self.backend.upload(own)) for own in blocks]
        self._buffer = self.backend.empty((self.plan.chunk_views, WIDTH))
        self._of_subsets = self.store() if keeps else None
        self._known: set[int] = set()

    def _needs(self, whole: Needs, blocks: list[np.ndarray]) -> Needs:
        system, measured, background = self.problem.projector.system, self.data.measured, self.data.background
        fixed = whole.fixed + self.tracer.fixed_bytes + self.sensitivity.bytes + 4 * sum(map(len, blocks))
        if isinstance(background, LazyViews):  # A view of it, and of a second term.
            fixed += 8 * math.prod(background.shape[1:])
        if self.backend.on_host:
            fixed += sum(own.nbytes for own in measured.sources if isinstance(own, np.ndarray))
        return dataclasses.replace(
            whole,
            fixed=fixed,
            view=12 * WIDTH,
            views=max(*map(len, blocks[:-1] or blocks), 1),
            data=measured.resident_bytes(),
            streamed_view=measured.streamed_view_bytes(),
            whole=self.tracer.whole,
            steady=system.steady,
            good_views=1,
        )

    @functools.cached_property
    def _reader(self) -> Feeder:
        """It is made late, as the factors are found along with the sensitivity."""
        self.data.complete(self.sensitivity.at_once)
        self.data.measured.place(self.plan)
        return self.data.measured.reader(self.plan)

    def share(self, subset: int) -> float:
        return len(self.lists[subset]) / len(self.lists[ALL])

    def chunks(self, subset: int, x: Array | None = None) -> Chunks:
        blocks, listed = self._views[subset]
        for some in batches(len(blocks), 1, self.plan.chunk_views):
            chunk = self._buffer[: some.stop - some.start]
            rows, *sinograms, bins = self._reader(blocks[some], listed[some])
            bins = array_of(bins if rows is None else self.backend.gather(bins, rows, np.int32))  # type: ignore[arg-type]
            if x is not None:
                self.tracer.forward(chunk, x, bins)
            yield chunk, bins, [chunk, WIDTH, rows, *sinograms]

    def add_back(self, back: Array, x: Array | None, subset: int, kernel: str, *extra: Argument) -> None:
        (shift,) = extra
        assert kernel == "emission_ratio" and isinstance(shift, int | float)
        if shift:
            self.run("combine", back, 1, back, -shift, self._sensitivity_of(subset))
        super().add_back(back, x, subset, kernel, 0)

    def _sensitivity_of(self, subset: int) -> Array:
        if subset == ALL:
            if self.data.sensitivity is None:
                self.sensitivity.add(total := self.image(), self.lists[ALL], self.data.factors_of)
                self.data.sensitivity = total
            return self.data.sensitivity
        assert self._of_subsets is not None
        own = self._of_subsets[subset]
        if subset not in self._known:
            self.sensitivity.add(own, self.lists[subset], self.data.factors_of)
            self._of_subsets[subset] = own
            self._known.add(subset)
        return own

    def add_sensitivity(self, image: Array, subset: int) -> None:
        if self._of_subsets is None:
            self.sensitivity.add(image, self.lists[subset], self.data.factors_of)
        else:
            self.run("combine", image, 1, image, 1, self._sensitivity_of(subset))

    def costs(self, x: Array, deviance: bool = False, project: Projection | None = None) -> tuple[float, float | None]:
        """An empty bin's cost is its m, and its deviance twice that. x must not be negative."""
        assert project is None
        (expected,), sums = self.dots((self._sensitivity_of(ALL), x)), self.backend.zeros((2,), np.float64)

        def adding_up(subset: int, image: Array) -> Chunks:
            for chunk, bins, arguments in self.chunks(subset, image):
                for at, kind in enumerate((COST, EVENTS)):  # These differ by the sum of m.
                    self.run("emission_cost", *arguments, kind, sums[at : at + 1])
                yield chunk, bins, arguments

        objective, misfit = super().costs(x, deviance, adding_up)
        empty = expected + self.data.total_background + float(np.diff(self.backend.download(sums))[0])
        return objective + empty, None if misfit is None else misfit + 2 * empty
