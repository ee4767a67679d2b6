"""All that an mMR subset launches besides projection, in the simulator.

The algorithms themselves run, on a sample of the image and of the bins, with a tracer that costs nothing. One subset's
launches are simulated and scaled to the whole, and the image is checked against the cpu backend's.
"""

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import workloads
from simulator import backend as simulated
from simulator.card import Counts, SimulatorError

import gpurecon as gr
from gpurecon.backends import Array, Tracer

MMR = workloads.mmr(False)
SEEN_RADIUS = 335  # mm; no ray passes outside it
# Thirty-two x of the image, in two groups whose chords have the mean of all; and every second y from the axis out.
ROWS = np.r_[176:192, 304:320]
GRID = gr.ImageGrid((len(ROWS), 88, MMR.grid.shape[2]), MMR.grid.voxel_size)
GEOMETRY = gr.ParallelGeometry(np.arange(6) * 30, 32, 2.0, MMR.geometry.shape[2])
SUBSETS = 3
TOLERANCE = 1e-5  # of the largest voxel, for the rounding of three updates in float32


class Method(NamedTuple):
    algorithm: Callable[..., gr.Result]
    prior: Any = None
    resolution: float | None = None


METHODS = {
    "osem": Method(gr.osem),
    "cosem": Method(gr.cosem),
    "cosem, quadratic 6": Method(gr.cosem, gr.QuadraticPrior(0.1)),
    "bsrem, quadratic 6": Method(gr.bsrem, gr.QuadraticPrior(0.1)),
    "bsrem, relative difference 26": Method(gr.bsrem, gr.RelativeDifferencePrior(0.1, neighbors=26)),
}
# The sample overstates these: what a thread does once for a sum or for a march is shared by fewer voxels.
OTHERS = {"ecosem": Method(gr.ecosem), "osem, resolution 4.5 mm": Method(gr.osem, resolution=4.5)}


def _seen() -> np.ndarray:
    x, y = (ROWS - 171.5) * GRID.voxel_size[0], (2 * np.arange(GRID.shape[1]) + 0.5) * GRID.voxel_size[1]
    return np.hypot(x[:, None], y)[..., None] < SEEN_RADIUS


class _Noise(Tracer):
    """Projections that are noise, with the same values on every backend."""

    def __init__(self) -> None:
        self.random = np.random.default_rng(0)

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        sinogram[...] = (0.5 + self.random.random(sinogram.shape, np.float32)) * image.max()

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        image += (0.5 + self.random.random(image.shape, np.float32)) * _seen() * np.abs(sinogram).mean()


def _image(method: Method, backend: Any, progress: Any = None) -> np.ndarray:
    with mock.patch.object(backend, "tracer", lambda model: _Noise()):
        projector = gr.Projector(GEOMETRY, GRID, resolution=method.resolution, backend=backend.name)
    random = np.random.default_rng(1)
    counts = random.poisson(3, GEOMETRY.shape).astype(np.uint16)
    factors, background = 0.5 + random.random((2, *GEOMETRY.shape), np.float32)
    problem = gr.EmissionProblem(projector, counts, factors, background, method.prior)
    return method.algorithm(problem, 1, SUBSETS, 0.5 + random.random(GRID.shape), progress=progress).image


def launches(method: Method) -> list[tuple[str, Counts]]:
    """Those of the middle subset, each scaled to the mMR's bins or to its voxels."""
    bins = len(MMR.views) * math.prod(MMR.geometry.shape[1:]) * SUBSETS / math.prod(GEOMETRY.shape)
    voxels = math.prod(MMR.grid.shape) / math.prod(GRID.shape)
    with simulated.installed() as backend:

        def choose(stage: str, done: int, total: int) -> None:
            backend.setting_up = (stage, done) != (method.algorithm.__name__, 1)

        backend.setting_up = True
        image = _image(method, backend, choose)
    expected = _image(method, gr.backends.get_backend("cpu"))
    if not (error := np.abs(image - expected).max() / expected.max()) <= TOLERANCE:
        raise SimulatorError(f"{method} differs from the cpu backend by {error:.1e}")
    scales = dict(emission_ratio=bins, add_partials=1)
    return [(name, counts * scales.get(name, voxels)) for name, counts in backend.log]


def rest_of_a_subset() -> dict[str, Counts]:
    return {title: sum((counts for _, counts in launches(method)), Counts()) for title, method in METHODS.items()}


if __name__ == "__main__":
    for title in sys.argv[1:] or METHODS | OTHERS:
        parts = launches((METHODS | OTHERS)[title])
        for name, counts in [(title, sum((counts for _, counts in parts), Counts())), *parts]:
            print(
                f"{name if name == title else '  ' + name:32} {counts.cycles / 1e6:6.2f} M simulated cycles",
                f"{counts.instructions / 1e6:6.1f} M warp instructions",
                f"{counts.bandwidth_share:4.0%} of the bandwidth",
                sep=", ",
                flush=True,
            )
