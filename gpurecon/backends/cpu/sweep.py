"""The tables of kernels/cpu/ring.h: where along a line each plane crosses each z face."""

import math
from typing import Any

import numpy as np

from ..models import ON_FACE, RingModel
from ..tables import plane_rises

_MARGIN = 8  # kMargin in the kernel
_SHORTEST_RUN = 3
_ALIGNED = 1e-5  # slices by which a plane may miss its place in a run


def sweep_tables(model: RingModel, types: dict[str, np.dtype]) -> list[Any]:
    """The Sweep, the crossings of runs and of lone planes, the planes, and the cuts."""
    reach = len(model.taps) // 2
    slices = model.grid.shape[2] + 2 * reach
    start, rise = plane_rises(model)
    start += reach
    stride = _usual_stride(start, rise)
    phase_size = _round_up(math.ceil((slices + 1) / stride)) + 2 * _MARGIN

    planes = np.zeros(len(start), types["SweptPlane"])
    planes["rise_mm"] = rise * model.grid.voxel_size[2]
    runs: list[np.ndarray] = []
    lones: list[np.ndarray] = []
    slots = 0
    for first, size in sorted(
        _runs(start, rise, stride), key=lambda run: run[1] == 1
    ):  # Runs first: they stay aligned.
        z, change, members = start[first], rise[first], np.arange(size)
        last = math.floor(z + (change or ON_FACE)) + members * stride
        planes["slot"][first : first + size] = slots + members
        planes["last_slice"][first : first + size] = np.where((last >= 0) & (last < slices), last, slices)
        if change:
            low, high = sorted((math.floor(z), math.floor(z + change)))
            faces = np.arange(max(low + 1, (1 - size) * stride), min(high, slices) + 1)  # The first plane's.
            begin = np.maximum(-(faces // stride), 0) // _MARGIN * _MARGIN
            end = np.minimum((slices - faces) // stride + 1, size)
            crossings = np.zeros(len(faces), types["Crossing"])
            crossings["u"] = np.clip((faces - z) / change, 0, 1)
            crossings["face"] = faces % stride * phase_size + _MARGIN + faces // stride + begin
            crossings["slot"], crossings["count"] = slots + begin, end - begin
            (runs if size > 1 else lones).append(crossings)
        slots += _round_up(size) if size > 1 else 1

    tables = [np.concatenate([np.zeros(0, types["Crossing"]), *parts]) for parts in (runs, lones)]
    tables = [table[np.argsort(table["u"], kind="stable")] for table in tables]
    sweep = dict(bins=model.geometry.bins, planes=len(planes), rays=model.rays, reach=reach, stride=stride, slots=slots)
    sweep.update(phase_size=phase_size, run_crossings=len(tables[0]), lone_crossings=len(tables[1]))
    cuts = np.unique(np.concatenate([*(table["u"] for table in tables), [1]]).astype(np.float32))
    if len(cuts) > model.rays * sum(model.grid.shape[:2]):  # Ending pieces at columns makes far fewer.
        cuts = cuts[:0]
    return [dict(sweep, cuts=len(cuts)), *tables, planes, cuts]


def _round_up(size: int) -> int:
    return -(-size // _MARGIN) * _MARGIN


def _usual_stride(start: np.ndarray, rise: np.ndarray) -> int:
    """The commonest whole number of slices between neighbouring planes of one slope."""
    steps = np.diff(start)[np.abs(np.diff(rise)) < _ALIGNED]
    whole = np.round(steps[(np.abs(steps - np.round(steps)) < _ALIGNED) & (steps > 0.5) & (steps < 16.5)])
    return int(np.bincount(whole.astype(int)).argmax()) if whole.size else 1


def _runs(start: np.ndarray, rise: np.ndarray, stride: int) -> list[tuple[int, int]]:
    """(first plane, size) of each run. A plane that joins none is a run of one."""
    z, change = start.tolist(), rise.tolist()
    runs, first = [], 0
    while first < len(z):
        end = first + 1
        while (
            end < len(z)
            and abs(z[end] - z[first] - (end - first) * stride) + abs(change[end] - change[first]) < _ALIGNED
        ):
            end += 1
        size = end - first if end - first >= _SHORTEST_RUN and change[first] else 1
        runs.append((first, size))
        first += size
    return runs
