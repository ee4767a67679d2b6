"""Listed bins of a ring's sinogram, for the selftest."""

from functools import partial

import numpy as np

from ...backends import get_backend
from ...backends.models import ListedModel
from ...geometry import RingGeometry, TimeOfFlight
from .parts import GRID, Case, noise


def _listed(tof: TimeOfFlight | None, rays: int, taps: list[float], same_bits: bool, name: str) -> list[np.ndarray]:
    """Some bins of three views, with rows that only pad."""
    geometry = RingGeometry(crystals=16, radius=45, bins=9, ring_positions=[-13, -6.2, 1, 12.5], tof=tof)
    backend, timings = get_backend(name), tof.bins if tof else 1
    tracer = backend.tracer(ListedModel(geometry, GRID, rays, np.array(taps), same_bits))
    bins = np.argwhere(noise((3 * geometry.bins, timings * geometry.shape[2])) < 0.3 / timings)
    bins = np.concatenate([bins[40:], [[-1, 0]] * 3, bins[:40], [[-1, 0]]])
    listed, values, sums = backend.upload(bins, np.int32), backend.empty((len(bins),)), backend.zeros(GRID.shape)
    tracer.forward(values, backend.upload(noise(GRID.shape)), listed)
    tracer.back(sums, backend.upload(noise(values.shape)), listed)
    spread = backend.empty((len(bins), 3))
    backend.run("spread_over_timing", spread, values, 3, 1)
    return [backend.download(own) for own in (values, sums, spread)]


def listed_cases() -> dict[str, Case]:
    return {
        "listed bins": partial(_listed, None, 1, [1], True),
        "listed bins, timed and thick": partial(_listed, TimeOfFlight(5, 14, 90), 2, [0.2, 0.6, 0.2], False),
    }
