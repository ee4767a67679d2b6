"""One scan on Dask's workers, beside the same command in one process. The cards are those of mock_cards."""

import json
import logging
import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import distributed
import numpy as np
import psutil
import pydicom
import pytest
from flat_modules import FlatModules
from reference import assert_close
from spect_files import write_dicom
from test_workers import LOOPBACK, client_process, dask_worker, said, scheduler_alone, until

import gpurecon as gr
from gpurecon import backends
from gpurecon.batch import cluster
from gpurecon.batch.sharing import member, messages
from gpurecon.jobs.results import fit
from gpurecon.projectors.events import lines

RING = gr.RingGeometry.from_scanner("ecat-953", 3, 4, mash=8, bins=24)
GRID = gr.ImageGrid((14, 12, 31), (5, 5, 3.375))
PET = "scan.hs", "--factors", "f.npy", "--background", "b.hs", "--shape", *GRID.shape, "--voxel-size", *GRID.voxel_size
KEYS = dict(factors="f.npy", background="b.hs", shape=GRID.shape, voxel_size=GRID.voxel_size, subsets=4)
MAP = KEYS | dict(prior="quadratic", beta=2, algorithm="cosem")


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    np.save("f.npy", factors := random.uniform(1, 2, RING.shape))
    gr.write_scan("b.hs", gr.Scan(RING, background := random.uniform(1, 3, RING.shape)))
    expected = factors * gr.Projector(RING, GRID).forward(random.random(GRID.shape) ** 4) + background
    gr.write_scan("scan.hs", gr.Scan(RING, random.poisson(expected)))


@pytest.fixture(scope="module")
def client():
    """Three workers that are threads of this process."""
    options = dict(processes=False, protocol="tcp", scheduler_port=0, worker_dashboard_address="127.0.0.1:0")
    with (
        distributed.LocalCluster(n_workers=3, threads_per_worker=1, **options, **LOOPBACK) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client
        until(lambda: not member._seats)


def assert_as_alone(client, scan, **keys):
    shared, alone = (gr.reconstruct(scan, scheduler=own, **keys) for own in (client, None))
    assert_close(shared.values, alone.values, 1e-5)
    assert all(getattr(shared, name) == getattr(alone, name) for name in ("grid", "unit", "frames", "origin", "study"))
    return shared, alone


def test_the_command_writes_what_one_process_does(cli, client, monkeypatch):
    samples, find = [], fit.residual_findings
    monkeypatch.setattr(fit, "residual_findings", lambda sample, *rest: samples.append(sample) or find(sample, *rest))
    flags = "--prior", "rdp", "--beta", 1, "--iterations", 3, "--objective", "--post-filter", 6, "--resolution", 4
    cli("reconstruct", *PET, *flags, "-o", "shared.nii", "--scheduler", client.scheduler.address)
    assert "among 3 workers" in cli.err and cli.err.count("iteration 3: objective") == cli.err.count("saga: ") == 1
    cli("reconstruct", *PET, *flags, "-o", "alone.nii")
    assert_close(gr.read_image("shared.nii").values, gr.read_image("alone.nii").values, 1e-5)
    shared, alone = (json.loads(Path(f"{name}.nii.json").read_text()) for name in ("shared", "alone"))
    assert shared["workers"] == 3 and all(shared[key] == alone[key] for key in ("inputs", "method", "fit_warnings"))
    for ours, theirs in zip(samples[0], samples[-1], strict=True):
        assert_close(ours, theirs, 1e-5)


def test_a_camera_s_file_with_objects_for_flags(client):
    write_dicom(Path("camera.dcm"), heads=2)
    grid = gr.reconstruct("camera.dcm", iterations=0).grid
    keys = dict(attenuation=np.full(grid.shape, 0.05), collimator=gr.Collimator(0.02, 1.5), iterations=1)
    shared, alone = assert_as_alone(client, "camera.dcm", regions=np.ones(grid.shape), output="x.dcm", **keys)
    assert shared.regions[0].total == pytest.approx(alone.regions[0].total) and shared.regions[0].uncertainty is None
    assert pydicom.dcmread("x.dcm").Modality == "NM"


@pytest.mark.parametrize("keys", [dict(frames=(4, 6)), dict(prior="quadratic", beta=5, checkpoint="state")])
def test_timed_events(client, keys, monkeypatch):
    monkeypatch.setattr(lines, "_SAMPLES", 1 << 12)
    scanner, random = FlatModules(8, 6, 3, 1, 8.0, 62.0), np.random.default_rng(0)
    found = scanner.detect(scanner.cylinder(40_000, 30, random), random)[1:]
    events = gr.Events(gr.Detectors(scanner.positions), *found, 200, np.sort(random.uniform(0, 10, len(found[0]))))
    keys |= dict(shape=(9, 9, 3), voxel_size=8, subsets=3)
    shared = gr.reconstruct(events, scheduler=client, iterations=2, **keys)
    assert_close(gr.reconstruct(events, iterations=2, **keys).values, shared.values, 1e-5)
    assert_close(gr.reconstruct(events, iterations=2, **keys | dict(checkpoint=None)).values, shared.values, 1e-5)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_one_process_goes_on(client, caplog, number):
    def progress(stage, done, total):
        if stage == "cosem" and done and not sent:  # Until then a worker may be setting up, with nothing to save.
            sent.append(signal.raise_signal(number))

    caplog.set_level("WARNING", "gpurecon")
    sent, usual = [], signal.signal(number, signal.default_int_handler)  # A background job ignores SIGINT.
    try:
        with pytest.raises(KeyboardInterrupt):
            gr.reconstruct("scan.hs", scheduler=client, progress=progress, iterations=10**4, checkpoint="state", **MAP)
    finally:
        signal.signal(number, usual)
    assert "run the same command again" in caplog.text
    keys = MAP | dict(iterations=json.loads(np.load("state")["state.json"])["notes"]["iteration"] + 2)
    assert_close(
        gr.reconstruct("scan.hs", checkpoint="state", **keys).values, gr.reconstruct("scan.hs", **keys).values, 1e-5
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--algorithm", "pcg"), "pcg cannot be shared among workers; use one of mlem, osem"),
        (("--initial", "fbp"), "--initial fbp cannot be shared"),
        (("--target-resolution", 8), "--target-resolution cannot be shared"),
        (("--prior", "quadratic", "--beta", 1, "--kappa", "auto"), "--kappa auto cannot be shared"),
        (("--device", "all"), "--scheduler has its own; leave one out"),
        (("--subsets", 99), "error: 99 subsets cannot be made from 24 views"),
        (("--scatter", "spoilt.npy"), "spoilt.npy: background must be finite"),
        (("--memory-limit", "50kB"), "error: this needs at least"),
    ],
)
def test_refusals(cli, client, flags, words):
    np.save("spoilt.npy", np.where(np.arange(24)[:, None, None] == 23, np.nan, np.ones(RING.shape)))
    assert words in cli("reconstruct", *PET, *flags, "-o", "x.nii", "--scheduler", client.scheduler.address, fails=True)
    assert "warning" not in cli.err and not Path("x.nii").exists()


