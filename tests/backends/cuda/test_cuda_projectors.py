"""The CUDA projection kernels in which threads cooperate, on the shapes and values that strain them."""

import numpy as np
import pytest
from cuda_host import checks, stand_in
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_close

import gpurecon as gr
from gpurecon.backends import sources
from gpurecon.cli.selftest import cases as kernel_cases

_LISTING = "\n      list_steps(window + 2);"
FAMILIES = {
    "ring, runs": "runs_forward",
    "ring, sweep": "sweep_forward",
    "ring, sliding timing bins": "timed_forward",
    "ring, tall and plain": "ring_forward",
    "events, sorted": "rays_forward",
    "parallel, many rows": "gather_slabs",
}


def projector(title, backend, **changes):
    geometry, grid, model = kernel_cases.large_models()[title]
    return gr.Projector(geometry, grid, backend=backend, **model | changes)


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def assert_as_on_the_cpu(geometry, grid, **model):
    """Two sets of float32 crossings: a ray that grazes a face moves its crossing by more than rounding."""
    ours, cpu = (gr.Projector(geometry, grid, backend=name, **model) for name in ("cuda", "cpu"))
    for direction, shape in ("forward", grid.shape), ("back", geometry.shape):
        got, expected = (getattr(own, direction)(noise(shape)) for own in (ours, cpu))
        assert got.min() >= 0 and np.linalg.norm(got - expected) <= 1e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize(("title", "kernel"), FAMILIES.items())
def test_each_case_reaches_its_kernels(machine, title, kernel):
    own = projector(title, "cuda")
    own.forward(noise(own.grid.shape))
    assert kernel in [name for name, *_ in machine.log]


@settings(max_examples=25)
@given(
    rings=st.sampled_from([(64, 11, 60), (55, 11, 49), (52, 21, 51), (50, 99, 49), (64, 11, 30)]),
    slices=st.integers(97, 128),
    shift=st.sampled_from([0, 2, -31, 0.7, 300]),
    side=st.floats(1.5, 30),
    rays=st.integers(1, 5),
    turn=st.sampled_from([0, 45, 0.01, 17.3]),
)
def test_runs_on_any_grid(rings, slices, shift, side, rays, turn):
    count, span, most = rings
    positions = (np.arange(count) - (count - 1) / 2) * 4
    geometry = gr.RingGeometry(
        crystals=24,
        radius=80,
        ring_positions=positions,
        bins=5,
        views=2,
        span=span,
        max_ring_difference=most,
        view_offset=turn - 37.5,
    )
    with stand_in.installed():
        assert_as_on_the_cpu(
            geometry, gr.ImageGrid((23, 18, slices), (side, 1.2 * side, 2), (3, -2, shift)), rays_per_bin=rays
        )


@settings(max_examples=40)
@given(
    rings=st.integers(5, 14),
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70), st.sampled_from([1, 7, 33, 71, 130, 200])),
    sides=st.tuples(st.floats(1, 9), st.floats(1, 9), st.floats(0.4, 6)),
    shift=st.floats(-20, 20),
    rays=st.sampled_from([None, 1, 2, 3]),
    turn=st.sampled_from([0, 45, 0.01, 17.3]),
    tof=st.sampled_from([None, None, (15, 14, 150), (41, 4, 200), (3, 60, 40), (1, 300, 400)]),
)
def test_any_planes_on_any_grid(rings, shape, sides, shift, rays, turn, tof):
    geometry = gr.RingGeometry(
        crystals=24,
        radius=80,
        ring_positions=np.cumsum(4 + np.arange(rings) % 3) - 30.3,
        bins=3,
        views=2,
        bin_size=5.0 + 12 * (rings % 3) ** 2,
        view_offset=turn - 37.5,
        tof=tof and gr.TimeOfFlight(*tof),
    )
    with stand_in.installed(multiprocessors=1 + rings % 2 * 20):
        assert_as_on_the_cpu(geometry, gr.ImageGrid(shape, sides, (1.3, -2.1, shift)), rays_per_bin=rays)


@pytest.mark.parametrize("tof", [None, gr.TimeOfFlight(5, 40, 300)])
def test_more_planes_than_a_block_holds_on_a_card_with_little_shared_memory(tof):
    geometry = gr.RingGeometry(crystals=24, radius=80, ring_positions=np.arange(45) * 2.1, bins=2, views=1, tof=tof)
    with stand_in.installed(shared_bytes=64 << 10):
        assert_as_on_the_cpu(geometry, gr.ImageGrid((30, 20, 90), (3, 4, 1.1), (0, 0, 46)))


def long_timed_lines(rings=9, tof=(29, 25.4, 385)):
    positions = np.cumsum(5.3 + 2.8 * (np.arange(rings) % 4 == 0))
    return gr.RingGeometry(
        crystals=16, radius=380, ring_positions=positions - positions.mean(), bins=3, views=2, view_offset=11,
        tof=gr.TimeOfFlight(*tof),
    )  # fmt: skip


