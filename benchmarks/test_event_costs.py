"""The memory and the time of list mode."""

import dataclasses
import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import runs
import workloads
from cylinder_events import Scanner
from measure import apart, best_in_turn, in_a_process, seconds
from peers import yrt_pet
from report import COSTS, PEER_RUNS

import gpurecon as gr
from gpurecon.geometry.flight import MM_PER_PS
from gpurecon.geometry.packed import PackedRays, packed_words
from gpurecon.geometry.ring_pairs import ring_faces

HEADER = """!INTERFILE:=
originating system:=2008
name of data file:={name}.l
data format:=CoincidenceList
%LM event and tag words format (bits):=32
%axial compression:=1
%maximum ring difference:={most}
"""


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setenv("GPURECON_CACHE", "")


def write_mmr(name, events, most):
    """Prompts in the middle 30 cm, and a time tag before each 400."""
    random, planes = np.random.default_rng(0), 64 + 2 * sum(range(64 - most, 64))
    with open(f"{name}.l", "wb") as file:
        for first in range(0, events, 400_000):
            shape = min(400_000, events - first) // 400, 401
            words = random.integers(planes * 252, size=shape) * 344 + random.integers(100, 244, shape) | 1 << 30
            words[:, 0] = first // 400 + np.arange(len(words)) | 1 << 31
            words.astype("<u4").tofile(file)
    Path(f"{name}.l.hdr").write_text(HEADER.format(name=name, most=most))


def test_mmr_events_under_a_memory_limit(benchmark, quick, report):
    events, most = (4000, 0) if quick else (40_000_000, 60)
    flags = "--algorithm", "mlem", "--iterations", 1, "--memory-limit", "1GB", "--rays-per-bin", 1, "--no-fit-check"
    flags += ("--shape", 6, 6, 4, "--voxel-size", 60, 60, 65) * quick

    def run(name, *way):
        return in_a_process(runs.command, "reconstruct", f"{name}.l.hdr", *flags, *way)

    write_mmr("long", events, most)
    long = benchmark.pedantic(run, ("long", "--list-mode", "-o", "events.npy"))
    binned = run("long", "--span", 1, "-o", "histogram.npy")
    difference = apart(np.load("events.npy"), np.load("histogram.npy"))
    assert difference < 1e-3
    report.add(
        COSTS,
        f"{events / 1e6:g} M mMR events, MLEM 1, under a limit of 1GB",
        f"peak {long['peak']:.0f} MB, and {binned['peak']:.0f} MB as a span-1 histogram; difference {difference:.0e}",
    )
    write_mmr("short", events // 10, most)
    short = run("short", "--list-mode", "-o", "short.npy")
    report.add(
        COSTS,
        "the same, over a tenth of the events",
        f"{long['wall'] / short['wall']:.1f} times as long; the tenth peaks at {short['peak']:.0f} MB",
    )
    for name in "short.l", "long.l":
        os.remove(name)


def timed_pairs(ring, count, random):
    """Pairs across the middle of a ring: their crystals, and one of 11 timing bins."""
    one = random.integers(ring.crystals, size=count)
    other = (one + ring.crystals // 2 + random.integers(-ring.crystals // 8, ring.crystals // 8, count)) % ring.crystals
    rings = random.integers(len(ring.ring_positions), size=(2, count)) * ring.crystals
    return rings[0] + one, rings[1] + other, random.integers(11, size=count)


def test_packed_events_beside_a_table_of_rays(benchmark, compiled, quick, report):
    """The same rays either way, in 8 subsets, each projected forward and back as OSEM does."""
    ring, tof = gr.RingGeometry.from_scanner("ge-discovery-mi"), gr.TimeOfFlight(11, 25.3, 385)
    grid = gr.ImageGrid((9, 9, 5), 40) if quick else gr.ImageGrid((215, 215, 71), 2.78)
    first, second, bins = timed_pairs(ring, 4096 if quick else 1 << 22, np.random.default_rng(0))
    words = packed_words(first, second, 0, (bins - 5) * tof.bin_size).reshape(-1, 256, 3)
    faces = ring_faces(ring, ring.crystals).astype(np.float32)
    packed = PackedRays(words, faces, None, (dataclasses.replace(tof, bins=1),))
    problems = [
        gr.ListModeProblem(gr.Projector(own, grid, backend=compiled), np.ones(grid.shape))
        for own in (packed, gr.RayGeometry(*packed.endpoints(), tof=tof, tof_bins=bins))
    ]
    timers = [partial(seconds, gr.osem, problem, 1, 8) for problem in problems]
    ours, table = benchmark.pedantic(best_in_turn, (1 if quick else 4, *timers))
    assert apart(*(gr.mlem(problem, 1).image for problem in problems)) < 5e-3
    report.add(
        COSTS,
        f"an iteration on {len(first) / 1e6:.2g} M timed events of 12 bytes, on {compiled}",
        f"{ours:.3g} s, which is {ours / table:.2f} of that on a stored table of their rays",
    )


def test_an_iteration_beside_yrt_pet(benchmark, quick, threads, report):
    """Both join the crystals' centres, and get the same subsets and sensitivity image."""
    ring, subsets, width = workloads.discovery_mi(quick, workloads.TOF).geometry, 1 if quick else 8, 256
    # On the usual 2.78 mm, one ring's level rays lie in a face, and the two programs give them to different slices.
    grid = gr.ImageGrid((9, 9, 5), 40) if quick else gr.ImageGrid((215, 215, 71), 2.8)
    scanner, count = Scanner(ring), subsets * width * (8 if quick else 977)
    rows = np.concatenate(list(scanner.events(count, flown=count // 4)))
    words = packed_words(rows["first"], rows["second"], 0, rows["difference"] * MM_PER_PS)
    blocks = words.reshape(-1, width, subsets, 3).swapaxes(1, 2).reshape(-1, width, 3)
    faces = (scanner.positions[:, None] * [[1], [0], [0]]).astype(np.float32)
    rays = PackedRays(blocks, faces, None, (gr.TimeOfFlight(1, 1, scanner.resolution),))
    x, y, z = grid.coordinates()
    sensitivity = np.float32((np.hypot(x, y) < 280) * (scanner.length / 2 + 10 - np.abs(z)).clip(1))
    problem = gr.ListModeProblem(gr.Projector(rays, grid, backend="cpu"), sensitivity)
    name, ours = f"{count / 1e6:.2g} M timed events, an iteration of OSEM", partial(gr.osem, problem, 1, subsets)
    result = benchmark.pedantic(ours)
    assert result.image.max() > 0
    if quick or not yrt_pet.find():
        return report.add(PEER_RUNS, name, f"{result.history[0].seconds:.3g} s", "not found", "", "")

    yrt_pet.write_scan(scanner, rows, grid, sensitivity)
    times = []
    for _ in range(3):
        theirs, image = yrt_pet.osem(scanner.resolution, subsets, threads)
        times.append([seconds(ours), theirs])
    difference = apart(result.image, image)
    assert difference < 0.01
    own, theirs = sorted(times, key=lambda pair: pair[1] / pair[0])[1]
    ratio = report.ratios[f"{name}\nagainst YRT-PET"] = theirs / own
    report.add(PEER_RUNS, name, f"{own:.3g} s", f"YRT-PET: {theirs:.3g} s", f"{ratio:.3g}", f"{100 * difference:.2f} %")
