"""Complete-data ordered subsets (Hsiao, Rangarajan and Gindi 2002)."""

from typing import Any, Unpack

from ..backends import Array
from ..geometry.subsets import Subsets
from ..objectives import EmissionProblem
from .emission import EmissionRun, subset_views
from .run import Callback, Options, Result


def cosem(
    problem: EmissionProblem,
    iterations: int = 20,
    subsets: Subsets | None = None,
    initial: Any = None,
    callback: Callback | None = None,
    **options: Unpack[Options],
) -> Result:
    """Keep `C_l = x H_l'(y / m)` for every subset and renew one a step; then `x = sum(C_l) / s`, or with a prior the
    MAP-EM update of that sum. It converges with no step size. Filling the C_l costs one pass more.
    """
    views = subset_views("cosem", problem, subsets)
    run = EmissionRun("cosem", problem, iterations, views, initial, callback, options, images=5, stores=1)
    s, prior_terms = run.sensitivity(), run.work.prior_terms()
    data = _CompleteData(run, s)
    for _, subset in run.steps():
        data.renew(subset, run.x, *prior_terms(run.x))
    return run.result()


class _CompleteData:
    """The images C_l and their sum, filled from the start image."""

    def __init__(self, run: EmissionRun, sensitivity: Array) -> None:
        self.run, self.sensitivity = run, sensitivity
        self.shares, self.stale, self.fresh = run.work.store(), run.work.image(), run.work.image()
        for subset in run.counted("complete data", len(self.shares)):
            self.renew(subset, None, None, None)

    def renew(self, subset: int, out: Array, gradient: Array, curvature: Array) -> None:
        """Renew one C_l at the current image, and write the update to `out`."""
        run, own, last = self.run, self.shares[subset], subset == len(self.shares) - 1
        run.add_back_ratio(subset)
        sums = own, self.stale, self.fresh, last
        run.work.run("cosem_update", out, run.x, run.back, *sums, self.sensitivity, gradient, curvature, count=own.size)
        self.shares[subset] = own
