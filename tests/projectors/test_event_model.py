"""The rays of packed events, and the ways of making their sensitivity."""

import dataclasses

import numpy as np
import pytest
from flat_modules import FlatModules
from reference import assert_close

import gpurecon as gr
from gpurecon.geometry.faces import faces_of, pair_efficiency
from gpurecon.geometry.packed import PackedRays, packed_words
from gpurecon.projectors.events import cache, columns, lines, sensitivity
from gpurecon.projectors.events.model import pair_model
from gpurecon.scans.events import Setup, Timing, changed_events

SCANNER = FlatModules(8, 6, 3, 2, 8.0, 62.0, 5.0)
GRID = gr.ImageGrid((11, 11, 7), (8, 8, 7), (3, -2, 1))


def test_packed_events_project_as_their_rays_do(backend):
    random = np.random.default_rng(0)
    faces, tof = faces_of(gr.Detectors(SCANNER.positions)).table, gr.TimeOfFlight(5, 16, 150)
    first, second, variants, bins = random.integers(0, [[288], [288], [65536], [5]], (4, 640))
    words = packed_words(first, second, variants, 16.0 * (bins - 2)).reshape(40, 16, 3)
    events = PackedRays(words, faces, None, (None, gr.TimeOfFlight(1, 16, 150)), (0, 3))
    start, end = events.endpoints()
    assert np.abs(start - SCANNER.positions[first])[:, 2].max() == pytest.approx(4, abs=0.05)
    plain = gr.Projector(gr.RayGeometry(start[:48], end[:48]), GRID, backend="cpu")
    timed = gr.Projector(gr.RayGeometry(start[48:], end[48:], tof=tof, tof_bins=bins[48:]), GRID, backend="cpu")
    image, values, blocks = random.random(GRID.shape), random.random(640), np.array([7, 1, 30, 2])
    expected = np.append(plain.forward(image), timed.forward(image)).reshape(40, 16)
    projector = gr.Projector(events, GRID, backend=backend)
    assert_close(projector.forward(image), expected, 1e-4)
    assert_close(projector.forward(image, blocks), expected[blocks], 1e-4)
    assert_close(projector.back(values.reshape(40, 16)), plain.back(values[:48]) + timed.back(values[48:]), 1e-4)


def sensitivity_of(events, attenuation=None, **changes):
    system = gr.Projector(gr.RayGeometry([[0, 0, 0]], [[1, 1, 1]]), GRID, backend="cpu").system
    model = dataclasses.replace(pair_model(events, GRID, False, False), **changes)
    return sensitivity.of_crystals(model, system, GRID, attenuation, lambda done, total: None)


def _boxes():
    outward = np.tile(np.column_stack([SCANNER.normals, np.zeros(8)]).repeat(6, axis=0), (6, 1))
    return np.stack([np.cross(outward, [0, 0, 7]), 12 * outward, np.tile([0, 0, 7], (288, 1))], axis=1)


