"""Stochastic variance-reduced gradients, preconditioned as by the winner of the 2024 PETRIC challenge."""

from typing import Unpack

import numpy as np

from .._arrays import GivenArray
from ..errors import whole
from ..geometry.subsets import Subsets
from ..objectives import EmissionProblem
from .call import Call
from .emission import EmissionRun, default_subsets, subset_views
from .interface import Callback, Options, Result
from .steps import Step, described, step_sizes

_MOMENTUM = 0.7
_FROZEN_AFTER = 3  # iterations, for the preconditioner
_SMOOTHING = 2  # voxels FWHM
_LEAST = 0.02  # of the uniform level, so that the preconditioner lets a voxel leave zero


def svrg(
    problem: EmissionProblem,
    iterations: int = 10,
    subsets: Subsets | None = None,
    initial: GivenArray | None = None,
    callback: Callback | None = None,
    *,
    step: Step | None = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> Result:
    """`x -= a_n P (L (g_l(x) - g_l(anchor)) + g(anchor) + beta grad R)`, plus 0.7 of the last change, kept positive.

    g_l is the likelihood's gradient in subset l; the subsets are
    shuffled from `seed`. The anchor is renewed before every second iteration, which takes one pass more.
    `P = u / (s + 1.5 beta diag(Hessian R)(u) u)` for a smoothed image u, and is frozen after three iterations.
    The default step is `0.7 / (1 + n / 50)`. With no start image, the first iteration is one of BSREM.
    """
    seed = whole("seed", seed, 0)
    call = Call("svrg", problem, iterations, initial, callback, options, dict(step=described(step), seed=seed))
    run = EmissionRun(
        call, subset_views(call, default_subsets(problem, 4) if subsets is None else subsets), images=3, stores=1
    )
    work, x, back, s, count = run.work, run.x, run.back, run.s, run.work.subsets
    anchor = run.kept("anchor", work.store())
    anchors, preconditioner, last = (run.kept(name, work.image()) for name in ("anchors", "preconditioner", "last"))
    smooth = work.smoother(_SMOOTHING * np.array(problem.projector.grid.voxel_size))
    prior_terms, a, warm_up = (
        work.prior_terms(seen=run.seen[0]),
        step_sizes(step, lambda n: 0.7 / (1 + n / 50)),
        int(initial is None),
    )

    def prepare(n: int) -> None:
        if n < _FROZEN_AFTER:
            smooth(preconditioner, x, back)
            work.run("clip_below", preconditioner, _LEAST * run.level)
            work.run("svrg_preconditioner", preconditioner, s, prior_terms(preconditioner)[1])
        if n % 2 == 0:
            run.backend.fill(anchors, 0)
            for subset in range(count):
                own = anchor[subset]
                run.backend.fill(own, 0)
                work.add_back(own, x, subset, "emission_ratio", 0)
                work.run("combine", anchors, 1, anchors, 1, own)
                anchor[subset] = own

    def update(iteration: int, subset: int) -> None:
        n = iteration - warm_up
        if n < 0:
            run.add_back_ratio(subset, shift=1)
            if work.penalty and not work.penalty.fused:
                return run.update_with(prior_terms, "bsrem_update", 1, 1, count, True)
            run.write_update(preconditioner, "bsrem_update", 1, 1, count, True)  # That image is not yet in use.
            return run.backend.assign(x, preconditioner)
        if run.notes["visit"] == 0:
            prepare(n)
        run.add_back_ratio(subset)
        terms = anchor[subset], anchors, s, prior_terms(x)[0], preconditioner
        work.run("svrg_update", x, back, last, *terms, a(n), count, _MOMENTUM)

    with run.watching_for_divergence(step is not None):
        run.iterate(update, lambda iteration: np.random.default_rng([seed, iteration]).permutation(count).tolist())
    return run.result()
