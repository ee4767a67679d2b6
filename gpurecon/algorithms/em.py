"""Expectation maximisation and its ordered subsets (Hudson and Larkin 1994)."""

from typing import Any, Unpack

from ..geometry.subsets import Subsets
from ..objectives import EmissionProblem
from .emission import EmissionRun, subset_views
from .run import Callback, Options, Result


def mlem(
    problem: EmissionProblem,
    iterations: int = 30,
    *,
    initial: Any = None,
    callback: Callback | None = None,
    **options: Unpack[Options],
) -> Result:
    """Maximum likelihood by EM: `x = x H'(y / m) / s`. It is OSEM with one subset."""
    return _osem("mlem", problem, iterations, 1, initial, callback, options)


def osem(
    problem: EmissionProblem,
    iterations: int = 3,
    subsets: Subsets | None = None,
    initial: Any = None,
    callback: Callback | None = None,
    **options: Unpack[Options],
) -> Result:
    """Ordered-subsets EM: `x = x H_l'(y / m) / s_l` for each subset l in turn.

    An iteration does about as much as one of MLEM for each subset, but the images cycle and do not converge.
    """
    return _osem("osem", problem, iterations, subsets, initial, callback, options)


def _osem(
    name: str,
    problem: EmissionProblem,
    iterations: int,
    subsets: Subsets | None,
    initial: Any,
    callback: Callback | None,
    options: Options,
) -> Result:
    views = subset_views(name, problem, subsets)
    run = EmissionRun(name, problem, iterations, views, initial, callback, options, images=2, stores=1)
    s = run.subset_sensitivities()
    for _, subset in run.steps():
        run.add_back_ratio(subset)
        run.work.run("em_update", run.x, run.back, s[subset])
    return run.result()
