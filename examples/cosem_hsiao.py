"""Hsiao and others (2006): COSEM-MAP beside MAP-EM and BSREM, from 300,000 counts in 64 views of 96 bins."""

import numpy as np
from phantoms import WATER_140_KEV, cylinder, figure, finish, objectives, simulate

import gpurecon as gr


def experiment(side=64, limit=100):
    grid = gr.ImageGrid((side, side, 1), 5.6 * 64 / side)
    activity, _ = cylinder(grid, 150)
    geometry = gr.ParallelGeometry(np.arange(64) * 360 / 64, side * 3 // 2, grid.voxel_size[0], radius=200)
    projector = gr.Projector(
        geometry, grid, attenuation=WATER_140_KEV * (activity > 0), collimator=gr.Collimator(0.0163, 1.466)
    )
    expected, truth, factor = simulate(projector, activity, 300_000)
    # The paper's beta of 0.06 is 0.24 here. Its scale of H is not stated: this takes images in counts a view.
    truth, factor = truth / 64, factor * 64
    problem = gr.EmissionProblem(
        projector, np.random.default_rng(0).poisson(expected), factor, prior=gr.QuadraticPrior(0.24)
    )
    start = gr.map_em(problem, 0, initial="fbp").image
    bounds = problem.objective(start), problem.objective(gr.svrg(problem, limit, initial=start).image)
    largest = factor * max(projector.back(np.ones((8, *geometry.shape[1:])), range(at, 64, 8)).max() for at in range(8))

    def run(algorithm, *arguments, **options):
        images = []
        try:
            result = algorithm(
                problem,
                100,
                *arguments,
                initial=start,
                objective=True,
                callback=lambda n, x: images.append(x),
                **options,
            )
        except gr.InputError:  # It diverged.
            return np.full(100, np.inf), start
        return gr.measures.objective_difference(objectives(result), *bounds), images[29]

    runs = {
        "MAP-EM": run(gr.map_em),
        "COSEM": run(gr.cosem, 8),
        "ECOSEM": run(gr.ecosem, 8),
        "BSREM": run(gr.bsrem, 8),
        "BSREM, original, 1.0": run(gr.bsrem, 8, original=True, step=lambda n: 1 / (largest + n)),
        "BSREM, original, 3.2": run(gr.bsrem, 8, original=True, step=lambda n: 3.2 / (largest + n)),
    }
    gaps = {name: gap for name, (gap, _) in runs.items()}
    by_subsets = {count: run(gr.cosem, count)[0] for count in (4, 8, 16, 32, 64)}
    findings = {
        f"log10 of the gap after 5, 30 and 100: {name}": np.log10(gap[[4, 29, 99]].clip(1e-9))
        for name, gap in gaps.items()
    }
    findings |= {
        "iterations in which the original BSREM (1.0) is ahead of COSEM": np.sum(
            gaps["BSREM, original, 1.0"] < gaps["COSEM"]
        ),
        "iterations in which the default BSREM is ahead of COSEM": np.sum(gaps["BSREM"] < gaps["COSEM"]),
        "COSEM's largest rise in the first 50": np.diff(gaps["COSEM"][:50]).max(),
        "ECOSEM's gap over COSEM's in the first ten": gaps["ECOSEM"][:10] / gaps["COSEM"][:10],
        "COSEM's gap after 10 over MAP-EM's, with 4 to 64 subsets": [
            gap[9] / gaps["MAP-EM"][9] for gap in by_subsets.values()
        ],
    }

    whole, (left, right) = figure({"phantom": truth} | {f"{name}, 30 it.": runs[name][1] for name in list(runs)[:4]}, 2)
    for axes, curves in (left, gaps), (right, {f"COSEM, {count} subsets": gap for count, gap in by_subsets.items()}):
        for name, gap in curves.items():
            axes.semilogy(np.arange(1, 101), gap, label=name + " (diverged)" * int(np.isinf(gap[0])))
        axes.set(xlabel="iteration", ylabel="normalised objective difference")
        axes.legend()
    return findings, whole


if __name__ == "__main__":
    finish("cosem", experiment())
