"""How many passes over the data SVRG and BSREM need to meet the thresholds of the PETRIC challenge.

python examples/svrg_passes.py [ACTIVITY ATTENUATION]: on a phantom of spheres, or on the images given.
"""

import sys

import numpy as np
from scipy import ndimage

import gpurecon as gr

# Counts, and beta as a share of the mean sensitivity: fewer counts get more smoothing.
LEVELS = {1e6: 0.01, 1e7: 0.003, 1e8: 0.001}
MOST_PASSES = 400


def spheres(side: int = 80, slices: int = 15) -> tuple[gr.ImageGrid, np.ndarray, np.ndarray]:
    grid = gr.ImageGrid((side, side, slices), (320 / side, 320 / side, 6.75))
    x, y, z = grid.coordinates()
    body = (np.hypot(x / 145, y / 110) < 1) & (z == z)
    activity = body * 1.0
    for turn, radius, value in ((0, 10, 4), (1.2, 14, 4), (2.4, 18, 4), (3.6, 22, 0.2), (5, 18, 0.2)):
        activity[(x - 65 * np.cos(turn)) ** 2 + (y - 60 * np.sin(turn)) ** 2 + z**2 < radius**2] = value
    return grid, activity, 0.096 * body


def simulate(
    grid: gr.ImageGrid, activity: np.ndarray, mu: np.ndarray, counts: float, views: int = 96
) -> gr.EmissionProblem:
    rings = (grid.shape[2] + 1) // 2
    positions = (np.arange(rings) - (rings - 1) / 2) * 2 * grid.voxel_size[2]
    layout = dict(
        bins=grid.shape[0], bin_size=grid.voxel_size[0], views=views, span=3, max_ring_difference=min(4, rings - 1)
    )
    geometry = gr.RingGeometry(crystals=2 * views, radius=510, ring_positions=positions, **layout)
    projector = gr.Projector(geometry, grid, attenuation=mu, rays_per_bin=1)
    trues = projector.forward(activity)
    scale, randoms = 0.7 * counts / trues.sum(dtype=float), 0.3 * counts / trues.size
    measured = np.random.default_rng(0).poisson(scale * trues + randoms)
    beta = LEVELS[counts] * scale * projector.back(np.ones(geometry.shape))[mu > 0.05].mean()
    prior = gr.RelativeDifferencePrior(beta, epsilon=1e-3 * activity.mean(), neighbors=26)
    return gr.EmissionProblem(projector, measured, scale, randoms, prior)


def regions(activity: np.ndarray, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The object, its background, and its hottest and coldest parts."""
    body = mu > 0.02
    typical, inner = np.median(activity[body]), ndimage.binary_erosion(body, np.ones((5, 5, 1)))
    background = inner & (np.abs(activity - typical) < 0.2 * typical)
    return body, background, [inner & (activity > 2 * typical), inner & (activity < 0.5 * typical), background]


def passes_needed(
    problem: gr.EmissionProblem, activity: np.ndarray, mu: np.ndarray, most: int = MOST_PASSES
) -> dict[str, float]:
    """From one OSEM-like pass, to the first of ten iterations in a row within the thresholds. Infinite if that never
    comes.
    """
    start = gr.bsrem(problem, 1).image
    solution = gr.svrg(problem, 60, initial=start, seed=1).image
    body, background, parts = regions(activity, mu)
    unit, needed = solution[background].mean(), {}
    for algorithm in gr.svrg, gr.bsrem:
        within: list[bool] = []

        def check(iteration: int, image: np.ndarray, within: list[bool] = within) -> None:
            error = (image - solution) / unit
            rmse = max(np.sqrt(np.mean(error[mask] ** 2)) for mask in (body, background))
            within.append(rmse <= 0.01 and all(abs(error[part].mean()) <= 0.005 for part in parts if part.any()))
            if sum(within[-10:]) == 10:
                raise StopIteration

        algorithm(problem, most + 9, initial=start, callback=check)
        iterations = len(within) - 9 if sum(within[-10:]) == 10 else np.inf
        # SVRG's anchors take one more pass before every second iteration.
        needed[algorithm.__name__] = (
            iterations + np.ceil(iterations / 2) * (algorithm is gr.svrg) if iterations < np.inf else np.inf
        )
    return needed


if __name__ == "__main__":
    if len(sys.argv) == 3:
        images = [gr.read_image(path) for path in sys.argv[1:]]
        phantom = images[0].grid, images[0].values, images[1].values
    else:
        phantom = spheres()
    for counts in LEVELS:
        print(f"{counts:.0e} counts: {passes_needed(simulate(*phantom, counts), *phantom[1:])}", flush=True)
