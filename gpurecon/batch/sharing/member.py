"""A worker's part in one scan. The client invites it, and then sends it `take_part` as a task.

The answer is JSON, whose `ended` is one of these:

    done      the leader has written the images, and adds the `record` of their provenance
    lost      another member has gone, or failed
    stopped   the client or a worker wanted that; a checkpoint has been saved if the job has one
    failed    with a `reason`, which `of_input` lays on the job; if it is `final`, no other worker would do better
"""

from __future__ import annotations  # Dask inspects these functions, which would evaluate `Worker`.

import dataclasses
import json
import logging
import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from ..._version import __version__
from ...algorithms import ALGORITHMS
from ...algorithms.stopping import Stopped, stop_wanted
from ...backends.team import Team, within
from ...errors import InputError
from ...jobs.inputs import read_inputs
from ...jobs.job import Job
from ...jobs.reconstruct import Computed, compute
from ...scans import Image
from ..worker import computing, in_words
from .links import Links, Lost, listener_on
from .messages import packed_image, unpacked_job
from .news import News, logged_to
from .tree import TreeTeam, partners_of

if TYPE_CHECKING:
    from distributed import Worker

_PROCESS = secrets.token_hex(8)


@dataclasses.dataclass
class _Seat:
    """One worker's in one job. It lasts through the attempts, each of which has a listener."""

    listener: socket.socket | None = None
    stopping: bool = False
    called_off: bool = False
    kept: dict[int, object] = dataclasses.field(default_factory=dict)
    image: Image | None = None


_seats: dict[tuple[str, str], _Seat] = {}


def invite(name: str, paths: list[str], dask_worker: Worker) -> str:
    """It listens on the address that Dask uses for this worker, and no other."""
    from distributed.comm import get_address_host

    host = "127.0.0.1" if dask_worker.address.startswith("inproc") else get_address_host(dask_worker.address)
    seat = _seats.setdefault((name, dask_worker.address), _Seat())
    if seat.listener:
        seat.listener.close()
    seat.listener, seat.called_off = listener_on(host), False
    place = host, seat.listener.getsockname()[1]
    return json.dumps(dict(version=__version__, name=str(dask_worker.name), place=place, sizes=sizes_of(paths)))


def sizes_of(paths: list[str]) -> list[int | None]:
    """None for what is missing, and 0 for a folder."""
    return [os.path.getsize(own) if os.path.isfile(own) else 0 if os.path.exists(own) else None for own in paths]


def stop(name: str, dask_worker: Worker) -> None:
    """After the current subset, with the checkpoint saved."""
    _seats.get((name, dask_worker.address), _Seat()).stopping = True


def call_off(name: str, dask_worker: Worker) -> None:
    """End this attempt, even if a member that is gone has left its links open."""
    _seats.get((name, dask_worker.address), _Seat()).called_off = True


def dismiss(name: str, dask_worker: Worker) -> None:
    seat = _seats.pop((name, dask_worker.address), _Seat())
    seat.stopping = seat.called_off = True
    if seat.listener:
        seat.listener.close()


def image_of(name: str, dask_worker: Worker) -> tuple[str, bytes]:
    image = _seats[name, dask_worker.address].image
    assert image
    return packed_image(image)


@contextmanager
def _in_turn(team: Team, address: str, links: Links) -> Iterator[None]:
    """A worker computes one job at a time. All teams take workers in one order, so two never wait for each other."""
    firsts: dict[str, str] = {}  # Workers that are threads of one process have one lock.
    for own, process in sorted(team.tell((address, f"{_PROCESS}-{os.getpid()}"))):
        firsts.setdefault(process, own)
    held = False
    try:
        for first in firsts.values():
            while first == address and not (held := computing.acquire(timeout=0.2)):
                links.check()
            team.tell(None)
        yield
    finally:
        if held:
            computing.release()


class _Member:
    def __init__(self, worker: Worker, seat: _Seat, name: str, rank: int) -> None:
        self.worker, self.seat, self.key = worker, seat, worker.get_current_task()
        self.news = News((lambda item: worker.log_event(name, item)) if rank == 0 else None)
        self.links = Links(lambda: seat.called_off or self.abandoned())

    def abandoned(self) -> bool:
        """Dask cancels the tasks of a client that has gone."""
        return getattr(self.worker.state.tasks.get(self.key), "state", None) == "cancelled"

    def leaving(self) -> bool:
        return self.worker.status.name in ("closing", "closing_gracefully", "closed")

    def stopping(self) -> bool:
        return self.seat.stopping or self.leaving() or self.abandoned()

    def progress(self, stage: str, done: int, total: int) -> None:
        self.links.check()
        if stage not in ALGORITHMS and self.stopping():  # An algorithm stops by itself, once it has saved.
            raise Stopped
        self.news.progress(stage, done, total)

    def computed(self, job: Job, team: Team) -> Computed:
        token = stop_wanted.set(lambda: any(team.tell(self.stopping())))
        try:
            with within(team), _in_turn(team, self.worker.address, self.links):
                inputs = read_inputs(job if team.rank == 0 else dataclasses.replace(job, save_scatter=None))
                self.news.post("files", *map(str, inputs.files))
                return compute(inputs, self.progress)
        finally:
            stop_wanted.reset(token)


def _failure(error: Exception, final: bool) -> dict[str, object]:
    logging.getLogger("distributed.worker").debug("gpurecon failed", exc_info=True)
    reason = "it ran out of memory; set a --memory-limit" if isinstance(error, MemoryError) else in_words(error)
    return dict(ended="failed", reason=reason, of_input=isinstance(error, InputError), final=final)


def take_part(described: str, keys: str, objects: dict[str, bytes]) -> str:
    """The Dask task. It leaves the worker's pool, or it could hold a thread that another team is waiting for."""
    from distributed import get_worker, secede

    worker, message = get_worker(), json.loads(described)
    name, rank, places = message["name"], message["rank"], [tuple(own) for own in message["places"]]
    if (seat := _seats.get((name, worker.address))) is None or seat.listener is None:
        return json.dumps(dict(ended="lost", reason=""))  # It was started again at the same address.
    secede()
    member, computed = _Member(worker, seat, message["topic"], rank), None
    answer: dict[str, object] = dict(ended="done")
    try:
        with logged_to(member.news, message["level"]):
            with closing(member.links) as links:
                with seat.listener as listener:
                    links.connect(rank, partners_of(rank, len(places)), places, listener, message["secret"])
                computed = member.computed(unpacked_job(keys, objects), TreeTeam(rank, len(places), links, seat.kept))
            if rank == 0 and not seat.stopping and not member.abandoned():
                computed.write_images()
                seat.image, answer["record"] = computed.image, computed.record
            elif rank == 0:
                raise Stopped
    except Lost as lost:
        answer = dict(ended="lost", reason=str(lost))
    except Stopped:
        answer = dict(ended="stopped")
    except Exception as error:
        answer = _failure(error, final=computed is not None)
    if member.abandoned():
        dismiss(name, worker)
    return json.dumps(answer | dict(leaving=member.leaving(), news=list(member.news.latest)))
