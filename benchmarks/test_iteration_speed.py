"""Whole iterations."""

import numpy as np
import pytest
from workloads import mmr

import gpurecon as gr

METHODS = {
    "OSEM": (gr.osem, None),
    "COSEM": (gr.cosem, None),
    "BSREM, 26 neighbours": (gr.bsrem, gr.QuadraticPrior(1, 26)),
}


@pytest.mark.parametrize("name", METHODS)
def test_mmr_iteration(benchmark, quick, backend, note, name):
    (geometry, grid, _), (algorithm, prior) = mmr(quick), METHODS[name]
    counts = np.random.default_rng(0).integers(0, 9, geometry.shape, np.uint16)
    problem = gr.EmissionProblem(
        gr.Projector(geometry, grid, rays_per_bin=1, backend=backend), counts, background=0.5, prior=prior
    )
    result = benchmark.pedantic(algorithm, (problem, 1, 2 if quick else 21))
    assert result.image.max() > 0
    note(f"mMR span 11, one iteration of {name}", backend, f"{result.history[0].seconds:.2f} s")


def test_spect(benchmark, quick, backend, note):
    side, views = (12, 8) if quick else (128, 120)
    geometry, grid = (
        gr.ParallelGeometry(np.arange(views) * 360 / views, side, 4.42, side, radius=250),
        gr.ImageGrid((side,) * 3, 4.42),
    )
    counts, mu = (
        np.random.default_rng(0).poisson(20, geometry.shape),
        0.15 * (np.hypot(*grid.coordinates()[:2]) < 150) * np.ones(grid.shape),
    )

    def run():
        projector = gr.Projector(
            geometry, grid, attenuation=mu, collimator=gr.Collimator(0.0163, 1.466), backend=backend
        )
        return gr.osem(gr.EmissionProblem(projector, counts), 4, 8)

    assert benchmark.pedantic(run).image.max() > 0
    note("SPECT, attenuation and blur, OSEM 4 x 8, set-up included", backend, f"{benchmark.stats.stats.min:.2f} s")
