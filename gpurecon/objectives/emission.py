"""The emission likelihood."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..backends import Array
from ..backends.storage import ImageStore, LazyViews
from ..projectors import Projector
from .priors import Prior
from .problem import Problem
from .workspace import Workspace


@dataclass
class Sensitivities:
    """Those of the last run, which the next takes over if its subsets are the same."""

    key: object = None
    total: Array = None
    of_subsets: ImageStore | None = None

    def held_bytes(self) -> int:
        images = 0 if self.of_subsets is None else len(self.of_subsets) if self.of_subsets.resident else 1
        return 0 if self.total is None else (1 + images) * self.total.nbytes


class EmissionProblem(Problem):
    """Minimise `sum(m - counts * log m) + prior` over x >= 0, where `m = factors * projector.forward(x) + background`.

    `factors` (efficiencies, duration) and `background` (randoms, scatter) are sinograms, numbers, or arrays with axes
    of length one. The arrays are read where they are, so they must not change while the problem is in use.
    """

    _kind = "emission"
    _cost_kernel = "emission_cost"
    _support: Any = None  # A mask outside which the start image is zero.

    def __init__(
        self, projector: Projector, counts: Any, factors: Any = None, background: Any = None, prior: Prior | None = None
    ) -> None:
        super().__init__(projector, counts, dict(factors=factors, background=background), prior)
        self._sensitivities = Sensitivities()

    def with_counts(self, counts: Any, background: Any = None) -> Self:
        """Another frame: the same projector, factors and prior. The two share their sensitivities."""
        other = copy.copy(self)
        other._take(counts, dict(factors=None, background=background), self._measured)
        return other

    def _prepared(self, sources: Sequence[Any]) -> Sequence[Any]:
        counts, factors, background = sources
        return counts, _AttenuatedFactors(self.projector, factors) if self.projector._mu_tracer else factors, background

    def _add_sensitivity(self, work: Workspace, image: Array, subset: int) -> None:
        work.add_back(image, None, subset, "copy_factors")


class _AttenuatedFactors(LazyViews):
    """PET's attenuation, folded into the factors once instead of being traced for every update."""

    slow = True

    def __init__(self, projector: Projector, factors: Any) -> None:
        self.projector, self.factors = projector, factors
        self.shape, self.dtype = projector.geometry.shape, np.dtype(np.float32)

    def __getitem__(self, views: np.ndarray) -> Array:
        backend = self.projector._backend
        factors = backend.gather(self.factors, views, np.float32)
        return self.projector._attenuated(factors, backend.upload(views, np.int32))
