"""The emission likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import Array
from ..backends.storage import LazyViews
from ..projectors import Projector
from .priors import Prior
from .problem import Problem


class EmissionProblem(Problem):
    """Minimise `sum(m - counts * log m) + prior` over x >= 0, where `m = factors * projector.forward(x) + background`.

    `factors` (efficiencies, duration) and `background` (randoms, scatter) are sinograms, numbers, or arrays with axes
    of length one. The arrays are read where they are, so they must not change while the problem is in use.
    """

    _cost_kernel = "emission_cost"

    def __init__(
        self, projector: Projector, counts: Any, factors: Any = None, background: Any = None, prior: Prior | None = None
    ) -> None:
        super().__init__(projector, counts, dict(factors=factors, background=background), prior)

    def _prepared(self, sources: Sequence[Any]) -> Sequence[Any]:
        counts, factors, background = sources
        return counts, _AttenuatedFactors(self.projector, factors) if self.projector._mu_tracer else factors, background


class _AttenuatedFactors(LazyViews):
    """PET's attenuation, folded into the factors once instead of being traced for every update."""

    slow = True

    def __init__(self, projector: Projector, factors: Any) -> None:
        self.projector, self.factors = projector, factors
        self.shape, self.dtype = projector.geometry.shape, np.dtype(np.float32)

    def __getitem__(self, views: np.ndarray) -> Array:
        backend = self.projector._backend
        factors = None if self.factors is None else backend.upload(self.factors[views], np.float32)
        return self.projector._attenuated(factors, backend.upload(views, np.int32))
