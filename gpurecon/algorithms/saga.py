"""The default MAP solver: stochastic gradients, steadied by each subset's last one, so no pass goes on anchors."""

import logging
import math
from typing import Unpack

import numpy as np

from .._arrays import GivenArray
from ..errors import whole
from ..geometry.subsets import Subsets
from ..objectives import EmissionProblem
from .call import Call
from .emission import EmissionRun, default_subsets, subset_views
from .interface import Callback, Options, Result

_MOST_SUBSETS = 42
_FEWEST_VIEWS = 3
_MOST_ITERATIONS = 100
_TOLERANCE = 5e-4
_SMOOTHING = 4  # voxels FWHM
_LEAST = 0.05  # of the uniform level, so that the preconditioner lets a voxel leave zero
_FRESH = 0.4  # of L, on a subset's change: the plain method's 1 is noisier, and SAG's 1 / L lags
# A pass is plain ordered subsets, fills the table of gradients, or uses all of it.
_PLAIN, _FILLING, _STEADY = range(3)
_STEPS = (1.0, 0.5), (1.3, 0.7), (3.0, 1.0)  # at the start and the end of a pass, in each stage
_FEW = 10  # subsets, for each unit by which a step may exceed 1
_FAR, _NEAR = 0.3, 0.01  # how far the smoothed image moves in a pass, as shares of its norm
_CAUTION = 0.7  # on the steps, each time that it moves farther than in the pass before
_HALVED_AFTER = 20  # iterations
_REMEMBERED = 0.65  # the weight, while the table fills, of the subsets so far


def saga(
    problem: EmissionProblem,
    iterations: int | None = None,
    subsets: Subsets | None = None,
    initial: GivenArray | None = None,
    callback: Callback | None = None,
    *,
    seed: int = 0,
    **options: Unpack[Options],
) -> Result:
    """`z -= a P (0.4 L (g_l(z) - its last value) + the sum of all last values + beta grad R)`, kept positive.

    This is the quickest way to a converged MAP image, and an iteration is one pass over the data. g_l is the
    likelihood's gradient in subset l; after the first pass the subsets are shuffled from `seed`. `P = u / (s + a W u)`
    for a smoothed image u and the prior's curvature W at z. The step a falls within each pass. The image is the mean of
    a pass's z, weighted towards its end, in which the subsets' disagreements cancel.

    iterations: None goes on until an iteration changes the image by less than `tolerance`, by default 5e-4, or by
        less still if the changes shrink slowly.
    """
    seed, automatic = whole("seed", seed, 0), iterations is None
    if automatic and options.get("tolerance") is None:
        options["tolerance"] = _TOLERANCE
    call = Call(
        "saga", problem, _MOST_ITERATIONS if iterations is None else iterations, initial, callback, options, seed
    )
    subsets = default_subsets(problem, _FEWEST_VIEWS, _MOST_SUBSETS) if subsets is None else subsets
    run = EmissionRun(call, subset_views(call, subsets), images=4, stores=1, additive=True)
    work, back, count, prior_terms = run.work, run.back, run.work.subsets, run.work.prior_terms(seen=run.seen[0])
    z, gradients = run.kept("z", run.backend.copy(run.x)), run.kept("gradients", work.store())
    total, u = run.kept("total", work.image()), run.kept("smoothed", work.image())
    earlier = work.image()
    smooth = work.smoother(_SMOOTHING * np.array(problem.projector.grid.voxel_size))

    notes, run.extrapolates = run.notes, automatic
    notes.setdefault("stage", _PLAIN if initial is None else _FILLING)

    def precondition() -> None:
        smooth(u, run.x, back)
        work.run("clip_below", u, _LEAST * run.level)
        run.confine(u)

    def next_stage() -> None:
        """Old gradients help only while the image stays near where they were taken."""
        run.backend.assign(earlier, u)
        precondition()
        work.run("combine", earlier, 1, earlier, -1, u)
        moved, size = work.dots((earlier, earlier), (u, u))
        far = moved > _FAR**2 * size and notes["stage"] != _PLAIN
        if notes["stage"] == _STEADY and (far or moved > max(notes.get("size", math.inf), _NEAR**2 * size)):
            notes["step"] = _CAUTION * notes.get("step", 1)
        notes["stage"], notes["size"] = _PLAIN if far else min(notes["stage"] + 1, _STEADY), moved
        if notes["stage"] != _STEADY:
            run.backend.assign(z, run.x)
            run.backend.fill(total, 0)

    def update(n: int, subset: int) -> None:
        visit = notes["visit"]
        if visit == 0:
            next_stage() if n else precondition()
        work.add_descent(back, z, subset)
        own, stage = gradients[subset], notes["stage"]
        if stage != _STEADY:
            run.backend.fill(own, 0)
        step = _step(stage, n, visit, count) * notes.get("step", 1)
        stiffness = max(step, 1.1)  # However long the step, the prior's part of it stays stable.
        weights = *_weights(stage, visit, count), step, stiffness, 2 / (visit + 2)
        if stage == _PLAIN:  # Scaled by the image itself, as OSEM is, it comes quickly from any start.
            run.backend.assign(earlier, z)
        images = z, run.x, back, own, total, run.s, earlier if stage == _PLAIN else u
        work.run("saga_update", *images, *prior_terms(z), *weights, *run.seen)
        gradients[subset] = own

    def visits(n: int) -> list[int]:
        return np.random.default_rng([seed, n]).permutation(count).tolist() if n else list(range(count))

    run.iterate(update, visits, denoise=lambda: run.denoise(z))
    if automatic and run.notes["iteration"] == _MOST_ITERATIONS and not run.converged():
        logging.getLogger("gpurecon").warning(
            "saga has not converged in %d iterations, as with a very weak or strong prior; ask for more --iterations, "
            "or use pcg",
            _MOST_ITERATIONS,
        )
    return run.result()


def _step(stage: int, n: int, visit: int, subsets: int) -> float:
    """With few subsets each is much of the whole, whose step must stay below 2."""
    first, last = _STEPS[stage]
    first = min(first, 1 + subsets / _FEW) / (1 + max(n - 3, 0) / _HALVED_AFTER)
    return first + (min(last, first) - first) * visit / max(subsets - 1, 1)


def _weights(stage: int, visit: int, subsets: int) -> tuple[float, float]:
    """On a subset's change, and on the sum. Until the steady stage the sum holds only this pass's subsets."""
    if stage == _STEADY:
        return 1 + _FRESH * (subsets - 1), 1
    remembered = _REMEMBERED * (stage == _FILLING)
    return subsets - remembered * visit, remembered
