"""The emission likelihood."""

import copy
from typing import Self

import numpy as np

from .._arrays import GivenArray
from ..backends.base import Array, Backend, array_of
from ..backends.cuda.cards import CupyArray
from ..backends.storage import MadeInPlace, Source, assign_views
from ..projectors import Projector
from .priors import Prior
from .problem import Problem
from .sparse.data import Factors
from .terms import terms_of


class EmissionProblem(Problem):
    """Minimise `sum(m - counts * log m) + prior` over x >= 0, where `m = factors * projector.forward(x) + background`.

    `factors` (efficiencies, duration) and `background` (randoms, scatter) are sinograms, numbers, or arrays with axes
    of length one. The arrays are read where they are, so they must not change while the problem is in use. Of a
    ring's sinogram with few counts, only the occupied bins are kept and projected.
    """

    _kind = "emission"

    def __init__(
        self,
        projector: Projector,
        counts: GivenArray,
        factors: GivenArray | None = None,
        background: GivenArray | None = None,
        prior: Prior | None = None,
    ) -> None:
        super().__init__(projector, counts, dict(factors=factors, background=background), prior)

    def with_counts(self, counts: GivenArray, background: GivenArray | None = None) -> Self:
        """Another frame: the same projector, factors and prior. The two share their sensitivities."""
        other, own = copy.copy(self), self.terms
        new = terms_of(own.kind, self.projector.system, counts, dict(factors=None, background=background))
        new.inputs["factors"], new.measured.sources[1] = (
            own.inputs["factors"],
            (own.measured.resident or own.measured.sources)[1],
        )
        new.kappa, new.links, new.support, new.sensitivities = own.kappa, own.links, own.support, own.sensitivities
        if new.sparse:
            system = self.projector.system
            new.sparse.factors = (own.sparse.factors if own.sparse else Factors(system, own.inputs["factors"])).shared()
        other.terms = new
        return other

    def _prepared(self, factors: Source | None) -> Source | None:
        return _AttenuatedFactors(self.projector, factors) if self.projector.system.mu_tracer else factors


class _AttenuatedFactors(MadeInPlace):
    """PET's attenuation, folded into the factors once instead of being traced for every update."""

    slow = True

    def __init__(self, projector: Projector, factors: Source | None) -> None:
        self.projector, self.factors = projector, factors
        self.shape, self.dtype = projector.geometry.shape, np.dtype(np.float32)

    def __getitem__(self, views: np.ndarray) -> CupyArray:
        """Unlike other LazyViews, these are in the backend's memory, which may be a card's."""
        return self.gathered(self.projector.system.backend, views, np.float32)

    def make(self, backend: Backend, out: Array, views: np.ndarray) -> None:
        survival = array_of(self.projector.system.attenuated(None, backend.upload(views, np.int32)))
        if self.factors is None:
            return backend.assign(out, survival)
        assign_views(backend, out, self.factors, views)
        backend.run("multiply", out, out, survival)
