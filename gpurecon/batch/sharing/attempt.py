"""The client's side of one attempt at a scan: it sends each member its task, and passes on the leader's news."""

import json
import logging
import queue
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...algorithms.interface import Progress
from ...io import files_read
from ...jobs.job import KEYS, Job, paths
from ...jobs.results.checksums import Fingerprint, Fingerprints
from . import member

if TYPE_CHECKING:
    from distributed import Client, Future

Answer = dict[str, Any]  # as JSON holds it; see member.py

_log = logging.getLogger("gpurecon")

_POLL_SECONDS = 0.02
_ROLL_CALL_SECONDS = 1


class Relay:
    """It lasts through the attempts, and does not repeat what an earlier one has logged as it set up."""

    def __init__(self, progress: Progress | None, job: Job) -> None:
        self.progress, self.next, self.setting_up = progress, 0, True
        self.said: set[str] = set()
        self.earlier: set[str] = set()
        # Files are hashed here, as no worker reads one whole. Those that the job names need not wait for the workers.
        named = [path for name, path in paths(job) if not KEYS[name].written and path.is_file()]
        self.hashed = [Fingerprints(file for path in named for file in files_read(path) if file.is_file())]
        self.files: list[str] = []

    def checksums(self) -> dict[str, Fingerprint]:
        """Of the files that the leader has read."""
        return {name: next(own for own in self.hashed if name in own.states)[name] for name in self.files}

    def begin(self) -> None:
        self.next, self.earlier, self.setting_up = 0, set(self.said), True

    def take(self, item: str) -> None:
        number, kind, values = json.loads(item)
        if number < self.next:
            return
        self.next = number + 1
        self.setting_up &= kind != "progress"
        if kind == "progress" and self.progress:
            self.progress(*values)
        elif kind == "log" and values[1] not in self.earlier:
            if self.setting_up:
                self.said.add(values[1])
            _log.log(values[0], "%s", values[1])
        elif kind == "files" and not self.files:
            self.files = [str(Path(own).resolve()) for own in values]
            self.hashed.append(Fingerprints(Path(own) for own in self.files if own not in self.hashed[0].states))


def present(client: Client) -> set[str]:
    if client.status != "running":
        raise ConnectionError
    return set(client.nthreads())


def tell_workers(client: Client, function: Callable[..., None], name: str, workers: Sequence[str]) -> None:
    if listening := sorted(present(client).intersection(workers)):
        client.run(function, name, workers=listening, on_error="ignore")


def attempt(
    client: Client,
    name: str,
    job: tuple[str, dict[str, bytes]],
    places: Mapping[str, object],
    relay: Relay,
    stopping: Callable[[], bool],
) -> dict[str, Answer]:
    """The answer of each worker that has not gone. `places` are where they listen, in the order of their ranks."""
    topic, items = f"gpurecon-{secrets.token_hex(8)}", queue.SimpleQueue[str]()
    common = dict(name=name, topic=topic, secret=secrets.token_hex(16), level=_log.getEffectiveLevel() or logging.INFO)
    client.subscribe_topic(topic, lambda event: items.put(event[1]))
    relay.begin()
    pending: dict[str, Future] = {}
    answers: dict[str, Answer] = {}
    try:
        for rank, worker in enumerate(places):
            described = json.dumps(common | dict(rank=rank, places=list(places.values())))
            pending[worker] = client.submit(member.take_part, described, *job, workers=[worker], pure=False)
        counted, stopped = time.monotonic(), False
        while pending:
            with suppress(queue.Empty):
                relay.take(items.get(timeout=_POLL_SECONDS))
            if stopping() and not stopped:
                stopped = True
                tell_workers(client, member.stop, name, list(pending))
            for worker in [worker for worker, future in pending.items() if future.done()]:
                if answer := _answer(client, pending[worker]):
                    answers[worker] = answer
                    del pending[worker]
            if time.monotonic() > counted + _ROLL_CALL_SECONDS:
                counted = time.monotonic()
                if gone := pending.keys() - present(client):
                    pending = {worker: future for worker, future in pending.items() if worker not in gone}
                    tell_workers(client, member.call_off, name, list(pending))
    finally:
        pending.clear()  # Dask drops a task with its last future.
        with suppress(Exception):
            client.unsubscribe_topic(topic)
    while not items.empty():
        relay.take(items.get())
    for answer in answers.values():
        for item in answer.get("news", ()):
            relay.take(item)
    return answers


def _answer(client: Client, future: Future) -> Answer | None:
    try:
        return json.loads(future.result(timeout=5))
    except TimeoutError:  # It was lost with its worker, which the next roll call finds.
        return None
    except Exception as error:
        present(client)
        return dict(ended="failed", reason=f"{type(error).__name__}: {error}", of_input=False, final=False)
