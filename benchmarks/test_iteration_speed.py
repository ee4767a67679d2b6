"""Whole iterations and whole reconstructions, beside STIR and PyTomography."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import runs
import workloads
from measure import apart, best_in_turn, in_a_process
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


def add_beside_peer(report, name, ours, peer=None, theirs=None, difference=None):
    """`ours` and `theirs` are seconds and peak MB."""
    cells = ["not found", "", ""]
    if theirs:
        ratio = report.ratios[f"{name}\nagainst {peer}"] = theirs[0] / ours[0]
        cells = ["{}: {:.0f} s, {:.0f} MB".format(peer, *theirs), f"{ratio:.3g}", f"{100 * difference:.1f} %"]
    report.add(PEER_RUNS, name, "{:.3g} s, {:.0f} MB".format(*ours), *cells)


def test_mmr_beside_stir(benchmark, quick, threads, report):
    workload, name, subsets = workloads.mmr(quick), "mMR span 11, an iteration of OSEM", 3 if quick else 21
    write_scans(workload)
    run = benchmark.pedantic(job, (workload.grid, "cpu", subsets, 1, "ours.hv"))
    ours, image = (run["each"][0], run["peak"]), gr.read_image("ours.hv")
    if quick or not stir.find():
        return add_beside_peer(report, name, ours)
    gr.write_image("start.hv", gr.Image(image.grid, np.full_like(image.values, image.values.mean())))
    *theirs, path = stir.osem("scan.hs", "background.hs", "start.hv", subsets, threads)
    # STIR's projector counts lengths in voxels.
    difference = apart(image.values, gr.read_image(path).values / workload.grid.voxel_size[0])
    assert difference < 0.05
    add_beside_peer(report, name, ours, "STIR", theirs, difference)


def test_spect_beside_pytomography(benchmark, quick, compiled, threads, report):
    (geometry, grid, mu), name = workloads.spect(quick), "SPECT 128 cube, OSEM 4 x 8"
    projector = gr.Projector(geometry, grid, attenuation=mu, collimator=workloads.COLLIMATOR)
    np.save("counts.npy", projector.forward(workloads.blob(grid)))
    timed = partial(in_a_process, runs.spect, quick, compiled, threads)
    ours = benchmark.pedantic(best_in_turn, (1 if quick else 3, lambda: [(run := timed())["seconds"], run["peak"]]))[0]
    assert np.load(f"{compiled}.npy").max() > 0
    if quick or compiled != "cpu" or not pytomography.find():
        return add_beside_peer(report, name + f", on {compiled}" * (compiled != "cpu"), ours)
    theirs = in_a_process(runs.spect, quick, "pytomography", threads)
    difference = apart(np.load("cpu.npy"), np.load("pytomography.npy"))
    assert difference < 0.05
    add_beside_peer(report, name, ours, "PyTomography", (theirs["seconds"], theirs["peak"]), difference)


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


def test_the_cosem_paper_s_problem(benchmark, quick, backend, report):
    side, iterations = (8, 2) if quick else (64, 20)
    grid = gr.ImageGrid((side, side, 1), 5.6)
    geometry = gr.ParallelGeometry(np.arange(side) * 360 / side, side * 3 // 2, 5.6, radius=200)
    water = np.hypot(*grid.coordinates()[:2]) * np.ones(grid.shape) < 150
    projector = gr.Projector(geometry, grid, attenuation=0.15 * water, collimator=workloads.COLLIMATOR, backend=backend)
    counts = np.random.default_rng(0).poisson(projector.forward(water.astype(np.float32)))
    problem = gr.EmissionProblem(projector, counts, prior=gr.QuadraticPrior(0.24))
    result = benchmark.pedantic(gr.cosem, (problem, iterations, 8))
    assert result.image.max() > 0
    rate = iterations / result.history[-1].seconds
    report.add(COSTS, f"the COSEM paper's 64 x 64 problem, on {backend}", f"{rate:.3g} iterations a second")
