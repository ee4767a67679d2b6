"""Running a batch on Dask distributed: a cluster that exists, or one worker for each GPU of this machine."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from ..backends.cuda.discovery import find_driver
from ..errors import BackendError
from .job import Job
from .worker import outcome, run_on_worker


def visible_cards() -> list[str]:
    """As CUDA_VISIBLE_DEVICES names them."""
    if (inherited := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name.strip() for name in inherited.split(",") if name.strip()]
    driver = find_driver()
    return [str(card) for card in range(driver.cards if driver else 0)]


def local_cluster(cards: Sequence[str]) -> Any:
    """It listens on the loopback address alone. Each worker's second thread reads ahead."""
    from distributed import Nanny, Scheduler, SpecCluster

    quiet = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0")
    workers = {
        f"gpu-{card}": dict(
            cls=Nanny, options=dict(quiet, nthreads=2, memory_limit=0, env={"CUDA_VISIBLE_DEVICES": card})
        )
        for card in cards
    }
    return SpecCluster(workers, dict(cls=Scheduler, options=dict(quiet, port=0)))


def run_on_cluster(jobs: Sequence[Job], scheduler: Any) -> Iterator[tuple[int, dict[str, Any]]]:
    """`scheduler` is an address, a client, a cluster, or a list of this machine's cards."""
    try:
        import distributed
    except ImportError:
        raise BackendError("a scheduler needs Dask: install gpurecon with the extra [cluster]") from None
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            try:
                target = stack.enter_context(local_cluster(scheduler)) if isinstance(scheduler, list) else scheduler
                client = stack.enter_context(distributed.Client(target, timeout=20, set_as_default=False))
            except (OSError, ValueError) as error:
                raise BackendError(
                    f"no Dask scheduler answers at {scheduler} ({error}); start one with `dask scheduler`"
                ) from None
        futures = {future: at for at, future in enumerate(client.map(run_on_worker, jobs, pure=False))}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:  # It killed each worker that it was given to, or the scheduler was lost.
                yield (
                    futures[future],
                    outcome(jobs[futures[future]], "failed", error=f"{type(error).__name__}: {error}"),
                )
