"""Beds that are projected as one long camera, beside the same beds projected one by one."""

from dataclasses import replace

import numpy as np
import pytest
from reference import assert_close

import gpurecon as gr
from gpurecon.backends import get_backend
from gpurecon.geometry.grid import resample
from gpurecon.projectors.joint import JointProjector

CAMERA = gr.ParallelGeometry([0, 50, 200], 9, 5.0, 12, 4.0, radius=60)
GRID = gr.ImageGrid((8, 7, 40), (5, 6, 4), (3, -2, 17))


def beds(places, backend="cpu", radii=(60, 60, 60), collimator=None):
    """With and without long cameras. A bed's place is its lowest row's, in slices, and its axis is off the grid's."""
    mu = gr.Image(replace(GRID, shape=(6, 6, 31), voxel_size=5), 0.3 * np.random.default_rng(0).random((6, 6, 31)))
    parts, slices = [], []
    for place, radius in zip(places, radii, strict=False):
        axes = np.array([1, 4, GRID.corner[2] + 4 * place + 24])
        slices.append(own := slice(int(place), int(np.ceil(place)) + 12))
        centre = *GRID.center[:2], GRID.corner[2] + 2 * (own.start + own.stop)
        grid = gr.ImageGrid((8, 7, own.stop - own.start), GRID.voxel_size, centre - axes)
        local = gr.Image(replace(mu.grid, center=mu.grid.center - axes), mu.values)
        model = dict(attenuation=local, collimator=collimator, backend=backend)
        parts.append(gr.Projector(replace(CAMERA, radius=radius), grid, **model))
    return JointProjector(parts, slices, GRID, [mu] * len(parts)), JointProjector(parts, slices, GRID)


def assert_agree(joined, apart, rows=slice(None)):
    random = np.random.default_rng(1)
    image, sinogram = random.random(GRID.shape), np.zeros(joined.geometry.shape)
    sinogram[..., rows] = random.random(sinogram[..., rows].shape)
    assert_close(joined.forward(image)[..., rows], apart.forward(image)[..., rows], 1e-5)
    assert_close(joined.back(sinogram), apart.back(sinogram), 1e-5)


def test_overlapping_beds_in_any_order(backend):
    joined, apart = beds([11, 2, 21], backend)
    assert len(joined.system.tracer.groups) == 1
    assert_agree(joined, apart)


def test_blur_is_the_same_away_from_a_bed_s_ends():
    joined, apart = beds([0, 5], collimator=gr.Collimator(0.02, 1.5))
    assert len(joined.system.tracer.groups) == 1
    assert_agree(joined, apart, slice(4, 8))


@pytest.mark.parametrize(
    ("places", "radii", "groups"), [([0, 9.5, 10], [60] * 3, 2), ([0, 9, 18], [60, 60, 61], 2), ([0, 27], [60] * 2, 2)]
)
def test_beds_off_the_rows_on_another_orbit_or_far_apart_stay_alone(places, radii, groups):
    joined, apart = beds(places, radii=radii)
    assert len(joined.system.tracer.groups) == groups
    assert_agree(joined, apart)


@pytest.mark.parametrize("slices", [slice(3, 73), slice(0, 70), slice(139, None, -2), slice(0, None, 2)])
def test_the_cpu_copies_some_slices_of_a_large_image(slices):
    backend, tall = get_backend("cpu"), np.random.default_rng(0).random((61, 67, 140), np.float32)
    own, expected = backend.copy(tall[..., slices]), tall.copy()
    np.testing.assert_array_equal(own, tall[..., slices])
    expected[..., slices] *= 2
    backend.assign(tall[..., slices], 2 * own)
    np.testing.assert_array_equal(tall, expected)


@pytest.mark.parametrize(("shift", "expected"), [(1, [2, 3, 4]), (1.5, [2.5, 3.5, 4.5]), (3, [4, 5, 0])])
def test_a_map_is_cut_to_a_bed_s_slices(shift, expected):
    values, whole = np.arange(1, 6, dtype=np.float32).reshape(1, 1, 5), gr.ImageGrid((1, 1, 5), 1)
    own = resample(values, whole, gr.ImageGrid((1, 1, 3), 1, (0, 0, shift - 1)))
    assert own.ravel().tolist() == expected and not np.shares_memory(own, values)
