"""A run on the occupied bins beside the same run on the whole sinogram, which other tests hold to a dense matrix."""

import gc
import tracemalloc
import weakref

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.algorithms.pairings import TAKES, USES
from gpurecon.backends.storage import SpillFile
from gpurecon.geometry.flight import without_flight
from gpurecon.io.raw import Block, RawSinogram
from gpurecon.objectives.sparse import choice
from gpurecon.objectives.sparse.sensitivity import Sensitivity
from gpurecon.scans.derived import SpreadOverFlight, product, total
from gpurecon.scans.histogram import Histogram

GRID = gr.ImageGrid(
    (9, 8, 7), (6, 7, 2.4), (2.13, -3.31, 0)
)  # No ray meets a corner, where rounding decides what is seen.
# The first reaches all of the grid, the second most, and the third leaves its corners unseen in some views.
WINDOWS = dict(
    wide=gr.TimeOfFlight(9, 16, 90), tight=gr.TimeOfFlight(7, 11, 100), short=gr.TimeOfFlight(5, 8, 30), none=None
)
APART = 2e-4  # of the largest value. The timing tables are good to 1e-5 of a whole voxel, and rays also clip corners.


def ring(window="tight", **changes):
    lines = dict(crystals=12, radius=45, bins=7, ring_positions=[-8.3, -2.5, 2.2, 7.9], span=3)
    return gr.RingGeometry(tof=WINDOWS[window], **lines | changes)


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def few(geometry, mean=0.15, seed=0):
    return np.random.default_rng(seed).poisson(mean, geometry.shape)


@pytest.fixture
def both(monkeypatch):
    """What a function gives with the occupied bins, and with the whole sinogram."""

    def run(function):
        for share in 1, 0:
            monkeypatch.setattr(choice, "most_listed", lambda backend, model, share=share: share)
            yield function()

    return lambda function: list(run(function))


def assert_alike(ours, whole):
    assert np.abs(ours - whole).max() <= APART * np.abs(whole).max()


def assert_same_run(ours, whole):
    assert_alike(ours.image, whole.image)
    for one, other in zip(ours.history, whole.history, strict=True):
        assert (one.objective, one.deviance) == pytest.approx((other.objective, other.deviance), rel=1e-5)


@pytest.mark.parametrize(
    ("window", "model", "timed_factors"),
    [
        ("tight", dict(attenuation=0.1 * noise(GRID.shape), resolution=7), False),
        ("wide", dict(rays_per_bin=1, deterministic=True), False),
        ("short", dict(rays_per_bin=1), False),
        ("tight", dict(rays_per_bin=1, attenuation=0.1 * noise(GRID.shape)), True),
        ("none", dict(attenuation=0.1 * noise(GRID.shape)), False),
    ],
)
def test_every_model_gives_the_same_image_and_objective(both, backend, window, model, timed_factors):
    geometry = ring(window, views=3, bins=5)
    projector = gr.Projector(geometry, GRID, backend=backend, **model)
    rays = without_flight(geometry).shape + (1,) * bool(geometry.tof)
    factors = noise(geometry.shape if timed_factors else rays, 1)
    factors[factors < 0.1] = 0

    def run():
        problem = gr.EmissionProblem(projector, few(geometry), factors, 0.02 * noise(geometry.shape, 2))
        return gr.osem(problem, 1, 2, objective=True), problem

    (ours, problem), (whole, _) = both(run)
    assert_same_run(ours, whole)
    assert problem.terms.measured.resident is None and problem.terms.sparse.measured.resident


@pytest.mark.parametrize("name", [name for name, (kinds, _) in TAKES.items() if "emission" in kinds])
def test_every_algorithm_gives_the_same_image(both, name):
    geometry, takes_prior = ring(), bool(TAKES[name][1])
    projector, prior = gr.Projector(geometry, GRID, backend="cpu"), gr.QuadraticPrior(50) if takes_prior else None
    settings = {} if name == "fbp" else dict(iterations=2, objective=True)
    if name == "kernel_em":
        settings["anatomy"] = noise(GRID.shape)
    if name not in ("fbp", "mlem", "map_em", "map_aem", "pcg"):
        settings["subsets"] = 2
    problems = both(lambda: gr.EmissionProblem(projector, few(geometry), 2, 0.01, prior))
    assert_same_run(*(gr.algorithms.ALGORITHMS[name](problem, **settings) for problem in problems))
    assert bool(problems[0].terms.sparse.measured.resident) == (name in USES)


