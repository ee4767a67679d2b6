"""Ordered subsets made to converge by a falling step."""

from typing import Any, Unpack

from ..geometry.subsets import Subsets
from ..objectives import EmissionProblem
from .emission import EmissionRun, subset_views
from .run import Callback, Options, Result


def bsrem(
    problem: EmissionProblem,
    iterations: int = 30,
    subsets: Subsets | None = None,
    initial: Any = None,
    callback: Callback | None = None,
    **options: Unpack[Options],
) -> Result:
    """`x += a_n x / s (L H_l'(y / m - 1) - beta grad R)`, kept positive (Ahn and Fessler 2003)."""
    views = subset_views("bsrem", problem, subsets)
    run = EmissionRun("bsrem", problem, iterations, views, initial, callback, options, images=3)
    s, prior_terms = run.sensitivity(), run.work.prior_terms()
    for n, subset in run.steps():
        run.add_back_ratio(subset, shift=1)
        run.work.run("bsrem_update", run.x, run.back, s, *prior_terms(run.x), 1 / (1 + 0.1 * n), len(views))
    return run.result()
