"""What beds, gates, photopeaks, modelled scatter and regions cost, beside one plain scan."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from measure import in_turn, seconds
from report import COSTS

import gpurecon as gr
from gpurecon.scans.acquisition import Acquisition, Gate

BEDS, GATES = 3, 8


@pytest.fixture
def study(quick):
    """A long cylinder, and a function that reconstructs scans of it as a user would."""
    bins, rows, views = (12, 6, 16) if quick else (128, 80, 96)
    side = 565 / bins
    geometry = gr.ParallelGeometry(np.arange(views) * 360 / views, bins, side, rows, radius=290)
    body = np.hypot(*(grid := gr.ImageGrid((bins, bins, rows), side)).coordinates()[:2]) < 150
    mu = gr.Image(gr.ImageGrid((bins, bins, 1), (side, side, 3000)), 0.135 * body)
    counts = np.random.default_rng(0).poisson(
        gr.Projector(geometry, grid, attenuation=mu).forward(np.ones(grid.shape) * body)
    )
    scan = gr.Scan(
        geometry, counts.astype(np.uint16), duration=960, energy=208, acquisition=Acquisition(window=(187, 229))
    )
    flags = dict(attenuation=mu, collimator_name="siemens-melp", iterations=1 if quick else 4, subsets=8, backend="cpu")
    return scan, lambda scans, **more: gr.reconstruct(scans, **flags | more)


def ratios(benchmark, quick, *runs):
    """Each run's time over the first's, as the median of three turns."""
    times = benchmark.pedantic(in_turn, (1 if quick else 3, *(partial(seconds, run) for run in runs)))
    return np.median(times[:, 1:] / times[:, :1], axis=0)


def test_beds_gates_and_peaks_cost_their_number(benchmark, quick, report, study):
    scan, run = study
    step = (scan.geometry.rows - 2) * scan.geometry.row_size
    beds = [replace(scan, origin=(0, 0, at * step)) for at in range(BEDS)]
    contoured = [replace(bed, geometry=replace(scan.geometry, radius=280 + 10 * at)) for at, bed in enumerate(beds)]
    gates = (Gate(scan.counts, 1 / GATES, None),) * GATES
    gated = replace(scan, counts=scan.counts * GATES, acquisition=replace(scan.acquisition, gates=gates))
    peaks = [scan, replace(scan, energy=113, acquisition=Acquisition(window=(102, 124)))]
    runs = partial(run, beds), partial(run, contoured), partial(run, gated), partial(run, peaks, sensitivity=[9, 11])
    names = f"{BEDS} SPECT beds", f"{BEDS} SPECT beds, each on an orbit of its own", f"{GATES} gates", "2 photopeaks"
    for name, ratio in zip(names, ratios(benchmark, quick, partial(run, scan), *runs), strict=True):
        report.add(COSTS, name, f"{ratio:.2f} x the time of one")


def test_scatter_and_regions(benchmark, quick, report, study):
    scan, run = study
    labels = gr.Image(gr.ImageGrid((2, 2, 1), 100), np.arange(1, 5).reshape(2, 2, 1))
    runs = partial(run, scan, estimate_scatter=True), partial(run, scan, regions=labels)
    names = "SPECT with modelled scatter", "SPECT with the uncertainty of 4 regions"
    for name, ratio in zip(names, ratios(benchmark, quick, partial(run, scan), *runs), strict=True):
        report.add(COSTS, name, f"{ratio:.2f} x the time without")
