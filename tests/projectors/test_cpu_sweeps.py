"""The cpu backend's sweeps of PET sinograms: their symmetries and tiles, and what their rounding keeps."""

import numpy as np
import pytest
from reference import assert_close

import gpurecon as gr
from gpurecon.backends import get_backend

EVEN, UNEVEN = np.arange(12) * 4.0 - 22, [-20.5, -16, -11.5, -5.2, -1, 1, 5.2, 11.5, 16, 20.5]


def ring(positions, **changes):
    return gr.RingGeometry(**dict(crystals=24, radius=40, ring_positions=positions, bins=8, views=4) | changes)


def projectors(geometry, grid, family, rays=1):
    ours, plain = (gr.Projector(geometry, grid, rays_per_bin=rays, backend=which) for which in ("cpu", "numpy"))
    assert ours.system.tracer.family == family
    return ours, plain


def assert_agree(ours, plain, tolerance=1e-5, views=None):
    random = np.random.default_rng(0)
    image = random.random(ours.grid.shape, np.float32)
    sinogram = ours.forward(image, views)
    assert_close(sinogram, plain.forward(image, views), tolerance)
    sinogram = random.normal(size=sinogram.shape)
    assert_close(ours.back(sinogram, views), plain.back(sinogram, views), tolerance)


@pytest.mark.parametrize("rays", [1, None])
@pytest.mark.parametrize(
    ("changes", "grid"),
    [
        ({}, gr.ImageGrid((9, 12, 15), (5, 4, 3))),
        (dict(bins=7, view_offset=-4.4), gr.ImageGrid((8, 7, 22), (5, 6, 1.7))),  # A face lies in the middle of z.
        (dict(bin_size=4.0), gr.ImageGrid((10, 10, 41), (4, 4, 1))),  # Lines lie in faces, and rings on them.
        (dict(span=3), gr.ImageGrid((9, 8, 2), (5, 5, 9), (3, 0, 0))),  # No bin has an opposite.
        ({}, gr.ImageGrid((3, 3, 1), (5, 5, 30))),
    ],
)
def test_mirrored_rays_share_a_sweep(changes, grid, rays):
    assert_agree(*projectors(ring(UNEVEN, **changes), grid, "mirrors", rays))


@pytest.mark.parametrize(
    ("geometry", "centre"),
    [(ring(UNEVEN), 0.4), (ring([-9, -4, 3, 9]), 0), (ring(UNEVEN, segments=[(-1, -1), (0, 0), (2, 2)]), 0)],
)
def test_planes_that_are_not_symmetric_are_swept_alone(geometry, centre):
    assert_agree(*projectors(geometry, gr.ImageGrid((8, 8, 15), (5, 5, 3), (0, 0, centre)), "ring"))


@pytest.mark.parametrize(("slices", "centre"), [(23, 0), (23, 0.7), (5, 9), (70, -31), (8, 27)])
@pytest.mark.parametrize("rays", [1, 3])
def test_runs_enter_and_leave_a_grid_of_any_height(slices, centre, rays):
    grid = gr.ImageGrid((21, 18, slices), (3, 3.5, 2), (4, -6, centre))
    assert_agree(*projectors(ring(EVEN, span=5, bins=5, views=3), grid, "cuts", rays))


@pytest.fixture(scope="module")
def large():
    """A grid of several tiles, whose edges some lines run along."""
    geometry = ring(np.arange(64) * 4.0 - 126, radius=150, bins=3, bin_size=60.0, span=11, max_ring_difference=27)
    return projectors(geometry, gr.ImageGrid((130, 140, 127), 2.0), "cuts")


def test_tiles_cover_every_line_once(large):
    assert_agree(*large, 1e-4, [0, 1])  # Places along a line of 150 voxels are rounded to 1e-5 of one.


def test_threads_and_other_views_change_no_bit(large, monkeypatch):
    projector, random = large[0], np.random.default_rng(0)
    image, sinogram = (random.random(own.shape, np.float32) for own in (projector.grid, projector.geometry))
    results = []
    for threads in 1, 2:
        monkeypatch.setattr(get_backend("cpu"), "threads", threads)
        results.append((projector.forward(image), projector.back(sinogram)))
    for one, two in zip(*results, strict=True):
        np.testing.assert_array_equal(one, two)
    np.testing.assert_array_equal(projector.forward(image, [2]), results[0][0][2:3])


SWEEPS = [(ring(EVEN, span=5, view_offset=3), "cuts"), (ring(UNEVEN, view_offset=3), "mirrors")]


@pytest.mark.parametrize(("geometry", "family"), SWEEPS)
@pytest.mark.parametrize("heat", [1e3, 1e6, 1e9])
def test_a_cold_ray_beside_a_hot_one_keeps_its_digits(geometry, family, heat):
    ours, plain = projectors(geometry, gr.ImageGrid((15, 15, 23), (4, 4, 2)), family)
    random = np.random.default_rng(0)
    for direction, shape in ("forward", ours.grid.shape), ("back", geometry.shape):
        cold, hot = 1 + random.random(shape), heat * (random.random(shape) < 0.01)
        # Rounding of a hot ray's own length hides what else it holds, so those are left out, with all that graze them.
        apart = (getattr(plain, direction)(hot) == 0) & (getattr(ours, direction)(hot) == 0)
        assert apart.mean() > 0.4
        result, expected = getattr(ours, direction)(cold + hot), getattr(ours, direction)(cold)
        np.testing.assert_allclose(result[apart], expected[apart], rtol=3e-4)


@pytest.mark.parametrize(("geometry", "family"), SWEEPS)
def test_zeros_and_signs_hold_at_any_scale_and_nan_shows(geometry, family):
    ours, plain = projectors(geometry, gr.ImageGrid((15, 15, 23), (4, 4, 2)), family, 2)
    random = np.random.default_rng(0)
    for direction, shape in ("forward", ours.grid.shape), ("back", geometry.shape):
        values = (random.random(shape) < 0.02) * 10 ** random.uniform(0, 6, shape)
        expected = getattr(plain, direction)(values)
        for scale in 1e-28, 1, 1e24:
            result = getattr(ours, direction)(scale * values)
            assert result.min() >= 0 and np.mean(result[expected == 0] == 0) > 0.99  # A graze may gain a sliver.
            assert_close(result.astype(float) / scale, expected, 1e-5)
        spoilt = np.zeros(shape)
        spoilt[tuple(side // 2 for side in shape)] = 1
        reached = getattr(plain, direction)(spoilt) > 1e-3
        assert reached.any() and np.isnan(getattr(ours, direction)(np.where(spoilt, np.nan, 1))[reached]).all()