def test_the_objective_and_its_gradient_agree_even_at_negative_images(both):
    projector = gr.Projector(ring(), GRID, backend="cpu")
    ours, whole = both(lambda: gr.EmissionProblem(projector, few(ring()), 2, 0.01, gr.QuadraticPrior(5)))
    for image in noise(GRID.shape), noise(GRID.shape) - 0.6:
        assert ours.objective(image) == pytest.approx(whole.objective(image), rel=1e-5)
    assert_alike(ours.gradient(0.01 * noise(GRID.shape)), whole.gradient(0.01 * noise(GRID.shape)))


@pytest.mark.parametrize("window", ["wide", "tight", "short"])
def test_each_voxels_sensitivity_is_that_of_the_timing_bins(window):
    """Also where a single view's window leaves it little or nothing."""
    projector = gr.Projector(geometry := ring(window), GRID, backend="cpu")
    sensitivity, factors = Sensitivity(projector.system, False, 1), 0.5 + noise(geometry.shape[:3])
    assert (bool(sensitivity.plain), bool(sensitivity.beyond)) == (True, window != "wide")
    for view in np.arange(geometry.views, dtype=np.int32)[:, None]:
        sensitivity.add(found := np.zeros(GRID.shape, np.float32), view, factors.__getitem__)
        expected = projector.back(factors[view, ..., None] * np.ones(geometry.shape[3]), view)
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-6 * expected.max())


def test_steep_planes_on_thin_slices_and_a_short_grid(both):
    geometry, grid = ring("none", ring_positions=[-40, -3, 31], span=1), gr.ImageGrid((6, 5, 40), (9, 11, 0.7))
    projector = gr.Projector(geometry, grid, rays_per_bin=2, backend="cpu")
    assert_same_run(*both(lambda: gr.mlem(gr.EmissionProblem(projector, few(geometry, 0.5)), 2, objective=True)))


def test_frames_share_their_factors_and_may_be_empty(both):
    geometry = ring()
    projector = gr.Projector(geometry, GRID, attenuation=0.1 * noise(GRID.shape), backend="cpu")
    rays = noise(geometry.shape[:3], 1)
    factors = product(SpreadOverFlight(rays, 7, 1), np.broadcast_to(np.float32(3), geometry.shape))
    background = total(SpreadOverFlight(rays, 7, 0.01), SpreadOverFlight(rays[::-1], 7, 0.02))

    def run():
        problem = gr.EmissionProblem(projector, few(geometry), factors)
        for seed, mean in enumerate([0.1, 0.2, 0]):
            problem = problem.with_counts(few(geometry, mean, seed), background)
            yield gr.osem(problem, 1, [[0, 2, 2], [5, 1], [4, 3]], objective=True)

    for ours, whole in zip(*both(lambda: list(run())), strict=True):
        assert_same_run(ours, whole)


@pytest.mark.parametrize("name", ["osem", "cosem", "bsrem", "svrg", "saga"])
def test_a_resumed_run_equals_an_unbroken_one_and_the_whole_sinograms_checkpoint_resumes(both, tmp_path, name):
    counts = few(ring()).astype(np.float64)
    counts[0, 0, 0] = -0.0
    projector, algorithm = gr.Projector(ring(), GRID, backend="cpu"), gr.algorithms.ALGORITHMS[name]

    def problems():
        return both(lambda: gr.EmissionProblem(projector, counts, 2, 0.01))

    unbroken = algorithm(problems()[0], 3, 2).image
    for at, check in enumerate([np.testing.assert_array_equal, assert_alike]):
        algorithm(problems()[at], 1, 2, checkpoint=tmp_path / f"{at}")
        check(algorithm(problems()[0], 3, 2, checkpoint=tmp_path / f"{at}").image, unbroken)


