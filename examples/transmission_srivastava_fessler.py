"""Srivastava and Fessler (2004): unconstrained surrogate descent beside os-sps-pc, from 80 views of 132 bins."""

from functools import partial

import numpy as np
from phantoms import ellipse, figure, finish, objectives

import gpurecon as gr

METHODS = {
    "qs-psd-mod": gr.qs_psd,
    "qs-psd-pc": partial(gr.qs_psd, curvature="pc"),
    "qs-pcg-mod": gr.qs_pcg,
    "qs-pcg-pc": partial(gr.qs_pcg, curvature="pc"),
    "os-sps-pc": partial(gr.os_sps, subsets=5),
}


def experiment(side=128, iterations=100):
    grid = gr.ImageGrid((side, side, 1), 512 / side)
    lungs = ellipse(grid, -85, -10, 55, 80) | ellipse(grid, 85, -10, 55, 80)
    mu = np.select([ellipse(grid, 0, 95, 20), lungs, ellipse(grid, 0, 0, 190, 135)], [0.16, 0.03, 0.096])
    geometry = gr.ParallelGeometry(np.arange(80) * 180 / 80, side + 4, 512 / side)
    projector, prior = gr.Projector(geometry, grid), gr.HuberPrior(50_000, 0.005)

    def scan(projector):  # The paper gives no count level, background or beta; these are ours.
        return np.random.default_rng(0).poisson(5000 * np.exp(-projector.forward(mu) / 10) + 100)

    problem = gr.TransmissionProblem(projector, scan(projector), 5000, 100, prior)
    last, results = {}, {}
    for name, method in METHODS.items():
        results[name] = method(
            problem, iterations, objective=True, callback=lambda n, x, name=name: last.update({name: x})
        )
    least = min(objectives(result).min() for result in results.values())

    # Afterglow: each view keeps 0.6 of the one before. The model is a product, which subsets cannot split.
    afterglow = np.tril(0.6 ** np.abs(np.subtract.outer(np.arange(80), np.arange(80))))
    glowing = gr.Projector(geometry, grid, view_mixing=afterglow / afterglow.sum(axis=1, keepdims=True))
    blurred = {
        name: gr.qs_pcg(gr.TransmissionProblem(model, scan(glowing), 5000, 100, prior), 50).image
        for name, model in (("afterglow ignored", projector), ("afterglow modelled", glowing))
    }
    findings = {
        "cost above the least, before clipping: " + "; ".join(METHODS): [
            objectives(result)[-1] - least for result in results.values()
        ],
        "and after clipping": [problem.objective(result.image) - least for result in results.values()],
        "and after 3 iterations": [objectives(result)[2] - least for result in results.values()],
        "largest rise of the cost": [np.diff(objectives(result)).max() for result in results.values()],
        "most negative voxel over the most positive": [-image.min() / image.max() for image in last.values()],
        "RMSE with afterglow ignored and modelled": [
            gr.measures.mean_squared_error(image, mu) ** 0.5 for image in blurred.values()
        ],
    }

    images = {"phantom": mu, "FBP": gr.fbp(problem).image} | {
        name: results[name].image for name in ("qs-pcg-mod", "os-sps-pc")
    }
    whole, plots = figure(images | blurred, 2)
    for name, result in results.items():
        plots[0].semilogy(np.arange(1, iterations + 1), objectives(result) - least + 0.1, label=name)
        plots[1].plot(grid.coordinates()[0].ravel(), last[name][:, side // 2, 0], label=name)
    plots[0].set(xlabel="iteration", ylabel="cost above the least, plus 0.1")
    plots[1].set(xlabel="mm", ylabel="1/cm, before clipping")
    plots[0].legend()
    return findings, whole


if __name__ == "__main__":
    finish("transmission", experiment())
