"""A problem's arrays, checked and summed, as algorithms read them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import CallersArray, GivenArray
from ..backends import Array, on_gpu
from ..backends.inputs import Summary, as_array, non_negative, summarise
from ..backends.storage import ImageStore, Source
from ..backends.team import current_team
from ..errors import InputError
from ..projectors.system import System
from .measured import Measured, counts_type
from .sparse.choice import occupied_bins
from .sparse.data import Factors, SparseData

if TYPE_CHECKING:
    from .dealing import Share


def check_counts(counts: Source) -> Summary:
    summary = summarise("counts", counts)
    if summary.least < 0:
        raise InputError(
            f"counts must not be negative, but the least is {summary.least:g}. Precorrected data is not Poisson: give "
            "the prompts, with randoms and scatter as the background, or else set the negative bins to zero with "
            "--clip-negative (in Python, counts.clip(0))"
        )
    return summary


@dataclass
class Sensitivities:
    """Those of the last run, which the next takes over if its subsets are the same."""

    key: object = None
    total: Array | None = None
    of_subsets: ImageStore | None = None

    def forget(self) -> None:
        self.key = self.total = self.of_subsets = None

    def held_bytes(self) -> int:
        images = 0 if self.of_subsets is None else len(self.of_subsets) if self.of_subsets.resident else 1
        return 0 if self.total is None else (1 + images) * self.total.nbytes


@dataclass(eq=False)
class Terms:
    kind: str  # "emission", "list-mode" or "transmission"
    inputs: dict[str, CallersArray]  # the arrays as they were given, by name
    totals: dict[str, float]
    evidence: float  # the counts, however far they have been scaled down
    measured: Measured
    like: object  # Results go back to where this is.
    kappa: Array | None = None
    links: Array | None = None  # the neighbours that the prior's anatomy has chosen
    prior_origin: object = None  # what a tuned prior was made from; unlike its weights, that is the same on every run
    given_sensitivity: Array | None = None  # List mode's, whose product with the image stands for the sum of m.
    support: np.ndarray | None = None  # a mask outside which the start image is zero
    views: np.ndarray | None = None  # those that count, if this is one member's share of a sinogram
    share: Share | None = None  # what this member of a team held in the last run
    sparse: SparseData | None = None  # if the counts are few
    sensitivities: Sensitivities = field(default_factory=Sensitivities)


def terms_of(
    kind: str,
    system: System,
    counts: GivenArray,
    others: dict[str, GivenArray | None],
    prepare: Callable[[Source | None], Source | None] = lambda values: values,
) -> Terms:
    """`others` are the factors or the blank, which pass through `prepare`, and the background."""
    backend, shape = system.backend, system.geometry.shape
    inputs: dict[str, CallersArray] = dict(counts=as_array("counts", counts, shape, backend))
    views, alone = np.arange(shape[0], dtype=np.int32), not current_team()  # A team's members look at their own views.
    if occupied := kind == "emission" and alone and occupied_bins(system, inputs["counts"], views):
        inputs["counts"] = occupied
    summary = check_counts(inputs["counts"])
    totals = dict(counts=summary.total)
    for name, values in others.items():
        inputs[name] = None if values is None else as_array(name, values, shape, backend, broadcast=True)
        totals[name] = 0.0 if values is None else non_negative(name, inputs[name]).total
    first, second, background = inputs.values()
    measured = Measured(backend, [first, prepare(second), background], counts_type(first.dtype, summary.most))
    sparse = SparseData(occupied, views, Factors(system, second), background) if occupied else None
    like = counts if on_gpu(counts) else None
    return Terms(kind, inputs, totals, max(summary.total, summary.nonzero), measured, like, sparse=sparse)