@pytest.mark.parametrize(
    ("tof", "slices", "rays", "multiprocessors"),
    [
        ((29, 25.4, 385), 21, 1, 7),
        ((29, 25.4, 385), 250, 3, 1),  # three storeys
        ((9, 25.4, 385), 21, 2, 3),  # Whole windows lie beyond the timing bins.
        ((81, 9, 214), 21, 1, 3),  # two phases
    ],
)
def test_timed_lines_of_several_windows_voxel_by_voxel(tof, slices, rays, multiprocessors):
    grid = gr.ImageGrid((215, 200, slices), (2.78, 2.9, 55 / slices), (0.4, 0.3, 0.2))
    geometry = long_timed_lines(tof=tof)
    with stand_in.installed(multiprocessors=multiprocessors, shared_bytes=64 << 10) as machine:
        ours, cpu = (gr.Projector(geometry, grid, backend=name, rays_per_bin=rays) for name in ("cuda", "cpu"))
        for sinogram in 0.5 + noise(geometry.shape), noise(geometry.shape) - 0.5:
            assert_close(ours.back(sinogram), cpu.back(sinogram), 1e-4)
        assert "timed_back" in [name for name, *_ in machine.log]


def test_timed_sums_hold_the_most_that_can_meet_in_a_voxel(machine):
    """All planes lie in one slice, and then just one has a value: the two ends of the integers' range."""
    geometry, grid = long_timed_lines(rings=20), gr.ImageGrid((12, 12, 1), (4, 4, 400), (0.4, 0.3, 0))
    ours, cpu = (gr.Projector(geometry, grid, backend=name, rays_per_bin=1) for name in ("cuda", "cpu"))
    alone = np.full(geometry.shape, -0.0)
    alone[:, :, 7] = 3
    for sinogram in np.ones(geometry.shape), alone, np.abs(alone):
        assert_close(ours.back(sinogram), cpu.back(sinogram), 2e-5)


@pytest.mark.parametrize("hot", [1e2, 2e3, 1e4, 1e9])
def test_a_hot_timing_bin_leaves_the_rest_of_its_line_its_digits(machine, hot):
    geometry, grid = long_timed_lines(), gr.ImageGrid((100, 100, 21), (5, 5, 2.78), (0.4, 0.3, 0.2))
    ours, cpu = (gr.Projector(geometry, grid, backend=name, rays_per_bin=1) for name in ("cuda", "cpu"))
    sinogram, spike = 1 + noise(geometry.shape), np.zeros(geometry.shape)
    spike[:, :, 3, 14] = hot
    expected = cpu.back(sinogram)
    far = (expected > 0.2 * expected.max()) & (cpu.back(spike) == 0)
    assert far.sum() > 500 and np.abs(ours.back(sinogram + spike)[far] / expected[far] - 1).max() < 1e-3


@pytest.mark.parametrize(
    ("bins", "rows", "slope"), [(5, 300, 0.04), (70, 9, 0.5), (300, 1, 0.1), (3, 66, 0.9), (37, 16, 0.2)]
)
def test_a_camera_of_any_shape_and_blur(machine, bins, rows, slope):
    geometry, grid = (
        gr.ParallelGeometry([20, 90], bins, 3.0, rows, 2.0, radius=30),
        gr.ImageGrid((9, 7, rows), (4, 3, 2.5)),
    )
    assert_as_on_the_cpu(geometry, grid, collimator=gr.Collimator(slope, 2), attenuation=0.3 * noise(grid.shape))


@pytest.mark.parametrize("title", list(FAMILIES)[:3])
def test_zeros_stay_zeros_and_small_values_survive_huge_ones(machine, title):
    """Forward projection subtracts running sums, and back projection adds in integers."""
    ours, plain = projector(title, "cuda"), projector(title, "numpy")
    for direction, shape, decades in ("forward", ours.grid.shape, 2), ("back", ours.geometry.shape, 24):
        values = (noise(shape) < max(0.003, 40 / np.prod(shape))) * 10 ** (decades * (noise(shape, 1) < 0.3)).astype(
            float
        )
        got, expected = (getattr(own, direction)(values) for own in (ours, plain))
        assert got.min() >= 0 and np.mean(got[expected == 0] == 0) > 0.99
        small = (expected > 0.1) & (expected < 50)
        assert small.sum() > 20 and np.quantile(np.abs(got[small] / expected[small] - 1), 0.98) < 2e-3


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize("title", FAMILIES)
def test_signs_scales_and_nan_pass_through(machine, title, deterministic):
    ours, cpu = projector(title, "cuda", deterministic=deterministic), projector(title, "cpu")
    image, sinogram = noise(ours.grid.shape) - 0.6, noise(ours.geometry.shape) - 0.6
    assert_close(ours.forward(image), cpu.forward(image), 1e-4)
    for scale in 1e-25, 1e25:
        assert_close(ours.back(scale * sinogram) / scale, cpu.back(sinogram), 1e-4)
    sinogram.flat[::7] = np.nan
    assert np.isnan(ours.back(sinogram)).any()


