"""Small problems that between them launch every kernel. Each gives arrays that must agree across backends."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import algorithms
from ...backends import get_backend
from ...geometry import Collimator, Geometry, ImageGrid, ParallelGeometry, RayGeometry, RingGeometry, TimeOfFlight
from ...objectives import (
    EmissionProblem,
    HuberPrior,
    LogCoshPrior,
    Prior,
    QuadraticPrior,
    RelativeDifferencePrior,
    TransmissionProblem,
)
from ...projectors import Projector
from .event_cases import event_case
from .heads import head_cases
from .listed_cases import listed_cases
from .loading_cases import loading_case
from .method_cases import method_cases
from .parts import GRID, Case, noise, outcome, projections
from .scatter_cases import scatter_case


def _ring(**changes: Any) -> RingGeometry:
    return RingGeometry(crystals=16, radius=45, bins=9, **{"ring_positions": np.arange(6) * 4.0 - 10, **changes})


def _camera(rows: int = 7) -> ParallelGeometry:
    return ParallelGeometry(np.arange(6) * 60 + 7, 10, 5.5, rows, 3.0, radius=np.arange(6) * 3 + 40, offset=1.2)


def large_models() -> dict[str, tuple[Geometry, ImageGrid, dict[str, Any]]]:
    """Few lines, but as long and as tall as it takes to reach the paths of real sizes: several windows, patches and
    tiles; padded lanes; whole lines; and sorted rays.
    """

    def ring(positions: ArrayLike, bins: int = 3, **changes: Any) -> RingGeometry:
        lines = dict(crystals=24, radius=80, views=2, bin_size=7.0, view_offset=-20.0)
        return RingGeometry(ring_positions=positions, bins=bins, **lines | changes)  # type: ignore[arg-type]

    uneven, wide = np.cumsum(4.1 + np.arange(7) % 3) - 20, ImageGrid((50, 41, 37), (2.5, 3, 1.3), (2, -3, 0))
    merged = ring(np.arange(64) * 4.0 - 126, 5, span=11, max_ring_difference=60)
    ends, tof = (150 * noise((2, 700, 3)) - 75) * [1, 1, 0.4], TimeOfFlight(17, 9, 100)
    tall = ImageGrid((7, 6, 70), (5, 6, 3))
    blurred = dict(attenuation=0.3 * noise(tall.shape), collimator=Collimator(0.1, 2))
    return {
        "ring, runs": (merged, ImageGrid((15, 12, 127), (7, 9, 2), (2, -3, 0)), {}),
        "ring, sweep": (ring(uneven), wide, {}),
        "ring, sliding timing bins": (ring(uneven, 2, tof=tof), wide, dict(rays_per_bin=2)),
        "ring, fine timing bins": (
            ring(uneven[:4], 2, tof=TimeOfFlight(31, 4, 150)),
            ImageGrid((9, 7, 40), (9, 11, 0.3)),
            dict(rays_per_bin=1),
        ),
        "ring, few timed planes": (ring([-3, 4], tof=tof), GRID, {}),
        "ring, tall and plain": (ring(uneven[:5]), ImageGrid((9, 7, 390), (5, 6, 0.1)), dict(rays_per_bin=1)),
        "events, sorted": (RayGeometry(*ends, tof=tof, tof_bins=np.arange(700) % 17), wide, {}),
        "parallel, many rows": (ParallelGeometry([7, 130], 37, 1.5, 70, 2.7, radius=40), tall, blurred),
        "parallel, padded rows": (ParallelGeometry([7, 130], 6, 5.5, 60, 3.0), tall, dict(rays_per_bin=1)),
    }


def _long_sum(backend: str) -> list[np.ndarray]:
    """More elements than a sum has threads."""
    own, values = get_backend(backend), noise((300_001,))
    return [np.array([own.add_up("dot", own.upload(values), own.upload(values[::-1]))])]


def _emission(name: str, prior: Prior | None, counts_type: str, backend: str, **settings: object) -> list[np.ndarray]:
    geometry = _ring(span=3, max_ring_difference=1)
    counts = (20 * noise(geometry.shape)).astype(counts_type)
    projector = Projector(geometry, GRID, rays_per_bin=1, backend=backend)
    problem = EmissionProblem(projector, counts, noise(geometry.shape, 1), noise(geometry.shape, 2), prior)
    return outcome(algorithms.ALGORITHMS[name](problem, 2, objective=True, **settings))


def _wide_grid(name: str, prior: Prior | None, backend: str) -> list[np.ndarray]:
    """No ray sees its ends along x, and it takes several marches and blocks to smooth it or to apply a prior."""
    geometry, grid = _ring(span=3, max_ring_difference=1), ImageGrid((35, 14, 33), (4, 4, 1), (2, -3, 0))
    projector = Projector(geometry, grid, rays_per_bin=1, resolution=(6, 5, 2), backend=backend)
    problem = EmissionProblem(projector, 20 * noise(geometry.shape), 1, 1, prior)
    return outcome(algorithms.ALGORITHMS[name](problem, 1, subsets=2, objective=True))


def _transmission(name: str, counts_type: str, backend: str, **settings: object) -> list[np.ndarray]:
    geometry = _camera(3)
    projector = Projector(geometry, GRID, view_mixing=0.8 * np.eye(6) + 0.2 * np.eye(6, k=-1), backend=backend)
    counts, background = (60 * noise(geometry.shape)).astype(counts_type), 8 * noise(geometry.shape, 1)
    problem = TransmissionProblem(projector, counts, 45, background, HuberPrior(50, 0.05))
    return outcome(algorithms.ALGORITHMS[name](problem, 2, objective=True, **settings))


def cases() -> dict[str, Case]:
    mu, kappa = 0.3 * noise(GRID.shape, 3), 0.5 + noise(GRID.shape, 4)
    rays = RayGeometry(*(80 * noise((2, 50, 3)) - 40) * [1, 1, 0.4])
    tof = TimeOfFlight(5, 14, 90)
    events = RayGeometry(rays.start, rays.end, tof=tof, tof_bins=np.arange(50) % 5)
    large = {
        title: partial(projections, own, grid=grid, **model) for title, (own, grid, model) in large_models().items()
    }
    return large | {
        "ring, runs, deterministic": partial(large["ring, runs"], deterministic=True, rays_per_bin=1),
        "ring, whole lines": partial(large["ring, tall and plain"], deterministic=True),
        **head_cases(),
        "scatter": scatter_case,
        **listed_cases(),
        "loading": loading_case,
        "events, packed": event_case,
        **method_cases(),
        "a long sum": _long_sum,
        "ring, span 1": partial(projections, _ring(max_ring_difference=3)),
        "ring, span 3, attenuation": partial(projections, _ring(span=3), attenuation=mu, rays_per_bin=2),
        "ring, uneven rings": partial(projections, _ring(ring_positions=[-13, -6.2, 1, 12.5]), rays_per_bin=1),
        "ring, time of flight": partial(
            projections, _ring(max_ring_difference=2, tof=tof), attenuation=mu, resolution=7
        ),
        "ring, wide resolution": partial(projections, _ring(span=3), rays_per_bin=1, resolution=(4, 9, 12)),
        "ring, time of flight, one ray": partial(projections, _ring(span=3, tof=tof), rays_per_bin=1),
        "events, time of flight": partial(projections, events),
        "parallel, one row": partial(projections, _camera(1)),
        "parallel, one slice": partial(
            projections, _camera(1), grid=ImageGrid((9, 7, 1), 5), collimator=Collimator(0.04, 1.5)
        ),
        "parallel, attenuation, blur": partial(
            projections, _camera(), attenuation=mu, collimator=Collimator(0.04, 1.5)
        ),
        "rays": partial(projections, rays),
        "osem": partial(_emission, "osem", None, "uint8", subsets=3, tolerance=1e-9),
        "osl, from fbp": partial(
            _emission, "osl", QuadraticPrior(3), "float32", subsets=2, initial="fbp", post_filter=6
        ),
        "ecosem": partial(_emission, "ecosem", QuadraticPrior(3), "float32", subsets=2),
        "cosem, wide grid": partial(_wide_grid, "cosem", QuadraticPrior(3)),
        "map_aem": partial(_emission, "map_aem", QuadraticPrior(3), "float32"),
        "os_sps": partial(_emission, "os_sps", QuadraticPrior(3), "float32", subsets=2),
        "svrg": partial(_emission, "svrg", RelativeDifferencePrior(1), "float32", subsets=2),
        "os_sps, transmission": partial(_transmission, "os_sps", "uint8", subsets=2),
        "qs_pcg, mod": partial(_transmission, "qs_pcg", "float32"),
        "qs_psd, pc": partial(_transmission, "qs_psd", "int32", curvature="pc"),
        "map_em, quadratic": partial(_emission, "map_em", QuadraticPrior(3), "int16"),
        "cosem, huber": partial(_emission, "cosem", HuberPrior(3, 0.1, 26), "uint16", subsets=3),
        "cosem, log-cosh": partial(_emission, "cosem", LogCoshPrior(0.1, 0.2), "int32", subsets=2),
        "bsrem, relative difference": partial(
            _emission, "bsrem", RelativeDifferencePrior(1, neighbors=26, kappa=kappa), "uint32", subsets=2
        ),
    }