def test_a_large_scan_in_memory_is_refused(client, monkeypatch):
    monkeypatch.setattr(messages, "_MOST_BYTES", 10_000)
    with pytest.raises(gr.InputError, match=r"`scan` takes .* of which each worker would get all; write it to a file"):
        gr.reconstruct(gr.read_scan("scan.hs"), scheduler=client)


def test_workers_that_differ_are_passed_over(client, monkeypatch, caplog):
    def differing(*arguments, **options):
        replies = run(*arguments, **options)
        if arguments[0] is member.invite:
            for worker, change in zip(sorted(replies), changes, strict=False):
                replies[worker] = json.dumps(json.loads(replies[worker]) | change)
        return replies

    run, changes = client.run, [dict(version="0.0"), dict(sizes=[None] * 3)]
    monkeypatch.setattr(client, "run", differing)
    assert_as_alone(client, "scan.hs", **KEYS)
    assert "it has gpurecon 0.0; install" in caplog.text and f"does not see {Path.cwd() / 'scan.hs'}" in caplog.text
    changes.append(dict(sizes=[1] * 3))
    with pytest.raises(gr.BackendError, match=r"no worker is left .* it finds another file at"):
        gr.reconstruct("scan.hs", scheduler=client, **KEYS)


def test_killed_workers_leave_the_image_the_same_until_none_is_left(tmp_path, caplog):
    """First the leader of three goes, then the follower of two."""

    def progress(stage, done, total):
        if stage == "cosem" and victims and caplog.text.count("sharing the scan") == 4 - len(processes):
            listening = {worker: json.loads(text)["place"] for worker, text in invited.items()}
            processes.pop(sorted(listening, key=listening.get)[victims.pop(0)]).kill()

    def recording(function, *arguments, **options):
        replies = run(function, *arguments, **options)
        if function is member.invite:
            invited.clear(), invited.update(replies)
        return replies

    caplog.set_level(logging.INFO, "gpurecon")
    with scheduler_alone() as local, distributed.Client(local, set_as_default=False) as client, ExitStack() as stack:
        for card in "012":
            stack.enter_context(dask_worker(local.scheduler_address, card, tmp_path, "--no-nanny"))
        client.wait_for_workers(3, timeout=120)
        processes = {worker: psutil.Process(pid) for worker, pid in client.run(os.getpid).items()}
        run, client.run, invited, victims = client.run, recording, {}, [0, 1]
        shared = gr.reconstruct("scan.hs", scheduler=client, progress=progress, iterations=40, **MAP)
        assert caplog.text.count("it was lost. The others take up its share") == 2
        assert_close(shared.values, gr.reconstruct("scan.hs", iterations=40, **MAP).values, 1e-5)
        (last,) = processes.values()
        with pytest.raises(gr.BackendError, match=r"no worker is left \(worker card-\d: it was lost\)"):
            gr.reconstruct("scan.hs", scheduler=client, progress=lambda *_: last.kill(), iterations=10**5, **MAP)


def test_all_cards_of_which_one_is_unusable():
    words = "-m", "gpurecon", "reconstruct", *map(str, PET), "--subsets", "4", "-o", "x.npy", "--device", "all"
    with client_process(*words, cards="0,1,2", faults={"1": "unusable"}) as process:
        assert process.wait(120) == 0, said()
    assert "worker gpu-1: the cuda backend cannot run" in said() and "among 2 workers" in said()
    assert_close(np.load("x.npy"), gr.reconstruct("scan.hs", **KEYS).values, 1e-5)


def test_all_cards_are_one_or_none(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.setattr(cluster, "visible_cards", list)
    assert "finds no GPU here; leave it out" in cli("reconstruct", *PET, "-o", "x.npy", "--device", "all", fails=True)
    monkeypatch.setattr(cluster, "visible_cards", lambda: ["0"])
    monkeypatch.setitem(backends._created, ("cuda", None), backends.get_backend("cpu"))
    cli("reconstruct", *PET, "-o", "x.npy", "--device", "all")
    assert json.loads(Path("x.npy.json").read_text())["job"]["backend"] == "cuda"
