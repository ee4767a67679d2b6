"""Running on Dask distributed: a cluster that exists, or one worker for each GPU of this machine."""

import itertools
import logging
import os
import signal
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from ..algorithms.stopping import HeldSignals
from ..backends.cuda.discovery import find_driver
from ..errors import BackendError, GpureconError
from ..jobs.job import Job
from .card_worker import CardWorker
from .dispatch import Dispatcher
from .worker import Outcome

if TYPE_CHECKING:
    from distributed import Client


def visible_cards() -> list[str]:
    """As CUDA_VISIBLE_DEVICES names them. Like CUDA, it stops at the first name that is no card's, such as -1."""
    if (inherited := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        names = dict.fromkeys(name.strip() for name in inherited.split(","))
        return list(itertools.takewhile(lambda name: name.isdecimal() or name.startswith(("GPU-", "MIG-")), names))
    driver = find_driver()
    return [str(card) for card in range(driver.cards if driver else 0)]


@contextmanager
def local_cluster(cards: Sequence[str]) -> Iterator[object]:
    """It listens on the loopback address alone. Leaving it waits for the workers to save, unless an error ends it."""
    from distributed import Scheduler, SpecCluster

    options = dict(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0")
    workers: list[CardWorker] = []
    with SpecCluster({}, dict(cls=Scheduler, options=options), silence_logs="critical") as cluster:
        try:
            workers.extend(CardWorker(card, cluster.scheduler_address) for card in cards)
            if not sum(worker.has_joined() for worker in workers):
                raise BackendError("no worker is left, as none could start; see `gpurecon selftest`")
            yield cluster
            for worker in workers:
                worker.send(signal.SIGTERM)
            for worker in workers:
                worker.keeper.join()
        finally:
            for worker in workers:
                worker.send(signal.SIGKILL)
                worker.keeper.join(5)  # A process that hangs in the driver outlasts even this signal.


def _close_quietly(client: Client) -> None:
    """One that has lost its scheduler logs a traceback as it closes."""
    log = logging.getLogger("distributed.client")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        client.close()
    finally:
        log.setLevel(level)


@contextmanager
def connected(scheduler: object) -> Iterator[Client]:
    """`scheduler` is an address, a client, a cluster, or a list of this machine's cards."""
    try:
        import distributed
    except ImportError:
        raise BackendError("several workers need Dask: install gpurecon with the extra [cluster]") from None
    with ExitStack() as stack:
        client = stack.enter_context(local_cluster(scheduler)) if isinstance(scheduler, list) else scheduler
        if not isinstance(client, distributed.Client):
            try:
                client = distributed.Client(client, timeout=20, set_as_default=False)
                stack.callback(_close_quietly, client)
            except (OSError, ValueError, TypeError) as error:
                raise BackendError(
                    f"no Dask scheduler answers at {scheduler} ({error}); start one with `dask scheduler`"
                ) from None
        if client.status != "running":
            raise BackendError(f"the Dask client is {client.status}; give one that is connected, or an address")
        yield client


def run_on_cluster(jobs: Sequence[Job], scheduler: object) -> Generator[tuple[int, Outcome]]:
    """Ctrl-C and SIGTERM take effect once the workers have saved."""
    with ExitStack() as last, connected(scheduler) as client:
        signals, dispatcher = last.enter_context(HeldSignals()), Dispatcher(client, jobs, isinstance(scheduler, list))
        yield from dispatcher.outcomes(lambda: bool(signals.received))
    if dispatcher.open:  # The caller's handler of the signal raised nothing.
        raise GpureconError(f"a signal stopped the batch with {len(dispatcher.open)} jobs to do; run it again to go on")
