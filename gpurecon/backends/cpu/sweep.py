"""The tables of kernels/cpu/sweep.h: where along a line each plane crosses each z face."""

import math

import numpy as np

from ..base import Argument, Struct
from ..ends import is_continued
from ..models import ON_FACE, RingModel
from ..tables import plane_rises
from .cuts import CutTables

_MARGIN = 8  # kMargin in the kernel
_QUAD_BYTES = 32
_SHORTEST_RUN = 3
_ALIGNED = 1e-5  # slices by which a plane may miss its place in a run


def sweep_tables(model: RingModel, types: dict[str, np.dtype]) -> tuple[str, list[Argument]]:
    """The family of kernels that suits, and its tables but for those of lines and taps."""
    sweep = _Sweep(model, types)
    if (sweep.stride == 1 or not sweep.rise.any()) and not is_continued(model) and sweep.lone_share() < 0.5:
        cuts = CutTables(model, sweep.start - sweep.reach, sweep.rise, sweep.runs)
        if len(cuts.cuts) <= 4 * model.rays * sum(model.grid.shape[:2]):  # Otherwise columns make far fewer pieces.
            return "cuts", cuts.arguments(types)
    if sweep.lone_share() >= 0.5 and (mirrored := sweep.by_mirrors()):
        return "mirrors", mirrored
    return "ring", sweep.by_columns()


class _Sweep:
    def __init__(self, model: RingModel, types: dict[str, np.dtype]) -> None:
        self.model, self.types, self.reach = model, types, len(model.taps) // 2
        self.slices = model.grid.shape[2] + 2 * self.reach
        start, self.rise = plane_rises(model)
        self.start = start + self.reach
        self.stride = _usual_stride(self.start, self.rise)
        self.phase_size = _round_up(math.ceil((self.slices + 1) / self.stride)) + 2 * _MARGIN
        self.runs = _runs(self.start, self.rise, self.stride)

    def by_columns(self) -> list[Argument]:
        """A plane has one slot, and a crossing's `face` is where that is kept."""
        runs: list[np.ndarray] = []
        lones: list[np.ndarray] = []
        slots, count, stride = np.zeros(len(self.start), int), 0, self.stride
        for first, size in sorted(self.runs, key=lambda run: run[1] == 1):  # Runs first: they stay aligned.
            slots[first : first + size] = count + np.arange(size)
            faces, u = self._faces(first, size)
            kept = faces % stride * self.phase_size + _MARGIN + faces // stride
            end = np.minimum((self.slices - faces) // stride + 1, size)
            (runs if size > 1 else lones).append(self._crossings(u, kept, count, -(faces // stride), end))
            count += _round_up(size) if size > 1 else 1
        planes = np.zeros(len(slots), self.types["SweptPlane"])
        planes["slot"], planes["rise_mm"] = slots, self.rise * self.model.grid.voxel_size[2]
        for first, size in self.runs:
            last = math.floor(self.start[first] + (self.rise[first] or ON_FACE)) + np.arange(size) * self.stride
            planes["last_slice"][first : first + size] = self._or_beyond(last)
        tables = [np.concatenate([np.zeros(0, self.types["Crossing"]), *parts]) for parts in (runs, lones)]
        tables = [table[np.argsort(table["u"], kind="stable")] for table in tables]
        return [self._struct(count, *map(len, tables)), *tables, planes]

    def by_mirrors(self) -> list[Argument] | None:
        """None unless the planes are symmetric, about the grid's middle and from end to end."""
        sizes = [segment.planes for segment in self.model.geometry.segments]
        swapped = np.concatenate(np.split(np.arange(len(self.rise)), np.cumsum(sizes)[:-1])[::-1])
        ends = np.array([self.start, self.start + self.rise]) - self.slices / 2
        if max(np.abs(ends + ends[:, ::-1]).max(), np.abs(ends - ends[::-1, swapped]).max()) > _ALIGNED:
            return None
        # With few digits, a ray and its mirror image meet their faces alike.
        start, end = np.round((ends - ends[:, ::-1]) * 2**29) / 2**30 + self.slices / 2
        rises = self.rise > 0

        # A ray crosses the faces strictly between its ends. The middle face is listed for the one that rises.
        lowest = np.maximum(np.floor(np.minimum(start, end)) + 1, 0).astype(int)
        highest = np.minimum(np.ceil(np.maximum(start, end)) - 1, (self.slices - 1 + rises) // 2).astype(int)
        counts = np.maximum(highest + 1 - lowest, 0) * (self.rise != 0)
        plane = np.repeat(np.arange(len(counts)), counts)
        face = np.arange(len(plane)) + (lowest + counts - np.cumsum(counts))[plane]
        crossings = np.zeros(len(plane) + 2, self.types["FoldedCrossing"])
        crossings["u"] = np.concatenate([[-1], (face - start[plane]) / (end - start)[plane], [2]])
        crossings["face"][1:-1], crossings["plane"][1:-1] = _QUAD_BYTES * face, _QUAD_BYTES * plane

        planes = np.zeros(len(counts), self.types["SweptPlane"])
        planes["slot"], planes["rise_mm"] = swapped, self.rise * self.model.grid.voxel_size[2]
        last = np.where(rises, np.ceil(end) - 1, np.floor(end + ON_FACE * (self.rise == 0)))
        planes["last_slice"] = self._or_beyond(last)
        return [self._struct(len(planes), 0, len(plane)), crossings[np.argsort(crossings["u"], kind="stable")], planes]

    def lone_share(self) -> float:
        """Of all crossings, those of planes that are in no run."""
        lone = [first for first, size in self.runs if size == 1]
        return float(np.abs(self.rise[lone]).sum() / (np.abs(self.rise).sum() or 1))

    def _faces(self, first: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Those that a run's first plane crosses while any of its planes is in the image, and the u of each."""
        z, change = self.start[first], self.rise[first]
        low, high = sorted((math.floor(z), math.floor(z + change)))
        faces = np.arange(max(low + 1, (1 - size) * self.stride), min(high, self.slices) + 1)
        return faces, np.clip((faces - z) / change, 0, 1)

    def _crossings(self, u: np.ndarray, face: np.ndarray, slot: int, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Of a run's slots begin..end - 1, from the start of a vector."""
        begin = np.maximum(begin, 0) // _MARGIN * _MARGIN
        table = np.zeros(len(u), self.types["Crossing"])
        table["u"], table["face"], table["slot"], table["count"] = u, face + begin, slot + begin, end - begin
        return table

    def _or_beyond(self, slices: np.ndarray) -> np.ndarray:
        return np.where((slices >= 0) & (slices < self.slices), slices, self.slices)

    def _struct(self, slots: int, run_crossings: int, lone_crossings: int) -> Struct:
        sweep = dict(bins=self.model.geometry.bins, planes=len(self.rise), rays=self.model.rays, reach=self.reach)
        sweep.update(stride=self.stride, phase_size=self.phase_size, slots=slots)
        return dict(sweep, run_crossings=run_crossings, lone_crossings=lone_crossings)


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
