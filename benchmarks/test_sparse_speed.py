"""Sinograms with few counts, of which only the occupied bins are projected."""

import time

import numpy as np
import pytest
import runs
import workloads
from measure import apart, in_a_process
from report import COSTS

import gpurecon as gr
from gpurecon.objectives.sparse import choice

# A sinogram, the views that stand for a subset of it, and its counts a bin.
SCANS = {
    "Discovery MI with 29 timing bins": (lambda quick: workloads.discovery_mi(quick, workloads.TOF), 4, 0.002),
    "mMR span 1": (lambda quick: workloads.mmr(quick, 1), 6, 0.001),
}


def with_views(ring, views):
    names = "crystals", "radius", "ring_positions", "bins", "segments", "view_offset", "tof"
    return gr.RingGeometry(views=views, **{name: getattr(ring, name) for name in names})


def one_iteration(projector, counts):
    """Its image, its seconds, and those with the problem's set-up and the sensitivity."""
    started = time.perf_counter()
    result = gr.osem(gr.EmissionProblem(projector, counts), 1, 1)
    return result.image, result.history[0].seconds, time.perf_counter() - started


@pytest.mark.parametrize("rays", [1, None])
@pytest.mark.parametrize("scan", SCANS)
def test_few_counts_beside_many(benchmark, quick, report, compiled, monkeypatch, scan, rays):
    workload, views, mean = SCANS[scan]
    ring, grid, _ = workload(quick)
    projector = gr.Projector(with_views(ring, 1 if quick else views), grid, rays_per_bin=rays, backend=compiled)
    expected = projector.forward(workloads.blob(grid))
    few = np.float32(np.random.default_rng(0).random(expected.shape, np.float32) < expected * (mean / expected.mean()))
    many = np.ceil(expected, out=expected) + 1

    def ratios():
        (_, *quicker), (_, *slower) = one_iteration(projector, few), one_iteration(projector, many)
        return *np.divide(slower, quicker), quicker[0]

    image = benchmark.pedantic(one_iteration, (projector, few))[0]
    alone, in_all, spent = np.median([ratios() for _ in range(1 if quick else 3)], axis=0)
    monkeypatch.setattr(choice, "most_listed", lambda backend, model: 0)
    difference = apart(image, one_iteration(projector, few)[0])
    report.add(
        COSTS,
        f"{scan}, {views} views, {'one ray' if rays else 'default rays'}, {mean} counts a bin, on {compiled}",
        f"an iteration in {spent:.3g} s: {alone:.1f} x as fast as with every bin full, and {in_all:.1f} x with set-up; "
        f"{difference:.0e} from the whole sinogram's image",
    )
    assert difference < 1e-4


def test_a_long_scanner_as_a_sinogram(benchmark, quick, report, compiled):
    run = benchmark.pedantic(in_a_process, (runs.long_sinogram, quick, compiled, 3000 if quick else 20_000_000))
    report.add(
        COSTS,
        f"the long scanner at span 19: {run['counts'] / 1e6:.1f} M counts in {run['bins'] / 1e9:.1f} G bins, "
        f"OSEM 1 x 4 with attenuation, on {compiled}",
        f"listing {run['listing']:.1f} s, sensitivities {run['sensitivities']:.1f} s, an iteration "
        f"{run['iteration']:.1f} s; peak {run['peak']:.0f} MB; level within {100 * run['unevenness']:.1f} %",
    )
    assert quick or run["unevenness"] < 0.1
