"""What emission and transmission problems share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import on_gpu
from ..backends.inputs import Summary, as_array, non_negative, summarise
from ..errors import InputError
from ..projectors import Projector
from .measured import Measured, counts_type
from .priors import Prior
from .workspace import Workspace


def check_counts(counts: Any) -> Summary:
    summary = summarise("counts", counts)
    if summary.least < 0:
        raise InputError(
            f"counts must not be negative, but the least is {summary.least:g}. Precorrected data is not Poisson: give "
            "the prompts, with randoms and scatter as the background, or else set the negative bins to zero with "
            "--clip-negative (in Python, counts.clip(0))"
        )
    return summary


class Problem:
    """Poisson counts, two more sinograms that give their expectation, and a prior."""

    _kind: str
    _given_sensitivity: Any = None  # List mode's, whose product with the image stands for the sum of m.
    _cost_kernel: str

    def __init__(self, projector: Projector, counts: Any, others: dict[str, Any], prior: Prior | None) -> None:
        if not isinstance(projector, Projector):
            raise InputError(f"the first argument must be a Projector, got {type(projector).__name__}")
        if prior is not None and not isinstance(prior, Prior):
            raise InputError(f"prior must be one such as QuadraticPrior(beta), got {prior!r:.60}")
        self.projector, self.prior = projector, prior
        self._take(counts, others)
        self._kappa = None
        if prior is not None and prior.kappa is not None:
            kappa = as_array("kappa", prior.kappa, projector.grid.shape, projector._backend)
            non_negative("kappa", kappa)
            self._kappa = projector._backend.upload(kappa, np.float32)

    def _take(self, counts: Any, others: dict[str, Any], factors_of: Measured | None = None) -> None:
        backend, shape = self.projector._backend, self.projector.geometry.shape
        self._like = counts if on_gpu(counts) else None  # Results go back to where the counts came from.
        sources = [as_array("counts", counts, shape, backend)]
        summary = check_counts(sources[0])
        self._evidence = max(summary.total, summary.nonzero)  # The counts, however far they have been scaled down.
        self._totals = dict.fromkeys(others, 0.0) | {"counts": summary.total}
        for name, values in others.items():
            sources.append(None if values is None else as_array(name, values, shape, backend, broadcast=True))
            if values is not None:
                self._totals[name] = non_negative(name, sources[-1]).total
        inputs = dict(zip(["counts", *others], sources, strict=True))
        self._inputs: dict[str, Any] = inputs | ({"factors": self._inputs["factors"]} if factors_of else {})
        self._measured = Measured(backend, self._prepared(sources), counts_type(sources[0].dtype, summary.most))
        if factors_of:
            self._measured.sources[1] = (factors_of.resident or factors_of.sources)[1]

    def _prepared(self, sources: Sequence[Any]) -> Sequence[Any]:
        return sources

    def objective(self, x: Any) -> float:
        """The negative log-likelihood of an image, without its constant, plus the prior. Summed in float64."""
        backend = self.projector._backend
        x = as_array("the image", x, self.projector.grid.shape, backend)
        summarise("the image", x)
        return Workspace(self, [], images=1).costs(backend.upload(x, np.float32))[0]