KINDS = {
    "plain, with a window": ({}, Setup({(0, 0): Timing(100, window=(-200, 200))})),
    "a wide window": ({}, Setup({(0, 0): Timing(100, window=(-310, 310))})),
    "a dead module and uneven crystals": (
        dict(efficiencies=np.random.default_rng(0).uniform(0.7, 1.3, 288) * (np.arange(288) // 6 != 9)),
        Setup(),
    ),
    "thin boxes, and a limit on the ring difference": (
        dict(edges=_boxes(), absorption=0.087, pairs=lambda a, b: np.abs(a // 48 - b // 48) < 4),
        Setup(),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_sensitivity_by_columns_is_that_of_all_pairs(kind, monkeypatch, record_property):
    """Of a scanner that is off centre, and whose crystals are in no order."""
    monkeypatch.setattr(lines, "_SAMPLES", 1 << 17)
    facts, setup = KINDS[kind]
    order = np.arange(288) if "pairs" in facts else np.random.default_rng(1).permutation(288)
    detectors = gr.Detectors(SCANNER.positions[order] + [4, -3, 2], **facts)
    events = changed_events(gr.Events(detectors, [0], [1], [0.0], 100), setup=setup)
    mu = gr.Image(gr.ImageGrid((1, 1, 1), (50, 30, 33), (9, 0, -4)), np.full((1, 1, 1), 0.2))
    exact, inside = sensitivity_of(events, mu, variants=24), np.hypot(*GRID.coordinates()[:2])[..., 0] < 42
    monkeypatch.setattr(columns, "_COARSE_ACROSS", 12)
    for columns_cells in columns.SMALL_CELLS, 0:  # in one pass, and in three
        monkeypatch.setattr(columns, "SMALL_CELLS", columns_cells)
        errors = sensitivity_of(events, mu, by_columns=True)[inside] / exact[inside] - 1
        record_property("errors", str((errors.mean(), errors.std())))
        assert abs(errors.mean()) < 0.01 and errors.std() < 0.025


def test_a_pair_s_efficiency_is_its_share_of_photons_that_fly_at_random():
    """In a long scanner, where the slant matters. Both are summed over pairs of rings."""
    scanner, random = FlatModules(8, 6, 12, 1, 8.0, 62.0), np.random.default_rng(0)
    points = random.uniform(-1, 1, (300_000, 3)) * [20, 20, 30]
    _, first, second, _ = scanner.detect(points, random)
    one, other = np.tril_indices(576, -1)
    box = gr.Projector(gr.RayGeometry(*scanner.positions[[one, other]]), gr.ImageGrid((1, 1, 1), (40, 40, 60)))
    weights = pair_efficiency(gr.Detectors(scanner.positions), one, other) * box.forward(np.ones((1, 1, 1)))
    expected, found = (
        np.bincount((one // 48 - other // 48) // 3, weights),
        np.bincount(abs(first // 48 - second // 48) // 3),
    )
    np.testing.assert_allclose(expected / expected.sum(), found / found.sum(), rtol=0.05)


def test_the_pitch_is_found_on_a_sphere_in_layers_and_in_one_ring():
    turns = np.arange(90) * 2 * np.pi / 90
    ring = np.column_stack([np.cos(turns), np.sin(turns), np.zeros(90)])
    layers = np.concatenate([radius * ring + [0, 0, z] for radius in (57.3, 59.3) for z in (0, 9, 18)])
    assert faces_of(gr.Detectors(layers)).pitch == pytest.approx((4.07, 9), rel=0.03)
    assert faces_of(gr.Detectors(57.3 * ring)).pitch == pytest.approx((4, 4), rel=0.01)
    z, turns = np.linspace(-0.999, 0.999, 2000), np.arange(2000) * 2.39996
    sphere = 100 * np.column_stack([np.sqrt(1 - z**2) * np.cos(turns), np.sqrt(1 - z**2) * np.sin(turns), z])
    assert faces_of(gr.Detectors(sphere)).pitch == pytest.approx([np.sqrt(4e4 * np.pi / 2000)] * 2, rel=0.15)


def test_a_later_job_finds_the_sensitivity_unless_anything_differs(tmp_path, monkeypatch):
    monkeypatch.setenv("GPURECON_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "WORTH_KEEPING", 0)

    def image(**facts):
        return sensitivity_of(gr.Events(gr.Detectors(SCANNER.positions, **facts), [0], [1]))

    first, (kept,) = image(), tmp_path.iterdir()
    np.save(kept, 2 * first)
    assert_close(image(), 2 * first, 1e-7)
    assert_close(image(efficiencies=np.full(288, 0.5)), first / 4, 1e-6)
    assert_close(image(pairs=lambda a, b: np.full(len(a), 3)), 3 * first, 1e-5)
    assert len(list(tmp_path.iterdir())) == 2  # A function cannot be known again.
    kept.write_bytes(kept.read_bytes()[:200])
    assert_close(image(), first, 1e-7)
