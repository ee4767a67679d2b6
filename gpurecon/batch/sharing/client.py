"""The client's side of one scan: it forms a team of the workers that are able, and another whenever one is lost."""

import json
import logging
import math
import secrets
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from ..._version import __version__
from ...errors import BackendError, GpureconError, InputError
from ...jobs.job import KEYS, Job, paths
from ...jobs.reconstruct import finish_writing
from ...jobs.results.provenance import Record
from ...scans.regions import RegionTotal
from . import Done, member
from .attempt import Answer, Relay, attempt, present, tell_workers
from .messages import packed_job, unpacked_image

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("gpurecon")

_REMINDER_SECONDS = 300
_GATHERING_SECONDS = 3  # Workers that were started together join within this of each other.
_MOST_BREAKS = 2  # of the links, with no worker gone and none at fault


class Coordinator:
    """`retired` has the reason why each worker takes no further part. It is only passed over, never shut down."""

    def __init__(self, client: Client, job: Job, relay: Relay, stopping: Callable[[], bool]) -> None:
        self.client, self.job, self.stopping, self.relay = client, job, stopping, relay
        self.name, self.packed, self.started = secrets.token_hex(8), packed_job(job), time.perf_counter()
        self.paths = [str((path.parent if KEYS[key].written else path).absolute()) for key, path in paths(job)]
        self.workers: list[str] = []
        self.names: dict[str, str] = {}
        self.retired: dict[str, str] = {}
        self.breaks = 0

    def run(self, fetch: bool) -> Done | None:
        """None once `stopping()`. The job's files have been written otherwise."""
        try:
            self.workers = self._first_workers()
            while not self.stopping():
                places = self._team()
                _log.info("sharing the scan among %d worker%s", len(places), "s" * (len(places) > 1))
                answers = attempt(self.client, self.name, self.packed, places, self.relay, self.stopping)
                leader = next(iter(places))
                if "record" in answers.get(leader, ()):
                    record = answers[leader]["record"] | dict(workers=len(places))
                    if done := self._finished(leader, record, fetch):
                        return done
                if not self.stopping():
                    self._find_fault(list(places), answers)
            return None
        except Exception as error:
            if isinstance(error, GpureconError) or (self.client.status == "running" and not isinstance(error, OSError)):
                raise
            raise BackendError(f"the Dask scheduler was lost; start it again{self._resuming()}") from None
        finally:
            with suppress(Exception):
                tell_workers(self.client, member.dismiss, self.name, self.workers)

    def _resuming(self) -> str:
        return ", and the same command goes on from its checkpoint" if self.job.checkpoint else ""

    def _first_workers(self) -> list[str]:
        """Those that come later take no part."""
        reminded, joined, workers = -math.inf, -math.inf, present(self.client)
        while not self.stopping() and (not workers or time.monotonic() < joined + _GATHERING_SECONDS):
            if not workers and time.monotonic() > reminded + _REMINDER_SECONDS:
                reminded, address = time.monotonic(), self.client.scheduler.address
                _log.warning(
                    "the scheduler has no workers, so the job waits; start some with `dask worker %s`", address
                )
            time.sleep(0.1)
            earlier, workers = workers, present(self.client)
            joined = time.monotonic() if workers - earlier else joined
        return sorted(workers)

    def _retire(self, worker: str, reason: str) -> None:
        self.retired[worker] = f"worker {self.names.get(worker, worker)}: {reason}"
        if len(self.retired) < len(self.workers):
            _log.warning("%s. The others take up its share", self.retired[worker])

    def _objection(self, reply: object) -> str | None:
        if isinstance(reply, OSError):
            return "it was lost"
        if not isinstance(reply, str):
            return f"it cannot load gpurecon {__version__} ({reply}); install that there"
        facts = json.loads(reply)
        if facts["version"] != __version__:
            return f"it has gpurecon {facts['version']}; install {__version__} there"
        for path, ours, theirs in zip(self.paths, member.sizes_of(self.paths), facts["sizes"], strict=True):
            if ours is not None and theirs != ours:
                seen = f"it does not see {path}" if theirs is None else f"it finds another file at {path}"
                return f"{seen}; give every worker the same paths as the client"
        return None

    def _team(self) -> dict[str, tuple[str, int]]:
        """Where each member listens. Machines alternate in it, so that the largest transfers stay within one."""
        here = present(self.client)
        asked = [worker for worker in self.workers if worker not in self.retired]
        invited = [worker for worker in asked if worker in here]
        replies = (
            self.client.run(member.invite, self.name, self.paths, workers=invited, on_error="return") if invited else {}
        )
        members, neighbours = [], Counter[str]()
        for worker in asked:
            if isinstance(reply := replies.get(worker, OSError()), str):
                self.names[worker] = json.loads(reply)["name"]
            if objection := self._objection(reply):
                self._retire(worker, objection)
            else:
                host, port = json.loads(reply)["place"]
                neighbours[host] += 1
                members.append((neighbours[host], host, port, worker))
        if not members:
            reasons = "; ".join(list(self.retired.values())[-3:])
            raise BackendError(f"no worker is left ({reasons}). Start others{self._resuming()}")
        if len(neighbours) > 1 and self.client.scheduler.address.startswith("tls:"):
            raise BackendError("this cluster uses TLS, but images would cross its network unencrypted; use one machine")
        return {worker: (host, port) for _, host, port, worker in sorted(members)}

    def _find_fault(self, team: list[str], answers: dict[str, Answer]) -> None:
        """Retire those that ended the attempt, unless the job itself is to blame."""
        failed = {worker: own for worker, own in answers.items() if own["ended"] == "failed"}
        for own in failed.values():
            if len(failed) == len(team) or own["final"]:
                raise (InputError if own["of_input"] else BackendError)(own["reason"])
        before, here = len(self.retired), present(self.client)
        for worker in team:
            if worker not in answers or worker not in here or answers[worker].get("leaving"):
                self._retire(worker, "it was lost")
            elif worker in failed:
                self._retire(worker, failed[worker]["reason"])
        self.breaks += len(self.retired) == before
        if self.breaks >= _MOST_BREAKS:
            said = [
                f" (worker {self.names[worker]}: {own['reason']})"
                for worker, own in answers.items()
                if own.get("reason")
            ]
            raise BackendError(
                f"the links between the workers fail{''.join(said[:1])}; let each reach any port of the others"
            )

    def _finished(self, leader: str, record: Record, fetch: bool) -> Done | None:
        """None if the leader was lost at the last moment."""
        image = None
        if fetch:
            packed = self.client.run(member.image_of, self.name, workers=[leader], on_error="return").get(leader)
            if not isinstance(packed, tuple | list):
                return None
            image = unpacked_image(*packed)
        finish_writing(self.job, record["unit"], record | dict(inputs=self.relay.checksums()), self.started)
        return Done([RegionTotal(**own) for own in record["regions"]], image)
