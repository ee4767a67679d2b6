"""The cpu backend's parallel-hole camera, beside numpy: its paths for groups of slabs, rows, matter and one slice."""

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.backends.cpu.camera import blur_bases
from gpurecon.projectors.collimator import slab_blur

ANGLES = [0, 45, 90.001, 203, 270]
SHARP, WIDE = gr.Collimator(0.0163, 1.466), gr.Collimator(0.09, 4, 1.6)


def camera(rows, row_size=4.0, bins=19, radius=(330, 30, 200, 260, 420)):
    return gr.ParallelGeometry(ANGLES, bins, 4.0, rows, row_size, radius=radius, offset=0.7)


def body(grid, mu):
    """Two blocks with air before, between and behind them."""
    values = np.zeros(grid.shape)
    values[3:7, 4:12], values[9:12, 5:9, grid.shape[2] // 2 :] = mu, 2 * mu
    return values


CASES = {
    "rows are slices": (camera(37), gr.ImageGrid((14, 17, 37), 4), 0.15, dict(collimator=SHARP)),
    "rows lie between slices": (camera(32), gr.ImageGrid((14, 17, 35), 4, (3, -5, 1.3)), 0.15, dict(collimator=SHARP)),
    "thin slices, metal": (camera(9), gr.ImageGrid((14, 17, 33), (4, 3, 1.1)), 1.4, dict(collimator=SHARP)),
    "blur beyond the rows": (camera(5, bins=29), gr.ImageGrid((14, 17, 5), 4), 0.4, dict(collimator=WIDE)),
    "blur that is even": (camera(8), gr.ImageGrid((14, 17, 8), 4), 0, dict(collimator=gr.Collimator(0, 5))),
    "many rays, no blur": (camera(11), gr.ImageGrid((14, 17, 11), (2, 3, 4)), 0.15, dict(rays_per_bin=5)),
    "a slice": (camera(1), gr.ImageGrid((14, 17, 1), 4, (3, -5, 0)), 0.15, dict(collimator=WIDE)),
    "a slice, metal, no blur": (camera(1), gr.ImageGrid((14, 17, 1), (5, 3, 4)), 1.4, {}),
    "a slice, plain": (camera(1, bins=8), gr.ImageGrid((16, 16, 1), 4), 0, dict(rays_per_bin=1)),
}


@pytest.mark.parametrize("case", CASES)
def test_points_project_as_on_numpy(case):
    """Single voxels and pixels show each kernel's tails, and float32 places a ray within 1e-5 of a voxel."""
    geometry, grid, mu, model = CASES[case]
    random = np.random.default_rng(0)
    image, sinogram = (random.random(shape) < 6 / np.prod(shape) for shape in (grid.shape, geometry.shape))
    ours, reference = (
        gr.Projector(geometry, grid, attenuation=body(grid, mu) if mu else None, backend=backend, **model)
        for backend in ("cpu", "numpy")
    )
    forward, back = ours.forward(image), ours.back(sinogram)
    for got, expected in (forward, reference.forward(image)), (back, reference.back(sinogram)):
        assert got.min() >= 0 and np.abs(got - expected).max() < 3e-5 * expected.max()
    x, y = random.random(grid.shape), random.random(geometry.shape)
    assert np.vdot(ours.forward(x), y) == pytest.approx(np.vdot(x, ours.back(y)), 1e-6)


@pytest.mark.parametrize(
    ("collimator", "row_size"),
    [(SHARP, 3), (gr.Collimator.from_name("siemens-he", 364), 4.4), (gr.Collimator(0.004, 19), 2)],
)
def test_bases_make_every_kernel_with_no_negative_tap(collimator, row_size):
    geometry = gr.ParallelGeometry([0], 128, 4.4, 128, row_size, radius=250)
    weights = slab_blur(geometry, gr.ImageGrid((128, 128, 128), 4.4), collimator).weights
    bases, shares = blur_bases(weights)
    kernels = weights[:, 0, :, None] * weights[:, 1, None]
    made = np.einsum("sb,sbij->sij", shares, kernels[bases])
    assert (np.abs(made - kernels) < 6e-6 * kernels[:, :1, :1]).all()
    assert (made >= 0).all() and ((made == 0) == (kernels == 0)).all()
    assert len(np.unique(bases)) < 0.8 * len(weights)
