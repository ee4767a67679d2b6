"""Ordered subsets made to converge by a falling step a_n: RAMLA, BSREM and OS-SPS in Ahn and Fessler's forms.

`step` is a number, one for each iteration, or a function of the iteration n, from 0. The defaults need no tuning.
"""

import math
from collections.abc import Callable
from typing import Unpack

from .._arrays import GivenArray
from ..backends.base import Argument
from ..backends.inputs import summarise
from ..geometry.subsets import Subsets
from ..objectives import EmissionProblem, TransmissionProblem
from .call import Call
from .emission import EmissionRun, OnePassRun, subset_views
from .interface import Callback, Options, Result
from .run import Run
from .steps import Step, described, step_sizes
from .transmission import started_from_fbp

_UNBOUNDED = 1e30


def _falling(first: float) -> Callable[[int], float]:
    return lambda n: first / (1 + 0.1 * n)


def ramla(
    problem: EmissionProblem,
    iterations: int = 20,
    subsets: Subsets | None = None,
    initial: GivenArray | None = None,
    callback: Callback | None = None,
    *,
    step: Step | None = None,
    **options: Unpack[Options],
) -> Result:
    """Maximum likelihood by `x += a_n x / s L H_l'(y / m - 1)`: BSREM with no prior."""
    return _bsrem(Call("ramla", problem, iterations, initial, callback, options, described(step)), subsets, step, False)


def bsrem(
    problem: EmissionProblem,
    iterations: int = 30,
    subsets: Subsets | None = None,
    initial: GivenArray | None = None,
    callback: Callback | None = None,
    *,
    step: Step | None = None,
    original: bool = False,
    **options: Unpack[Options],
) -> Result:
    """`x += a_n x / s (L H_l'(y / m - 1) - beta grad R)`; a step shrinks no voxel below a tenth of itself.

    The default is `a_n = 1 / (1 + n / 10)`, with s raised where the prior's curvature is the larger.

    original: the first form, `x += a_n x H_l'(y / m - 1)` with `x -= a_n x beta grad R` after each
        pass. Its steps depend on the scale of H; the default is the one above times `L / max(s)`.
    """
    call = Call("bsrem", problem, iterations, initial, callback, options, dict(step=described(step), original=original))
    return _bsrem(call, subsets, step, original)


def _bsrem(call: Call, subsets: Subsets | None, step: Step | None, original: bool) -> Result:
    run = OnePassRun(call, subset_views(call, subsets))
    count, guarded = run.work.subsets, step is None  # Only default steps are guarded by the prior's curvature.
    a = step_sizes(step, _falling(count / (summarise("s", run.work.whole(run.s)).most or 1) if original else 1))

    def modified(n: int, subset: int) -> None:
        run.add_back_ratio(subset, shift=1)
        run.update("bsrem_update", a(n), guarded, count, True)

    def likelihood_step(n: int, subset: int) -> None:
        run.add_back_ratio(subset, shift=1)
        run.update("bsrem_update", a(n), 0, 1, False, prior=False)

    def prior_step(n: int) -> None:
        run.work.whole(run.x)  # No projection has renewed the edges of a slab since the last update.
        run.update("bsrem_update", a(n), guarded * a(n), 1, False)

    with run.watching_for_divergence(step is not None or original):
        run.iterate(likelihood_step if original else modified, after=prior_step if original else None)
    return run.result()


def os_sps(
    problem: EmissionProblem | TransmissionProblem,
    iterations: int = 30,
    subsets: Subsets | None = None,
    initial: GivenArray | None = None,
    callback: Callback | None = None,
    *,
    step: Step | None = None,
    **options: Unpack[Options],
) -> Result:
    """`x = max(0, x - a_n (L gradient of subset l + beta grad R) / d)`, with `d = H'(c H 1) + 2 beta W`.

    In emission c is 1 / y, with y kept above its mean, and the default step is `1 / (1 + n / 10)`; it suits data with a
    background. In transmission c is `(y - r)^2 / y` and the default step 1: that is os-sps-pc, which stalls in a cycle.
    """
    call = Call("os_sps", problem, iterations, initial, callback, options, described(step))
    if isinstance(problem, TransmissionProblem):
        run = Run(started_from_fbp(call), subset_views(call, subsets), images=2)
        curvature: tuple[str, *tuple[Argument, ...]] = "transmission_curvature", False
        descent: tuple[str, *tuple[Argument, ...]] = "transmission_descent", None, False
        a, most = step_sizes(step, lambda n: 1), _UNBOUNDED
    else:
        run = EmissionRun(call, subset_views(call, subsets), images=2)
        curvature = (
            "emission_curvature",
            problem.terms.totals["counts"] / math.prod(problem.projector.geometry.shape) or 1,
        )
        descent = "emission_ratio", 1
        a, most = step_sizes(step, _falling(1)), run.level
    work, d, ones = run.work, run.work.image(), run.work.image()
    run.backend.fill(ones, 1)
    for subset in run.counted("curvature", work.subsets):
        work.add_back(d, ones, subset, *curvature)
    prior_terms = work.prior_terms()

    def update(n: int, subset: int) -> None:
        work.add_back(run.back, run.x, subset, *descent)
        work.run("sps_update", run.x, run.back, d, *prior_terms(run.x), a(n), work.subsets, most)

    with run.watching_for_divergence(step is not None):
        run.iterate(update)
    return run.result()
