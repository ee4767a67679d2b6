"""A problem laid out over a team: each member projects its share of the views, and updates its slab of the image."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..backends import Array
from ..backends.base import Argument
from ..backends.team import Team
from ..geometry import ImageGrid
from ..geometry._values import Views
from ..projectors.smoothing import Smoother
from .dealing import share_of
from .penalties import penalty_of
from .priors import is_fused
from .problem import Problem
from .sparse.workspace import Use, workspace_for
from .workspace import Chunks, Projection, Smoothing, Workspace

_IN_TRANSIT = 2  # images: one that is projected, and one that is projected into


class SharedWorkspace(Workspace):
    """With `slabs`, its images hold only this member's planes, and for a prior one more on each side. Those edges are
    right only after `whole`, which each projection calls. Without, every member holds and updates all planes.

    `inner` is the workspace that does this member's projections, on whole images.
    """

    def __init__(
        self,
        team: Team,
        slabs: bool,
        use: Use,
        problem: Problem,
        subsets: Sequence[Views],
        images: int,
        stores: float = 0,
        **room: int,
    ) -> None:
        system, (planes, *across) = problem.projector.system, problem.projector.grid.shape
        self.problem, self.backend, self.run, self.team = problem, system.backend, system.backend.run, team
        self.exchange = team.exchange(system.grid.shape)
        self.exchange.sums.fill(0)
        own, edge = self.exchange.own, problem.prior is not None
        self.slabs = slabs and planes >= team.size and (problem.prior is None or is_fused(problem.prior))
        self.held = slice(max(own.start - edge, 0), min(own.stop + edge, planes)) if self.slabs else slice(0, planes)
        self.own = slice(own.start - self.held.start, own.stop - self.held.start)  # of the planes that are held
        self.grid = ImageGrid((self.held.stop - self.held.start, *across), system.grid.voxel_size)
        self.shape, self.subsets = self.grid.shape, len(subsets)
        self.shares = [len(views) / system.geometry.shape[0] for views in subsets]

        self.mine, fraction = share_of(problem, subsets, team), self.shape[0] / planes
        problem.terms.share = self.mine
        lists = self.mine.subsets if len(self.mine.views) else [np.zeros(1, np.int32)]
        images = math.ceil(fraction * images) + _IN_TRANSIT
        # With few counts a gradient needs each subset's sensitivity, which `inner` would keep whole.
        keeps = use is Use.GRADIENTS and any(team.tell(self.mine.problem.terms.sparse is not None))
        stores = fraction * (stores + keeps)
        self.inner = workspace_for(Use.RATIOS if keeps else use, self.mine.problem, lists, images, stores, **room)
        self.plan, self.tracer = self.inner.plan, self.inner.tracer
        self._sensitivities, self._known = self.store() if keeps else None, set[int]()
        self.kappa = None if problem.terms.kappa is None else self.part(problem.terms.kappa)
        self.penalty = penalty_of(problem.prior, system, replace(problem.terms, kappa=self.kappa), self.grid)
        self._whole, self._sums = (
            image if self.backend.on_host else self.backend.zeros(image.shape)
            for image in (self.exchange.whole, self.exchange.sums)
        )
        self._staged = None if self.backend.on_host else np.empty_like(self.exchange.whole[own])
        self._back = self._sums[self.held] if self.slabs and self.backend.on_host else self.image()
        self._common = self.exchange.common if self.slabs and self.backend.on_host and not edge else None
        self._x = self.image() if self._common is None else self._common[own]
        self.backend.fill(self._x, 0)

    def start_image(self) -> Array:
        """If the members share memory and need no edges, theirs are the slabs of one image, which is never gathered."""
        return self._x

    def _to_project(self, image: Array) -> Array:
        """No member can change its slab while another reads it, as it first needs the sum of their projections."""
        if self._common is None or image is not self._x:
            return self.whole(image)
        self.team.meet()
        return self._common

    def back_image(self) -> Array:
        """On the host it is a part of the image that is projected into, which saves a pass over it for each subset."""
        return self._back

    def part(self, whole: Array) -> Array:
        return whole[self.held]

    def on_host(self, image: Array) -> np.ndarray:
        """The whole of an image. It is valid until the next projection or call of this, and must not be changed."""
        if self._staged is not None:
            self.backend.download_into(self._staged, image[self.own])
        self.exchange.gather(self.backend.download(image[self.own]) if self._staged is None else self._staged)
        return self.exchange.whole

    def whole(self, image: Array) -> Array:
        gathered = self.on_host(image)
        if not self.backend.on_host:
            self.backend.assign(self._whole, gathered)
        for edge in slice(0, self.own.start), slice(self.own.stop, len(image)):
            if edge.start < edge.stop:
                self.backend.assign(image[edge], self.part(self._whole)[edge])
        return self._whole

    def collected(self, image: Array) -> Array:
        return self.backend.copy(self.on_host(image))

    def smoother(self, fwhm: ArrayLike) -> Smoothing:
        smooth = Smoother(self.backend, self.problem.projector.grid, fwhm)

        def smooth_whole(out: Array, image: Array, spare: Array) -> None:
            smoothed = self.backend.empty(self._whole.shape)
            smooth(smoothed, self.whole(image), self._sums)
            self.backend.assign(out, self.part(smoothed))
            self.backend.fill(spare, 0)

        return smooth_whole

    @contextmanager
    def adding_to(self, back: Array) -> Iterator[Array]:
        yield self._sums
        exchange = self.exchange
        if not self.backend.on_host:
            self.backend.download_into(exchange.sums, self._sums)
            self.backend.fill(self._sums, 0)
        exchange.add_up()
        if self.slabs and self.backend.on_host and back is self._back:
            return
        total = exchange.sums[exchange.own]
        if not self.slabs:
            exchange.gather(total)
        target, values = (back[self.own], total) if self.slabs else (back, exchange.whole)
        self.run("combine", target, 1, target, 1, self.backend.upload(values))
        total.fill(0)

    def _projects(self, subset: int) -> bool:
        return len(self.mine.subsets[subset]) > 0

    def share(self, subset: int) -> float:
        return self.shares[subset]

    def spare_chunk(self, shape: tuple[int, ...] | None = None) -> Array:
        return self.inner.spare_chunk(shape)

    def chunks(self, subset: int, x: Array | None = None) -> Chunks:
        """This member's. What is back-projected from them goes into the image that `adding_to` gives."""
        whole = None if x is None else self.whole(x)
        return self.inner.chunks(subset, whole) if self._projects(subset) else iter(())

    def add_back(self, back: Array, x: Array | None, subset: int, kernel: str, *extra: Argument) -> None:
        sensitivity = None
        if self._sensitivities is not None and (kernel, extra) == ("emission_ratio", (1,)):
            sensitivity, extra = self._sensitivity_of(subset), (0,)
        whole = None if x is None else self._to_project(x)
        with self.adding_to(back) as sums:
            if self._projects(subset):
                self.inner.add_back(sums, whole, subset, kernel, *extra)
        if sensitivity is not None:
            self.run("combine", back, 1, back, -1, sensitivity)

    def add_descent(self, back: Array, x: Array, subset: int) -> None:
        if self._sensitivities is not None:
            return self.add_back(back, x, subset, "emission_ratio", 1)
        whole = self._to_project(x)
        with self.adding_to(back) as sums:
            if self._projects(subset):
                self.inner.add_descent(sums, whole, subset)

    def add_sensitivity(self, image: Array, subset: int) -> None:
        if self._sensitivities is None:
            self._project_factors(image, subset)
        else:
            self.run("combine", image, 1, image, 1, self._sensitivity_of(subset))

    def _sensitivity_of(self, subset: int) -> Array:
        assert self._sensitivities is not None
        own = self._sensitivities[subset]
        if subset not in self._known:
            self._project_factors(own, subset)
            self._sensitivities[subset] = own
            self._known.add(subset)
        return own

    def _project_factors(self, image: Array, subset: int) -> None:
        with self.adding_to(image) as sums:
            if self._projects(subset):
                self.inner.add_sensitivity(sums, subset)

    def dots(self, *pairs: tuple[Array | None, Array | None]) -> list[float]:
        own = [(a if a is None else a[self.own], b if b is None else b[self.own]) for a, b in pairs]
        return [sum(column) for column in zip(*self.team.tell(super().dots(*own)), strict=True)]

    def costs(self, x: Array, deviance: bool = False, project: Projection | None = None) -> tuple[float, float | None]:
        assert project is None
        whole = self.whole(x)
        terms = self.team.tell(self.inner.costs(whole, deviance) if len(self.mine.views) else (0.0, 0.0))
        return sum(own[0] for own in terms), None if terms[0][1] is None else sum(own[1] or 0 for own in terms)
