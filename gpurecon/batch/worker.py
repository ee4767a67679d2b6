"""Running a batch's jobs in one process: one computes while the next is read and the last is written."""

import dataclasses
import logging
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypedDict, Unpack

from ..algorithms import ALGORITHMS
from ..algorithms.interface import Progress
from ..backends.inputs import Summary
from ..backends.storage import LazyViews
from ..errors import GpureconError
from ..jobs.guides import planning_settings
from ..jobs.inputs import Inputs, read_inputs
from ..jobs.job import Job
from ..jobs.problems import Problems, Shared
from ..jobs.reconstruct import compute, preloaded
from ..objectives.workspace import Planned, only_planning


class _Details(TypedDict, total=False):
    error: str
    seconds: float
    memory: int
    least_memory: int


class Outcome(_Details):
    scan: str
    output: list[str]
    status: str  # "done", "skipped", "failed" or "to do"


computing = threading.Lock()


def outcome(job: Job, status: str, **details: Unpack[_Details]) -> Outcome:
    return {"scan": str(job.scan), "output": [str(path) for path in job.output], "status": status, **details}


def in_words(error: BaseException) -> str:
    return str(error) if isinstance(error, GpureconError) else f"{type(error).__name__}: {error}"


def failure(job: Job, error: Exception) -> Outcome:
    """Whatever goes wrong, one job fails alone."""
    logging.getLogger("gpurecon").debug("%s failed", job.scan, exc_info=True)
    return outcome(job, "failed", error=in_words(error))


def _read(job: Job) -> Inputs:
    return preloaded(read_inputs(job))


def _compute(
    job: Job, read: Callable[[], Inputs], shared: Shared, progress: Progress | None = None
) -> Callable[[], Outcome]:
    """Returns a function that writes the result."""
    try:
        inputs = read()
        with computing:
            started = time.perf_counter()
            computed = compute(inputs, progress, shared)
            seconds = round(time.perf_counter() - started, 3)
    except Exception as error:
        failed = failure(job, error)  # The error itself would keep the job's arrays alive.
        return lambda: failed

    def finish() -> Outcome:
        try:
            computed.write()
        except Exception as error:
            return failure(job, error)
        return outcome(job, "done", seconds=seconds)

    return finish


def run_here(jobs: Sequence[Job], progress: Progress | None) -> Generator[tuple[int, Outcome]]:
    shared, writing = Shared(), None
    with ThreadPoolExecutor(2) as helpers:
        ahead = helpers.submit(_read, jobs[0])
        for at, job in enumerate(jobs):
            current = ahead
            wait([current])
            if at + 1 < len(jobs):
                ahead = helpers.submit(_read, jobs[at + 1])
            finish = _compute(job, current.result, shared, progress)
            if writing:
                yield at - 1, writing.result()
            writing = helpers.submit(finish)
        if writing:
            yield len(jobs) - 1, writing.result()


def _needs(job: Job) -> Outcome:
    inputs = read_inputs(
        dataclasses.replace(job, backend="numpy" if job.backend == "numpy" else None, device=None, memory_limit=None),
        check_values=False,
    )
    for values in (
        own for bed in inputs.study.beds for own in (bed.scan.counts, bed.scan.factors, bed.scan.background)
    ):
        if isinstance(values, LazyViews):
            values.summary = Summary(0, 1, 1e18)  # Unread, and taken to hold enough counts for the most subsets.
    try:
        with only_planning():
            for _, problem in Problems(inputs, Shared(), planning=True):
                if problem:
                    ALGORITHMS[inputs.method.name](
                        problem, **planning_settings(job, inputs.method, inputs.study, problem)
                    )
    except Planned as planned:
        return outcome(job, "to do", memory=planned.needs.most(), least_memory=planned.needs.least())
    return outcome(job, "to do")


def dry_run(job: Job) -> Outcome:
    """The bytes that the job takes with everything resident, and the fewest in which it can run."""
    try:
        return _needs(job)
    except Exception as error:
        return failure(job, error)
