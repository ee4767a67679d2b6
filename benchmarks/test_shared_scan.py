"""One scan on two Dask workers of one thread each, beside one thread: its time, its memory, and a model of its time."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import distributed
import numpy as np
import pytest
import runs
from measure import apart, in_a_process, peak_megabytes
from report import COSTS, SCALING
from sharing_model import subset_seconds
from teams import in_a_team
from workloads import blob, mmr

import gpurecon as gr
from gpurecon.algorithms.emission import EmissionRun
from gpurecon.backends import get_backend
from gpurecon.batch.sharing import memory

SUBSETS = 21
WORKER = "-m", "distributed.cli.dask_worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0", "--no-dashboard"
LOOPBACK = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"
UNSHARED = "from gpurecon.batch.sharing import memory; memory.taken = lambda *arguments: None"


@pytest.fixture(scope="module")
def client():
    options = dict(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0")
    with (
        distributed.SpecCluster({}, dict(cls=distributed.Scheduler, options=options), silence_logs="error") as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        command, variables = [sys.executable, *WORKER, *LOOPBACK, cluster.scheduler_address], dict(GPURECON_THREADS="1")
        workers = [subprocess.Popen(command, env=os.environ | variables, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=60)
            client.run(exec, "import gpurecon.batch.sharing.member")
            yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.fixture(scope="module")
def command(quick, tmp_path_factory):
    """On counts, factors and background that all vary from bin to bin, of 4 bytes each."""
    (geometry, grid, _), folder, random = mmr(quick), tmp_path_factory.mktemp("scan"), np.random.default_rng(0)
    view = gr.Projector(geometry, grid).forward(blob(grid), [0])
    view = random.poisson(1 + 3 * view / view.max()).astype(np.float32)
    for name, values in dict(scan=view, factors=1 + view / 50, background=0.2 + view / 20).items():
        gr.write_scan(folder / f"{name}.hs", gr.Scan(geometry, np.broadcast_to(values, geometry.shape)))
    words = ["reconstruct", f"{folder}/scan.hs", "--factors", f"{folder}/factors.hs", "--backend", "cpu"]
    words += ["--background", f"{folder}/background.hs", "--subsets", 3 if quick else SUBSETS]
    yield words + ["--shape", *grid.shape] * quick
    for path in folder.iterdir():
        path.unlink()


def timed(command, name, iterations, client=None):
    more = ["--scheduler", client.scheduler.address] if client else []
    run = in_a_process(
        runs.command, *command, "--iterations", iterations, "-o", f"{name}.npy", *more, GPURECON_THREADS="1"
    )
    return run | dict(iteration=json.loads(Path(f"{name}.npy.json").read_text())["history"][-1]["seconds"] / iterations)


def test_two_workers_beside_one_thread(benchmark, quick, report, client, command):
    def pairs():
        return [(timed(command, "one", 2), timed(command, "two", 2, client)) for _ in range(rounds)]

    processes, rounds = list(client.run(os.getpid).values()), int(os.environ.get("ROUNDS", 1 if quick else 3))
    idle = max(map(peak_megabytes, processes))
    timings = benchmark.pedantic(pairs)
    iteration, whole = (np.median([one[key] / two[key] for one, two in timings]) for key in ("iteration", "wall"))
    one, two = timings[-1]
    difference = apart(np.load("one.npy"), np.load("two.npy"))
    assert difference < 1e-4
    report.add(
        SCALING,
        "one mMR scan on two one-thread workers, beside one thread: OSEM 2 x 21",
        f"an iteration {iteration:.2f} x as fast ({two['iteration']:.2f} s beside {one['iteration']:.2f} s), the whole "
        f"command {whole:.2f} x ({two['wall']:.1f} s beside {one['wall']:.1f} s); images {difference:.0e} apart",
    )
    report.add(
        COSTS,
        "an mMR scan with factors and background on two workers",
        f"peak {max(map(peak_megabytes, processes)):.0f} MB a worker, of which {idle:.0f} when idle, and "
        f"{two['peak']:.0f} MB in the client; {one['peak']:.0f} MB in one process",
    )


def _link_speed(shape):
    """The bytes a second that a member sends, in a sum and a gather between two threads."""

    def member(team):
        exchange, times = team.exchange(shape), []
        slab = np.ones(exchange.whole[exchange.own].shape, np.float32)
        for _ in range(7):
            team.meet()
            started = time.perf_counter()
            exchange.add_up()
            exchange.gather(slab)
            times.append(time.perf_counter() - started)
        return exchange.whole.nbytes / np.median(times[2:])

    return min(in_a_team(2, member))


def _parts_of_a_subset(quick, monkeypatch):
    """On one thread, the seconds of its projections with their ratio, and of its update."""
    (geometry, grid, views), times = mmr(quick), []
    monkeypatch.setattr(get_backend("cpu"), "threads", 1)
    add, ones = EmissionRun.add_back_ratio, np.ones(geometry.shape, np.float32)

    def timed_add(*arguments):
        times.append(time.perf_counter())
        add(*arguments)
        times.append(time.perf_counter())

    monkeypatch.setattr(EmissionRun, "add_back_ratio", timed_add)
    subsets = [views + first for first in (0, 7, 14)]
    gr.osem(
        gr.EmissionProblem(gr.Projector(geometry, grid, backend="cpu"), ones, ones, ones),
        2,
        [own % 252 % geometry.views for own in subsets],
    )
    return np.median(np.diff(times)[::2]), np.median(np.diff(times)[1::2])


def test_the_model_of_time(benchmark, quick, report, client, command, monkeypatch):
    """Its terms are measured apart from the run that it predicts. The workers share no memory afterwards."""
    shape, (projection, update) = mmr(quick).grid.shape, benchmark.pedantic(_parts_of_a_subset, (quick, monkeypatch))
    for link in "shared memory", "loopback TCP":
        if link == "loopback TCP":
            client.run(exec, UNSHARED, {})
            monkeypatch.setattr(memory, "taken", lambda *arguments: None)
        speed = _link_speed(shape)
        predicted = SUBSETS * subset_seconds(2, 12, projection, update, 4 * np.prod(shape), speed)
        report.add(
            SCALING,
            f"the model of two workers, by {link}",
            f"projection {projection:.3f} s, update {update:.3f} s and {speed / 1e9:.1f} GB/s give {predicted:.2f} s "
            f"an iteration; measured {timed(command, 'two', 1, client)['iteration']:.2f} s",
        )
