"""A job on a Dask worker. It arrives, and is answered, as JSON: another Python may not load a pickled object.

An answer is an outcome, or else hands the job back. Then it has the `worker`'s address, its `name`, a `reason`, and one
of these under `returned`:

    unusable   the job's backend does not start on this worker
    broke      the backend stopped working during the job
    unsuited   the worker lacks what this job needs, such as memory or its files
    stopped    the batch or the worker was told to stop; a checkpoint has been saved if the job has one
"""

import json
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .._version import __version__
from ..algorithms import ALGORITHMS
from ..algorithms.stopping import Stopped, stop_wanted
from ..backends import Backend, get_backend
from ..errors import BackendError, InputError
from ..jobs.inputs import output_files, read_inputs
from ..jobs.job import KEYS, Job, given
from ..jobs.keywords import checked, job_of
from ..jobs.model import job_backend
from ..jobs.problems import Shared
from ..jobs.reconstruct import compute, preloaded
from .worker import Outcome, computing, failure, in_words, outcome


@dataclass
class _Batch:
    """What this worker knows of one batch. Other batches may share the worker."""

    stopped: bool = False
    running: list[Job] = field(default_factory=list)
    faults: dict[str | None, str] = field(default_factory=dict)  # by backend


class _Returned(Exception):
    """Its arguments are the kind and the reason."""


_batches: dict[str, _Batch] = {}
_reading, _starting = threading.Semaphore(2), threading.Lock()
_shared = Shared()


def description(job: Job, batch: str) -> str:
    return json.dumps(dict(batch=batch, job=given(job)), default=str)


def _job(keys: dict[str, object]) -> Job:
    if unknown := sorted(keys.keys() - KEYS.keys()):
        raise _Returned("unsuited", f"its gpurecon {__version__} has no `{unknown[0]}`; upgrade it")
    return job_of(checked(keys))


def _check_paths(job: Job) -> None:
    """The client has seen the scan, and has made the folders."""
    for path in Path(str(job.scan)), *(file.parent for file in output_files(job)):
        if not path.exists():
            raise _Returned("unsuited", f"it does not see {path}; give every worker the same paths as the client")


def _started(name: str | None, batch: _Batch) -> Backend:
    with _starting:
        if name not in batch.faults:
            try:
                return get_backend(name)
            except Exception as error:
                batch.faults[name] = in_words(error)
    raise _Returned("unusable", batch.faults[name])


def _answers(backend: Backend) -> bool:
    """After a fault of the card, CUDA fails every later call of the process."""
    try:
        three = backend.upload(np.full(1, 3, np.float32))
        return bool(backend.add_up("dot", three, three) == 9)
    except Exception:
        return False


def _run(job: Job, batch: _Batch, stopping: Callable[[], bool]) -> Outcome:
    def check_stop(stage: str = "", *steps: int) -> None:
        if stage not in ALGORITHMS and stopping():  # An algorithm stops by itself, once it has saved.
            raise Stopped

    check_stop()
    name = job_backend(job)
    backend = _started(name, batch)
    _check_paths(job)
    inputs = preloaded(read_inputs(job))
    with computing:
        check_stop()
        _started(name, batch)  # The job before may have seen it break.
        started, token = time.perf_counter(), stop_wanted.set(stopping)
        try:
            computed = compute(inputs, check_stop, _shared)
        except InputError, Stopped:
            raise
        except Exception as error:
            _shared.problem = None
            if _answers(backend):
                raise
            batch.faults[name] = f"{backend.device} stopped working ({in_words(error)}); restart its worker"
            raise _Returned("broke", batch.faults[name]) from None
        finally:
            stop_wanted.reset(token)
        seconds = round(time.perf_counter() - started, 3)
    computed.write()
    return outcome(job, "done", seconds=seconds)


def _attempt(job: Job, batch: _Batch, stopping: Callable[[], bool]) -> Outcome:
    batch.running.append(job)
    try:
        with _reading:
            return _run(job, batch, stopping)
    except _Returned:
        raise
    except Stopped:
        raise _Returned("stopped", "it was told to stop") from None
    except (BackendError, MemoryError) as error:
        raise _Returned("unsuited", in_words(error)) from None
    except Exception as error:
        return failure(job, error)
    finally:
        batch.running.remove(job)


def run_on_worker(described: str) -> str:
    """The Dask task. A worker's second thread reads and writes as the first computes, and any others wait."""
    from distributed import get_worker

    worker, message = get_worker(), json.loads(described)
    batch = _batches.setdefault(message["batch"], _Batch())

    def stopping() -> bool:
        return batch.stopped or worker.status.name in ("closing", "closed")

    try:
        return json.dumps(_attempt(_job(message["job"]), batch, stopping))
    except _Returned as returned:
        kind, reason = returned.args
        return json.dumps(dict(returned=kind, reason=reason, worker=worker.address, name=str(worker.name)))


def greet() -> None:
    """It does nothing, but a worker that cannot import this module fails to run it."""


def stop(batch: str) -> int:
    """Tell this worker's jobs of a batch to save and end. Returns how many have yet to."""
    known = _batches.setdefault(batch, _Batch())
    known.stopped = True
    return len(known.running)
