"""One scan on two Dask workers of one thread each, beside one thread: its time, its memory, and a model of its time."""

import json
import logging
import os
import time
from pathlib import Path

import distributed
import numpy as np
import pytest
import runs
from measure import apart, in_a_process, peak_megabytes, seconds
from report import COSTS, SCALING
from sharing_model import subset_seconds
from teams import in_a_team
from workloads import blob, mmr

import gpurecon as gr
import gpurecon.cli
from gpurecon.algorithms.emission import EmissionRun
from gpurecon.backends import get_backend
from gpurecon.batch.sharing import memory

SUBSETS = 21
UNSHARED = "from gpurecon.batch.sharing import memory; memory.taken = lambda *arguments: None"


@pytest.fixture(scope="module")
def client(quick):
    """At the quick size its workers are threads, and the command too runs in this process."""
    options = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0")
    options |= dict(protocol="tcp", scheduler_port=0, memory_limit=0, silence_logs=logging.ERROR)
    options |= dict(processes=False) if quick else dict(env=dict(GPURECON_THREADS="1"))
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.run(exec, "import gpurecon.batch.sharing.member")
        yield client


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


def timed(quick, command, name, iterations, client=None):
    words = [*command, "--iterations", iterations, "-o", f"{name}.npy"]
    words += ["--scheduler", client.scheduler.address] if client else []
    if quick:
        run = dict(wall=seconds(gpurecon.cli.main, [*map(str, words), "--quiet"]), peak=peak_megabytes())
    else:
        run = in_a_process(runs.command, *words, GPURECON_THREADS="1")
    history = json.loads(Path(f"{name}.npy.json").read_text())["history"]
    return run | dict(iteration=history[-1]["seconds"] / iterations)


def test_two_workers_beside_one_thread(benchmark, quick, report, client, command):
    def pairs():
        return [(timed(quick, command, "one", 2), timed(quick, command, "two", 2, client)) for _ in range(rounds)]

    processes, rounds = list(client.run(os.getpid).values()), 1 if quick else 3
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
    subsets = [views + first for first in (0, 5, 10)]
    gr.osem(
        gr.EmissionProblem(gr.Projector(geometry, grid, backend="cpu"), ones, ones, ones),
        2,
        subsets,
    )
    return np.median(np.diff(times)[::2]), np.median(np.diff(times)[1::2])


def test_the_model_of_time(benchmark, quick, report, client, command, monkeypatch):
    """Its terms are measured apart from the run that it predicts. The workers share no memory afterwards."""
    shape, (projection, update) = mmr(quick).grid.shape, benchmark.pedantic(_parts_of_a_subset, (quick, monkeypatch))
    for link in "shared memory", "loopback TCP":
        if link == "loopback TCP":
            monkeypatch.setattr(memory, "taken", lambda *arguments: None)
            client.run(exec, UNSHARED, {})
        speed = _link_speed(shape)
        predicted = SUBSETS * subset_seconds(2, 12, projection, update, 4 * np.prod(shape), speed)
        report.add(
            SCALING,
            f"the model of two workers, by {link}",
            f"projection {projection:.3f} s, update {update:.3f} s and {speed / 1e9:.1f} GB/s give {predicted:.2f} s "
            f"an iteration; measured {timed(quick, command, 'two', 1, client)['iteration']:.2f} s",
        )
