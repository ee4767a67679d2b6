"""What a sinogram's bins cost to project forward and back, all together or from a list."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry import lines_of
from ..geometry.flight import flight_reach
from .base import Backend
from .models import RingModel
from .tables import plane_rises

_MARGIN = 0.7  # The list must promise to take at most this share of the time, as the model is rough.
_MOST = 0.1  # of the bins: beyond that, a list also takes more memory than the whole
_SUBSETS = 20  # For each, thick planes take passes over the image.


class _Costs(NamedTuple):
    """Only their ratios matter. A step is that of one ray through one column."""

    column: float  # the whole sinogram: a step, for each slice
    crossing: float  # a plane's crossing of a z face
    timed_step: float  # with time of flight: a step, for each plane
    response: float  # and for each timing bin that responds there
    element: float  # any bin's ratio
    trace: float  # the list: a step of a line that has any bin
    listed: float  # a bin
    listed_step: float  # a bin's step, for each two slices
    timed_listed_step: float
    voxel: float  # a voxel of the passes for thick planes
    least: float  # an iteration that takes less is bound by its launches


_COSTS = {
    # Nanoseconds on one core, fitted to benchmarks/test_sparse_speed.py.
    "cpu": _Costs(0.5, 0.7, 3.0, 0.3, 0.5, 10, 100, 10, 6.5, 2, 2e7),
    # Cycles of docs/gpu-speed.md. The list's kernel has not been simulated, and is taken at twice the cost of events.
    "cuda": _Costs(0.12, 0.15, 0.15, 0.02, 0.3, 0, 5, 1.2, 1.2, 0.6, 1e6),
}


def most_listed(backend: Backend, model: RingModel) -> float:
    """The share of the bins up to which a list of them is clearly quicker; 0 or less if it never is."""
    geometry, grid, (views, bins, planes) = model.geometry, model.grid, model.geometry.shape[:3]
    slices = grid.shape[2] + len(model.taps) - 1
    if views * bins >= 2**31 or math.prod(geometry.shape[2:]) >= 2**31:
        return 0
    if backend.name == "numpy":  # It traces every ray alone anyway.
        return _MOST
    if backend.name == "cpu" and not (slices > 1 and math.prod(grid.shape[:2]) * slices < 2**31):
        return 0
    costs, lines, (width, depth) = _COSTS[backend.name], lines_of(geometry), grid.voxel_size[:2]
    radius = min(geometry.radius, math.sqrt(grid.shape[0] * width * grid.shape[1] * depth / math.pi))
    chords, per_mm = 2 * np.sqrt(np.maximum(radius**2 - lines.offsets**2, 0)), 2 / math.pi * (1 / width + 1 / depth)
    steps, size = model.rays * per_mm * chords.sum(), math.prod(geometry.shape[1:])  # of a view
    slopes = np.abs(plane_rises(model)[1]) / (2 * geometry.radius)  # slices a mm

    whole = costs.element * size + costs.column * steps * slices
    length, step = 2 * radius, costs.listed_step  # Counts come from the middle, where rays are longest.
    if tof := geometry.tof:
        responding = min(2 * flight_reach(tof) / tof.bin_size, tof.bins)
        whole += steps * planes * (costs.timed_step + costs.response * responding)
        length, step = min(length, 2 * flight_reach(tof)), costs.timed_listed_step
    else:
        whole += costs.crossing * chords.sum() * slopes.sum()
    if whole * views < costs.least:
        return 0
    pairs = np.ceil(np.floor(slopes * max(width, depth)) / 2 + 1).mean()
    each = costs.listed + model.rays * (per_mm * length + 8) * step * pairs
    passes = costs.voxel * math.prod(grid.shape) * min(_SUBSETS / views, 1) * (len(model.taps) > 1)
    return min(float(_MARGIN * whole - costs.trace * steps - passes) / (each * size), _MOST)
