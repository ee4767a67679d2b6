"""Hudson and Larkin (1994): OS-EM and OS-GP on a chest, from 410,000 counts in 64 views of 64 bins."""

import numpy as np
from phantoms import ellipse, figure, finish, simulate

import gpurecon as gr

LEVELS = 1, 2, 4, 8, 16, 32


def experiment(side=64):
    grid = gr.ImageGrid((side, side, 1), 448 / side)
    body, lungs = ellipse(grid, 0, 0, 200, 160), ellipse(grid, -110, 0, 48, 90) | ellipse(grid, 115, 10, 42, 85)
    heart = ellipse(grid, 5, -30, 52) & ~ellipse(grid, 5, -30, 32)
    geometry = gr.ParallelGeometry(np.arange(64) * 360 / 64, side, 448 / side)
    projector = gr.Projector(geometry, grid, attenuation=np.where(lungs, 0.03, 0.12 * body))
    expected, truth, factor = simulate(projector, (body & ~lungs) + 7.0 * heart, 410_000)
    # Images are in counts a view. The paper does not state the scale of its weights, so this beta is ours.
    counts, truth, factor = np.random.default_rng(0).poisson(expected), truth / 64, factor * 64
    plain = gr.EmissionProblem(projector, counts, factor)
    smooth = gr.EmissionProblem(projector, counts, factor, prior=gr.LogCoshPrior(0.1, 2.0, neighbors=26))

    images, deviances, errors = {}, {}, {}
    for name, algorithm, problem in ("OS-EM", gr.osem, plain), ("OS-GP", gr.osl, smooth):
        for level in LEVELS:
            seen = images[name, level] = []
            result = algorithm(
                problem, 128, level, rescale=True, objective=True, callback=lambda n, x, seen=seen: seen.append(x)
            )
            deviances[name, level] = [record.deviance for record in result.history]
            errors[name, level] = [gr.measures.mean_squared_error(image, truth) for image in seen]
    em = images["OS-EM", 1][31]
    matched = {level: images["OS-EM", level][32 // level - 1] for level in LEVELS}
    composite = [record.deviance for record in gr.osem(plain, 10, schedule=LEVELS[::-1], objective=True).history]
    findings = {
        "distance from 32 of EM, at matched iterations of levels 2 to 32": [
            np.linalg.norm(matched[level] - em) / np.linalg.norm(em) for level in LEVELS[1:]
        ],
        "deviance after 2 of levels 16 and 32, and 50 of EM": [
            deviances["OS-EM", 16][1],
            deviances["OS-EM", 32][1],
            deviances["OS-EM", 1][49],
        ],
        "MSE of EM at its best and after 128, and of GP after 128": [
            min(errors["OS-EM", 1]),
            errors["OS-EM", 1][-1],
            errors["OS-GP", 1][-1],
        ],
        "MSE after 1 of OS-GP 32, and at best in 32 of GP": [errors["OS-GP", 32][0], min(errors["OS-GP", 1][:32])],
        "MSE after 128 of OS-GP 1, 8, 16 and 32": [errors["OS-GP", level][-1] for level in (1, 8, 16, 32)],
        "largest change of deviance under the descending schedule": np.diff(composite).max(),
        "deviance after 10 of cumulative level 8, and of EM": [
            gr.osem(plain, 10, 8, cumulative=True, objective=True).history[-1].deviance,
            deviances["OS-EM", 1][9],
        ],
    }

    whole, (left, right) = figure(
        {"phantom": truth} | {f"level {level}, {32 // level} it.": x for level, x in matched.items()}, 2
    )
    for level in 1, 8, 16, 32:
        left.loglog(np.arange(1, 51), deviances["OS-EM", level][:50], label=f"OS-EM {level}")
        for name, style in ("OS-EM", "-"), ("OS-GP", "--"):
            right.loglog(deviances[name, level], errors[name, level], style, label=f"{name} {level}")
    left.set(xlabel="iteration", ylabel="deviance")
    right.set(xlabel="deviance", ylabel="mean squared error", xlim=(None, 4 * min(deviances["OS-EM", 1])))
    left.legend(), right.legend(ncols=2)
    return findings, whole


if __name__ == "__main__":
    finish("osem", experiment())
