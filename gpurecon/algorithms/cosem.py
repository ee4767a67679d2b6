"""Complete-data ordered subsets (Hsiao, Khurd, Rangarajan and Gindi 2006), and its enhanced form."""

from collections.abc import Callable
from typing import Any, Unpack

from ..backends import Array
from ..geometry.subsets import Subsets
from ..objectives import EmissionProblem
from .emission import EmissionRun, subset_views
from .interface import Callback, Options, Result
from .run import Call

_BLENDS = [0.9**k for k in range(45)] + [0.0]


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
    call = Call("cosem", problem, iterations, initial, callback, options)
    run = EmissionRun(call, subset_views(call, subsets), images=2, stores=1)
    data, prior_terms = _CompleteData(run), run.work.prior_terms()
    run.iterate(lambda iteration, subset: data.renew(subset, run.x, *prior_terms(run.x)))
    return run.result()


def ecosem(
    problem: EmissionProblem,
    iterations: int = 20,
    subsets: Subsets | None = None,
    initial: Any = None,
    callback: Callback | None = None,
    **options: Unpack[Options],
) -> Result:
    """`x = a x_osem + (1 - a) x_cosem`, with the first a of 1, 0.9, ... 0.9^44, 0 that does not raise COSEM's
    surrogate.

    It starts faster than COSEM and converges as that does. With a prior, x_osem is the subset's own MAP-EM update.
    """
    call = Call("ecosem", problem, iterations, initial, callback, options)
    run = EmissionRun(call, subset_views(call, subsets), images=4, stores=1, each=True)
    data, prior_terms, work, x = _CompleteData(run), run.work.prior_terms(), run.work, run.x
    slow, fast = work.image(), work.image()

    def update(iteration: int, subset: int) -> None:
        terms = run.s, *prior_terms(x)
        data.renew(subset, slow, *terms[1:])
        work.run("subset_estimate", fast, x, slow, data.shares[subset], run.s_of[subset], *terms)

        def allowed(at: int) -> bool:
            return run.backend.add_up("blend_rise", x, fast, slow, _BLENDS[at], data.stale, data.fresh, *terms) <= 0

        at = run.notes["blend"] = _first_allowed(allowed, run.notes.get("blend", 0))
        work.run("combine", x, _BLENDS[at], fast, 1 - _BLENDS[at], slow)

    run.iterate(update)
    return run.result()


def _first_allowed(allowed: Callable[[int], bool], at: int) -> int:
    """The surrogate is convex, so all blends after the first allowed are allowed too: search from the last one used."""
    last = len(_BLENDS) - 1
    if at < last and not allowed(at):
        return next((later for later in range(at + 1, last) if allowed(later)), last)
    while at > 0 and allowed(at - 1):
        at -= 1
    return at


class _CompleteData:
    """The images C_l and their sum, filled from the start image."""

    def __init__(self, run: EmissionRun) -> None:
        self.run, self.shares = run, run.kept("shares", run.work.store())
        self.stale, self.fresh = run.kept("stale", run.work.image()), run.kept("fresh", run.work.image())
        if not run.resumed:
            for subset in run.counted("complete data", len(self.shares)):
                self.renew(subset, None, None, None)

    def renew(self, subset: int, out: Array, gradient: Array, curvature: Array) -> None:
        """Renew one C_l at the current image, and write the update to `out`."""
        run, own, last = self.run, self.shares[subset], subset == len(self.shares) - 1
        run.add_back_ratio(subset)
        sums = own, self.stale, self.fresh, last
        run.work.run("cosem_update", out, run.x, run.back, *sums, run.s, gradient, curvature, count=own.size)
        self.shares[subset] = own
