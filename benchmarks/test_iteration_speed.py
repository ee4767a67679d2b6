"""Whole iterations and whole reconstructions, beside STIR and PyTomography."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import runs
import workloads
from measure import apart, best_in_turn, in_a_process, in_turn
from peers import pytomography, stir
from report import COSTS, ITERATIONS, PEER_RUNS

import gpurecon as gr

METHODS = {
    "OSEM": [],
    "COSEM": ["--algorithm", "cosem"],
    "BSREM, 26 neighbours": ["--algorithm", "bsrem", "--prior", "quadratic", "--beta", 1, "--neighbors", 26],
}


def write_scans(workload):
    """Counts with no noise, so that no bin is zero and programs whose subsets differ still agree."""
    geometry, grid, _ = workload
    counts = gr.Projector(geometry, grid, rays_per_bin=1).forward(0.05 * workloads.blob(grid)) + np.float32(0.5)
    gr.write_scan("scan.hs", gr.Scan(geometry, counts))
    gr.write_scan("background.hs", gr.Scan(geometry, np.full_like(counts, 0.5)))


def job(grid, backend, subsets, iterations, output, *flags):
    """The command's measures, with `each` iteration's seconds."""
    flags += "--backend", backend, "--subsets", subsets, "--iterations", iterations, "--rays-per-bin", 1, "-o", output
    flags += "--background", "background.hs", "--shape", *grid.shape, "--voxel-size", *grid.voxel_size
    run = in_a_process(runs.command, "reconstruct", "scan.hs", *flags)
    history = json.loads(Path(f"{output}.json").read_text())["history"]
    assert gr.read_image(output).values.max() > 0
    return run | dict(each=np.diff([0, *(record["seconds"] for record in history)]))


def compare_algorithms(report, name, workload, backend, subsets, iterations, rounds=1):
    write_scans(workload)
    done = {method: [] for method in METHODS}
    for method, flags in [*METHODS.items()] * rounds:
        done[method].append(job(workload.grid, backend, subsets, iterations, "x.nii", *flags))
    best = {method: np.min([run["each"] for run in own]) for method, own in done.items()}
    for method, time in best.items():
        cells = f"{time:.3g} s", f"{time / best['OSEM']:.2f} x", f"{done[method][0]['peak']:.0f} MB"
        report.add(ITERATIONS, name, backend, method, *cells)
    return min(done["OSEM"], key=lambda run: run["wall"])


def test_every_backend(benchmark, quick, backend, report):
    arguments = workloads.SMALL, workloads.small_ring(quick), backend, *((2, 1) if quick else (8, 3))
    benchmark.pedantic(compare_algorithms, (report, *arguments))


def test_mmr(benchmark, quick, compiled, report):
    arguments = "mMR span 11", workloads.mmr(quick), compiled, *((3, 1) if quick else (21, 3, 3))
    run = benchmark.pedantic(compare_algorithms, (report, *arguments))
    outside = 1 - (run["sensitivities"] + sum(run["each"])) / run["wall"]
    result = f"{run['wall']:.1f} s, {100 * outside:.0f} % of it outside the sensitivities and iterations"
    report.add(COSTS, f"mMR span 11, OSEM 3 x 21, from command to written image, on {compiled}", result)


def add_beside_peer(report, name, turns, peer=None, difference=None):
    """`turns` is `[round, ours and the peer's, seconds and peak MB]`."""
    cells, typical = ["not found", "", ""], np.median(turns, axis=0)
    if peer:
        ratio = report.ratios[f"{name}\nagainst {peer}"] = np.median(turns[:, 1, 0] / turns[:, 0, 0])
        cells = ["{}: {:.0f} s, {:.0f} MB".format(peer, *typical[1]), f"{ratio:.3g}", f"{100 * difference:.1f} %"]
    report.add(PEER_RUNS, name, "{:.3g} s, {:.0f} MB".format(*typical[0]), *cells)


def test_mmr_beside_stir(benchmark, quick, slow_turns, threads, report):
    workload, name, subsets = workloads.mmr(quick), "mMR span 11, an iteration of OSEM", 3 if quick else 21
    write_scans(workload)

    def ours():
        run = job(workload.grid, "cpu", subsets, 1, "ours.hv")
        return run["each"][0], run["peak"]

    def theirs():
        image = gr.read_image("ours.hv")
        gr.write_image("start.hv", gr.Image(image.grid, np.full_like(image.values, image.values.mean())))
        return stir.osem("scan.hs", "background.hs", "start.hv", subsets, threads)

    if quick or not stir.find():
        return add_beside_peer(report, name, benchmark.pedantic(in_turn, (1, ours)))
    turns = benchmark.pedantic(in_turn, (slow_turns, ours, theirs))
    # STIR's projector counts lengths in voxels.
    image = gr.read_image(f"stir_{subsets}.hv").values / workload.grid.voxel_size[0]
    difference = apart(gr.read_image("ours.hv").values, image)
    assert difference < 0.05
    add_beside_peer(report, name, turns, "STIR", difference)


@pytest.mark.parametrize(("views", "subsets"), [(120, 8), (15, 1)])
def test_spect_beside_pytomography(benchmark, quick, slow_turns, compiled, threads, report, views, subsets):
    (geometry, grid, mu), name = workloads.spect(quick, views), f"SPECT 128 cube, {views} views, OSEM 4 x {subsets}"
    projector = gr.Projector(geometry, grid, attenuation=mu, collimator=workloads.COLLIMATOR)
    np.save("counts.npy", projector.forward(workloads.blob(grid)))

    def timed(program):
        run = in_a_process(runs.spect, quick, program, threads, views, subsets)
        return run["seconds"], run["peak"]

    programs = [compiled] + ["pytomography"] * bool(not quick and compiled == "cpu" and pytomography.find())
    rounds = slow_turns if quick or views > 15 else 3
    turns = benchmark.pedantic(in_turn, (rounds, *(partial(timed, own) for own in programs)))
    assert np.load(f"{compiled}.npy").max() > 0
    if len(programs) == 1:
        return add_beside_peer(report, name + f", on {compiled}" * (compiled != "cpu"), turns)
    difference = apart(np.load("cpu.npy"), np.load("pytomography.npy"))
    assert difference < 0.05
    add_beside_peer(report, name, turns, "PyTomography", difference)


def test_map_aem_beside_map_em(benchmark, quick, compiled, report):
    geometry, grid, _ = workloads.mmr(quick)
    projector = gr.Projector(geometry, grid, rays_per_bin=1, backend=compiled)
    counts = np.random.default_rng(0).integers(1, 9, geometry.shape, np.uint8)
    problem = gr.EmissionProblem(projector, counts, background=0.5, prior=gr.QuadraticPrior(1))
    timers = [lambda own=own: own(problem, 1).history[0].seconds for own in (gr.map_em, gr.map_aem)]
    plain, relaxed = benchmark.pedantic(best_in_turn, (1 if quick else 6, *timers))
    slow, fast = (own(problem, 2, objective=True).history[-1].objective for own in (gr.map_em, gr.map_aem))
    assert fast < slow  # What is timed does what it is for.
    report.add(COSTS, f"mMR span 11, an iteration of MAP-AEM, on {compiled}", f"{relaxed / plain:.3f} x MAP-EM's")


def test_the_cosem_paper_s_problem(benchmark, quick, compiled, report):
    side, iterations = (8, 2) if quick else (64, 20)
    grid = gr.ImageGrid((side, side, 1), 5.6)
    geometry = gr.ParallelGeometry(np.arange(side) * 360 / side, side * 3 // 2, 5.6, radius=200)
    water = np.hypot(*grid.coordinates()[:2]) * np.ones(grid.shape) < 150
    physics, images = dict(attenuation=0.15 * water, collimator=workloads.COLLIMATOR), {}
    projectors = [gr.Projector(geometry, grid, backend=backend, **physics) for backend in (compiled, "numpy")]
    counts = np.random.default_rng(0).poisson(projectors[0].forward(water.astype(np.float32)))

    def rate(projector):
        result = gr.cosem(gr.EmissionProblem(projector, counts, prior=gr.QuadraticPrior(0.24)), iterations, 8)
        images[projector] = result.image
        return iterations / result.history[-1].seconds

    ours, plain = benchmark.pedantic(in_turn, (1 if quick else 3, *(partial(rate, own) for own in projectors))).T
    assert apart(*images.values()) < 1e-4
    result = f"{np.median(ours):.3g} iterations a second, {np.median(ours / plain):.3g} x as many as on numpy"
    report.add(COSTS, f"the COSEM paper's 64 x 64 problem, on {compiled}", result)
