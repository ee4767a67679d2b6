"""The cpu backend beside numpy, on random scanners and grids. Many of their rays graze the grid, or miss it."""

import numpy as np
import pytest

import gpurecon as gr


def random_grid(random, side, height):
    shape = *random.integers(1, 20, 2), random.choice([1, 2, 7, 8, 17, 33, 70])
    sides = side * random.uniform(0.6, 1.6), side * random.uniform(0.6, 1.6), height
    centre = random.normal(0, 4 * side, 3) * (random.random(3) < 0.4)
    return gr.ImageGrid([int(size) for size in shape], sides, centre.tolist())


def camera(random):
    rows, bins = int(random.choice([1, 1, 3, 8, 19, 33])), int(random.integers(1, 30))
    angles, radii = random.uniform(0, 360, 3), random.uniform(20, 300, 3)
    geometry = gr.ParallelGeometry(angles, bins, 4.0, rows, radius=radii, offset=random.normal(0, 3))
    grid = random_grid(random, 4, random.choice([4, 4, 1.7, 9]))
    model = dict(rays_per_bin=int(random.integers(1, 4)))
    if random.random() < 0.6:
        model["attenuation"] = random.choice([0.15, 1.5]) * (random.random(grid.shape[:2])[..., None] < 0.3)
        model["attenuation"] = model["attenuation"] * random.random(grid.shape)
    if random.random() < 0.6:
        model["collimator"] = gr.Collimator(random.uniform(0, 0.06), random.uniform(0.5, 4))
    return geometry, grid, model


def ring(random):
    rings = int(random.choice([1, 4, 6, 9]))
    positions = (np.arange(rings) - (rings - 1) / 2) * 4.0
    if random.random() < 0.3:
        positions += 0.9 * np.sign(positions)
    geometry = gr.RingGeometry(
        crystals=24,
        radius=random.uniform(30, 90),
        ring_positions=positions,
        bins=int(random.integers(1, 11)),
        views=3,
        view_offset=random.uniform(1, 20),
        span=int(random.choice([1, 3, 5])) if rings > 4 and np.ptp(np.diff(positions)) == 0 else 1,
        tof=gr.TimeOfFlight(3, 30, 150) if random.random() < 0.1 else None,
    )
    grid = random_grid(random, 5, random.choice([2, 2, 4, 1.3, 5.1]))
    return geometry, grid, dict(rays_per_bin=random.choice([1, 2, None]))


def assert_agree(draw, seed):
    random = np.random.default_rng(seed)
    geometry, grid, model = draw(random)
    ours, plain = (gr.Projector(geometry, grid, backend=which, **model) for which in ("cpu", "numpy"))
    for way, shape in ("forward", grid.shape), ("back", geometry.shape):
        values = random.random(shape, np.float32)
        result, expected = getattr(ours, way)(values), getattr(plain, way)(values)
        assert result.min() >= 0 and np.abs(result - expected).max() <= 1e-4 * (expected.max() + 1)


@pytest.mark.parametrize(("draw", "count"), [(camera, 60), (ring, 15)])
def test_random_models_agree(draw, count):
    for seed in range(count):
        assert_agree(draw, seed)
