"""The terms from which emission algorithms are written. H is the projector with the factors, and l a subset."""

import math
from collections.abc import Sequence

import numpy as np

from ..backends import Array
from ..backends.base import Argument
from ..backends.storage import ImageStore, Shares
from ..errors import InputError
from ..geometry._values import Views
from ..geometry.subsets import Subsets, make_subsets
from ..objectives import EmissionProblem
from ..objectives.priors import is_fused, no_prior, prior_threads
from ..objectives.problem import Problem
from ..objectives.workspace import PriorTerms
from .call import Call
from .run import Run

_MOST_SUBSETS = 24
_FEWEST_VIEWS = 8
_LEAST_START = 0.05  # of the uniform level: a multiplicative update cannot leave zero


def default_subsets(problem: Problem, fewest_views: int = _FEWEST_VIEWS, most: int = _MOST_SUBSETS) -> int:
    """As many subsets as leave each enough views, and enough counts that no voxel is zeroed for want of one."""
    views, (nx, ny, nz) = problem.projector.geometry.shape[0], problem.projector.grid.shape
    crossings = problem.terms.evidence / (math.sqrt(nx * ny) * nz)  # Counts whose rays pass through a typical voxel.
    most = max(min(most, views // fewest_views, int(crossings / 1.5)), 1)
    divisor = max(count for count in range(1, most + 1) if views % count == 0)
    return divisor if 2 * divisor > most else most


def subset_views(call: Call, subsets: Subsets | None) -> list[Views]:
    return make_subsets(call.problem.projector.geometry, default_subsets(call.problem) if subsets is None else subsets)


class SensitivityRun(Run):
    """A run with the sensitivity `s`, and with each subset's in `s_of` if `each` is set.

    The subsets `cover` add up to s. `seen` are the two arguments by which a kernel skips the voxels that no ray sees.
    """

    s_of: ImageStore

    def __init__(
        self,
        call: Call,
        subsets: Sequence[Views],
        images: int = 0,
        stores: int = 0,
        each: bool = False,
        cover: Sequence[int] | None = None,
        **room: int,
    ) -> None:
        known, cover = call.problem.terms.sensitivities, range(len(subsets)) if cover is None else cover
        key = each, tuple(cover), [views.tobytes() for views in subsets]
        if known.key != key:
            known.forget()
        stored = each and call.problem.terms.given_sensitivity is None
        super().__init__(call, subsets, images + 1, stores=stores + stored, held=known.held_bytes(), **room)
        if known.key is None or (known.of_subsets and known.of_subsets.resident and not self.work.plan.stores_resident):
            known.forget()
            known.total, known.of_subsets = self._sensitivities(each, cover)
            known.key = key
        assert known.total is not None
        self.s = known.total
        if known.of_subsets:
            self.s_of = known.of_subsets
        self.seen = self._find_seen()

    def _sensitivities(self, each: bool, cover: Sequence[int]) -> tuple[Array, ImageStore | None]:
        if (given := self.problem.terms.given_sensitivity) is not None:
            given, shares = self.work.part(given), [self.work.share(subset) for subset in range(self.work.subsets)]
            return given, Shares(self.backend, given, shares) if each else None
        total, store = self.work.image(), self.work.store() if each else None
        for subset in self.counted("sensitivity", self.work.subsets):
            own = total if store is None else store[subset]
            self.work.add_sensitivity(own, subset)
            if store is not None:
                store[subset] = own
                self.work.run("combine", total, 1, total, subset in cover, own)
        return total, store

    def _find_seen(self) -> tuple[Array, int]:
        nx, ny, nz = self.work.shape
        seen, marks = self.backend.empty((nx, 2), np.int32), self.back.reshape((-1,))[: nx * ny].reshape((nx, ny))
        self.work.run("mark_seen_columns", marks, self.s, nz)
        self.work.run("find_seen", seen, marks, ny, nz, count=nx)
        self.backend.fill(marks, 0)
        return seen, ny * nz

    def confine(self, image: Array) -> None:
        self.work.run("keep_seen", image, self.s)


class EmissionRun(SensitivityRun):
    """`level` is the value of the uniform image that explains all the counts, which is the default start.

    A multiplicative update stays within the start's support by itself. A run that is `additive` keeps the support, as
    an image, for `confine`.
    """

    problem: EmissionProblem

    def __init__(
        self,
        call: Call,
        subsets: Sequence[Views],
        images: int = 0,
        stores: int = 0,
        each: bool = False,
        cover: Sequence[int] | None = None,
        additive: bool = False,
        **room: int,
    ) -> None:
        support: Array | None = call.problem.terms.support
        super().__init__(call, subsets, images + (additive and support is not None), stores, each, cover, **room)
        support = None if support is None else self.work.part(support)
        self.support = self.backend.copy(support) if additive and support is not None else None
        (total,), counts = self.work.dots((self.s, None)), self.problem.terms.totals["counts"]
        if total == 0 and counts > 0:
            raise InputError("no ray with a factor above zero meets the grid; check its centre and voxel size, in mm")
        self.level = counts / total if total else 0.0
        if call.initial is None:
            self.backend.fill(self.x, self.level)
        elif self.from_fbp:
            self.work.run("clip_below", self.x, _LEAST_START * self.level)
        self.work.run("keep_seen", self.x, self.s)
        if support is not None:
            self.backend.assign(self.back, support)
            self.work.run("keep_seen", self.x, self.back)
            self.backend.fill(self.back, 0)

    def confine(self, image: Array) -> None:
        super().confine(image)
        if self.support is not None:
            self.work.run("keep_seen", image, self.support)

    def add_back_ratio(self, subset: int, shift: float = 0) -> None:
        """back += H_l'(y / m - shift)."""
        self.work.add_back(self.back, self.x, subset, "emission_ratio", shift)

    def write_update(self, out: Array, kernel: str, *arguments: Argument, prior: bool = True) -> None:
        """Launch an update that computes the prior's terms as it goes, unless `prior` is off."""
        work = self.work
        given = work.penalty.fused if prior and work.penalty else None
        terms = work.kappa, given or no_prior(work.grid), self.seen[0]
        count = prior_threads(work.shape) if given else out.size
        work.run(kernel, out, self.x, self.back, self.s, *arguments, *terms, count=count)

    def update_with(self, terms: PriorTerms, kernel: str, *arguments: Argument) -> None:
        """The same update of x in place, for a prior whose terms it cannot compute."""
        self.work.run(f"{kernel}_stored", self.x, self.back, self.s, *arguments, *terms(self.x), *self.seen)

    def rescale_to_counts(self) -> None:
        """Make the expected counts add up to the measured."""
        (expected,), totals = self.work.dots((self.s, self.x)), self.problem.terms.totals
        if expected > 0 and totals["counts"] > totals["background"]:
            self.work.run("combine", self.x, (totals["counts"] - totals["background"]) / expected, self.x, 0, None)


class OnePassRun(EmissionRun):
    """A run whose update computes the prior's terms as it goes. That reads the neighbours in x, so it writes to a
    second image, and the two change places. Bowsher's priors and a caller's own store their terms instead.
    """

    prior_images = 1

    def __init__(self, call: Call, subsets: Sequence[Views], images: int = 0, stores: int = 0) -> None:
        super().__init__(call, subsets, images + (not is_fused(call.problem.prior)), stores)
        penalty = self.work.penalty
        self._next = self.work.image() if penalty and penalty.fused else self.x
        self._stored = self.work.prior_terms(seen=self.seen[0]) if penalty and not penalty.fused else None

    def update(self, kernel: str, *arguments: Argument, prior: bool = True) -> None:
        if prior and self._stored:
            return self.update_with(self._stored, kernel, *arguments)
        self.write_update(self._next, kernel, *arguments, prior=prior)
        self.x, self._next = self.kept("x", self._next), self.x

    def _resume(self) -> None:
        super()._resume()
        self.work.run("keep_seen", self.x, self.s)  # The backend that saved it may have seen a voxel that rays graze.
