"""The terms from which emission algorithms are written. H is the projector with the factors, and l a subset."""

import math
from collections.abc import Sequence
from typing import Any

from ..backends import Array
from ..backends.storage import ImageStore
from ..errors import InputError
from ..geometry._values import Views
from ..geometry.subsets import Subsets, make_subsets
from ..objectives import EmissionProblem
from .pairings import check_pairing
from .run import Callback, Options, Run

_MOST_SUBSETS = 24
_FEWEST_VIEWS = 8


def default_subsets(problem: EmissionProblem) -> int:
    """As many subsets as leave each enough views, and enough counts that no voxel is zeroed for want of one."""
    views, (nx, ny, nz) = problem.projector.geometry.shape[0], problem.projector.grid.shape
    crossings = problem._total_counts / (math.sqrt(nx * ny) * nz)  # Counts whose rays pass through a typical voxel.
    most = max(min(_MOST_SUBSETS, views // _FEWEST_VIEWS, int(crossings / 1.5)), 1)
    divisor = max(count for count in range(1, most + 1) if views % count == 0)
    return divisor if 2 * divisor > most else most


def subset_views(name: str, problem: EmissionProblem, subsets: Subsets | None) -> list[Views]:
    if not isinstance(problem, EmissionProblem):
        raise InputError(f"{name} takes an EmissionProblem, got {type(problem).__name__}")
    return make_subsets(problem.projector.geometry, default_subsets(problem) if subsets is None else subsets)


class EmissionRun(Run):
    """A run with a zeroed image `back`, and room for the prior's gradient and curvature on top of `images`."""

    def __init__(
        self,
        name: str,
        problem: EmissionProblem,
        iterations: int,
        subsets: Sequence[Views],
        initial: Any,
        callback: Callback | None,
        options: Options,
        images: int,
        stores: int = 0,
    ) -> None:
        check_pairing(name, problem.prior)
        images += 2 * (problem.prior is not None)
        super().__init__(name, problem, iterations, subsets, initial, callback, options, images, stores)
        self.back = self.work.image()

    def add_back_ratio(self, subset: int, shift: float = 0) -> None:
        """back += H_l'(y / m - shift)."""
        self.work.add_back(self.back, self.x, subset, "emission_ratio", shift)

    def sensitivity(self) -> Array:
        """s = H'1. This also starts the image."""
        total = self.work.image()
        for subset in self.counted("sensitivity", self.work.subsets):
            self.work.add_back(total, None, subset, "copy_factors")
        self._start(total)
        return total

    def subset_sensitivities(self) -> ImageStore:
        """Each s_l = H_l'1. This also starts the image."""
        store = self.work.store()
        for subset in self.counted("sensitivity", len(store)):
            own = store[subset]
            self.work.add_back(own, None, subset, "copy_factors")
            self.work.run("combine", self.back, 1, self.back, 1, own)
            store[subset] = own
        self._start(self.back)
        self.backend.fill(self.back, 0)
        return store

    def _start(self, sensitivity: Array) -> None:
        """By default, the uniform image that explains all the counts. Voxels that no ray sees are 0 in any case."""
        total = self.backend.add_up("dot", sensitivity, None)
        if total == 0 and self.problem._total_counts > 0:
            raise InputError("no ray with a factor above zero meets the grid; check its centre and voxel size, in mm")
        if not self.has_start and total:
            self.backend.fill(self.x, self.problem._total_counts / total)
        self.work.run("keep_seen", self.x, sensitivity)
