"""The cpu backend's sorting and integer traversal of arbitrary rays."""

import numpy as np
import pytest
from reference import assert_close

import gpurecon as gr
from gpurecon.backends import get_backend
from gpurecon.backends.cpu import CpuBackend
from gpurecon.backends.models import RayModel

SHARP, USUAL, WIDE = gr.TimeOfFlight(3, 40, 2), gr.TimeOfFlight(9, 8, 90), gr.TimeOfFlight(1, 900, 300)


def random_rays(count, spread, tof):
    """A third of them run along faces, and some start or end on one."""
    random = np.random.default_rng(0)
    start, end = random.normal(0, spread, (2, count, 3))
    start[::2] = start[::2].round()
    end[::5] = end[::5].round()
    end = np.where(random.random(end.shape) < 0.12, start, end)
    return gr.RayGeometry(start, end, tof=tof, tof_bins=tof and random.integers(tof.bins, size=count))


@pytest.mark.parametrize("tof", [None, SHARP, USUAL, WIDE])
@pytest.mark.parametrize("shape", [(90, 70, 3), (7, 5, 200)])
def test_sorted_rays_agree_with_numpy(tof, shape):
    grid, random = gr.ImageGrid(shape, (1, 2, 0.5)), np.random.default_rng(1)
    geometry = random_rays(1500, np.multiply(shape, grid.voxel_size) / 2, tof)
    ours, plain = (gr.Projector(geometry, grid, backend=which) for which in ("cpu", "numpy"))
    image, values, views = random.random(shape), random.random(1000), random.permutation(1500)[:1000]
    assert_close(ours.forward(image, views), plain.forward(image, views), 2e-5)
    back = ours.back(values, views)
    assert_close(back, plain.back(values, views), 1e-4)  # A steep ray crosses a face where float32 puts it.
    assert back.min() >= 0


@pytest.mark.parametrize("tof", [None, USUAL])
def test_many_batches_give_the_same_bits_on_any_threads(tof):
    grid, count = gr.ImageGrid((100, 90, 6), (1, 1, 9)), 140_000
    geometry, views = random_rays(count, 30, tof), np.arange(count, dtype=np.int32)
    image, backend, results = np.random.default_rng(1).random(grid.shape, np.float32), CpuBackend(), []
    tracer = backend.tracer(RayModel(geometry, grid))
    for backend.threads in 1, 2, 7:
        values, back = np.full(count, np.nan, np.float32), np.zeros_like(image)
        tracer.forward(values, image, views)
        tracer.back(back, values, views)
        results.append(np.append(values, back))
    assert all(np.array_equal(own, results[0]) for own in results)
    assert np.sum(back * image, dtype=float) == pytest.approx(np.square(values).sum(dtype=float), rel=1e-6)
    assert_close(values[::500], gr.Projector(geometry, grid, backend="numpy").forward(image, views[::500]), 2e-5)


def test_a_ray_reaches_voxels_whose_numbers_need_over_32_bits(tmp_path):
    grid = gr.ImageGrid((20, 16384, 16384), 1.0)
    image = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=grid.shape)
    ends = grid.corner + np.array([[-1, 9.5, 7.5], [21, 9.5, 7.5]])
    tracer = get_backend("cpu").tracer(RayModel(gr.RayGeometry(ends, ends[::-1]), grid))
    values, views = np.array([1, 2], np.float32), np.arange(2, dtype=np.int32)
    tracer.back(image, values, views)
    assert_close(image[:, 9, 7], np.full(20, 3), 1e-5)
    tracer.forward(values, image, views)
    assert_close(values, [60, 60], 1e-5)
