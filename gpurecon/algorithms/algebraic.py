"""The algebraic methods, which solve `projection = what the counts imply` and know nothing of noise.

The counts imply `(y - r) / f` in emission, and `log(blank / (y - r))` in transmission. A bin weighs as its factor or
its blank, so a dead one does not count.
"""

import logging
from typing import Unpack

from .._arrays import GivenArray
from ..geometry.subsets import Subsets
from ..objectives import EmissionProblem, TransmissionProblem
from .call import Call
from .emission import EmissionRun, SensitivityRun, subset_views
from .interface import Callback, Options, Result
from .transmission import started_from_fbp

_LEAST_MAP = 0.005  # 1/cm, in MART's start: a multiplicative update cannot leave zero
_MOST_LOST = 0.05  # of the counts, before MART's bias is worth a warning


def sirt(
    problem: EmissionProblem | TransmissionProblem,
    iterations: int = 100,
    subsets: Subsets | None = 1,
    initial: GivenArray | None = None,
    callback: Callback | None = None,
    **options: Unpack[Options],
) -> Result:
    """`x = max(0, x + H'(misfit / ray's length) / s)`. With subsets it is known as SART."""
    call = Call("sirt", problem, iterations, initial, callback, options)
    run = _started(call, subsets, images=1, view_bytes=4 * call.problem.projector.system.view_size)
    work, ones, room = run.work, run.work.image(), run.work.spare_chunk()
    run.backend.fill(ones, 1)

    def update(iteration: int, subset: int) -> None:
        with work.adding_to(run.back) as back:
            for chunk, views, arguments in work.chunks(subset, run.x):
                lengths = room[: len(chunk)]
                work.tracer.forward(lengths, ones, views)
                work.run("sirt_misfit", *arguments, lengths, isinstance(problem, TransmissionProblem))
                work.tracer.back(back, chunk, views)
        work.run("algebraic_update", run.x, run.back, run.s_of[subset], False)
        run.confine(run.x)

    run.iterate(update)
    return run.result()


def mart(
    problem: EmissionProblem | TransmissionProblem,
    iterations: int = 20,
    subsets: Subsets | None = None,
    initial: GivenArray | None = None,
    callback: Callback | None = None,
    **options: Unpack[Options],
) -> Result:
    """`x = x exp(H_l' log(measured / expected) / s_l)`, in blocks of views; one subset is known as SMART.

    On consistent data it tends to the solution of most entropy. With few counts a bin it is biased low, and says so.
    """
    run = _started(Call("mart", problem, iterations, initial, callback, options), subsets)
    transmission = isinstance(problem, TransmissionProblem)
    if transmission and (initial is None or run.from_fbp):
        run.work.run("clip_below", run.x, _LEAST_MAP)
        run.confine(run.x)

    def update(iteration: int, subset: int) -> None:
        run.work.add_back(run.back, run.x, subset, "mart_misfit", transmission)
        run.work.run("algebraic_update", run.x, run.back, run.s_of[subset], True)

    run.iterate(update)
    trues = problem.terms.totals["counts"] - problem.terms.totals["background"]
    if not transmission and iterations and trues > 0:
        (explained,) = run.work.dots((run.s, run.x))
        if (lost := 1 - explained / trues) > _MOST_LOST:
            logging.getLogger("gpurecon").warning(
                "mart fits logarithms, so with these few counts a bin its image is %.0f %% low; use osem", 100 * lost
            )
    return run.result()


def _started(call: Call, subsets: Subsets | None, images: int = 0, view_bytes: int = 0) -> SensitivityRun:
    views = subset_views(call, subsets)
    if isinstance(call.problem, EmissionProblem):
        return EmissionRun(call, views, images, each=True, additive=call.name == "sirt", view_bytes=view_bytes)
    return SensitivityRun(started_from_fbp(call), views, images, each=True, view_bytes=view_bytes)
