"""The client's side of a batch on Dask: it sends the jobs, and finds another worker for each that is handed back.

Every job is first left to the scheduler, so that a cluster that grows with demand sees all of it. One that comes back
waits here, and is then tied to a worker that has not refused it. A retired worker is only passed over, never shut
down: it may serve other people's work.
"""

import json
import logging
import math
import secrets
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from .._version import __version__
from ..jobs.job import Job
from . import task
from .worker import Outcome, in_words, outcome

if TYPE_CHECKING:
    from distributed import Client, Future

_log = logging.getLogger("gpurecon")

_POLL_SECONDS = 0.1
_REMINDER_SECONDS = 300
_RESTART_SECONDS = 30  # How long a lost worker may take to come back.
_JOBS_A_WORKER = 2  # One computes, and one is read.
_MOST_LOSSES = 3  # A job that brings down this many workers is itself the cause.


class Dispatcher:
    def __init__(self, client: Client, jobs: Sequence[Job], own_workers: bool) -> None:
        """With `own_workers`, the workers serve this batch alone, and nobody else will start any."""
        self.client, self.jobs, self.own_workers = client, jobs, own_workers
        self.address, self.batch = client.scheduler.address, secrets.token_hex(8)
        self.open = set(range(len(jobs)))
        self.sent: dict[int, tuple[Future, str | None]] = {}  # a job's future, and the worker that it is tied to
        self.workers: set[str] = set()
        self.leaving: set[str] = set()
        # Why a worker is passed over: for every job of one backend and device, or for one job.
        self.retired: dict[tuple[str | None, int | None], dict[str, str]] = defaultdict(dict)
        self.refused: dict[int, dict[str, str]] = defaultdict(dict)
        self.losses: Counter[int] = Counter()
        self.last_loss = self.last_reminder = -math.inf

    def outcomes(self, stopping: Callable[[], bool]) -> Iterator[tuple[int, Outcome]]:
        """Each job's place and outcome, as it ends. Once `stopping()`, the workers save, and the rest have none."""
        try:
            while self.open and not stopping():
                self._count_workers()
                yield from self._collect()
                yield from self._place()
                time.sleep(_POLL_SECONDS)
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, OSError):
                raise
            lost = f"the Dask scheduler at {self.address} was lost; start it again"
            yield from (self._failed(at, lost) for at in sorted(self.open))
        else:
            if self.open:
                _log.warning("stopping, once the workers have saved each running job that has a checkpoint")
                if not self.own_workers:  # Those save as they are shut down.
                    self._stop_workers()
        finally:
            self.sent.clear()  # Dask drops a task with its last future.

    def _stop_workers(self) -> None:
        with suppress(OSError):
            while any(self.client.run(task.stop, self.batch, on_error="ignore").values()):
                time.sleep(_POLL_SECONDS)

    def _failed(self, at: int, error: str) -> tuple[int, Outcome]:
        self.open.remove(at)
        return at, outcome(self.jobs[at], "failed", error=error)

    def _count_workers(self) -> None:
        if self.client.status != "running":
            raise ConnectionError
        now, present = time.monotonic(), set(self.client.nthreads()) - self.leaving
        for worker in self.workers - present:
            self.last_loss = now
            _log.info("worker %s has left, and its jobs go to the others", worker)
        if not self.own_workers and (joined := present - self.workers):
            self._greet(sorted(joined))
        self.workers = present
        if present:
            self.last_reminder = -math.inf
        elif not self.own_workers and now - self.last_reminder > _REMINDER_SECONDS:
            self.last_reminder = now
            _log.warning(
                "the scheduler has no workers, so the batch waits; start one with `dask worker %s --nthreads 2`",
                self.address,
            )

    def _greet(self, workers: list[str]) -> None:
        """Dask shuts a worker down if it cannot import a task's function, so that is tried in a harmless way."""
        for worker, error in self.client.run(task.greet, workers=workers, on_error="return").items():
            if error is not None and not isinstance(error, OSError):  # That is a worker that has just left.
                reason = f"it cannot load gpurecon {__version__} ({error}); install that there"
                self._retire(worker, worker, reason, self.jobs)

    def _retire(self, worker: str, name: str, reason: str, jobs: Sequence[Job]) -> None:
        """From all jobs with the backend and device of any of these."""
        if any(worker not in self.retired[job.backend, job.device] for job in jobs):
            _log.warning("worker %s is retired, and its jobs go to the others: %s", name, reason)
        for job in jobs:
            self.retired[job.backend, job.device].setdefault(worker, f"worker {name}: {reason}")

    def _collect(self) -> Iterator[tuple[int, Outcome]]:
        for at, (future, tied) in list(self.sent.items()):
            if future.done():
                try:
                    answer = json.loads(future.result(timeout=5))
                except TimeoutError:  # The answer was lost with its worker, so the job is pending again.
                    continue
                except Exception as error:  # As when it killed each worker that it was given to.
                    if self.client.status != "running":
                        raise
                    answer = outcome(self.jobs[at], "failed", error=in_words(error))
                del self.sent[at]
                if "returned" in answer:
                    self._take_back(at, **answer)
                else:
                    self.open.remove(at)
                    yield at, answer
            elif tied and tied not in self.workers:
                del self.sent[at]
                self.losses[at] += tied not in self.leaving

    def _take_back(self, at: int, returned: str, reason: str, worker: str, name: str) -> None:
        self.losses[at] += returned == "broke"
        if returned == "stopped":
            self.leaving.add(worker)
        elif returned == "unsuited":
            self.refused[at][worker] = f"worker {name}: {reason}"
            _log.warning("%s is handed back by worker %s: %s", Path(str(self.jobs[at].scan)).name, name, reason)
        else:
            self._retire(worker, name, reason, [self.jobs[at]])

    def _place(self) -> Iterator[tuple[int, Outcome]]:
        waiting = sorted(self.open - self.sent.keys())
        settled = time.monotonic() - self.last_loss > _RESTART_SECONDS
        if self.own_workers and not self.workers and settled:
            yield from (self._failed(at, "no worker is left; see `gpurecon selftest`") for at in sorted(self.open))
            return
        load, untied = Counter(tied for _, tied in self.sent.values()), []
        for at in waiting:
            job = self.jobs[at]
            reasons = self.retired[job.backend, job.device] | self.refused[at]
            able = self.workers - reasons.keys()
            if self.losses[at] >= _MOST_LOSSES:
                yield self._failed(at, f"{_MOST_LOSSES} workers were lost as they held it; try it alone")
            elif not self.workers or not reasons:
                untied.append(at)
            elif able:
                if load[worker := min(sorted(able), key=load.__getitem__)] < _JOBS_A_WORKER:
                    load[worker] += 1
                    self._send([at], worker)
            elif settled:
                yield self._failed(at, f"no worker is left that can run it; {reasons[min(self.workers)]}")
        if untied:
            self._send(untied, None)

    def _send(self, places: list[int], worker: str | None) -> None:
        described = [task.description(self.jobs[at], self.batch) for at in places]
        futures = self.client.map(task.run_on_worker, described, pure=False, workers=worker and [worker])
        self.sent |= {at: (future, worker) for at, future in zip(places, futures, strict=True)}
