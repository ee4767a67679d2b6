"""MAP-AEM beside MAP-EM and COSEM, from 500,000 counts in 128 views of 128 bins, with 100 noise trials."""

from functools import partial

import numpy as np
from phantoms import WATER_140_KEV, cylinder, figure, finish, objectives, simulate

import gpurecon as gr

METHODS = {
    "MAP-EM": gr.map_em,
    "MAP-AEM": gr.map_aem,
    "MAP-AEM, paper's rescaling": partial(gr.map_aem, rescale="counts"),
    "COSEM 8": partial(gr.cosem, subsets=8),
    "COSEM 32": partial(gr.cosem, subsets=32),
}
STOPS = np.array([2, 4, 8, 16, 32, 64])


def noise_trials(problem, expected, factor, activity, trials):
    """Each method's images, `[stop, trial, x, y, 1]`. Trials are slices of one run, too far apart to interact."""
    flat, side = problem.projector.geometry, problem.projector.grid.voxel_size[0]
    geometry = gr.ParallelGeometry(flat.angles, flat.bins, flat.bin_size, trials, 1e7)
    grid = gr.ImageGrid((flat.bins, flat.bins, trials), (side, side, 1e7))
    projector = gr.Projector(
        geometry, grid, attenuation=WATER_140_KEV * (activity > 0).repeat(trials, 2), rays_per_bin=1
    )
    noisy = gr.EmissionProblem(
        projector, np.random.default_rng(1).poisson(expected, geometry.shape), factor, prior=problem.prior
    )
    stacks = {}
    for name in [name for name in METHODS if "paper" not in name]:
        images = []
        METHODS[name](
            noisy, 64, initial=1, callback=lambda n, x, images=images: images.append(x if n in STOPS else None)
        )
        stacks[name] = np.array([np.moveaxis(images[stop - 1], 2, 0)[..., None] for stop in STOPS])
    return stacks


def experiment(side=128, trials=100, limit=1000):
    grid = gr.ImageGrid((side, side, 1), 256 / side)
    activity, regions = cylinder(grid, 100)
    geometry = gr.ParallelGeometry(np.arange(side) * 360 / side, side, 256 / side)
    projector = gr.Projector(geometry, grid, attenuation=WATER_140_KEV * (activity > 0), rays_per_bin=1)
    expected, truth, factor = simulate(projector, activity, 500_000)
    truth, factor, random = truth / side, factor * side, np.random.default_rng(0)  # Images are in counts a view.
    problem = gr.EmissionProblem(
        projector, random.poisson(expected), factor, prior=gr.QuadraticPrior(4 * (side / 128) ** 4)
    )  # The paper's 1, at its size.

    curves = {name: objectives(method(problem, 200, initial=1, objective=True)) for name, method in METHODS.items()}
    limits = {name: problem.objective(METHODS[name](problem, limit, initial=1).image) for name in list(METHODS)[:3]}
    stacks = noise_trials(problem, expected, factor, activity, trials)
    errors = {
        name: [gr.measures.relative_error(images, truth, regions["hot"]) for images in stack]
        for name, stack in stacks.items()
    }
    noise = {
        name: [gr.measures.noise_deviation(images, regions["hot"]) for images in stack]
        for name, stack in stacks.items()
    }
    findings = {
        "share of MAP-EM's 16, 32 and 64 iterations that MAP-AEM needs": [
            (np.argmax(curves["MAP-AEM"] <= curves["MAP-EM"][n - 1]) + 1) / n for n in (16, 32, 64)
        ],
        "above MAP-EM's limit after 16: " + "; ".join(curves): [
            curve[15] - limits["MAP-EM"] for curve in curves.values()
        ],
        "limit above MAP-EM's, with our rescaling and the paper's": [
            value - limits["MAP-EM"] for value in list(limits.values())[1:]
        ],
        "relative error of the hot region after 8: " + "; ".join(errors): [values[2] for values in errors.values()],
        "its deviation over trials after 4": [values[1] for values in noise.values()],
        "and after 64": [values[-1] for values in noise.values()],
    }

    shown = {
        f"{name}, {STOPS[at]} it.": stacks[name][at, 0]
        for name, first in (("MAP-EM", 2), ("MAP-AEM", 1))
        for at in range(first, first + 3)
    }
    whole, plots = figure({"phantom": truth} | shown, 3)
    for name, curve in curves.items():
        plots[0].loglog(np.arange(1, 201), curve - min(limits.values()), label=name)
    for name in stacks:
        plots[1].semilogx(STOPS, errors[name], "o-", label=name)
        plots[2].semilogx(STOPS, noise[name], "o-", label=name)
    for axes, label in zip(
        plots, ("objective above its minimum", "relative error, hot region", "deviation, hot region"), strict=True
    ):
        axes.set(xlabel="iteration", ylabel=label)
        axes.legend()
    return findings, whole


if __name__ == "__main__":
    finish("map_aem", experiment())
