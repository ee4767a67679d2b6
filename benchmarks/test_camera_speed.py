"""A measured response beside the Gaussian, and a pinhole scan beside STIR."""

from functools import partial
from pathlib import Path

import hexagons
import numpy as np
import pytest
import workloads
from measure import apart, best_in_turn, in_turn, seconds
from peers import stir, stir_pinhole
from report import PEER_RUNS, SCALING
from scipy.ndimage import gaussian_filter

import gpurecon as gr

LINES = Path(__file__).parents[2] / "shared/data/pinhole-lines"


def test_a_measured_response_beside_the_gaussian(benchmark, quick, compiled, report):
    """Of one high-energy collimator, whose star reaches across the whole detector."""
    (geometry, grid, mu), distances = workloads.spect(quick), [20, 50, 100, 200, 300, 400]
    images = hexagons.point_images(distances, 41 if quick else 255, 4.42)
    collimators = gr.MeasuredResponse(images, distances, 4.42), gr.Collimator.from_name("siemens-he", 364)
    counts = gr.Projector(geometry, grid, attenuation=mu, collimator=collimators[0]).forward(workloads.blob(grid))

    def reconstruct(collimator):
        projector = gr.Projector(geometry, grid, attenuation=mu, collimator=collimator, backend=compiled)
        assert gr.osem(gr.EmissionProblem(projector, counts), 4, 8).image.max() > 0

    timers = [partial(seconds, reconstruct, own) for own in collimators]
    measured, gaussian = benchmark.pedantic(in_turn, (1 if quick else 3, *timers)).T
    name = f"SPECT 128 cube, OSEM 4 x 8 on {compiled}, with a measured response in place of the Gaussian"
    report.add(SCALING, name, f"{np.median(measured / gaussian):.2f} x the time, set-up included")


def test_a_pinhole_scan_beside_stir(benchmark, quick, threads, report):
    if not LINES.is_dir():
        pytest.skip(f"needs {LINES}")
    grid = gr.ImageGrid((12, 12, 15), 4) if quick else gr.ImageGrid((92, 92, 120), 0.5)
    flags = dict(shape=grid.shape, voxel_size=grid.voxel_size, iterations=1 if quick else 5, backend="cpu")
    files = LINES / "collimator.txt", LINES / "detector.txt"
    timer = partial(seconds, partial(gr.reconstruct, LINES / "input.hs", pinhole_files=files, subsets=7, **flags))
    (ours,) = benchmark.pedantic(best_in_turn, (1 if quick else 2, timer))
    name, cells = "three lines through a pinhole, OSEM 5 x 7", ["not found", "", ""]
    if not quick and stir.find():
        theirs, image = stir_pinhole.osem(LINES, grid, 5, 7, 1)  # It crashes on more threads.
        theirs /= threads
        own = gr.reconstruct(
            "subset.hs", pinhole_files=("subset-collimator.txt", "subset-detector.txt"), subsets=1, **flags
        )
        inside = np.hypot(*grid.coordinates()[:2]) < 15
        both = [gaussian_filter(values * inside, 2)[..., 20:100] for values in (own.values, image)]
        difference = apart(*(values / values.sum() for values in both))
        assert difference < 0.1
        ratio = report.ratios[f"{name}\nagainst STIR"] = theirs / ours
        cells = [f"STIR: {theirs:.0f} s", f"{ratio:.3g}", f"{100 * difference:.1f} %"]
    report.add(PEER_RUNS, name, f"{ours:.3g} s", *cells)
