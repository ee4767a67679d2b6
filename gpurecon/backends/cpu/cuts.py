"""The tables of kernels/cpu/sweep_cuts.h: the slice in which each run of planes lies over each piece of a line."""

import math
from typing import NamedTuple

import numpy as np

from ..base import Argument
from ..models import ON_FACE, RingModel

_LANES = 16  # floats in the widest vector
_STRETCH_FLOATS = 5120  # in the rows of a stretch, which leaves half of the first cache for columns
_ROWS = 12, 48  # the bounds on the most pieces of a stretch


class _Run(NamedTuple):
    """`size` slots of one slope, a slice apart, from `slot` on. The first starts at `z`, in slices."""

    slot: int
    size: int
    z: float
    rise: float

    def faces(self, slices: int) -> np.ndarray:
        """Those that its first slot crosses while any of its slots is in the image, in the order of their crossing."""
        low, high = sorted((math.floor(self.z), math.floor(self.z + self.rise)))
        return np.arange(max(low + 1, 1 - self.size), min(high, slices) + 1)[:: 1 if self.rise > 0 else -1]


class CutTables:
    """`start` and `rise` are of each plane, in slices, and `runs` are their (first plane, size)."""

    def __init__(self, model: RingModel, start: np.ndarray, rise: np.ndarray, runs: list[tuple[int, int]]) -> None:
        self.model, self.rise, self.reach, self.slices = model, rise, len(model.taps) // 2, model.grid.shape[2]
        self.runs: list[_Run] = []
        self.gap = _round_up(self.slices + 1) + _LANES  # A column's changes are read from wherever a run has got to.
        self.slots, self.slot_count = np.zeros(len(start), int), self.gap
        for first, size in runs:
            if rise[first]:
                self._add_run(first + np.arange(size), np.arange(size), start[first])
        if (level := np.flatnonzero(rise == 0)).size:  # They share one run, of all the slices that they lie in.
            slices = np.clip(np.floor(start[level] + ON_FACE), -1 - self.reach, self.slices + self.reach).astype(int)
            self._add_run(level, slices - slices.min(), slices.min())

        self.crossings = [
            np.clip((run.faces(self.slices) - run.z) / (run.rise or 1), 0, 1).astype(np.float32) for run in self.runs
        ]
        self.cuts = np.unique(np.concatenate([*self.crossings, np.array([0, 1], np.float32)]))

    def _add_run(self, planes: np.ndarray, places: np.ndarray, z: float) -> None:
        run = _Run(self.slot_count, int(places.max()) + 1 + 2 * self.reach, z - self.reach, self.rise[planes[0]])
        self.runs.append(run)
        self.slots[planes] = run.slot + places
        self.slot_count += _round_up(run.size) + self.gap

    def arguments(self, types: dict[str, np.dtype]) -> list[Argument]:
        """The Cuts, and the tables of cuts, stretches, passes, faces, changes and spans."""
        lowest = np.array([self._lowest(*own) for own in zip(self.runs, self.crossings, strict=True)])
        bounds = self._stretch_bounds(lowest)
        stretch = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        margin = _round_up(np.abs(lowest[:, bounds[1:] - 1] - lowest[:, bounds[:-1]]).max() + 1) + 2 * _LANES
        pitch = _round_up(self.slices) + margin

        cuts = np.zeros(len(self.cuts), types["Cut"])
        cuts["u"][:-1] = self.cuts[1:]
        cuts["reach"][:-1] = self.cuts[np.minimum(np.arange(len(stretch)) + 2, bounds[stretch + 1])]
        passes, faces, pass_starts = self._passes(lowest, bounds, pitch)
        changed, changes = self._changes(lowest, bounds, stretch)
        pieces = np.column_stack([np.append(stretch, 0), np.searchsorted(changed, np.arange(len(self.cuts)))])
        stretches = np.zeros(len(bounds), types["Stretch"])
        stretches["piece"], stretches["pass"] = bounds, pass_starts
        stretches["middle"][:-1] = (self.cuts[bounds[:-1]] + self.cuts[bounds[1:]]) / 2
        runs = np.array([(run.slot, run.size, run.rise > 0) for run in self.runs])
        spans = self._spans(types["PlaneSpan"])
        sweep = dict(bins=self.model.geometry.bins, planes=len(self.rise), rays=self.model.rays, reach=self.reach)
        sweep.update(pieces=len(stretch), stretches=len(bounds) - 1, runs=len(runs), spans=len(spans))
        sweep.update(slots=self.slot_count, rows=np.diff(bounds).max(), margin=margin, pitch=pitch)
        sweep.update(stacked=len(runs) - 1 + np.bincount(self.slots).max(), steepest_mm=np.abs(spans["rise_mm"]).max())
        tables = [
            _table(pieces, types["CutPiece"]),
            stretches,
            _table(runs, types["CutRun"]),
            _table(lowest.T, types["int"]),
        ]
        tables += [_table(passes, types["RunPass"]), _table(faces, types["int"]), _table(changes, types["RunChange"])]
        return [sweep, cuts, *tables, spans]

    def _lowest(self, run: _Run, crossings: np.ndarray) -> np.ndarray:
        """The slice of a run's first slot over each piece. Outside the image, it waits just beyond the nearer end."""
        first = np.clip(math.floor(run.z), -run.size, self.slices)
        return first + int(np.sign(run.rise)) * np.searchsorted(crossings, self.cuts[:-1], "right")

    def _stretch_bounds(self, lowest: np.ndarray) -> np.ndarray:
        """The first piece of each. A crossing between stretches is free, so they part where the most runs cross."""
        crossing, pieces = np.abs(np.diff(lowest, prepend=0)).sum(axis=0), lowest.shape[1]
        most, bounds = int(np.clip(_STRETCH_FLOATS // _round_up(self.slices), *_ROWS)), [0]
        while pieces - bounds[-1] > most:
            furthest = bounds[-1] + most
            bounds.append(furthest - int(crossing[furthest : furthest - most // 2 : -1].argmax()))
        return np.array([*bounds, pieces])

    def _passes(self, lowest: np.ndarray, bounds: np.ndarray, pitch: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The passes, their faces, and each stretch's first pass."""
        slot, size, rises = np.array([(run.slot, run.size, run.rise > 0) for run in self.runs]).T
        start, end = lowest[:, bounds[:-1]].T, lowest[:, bounds[1:] - 1].T
        skipped = np.maximum(-np.maximum(start, end), 0) // _LANES * _LANES
        count = np.minimum(self.slices - np.minimum(start, end), size) - skipped
        met = (np.maximum(start, end) + size > 0) & (count > 0)
        stretch, run = np.nonzero(met)
        start, end, skipped, count = start[met], end[met], skipped[met], count[met]

        faces = np.abs(end - start)
        firsts, owner = np.cumsum(faces) - faces, np.repeat(np.arange(len(faces)), faces)
        number, up = np.arange(len(owner)) - firsts[owner], rises[run[owner]]
        below = start[owner] + np.where(up, number, -1 - number)
        moved = np.abs(lowest - lowest[:, :1])
        apart = moved.max() + 1  # Keeps the runs apart in one sorted list.
        keys = (moved + apart * np.arange(len(moved))[:, None]).ravel()
        done = (apart * run + moved[run, bounds[stretch]])[owner] + number
        rows = np.searchsorted(keys, done, "right") - 1 - (run * moved.shape[1] + bounds[stretch])[owner]

        last = (np.diff(bounds)[stretch] - 1) * pitch + end
        passes = [slot[run] + skipped, count, rises[run], last + skipped, firsts, faces]
        starts = np.searchsorted(stretch, np.arange(len(bounds)))
        return np.column_stack(passes), rows * pitch + below + skipped[owner], starts

    def _changes(self, lowest: np.ndarray, bounds: np.ndarray, stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The piece of each, and the changes. Every piece has one, if only of the zeros before the first run."""
        steps = np.diff(lowest, append=lowest[:, -1:]).T
        piece, run = (np.repeat(own, np.abs(steps[steps != 0])) for own in np.nonzero(steps))
        key = piece * len(self.runs) + run
        reached = lowest[run, piece] + np.sign(steps[piece, run]) * (
            np.arange(len(key)) - np.searchsorted(key, key) + 1
        )
        each = np.maximum((np.abs(steps).sum(axis=1) + 1) // 2, 1)
        firsts, pieces = np.cumsum(each) - each, np.repeat(np.arange(len(each)), each)
        pairs = np.zeros(2 * len(pieces), int)
        slots = np.array([own.slot for own in self.runs])
        pairs[2 * firsts[piece] + np.arange(len(piece)) - np.searchsorted(piece, piece)] = slots[run] - reached
        # A piece's first change writes its row. Any more write the next row, which its own piece then overwrites.
        rows = pieces - bounds[stretch[pieces]] + (np.arange(len(pieces)) > firsts[pieces])
        return pieces, np.column_stack([rows, pairs.reshape(-1, 2)])

    def _spans(self, dtype: np.dtype) -> np.ndarray:
        firsts = np.flatnonzero(np.diff(self.slots, prepend=-2) != 1)
        spans = np.zeros(len(firsts), dtype)
        spans["plane"], spans["count"] = firsts, np.diff(firsts, append=len(self.slots))
        spans["slot"], spans["rise_mm"] = self.slots[firsts], self.rise[firsts] * self.model.grid.voxel_size[2]
        return spans


def _round_up(size: int) -> int:
    return -(-size // _LANES) * _LANES


def _table(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rows of whole numbers as a kernel's structs."""
    return np.ascontiguousarray(rows, np.int32).view(dtype).ravel()