@pytest.mark.parametrize("title", FAMILIES)
def test_deterministic_projections_have_the_same_bits_in_any_order_of_threads(title):
    def bits(deterministic, **machine):
        with stand_in.installed(**machine):
            own = projector(title, "cuda", deterministic=deterministic)
            return own.forward(noise(own.grid.shape)).tobytes() + own.back(noise(own.geometry.shape)).tobytes()

    assert bits(True, shuffle=True) == bits(True, multiprocessors=50)
    if title == "events, sorted":  # Enough rays meet in a voxel for their order to show.
        assert bits(False, shuffle=True) != bits(False)


def test_a_resumed_deterministic_run_equals_an_unbroken_one(cli):
    """The runs differ in the order of their threads and in the memory that is free."""
    own = projector("ring, sweep", "cpu")
    counts = np.random.default_rng(0).poisson(own.forward(noise(own.grid.shape)) / 10)
    gr.write_scan("scan.hs", gr.Scan(own.geometry, counts))

    def run(output, iterations, *flags, **machine):
        with stand_in.installed(**machine):
            cli("reconstruct", "scan.hs", "-o", output, "--backend", "cuda", "--algorithm", "cosem", "--subsets", 1,
                "--iterations", iterations, "--shape", 20, 20, 9, "--voxel-size", 6, 6, 5, *flags)  # fmt: skip
        return np.load(output).tobytes()

    unbroken = run("unbroken.npy", 2, "--deterministic")
    run("half.npy", 1, "--deterministic", "--checkpoint", "run.ckpt", shuffle=True)
    assert (
        run("resumed.npy", 2, "--deterministic", "--checkpoint", "run.ckpt", shuffle=True, memory=1 << 22) == unbroken
    )
    assert run("plain.npy", 2, shuffle=True) != unbroken


def test_a_deterministic_run_s_chunks_do_not_follow_the_free_memory():
    def launches(memory):
        with stand_in.installed(memory=memory) as machine:
            geometry = gr.ParallelGeometry(np.arange(200), 40, 3.0, 30)
            own = gr.Projector(geometry, gr.ImageGrid((4, 4, 30), 3.0), backend="cuda", deterministic=True)
            own.back(noise(geometry.shape))
            return [name for name, *_ in machine.log].count("add_exact_sums")

    assert launches(1 << 30) == launches(1 << 22) == 1
    with pytest.raises(gr.BackendError, match="needs at least"):
        launches(1 << 20)


@pytest.fixture
def only(plant):
    """Keeps one file's kernels in the module, which then builds quickly."""

    def keep(*names):
        includes = "".join(f'#include "{name}"\n' for name in ("../updates.h", "sums.cu", *names))
        (sources.KERNELS / "cuda/module.cu").write_text(includes)

    return keep


@pytest.mark.parametrize(
    ("name", "old", "new", "title", "mode", "message"),
    [
        ("ring_sweep.cu", f"__syncthreads();{_LISTING}", _LISTING, "ring, sweep", "recorded", "race|before"),
        ("ring_runs.cu", "__shfl_down_sync(kAllLanes,", "__shfl_down_sync(0xffffu,", "ring, runs", "plain", "mask"),
        ("ring_runs.cu", "row[word] = 0.f;", ";", "ring, runs", "recorded", "before"),
        ("timed_table.h", "*shared_at<int4>(at) = {};", ";", "ring, sliding timing bins", "recorded", "before"),
    ],
    ids=["a barrier removed", "a wrong shuffle mask", "shared memory not cleared", "shared sums not cleared"],
)  # fmt: skip
def test_a_fault_of_cooperation_is_caught(plant, only, name, old, new, title, mode, message):
    only(*[name] if name.endswith(".cu") else ["ring_flight.cu", "ring_flight_back.cu"], "axial.cu")
    plant(f"cuda/{name}", old, new)
    (failure,) = checks.failures(only=[title], mode=mode)
    assert "LaunchError" in failure and any(word in failure for word in message.split("|"))


def test_the_row_guard_removed(plant, only):
    only("parallel.cu", "slabs.cu")
    plant("cuda/parallel.cu", "row + launch.lanes < camera.rows ? launch.lanes : 0", "launch.lanes")
    result = checks.run_sanitised(sources.KERNELS, 32, only=["parallel, padded rows"])
    assert result.returncode != 0 and "overflow" in result.stderr


def test_a_subset_s_events_are_sorted_once_and_no_other_s_order_is_used(machine):
    geometry, grid, _ = kernel_cases.large_models()["events, sorted"]
    doubled = gr.RayGeometry(*(np.tile(ends, (2, 1)) for ends in geometry.endpoints()))
    own = gr.Projector(doubled, grid, backend="cuda")

    def sorts():
        return [name for name, *_ in machine.log].count("order_items")

    gr.osem(gr.ListModeProblem(own, np.ones(grid.shape)), 3, 2)
    assert sorts() == 2
    for first in 0, 700:
        own.forward(noise(grid.shape), np.arange(first, first + 700))
    assert sorts() == 4