def test_counts_come_from_a_file_in_any_order_and_from_events(both, tmp_path):
    geometry = ring(span=1)
    projector, counts = gr.Projector(geometry, GRID, backend="cpu"), few(geometry, 0.4).astype(">i2")
    parts = [(timing, planes) for timing in range(7) for planes in (slice(9, 16), slice(0, 9))]
    stored = [counts[:, :, planes, timing].transpose(2, 0, 1) for timing, planes in parts]
    (tmp_path / "s").write_bytes(b"".join(own.tobytes() for own in stored))
    offsets = np.cumsum([0] + [own.nbytes for own in stored]).tolist()
    blocks = [
        Block(offset, own.shape, (1, 2, 0), (slice(None), planes, timing))
        for offset, own, (timing, planes) in zip(offsets, stored, parts, strict=False)
    ]
    counts.T.tofile(tmp_path / "f")
    random = np.random.default_rng(0)
    turns, z = np.meshgrid(np.arange(12) * np.pi / 6, geometry.ring_positions)
    detectors = gr.Detectors(np.column_stack([45 * np.sin(turns).ravel(), -45 * np.cos(turns).ravel(), z.ravel()]))
    events = gr.Events(detectors, *random.integers(48, size=(2, 900)), random.normal(0, 150, 900), 100)
    for source in (
        RawSinogram(tmp_path / "s", counts.dtype, counts.shape, blocks, 0.5),
        RawSinogram(tmp_path / "f", counts.dtype, counts.shape, [Block(0, counts.shape[::-1], (3, 2, 1, 0))]),
        Histogram(events, geometry),
    ):
        ours, whole = both(lambda source=source: gr.EmissionProblem(projector, source).terms)
        assert source.load().max() > 1 and ours.totals == whole.totals
        np.testing.assert_array_equal(ours.sparse.occupied.load(), source.load())


@pytest.mark.parametrize(("value", "message"), [(np.nan, "finite"), (-1, "not be negative")])
def test_bad_counts_are_still_refused(monkeypatch, value, message):
    monkeypatch.setattr(choice, "most_listed", lambda backend, model: 1)
    counts = few(ring()).astype(np.float32)
    counts[3, 2, 1, 0] = value
    with pytest.raises(gr.InputError, match=message):
        gr.EmissionProblem(gr.Projector(ring(), GRID, backend="cpu"), counts)


def test_a_memory_limit_streams_the_list(both, backend):
    geometry = ring(crystals=96, bins=5, span=1)
    counts = few(geometry, 0.3 if backend == "cpu" else 0.01).astype(np.float32)

    def run(limit):
        projector = gr.Projector(geometry, GRID, rays_per_bin=1, backend=backend, memory_limit=limit)
        problem = gr.EmissionProblem(projector, counts, 2, 0.01)
        return gr.bsrem(problem, 1, [[0, 9], [30]]), problem.terms.sparse

    if backend != "numpy":
        (ours, data), _ = both(lambda: run(110_000))
        assert_alike(ours.image, run(None)[0].image)
        assert data.measured.streamed and (backend == "cuda" or isinstance(data.occupied.bins, SpillFile))


def test_the_choice_follows_the_counts_and_the_problem_lets_go_of_the_zeros():
    geometry = gr.RingGeometry.from_scanner("ge-discovery-mi", 1, 3, mash=34, bins=41, tof=gr.TimeOfFlight(29, 25, 385))
    projector = gr.Projector(geometry, gr.ImageGrid((36, 36, 71), 2.78), backend="cpu")
    assert gr.EmissionProblem(projector, np.ones(geometry.shape, np.uint8)).terms.sparse is None
    counts = (noise(geometry.shape) < 0.002).astype(np.float32)
    problem, given, size = gr.EmissionProblem(projector, counts, 2, 1e-4), weakref.ref(counts), counts.nbytes
    del counts
    gc.collect()
    assert given() is None
    tracemalloc.start()
    gr.osem(problem, 1, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 2
