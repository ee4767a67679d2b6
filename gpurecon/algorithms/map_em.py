"""EM with a prior, by De Pierro's separable surrogate."""

from typing import Any, Unpack

from ..objectives import EmissionProblem
from .emission import EmissionRun, subset_views
from .run import Callback, Options, Result


def map_em(
    problem: EmissionProblem,
    iterations: int = 50,
    *,
    initial: Any = None,
    callback: Callback | None = None,
    **options: Unpack[Options],
) -> Result:
    """Each voxel moves to the minimum of `s z - x H'(y / m) log z` plus the prior's surrogate. The objective never rises."""
    run = EmissionRun(
        "map_em", problem, iterations, subset_views("map_em", problem, 1), initial, callback, options, images=3
    )
    s, prior_terms = run.sensitivity(), run.work.prior_terms()
    for _, subset in run.steps():
        run.add_back_ratio(subset)
        run.work.run("map_update", run.x, run.back, s, *prior_terms(run.x))
    return run.result()
