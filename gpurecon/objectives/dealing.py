"""One member's share of a problem: some of each subset's views, with their counts, factors and background."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..backends.base import Feeder
from ..backends.memory import Plan
from ..backends.storage import LazyViews, Rows, Source
from ..backends.team import Team, within
from ..geometry._values import Views
from ..geometry.packed import PackedRays
from ..projectors import Projector
from .measured import Measured
from .problem import Problem
from .sparse.choice import occupied_bins
from .sparse.data import Factors, SparseData


def owners_of(subsets: Sequence[Views], views: int, members: int) -> np.ndarray:
    """Each view's. They are dealt in turn, so that all get like directions, and the next subset goes on from there."""
    listed = np.concatenate([*subsets, np.arange(views)])
    owners, firsts = np.empty(views, int), np.unique(listed, return_index=True)[1]
    owners[np.argsort(firsts)] = np.arange(views) % members
    return owners


def _rows(source: Source | None, views: Views) -> Rows | None:
    assert source is None or isinstance(source, np.ndarray | LazyViews)
    if source is None:
        return None
    rows = Rows(source, views)
    if isinstance(source, LazyViews):
        rows.slow, rows.batch_bytes = source.slow, source.batch_bytes
    return rows


class SomeViews(Measured):
    """It holds only `views`, in their order, but is asked for them by their numbers in the geometry."""

    def __init__(self, whole: Measured, views: Views) -> None:
        super().__init__(whole.backend, [_rows(source, views) for source in whole.sources], whole.dtypes[0])
        self.views, self.rows = views, np.searchsorted(views, np.arange(views[-1] + 1)).astype(np.int32)

    def by_number(self) -> list[Rows | None]:
        """The three sinograms, wherever they are now. Only its own views may be asked for."""
        held = self.resident or self.sources
        return [None if own is None else Rows(cast(np.ndarray | LazyViews, own), self.rows) for own in held]

    def reader(self, plan: Plan) -> Feeder:
        read = super().reader(plan)
        return lambda views, listed: read(self.rows[views], self.backend.upload(self.rows[views]))


@dataclass(frozen=True, eq=False)
class Share:
    """`problem` is a term of the whole: the objectives of all members' add up to its objective.

    A member that is left with no view has one that it never uses, and no `views`.
    """

    problem: Problem
    subsets: list[Views]
    views: Views


def share_of(whole: Problem, subsets: Sequence[Views], team: Team) -> Share:
    count, terms, system = whole.projector.geometry.shape[0], whole.terms, whole.projector.system
    mine = owners_of(subsets, count, team.size) == team.rank
    views, own_subsets = np.flatnonzero(mine).astype(np.int32), [subset[mine[subset]] for subset in subsets]
    held = views if len(views) else np.zeros(1, np.int32)
    problem = copy.copy(whole)
    problem.prior = whole.prior if team.rank == 0 else None
    problem.terms = replace(terms, measured=SomeViews(terms.measured, held), share=None, sparse=None)
    if (given := terms.given_sensitivity) is not None:
        problem.terms.given_sensitivity = system.backend.empty(given.shape)
        system.backend.run("combine", problem.terms.given_sensitivity, len(views) / count, given, 0, None)
    if isinstance(rays := system.geometry, PackedRays):  # Their projector holds the events, so it is a share too.
        assert isinstance(rays.words, np.ndarray | LazyViews)
        firsts = tuple(np.searchsorted(held, rays.firsts).tolist())
        with within(None):
            own_rays = PackedRays(Rows(rays.words, held), rays.faces, rays.poses, rays.flights, firsts)
            problem.projector = Projector(own_rays, system.grid, **vars(system.settings))
        sources = problem.terms.measured.sources
        problem.terms.measured = Measured(system.backend, sources, terms.measured.dtypes[0])
        own_subsets = [np.searchsorted(held, subset).astype(np.int32) for subset in own_subsets]
        views = np.arange(len(views), dtype=np.int32)
    else:
        problem.terms.views = held
        with within(None):
            occupied = occupied_bins(system, terms.inputs["counts"], held) if terms.kind == "emission" else None
        if occupied:
            factors = Factors(system, terms.inputs["factors"])
            problem.terms.sparse = SparseData(occupied, held, factors, terms.inputs["background"])
    return Share(problem, own_subsets, views)
