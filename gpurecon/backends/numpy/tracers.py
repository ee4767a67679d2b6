"""Projection with NumPy, a bounded batch of rays at a time."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...geometry import RayGeometry, lines_of
from ...geometry.flight import flight_centres, response_below
from ...geometry.packed import offsets_in
from ..base import Array, Tracer
from ..models import EventModel, ParallelModel, RayModel, RingModel
from .siddon import siddon

_BATCH = 1 << 16  # pieces of rays
_KEPT_BYTES = 64 << 20

# Some rays; the voxels that each passes, `[ray, piece]`; and their weights, `[ray, piece, time-of-flight bin]`.
Batch = tuple[slice, np.ndarray, np.ndarray]
# Some pieces of a camera's rays: the element `slab * bins + bin` and the column of each, and weights `[piece, slice]`.
Pieces = tuple[np.ndarray, np.ndarray, np.ndarray]


def _batches(size: int, pieces_each: int) -> Iterator[slice]:
    step = max(_BATCH // pieces_each, 1)
    return (slice(at, min(at + step, size)) for at in range(0, size, step))


def across_a_bin(rays: int) -> np.ndarray:
    """Where a bin's rays lie, in widths from its centre."""
    return (np.arange(rays) + 0.5) / rays - 0.5


class RayTracer(Tracer):
    def __init__(self, model: RayModel | RingModel | EventModel) -> None:
        self.model, self.grid, self.depth = model, model.grid, math.prod(model.geometry.shape[3:])
        self.fixed_bytes = 8 * int(np.prod(self.grid.shape))

    def rays(self, views: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, float]]:
        """Groups of rays: the element that the first belongs to, their starts and ends, and their weight."""
        yield 0, *self.model.geometry.endpoints(views), 1.0

    def weights(
        self, start: np.ndarray, end: np.ndarray, lengths: np.ndarray, middles: np.ndarray, views: np.ndarray
    ) -> np.ndarray:
        """The integral over each piece of the response of the ray's own time-of-flight bin."""
        rays = self.model.geometry
        assert isinstance(rays, RayGeometry) and rays.tof and rays.tof_bins is not None
        apart = (
            middles
            - (np.linalg.norm(end - start, axis=1) / 2 + flight_centres(rays.tof)[rays.tof_bins[views]])[:, None]
        )
        return (response_below(rays.tof, apart + lengths / 2) - response_below(rays.tof, apart - lengths / 2))[
            ..., None
        ]

    def pieces(self, views: np.ndarray) -> Iterator[Batch]:
        grid = self.grid
        for first, start, end, weight in self.rays(views):
            for some in _batches(len(start), sum(grid.shape) * self.depth):
                voxels, lengths, middles = siddon(
                    start[some], end[some], grid.corner.tolist(), grid.voxel_size, grid.shape
                )
                timed = self.model.geometry.tof is not None
                weights = (
                    self.weights(start[some], end[some], lengths, middles, views[some]).clip(0)
                    if timed
                    else lengths[..., None]
                )
                yield slice(first + some.start, first + some.stop), voxels, weight * weights

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        sinogram, image, views = np.asarray(sinogram), np.asarray(image), np.asarray(views)
        sums = np.zeros((sinogram.size // self.depth, self.depth))
        for rays, voxels, weights in self.pieces(views):
            sums[rays] += np.einsum("rp,rpk->rk", image.ravel()[voxels], weights)
        sinogram[...] = sums.reshape(sinogram.shape)

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        sinogram, image, views = np.asarray(sinogram), np.asarray(image), np.asarray(views)
        sums = np.zeros(image.size)
        for rays, voxels, weights in self.pieces(views):
            np.add.at(
                sums, voxels.ravel(), np.einsum("rk,rpk->rp", sinogram.reshape(-1, self.depth)[rays], weights).ravel()
            )
        image += sums.reshape(image.shape)


class EventTracer(RayTracer):
    """Blocks are read as they are needed, and their ends worked out in float64."""

    model: EventModel

    def pieces(self, views: np.ndarray) -> Iterator[Batch]:
        grid, events = self.grid, self.model.geometry
        for rows, kind in events.flights_of(views):
            start, end = events.endpoints(views[rows])
            centres = np.linalg.norm(end - start, axis=1) / 2 + offsets_in(events.words[views[rows]]).ravel()
            first, tof = rows.start * events.shape[1], events.flights[kind]
            for some in _batches(len(start), sum(grid.shape)):
                voxels, lengths, middles = siddon(
                    start[some], end[some], grid.corner.tolist(), grid.voxel_size, grid.shape
                )
                if tof:
                    apart = middles - centres[some, None]
                    lengths = response_below(tof, apart + lengths / 2) - response_below(tof, apart - lengths / 2)
                yield slice(first + some.start, first + some.stop), voxels, lengths.clip(0)[..., None]


class RingTracer(RayTracer):
    """Every ray of every bin is traced alone, in 3D."""

    model: RingModel

    def timing_centres(self, views: np.ndarray) -> np.ndarray:
        assert self.model.geometry.tof
        return flight_centres(self.model.geometry.tof)

    def weights(
        self, start: np.ndarray, end: np.ndarray, lengths: np.ndarray, middles: np.ndarray, views: np.ndarray
    ) -> np.ndarray:
        """Each piece's length times each bin's mean response over the whole step through the piece's column."""
        tof, grid = self.model.geometry.tof, self.grid
        assert tof
        _, spans, centres = siddon(start, end, grid.corner.tolist(), grid.voxel_size, grid.shape, axes=2)
        step = np.array([np.searchsorted(*pair) for pair in zip(centres + spans / 2, middles, strict=True)])
        spans, centres = (
            np.take_along_axis(values, step.clip(max=spans.shape[1] - 1), 1)[..., None] for values in (spans, centres)
        )
        apart = centres - np.linalg.norm(end - start, axis=1)[:, None, None] / 2 - self.timing_centres(views)
        mean = (response_below(tof, apart + spans / 2) - response_below(tof, apart - spans / 2)) / np.maximum(
            spans, 1e-30
        )
        return lengths[..., None] * mean

    def rays(self, views: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, float]]:
        model, lines = self.model, lines_of(self.model.geometry)
        for at, view in enumerate(views):
            start, end = model.geometry.endpoints([view])
            for place in across_a_bin(model.rays):
                for tap, weight in enumerate(model.taps, -(len(model.taps) // 2)):
                    shift = np.full((len(lines.widths), 1, 3), tap * self.grid.voxel_size[2])
                    shift[:, 0, :2] = place * lines.widths[:, None] * lines.across[view]
                    first = at * start[..., 0].size
                    yield first, (start + shift).reshape(-1, 3), (end + shift).reshape(-1, 3), weight / model.rays


class ParallelTracer(Tracer):
    """A view is traced in 2D into `[slab, bin, slice]`; matrices then turn slices into rows and blur each slab."""

    def __init__(self, model: ParallelModel) -> None:
        self.model, self.lines = model, lines_of(model.geometry)
        _, self.bins, self.rows = model.geometry.shape
        self.slices = model.grid.shape[2]
        self.slabs = len(model.blur.weights) if model.blur else 1
        self.fixed_bytes = 8 * (
            int(np.prod(model.grid.shape)) + 4 * self.slabs * self.bins * max(self.slices, self.rows)
        )
        most_pieces = len(self.lines.across) * self.bins * model.rays * (sum(model.grid.shape[:2]) + self.slabs)
        traced_bytes = 8 * most_pieces * (2 + self.slices)
        self.keeps = traced_bytes <= _KEPT_BYTES and not model.frugal
        self.kept: dict[int, list[Pieces]] = {}
        self.fixed_bytes += traced_bytes * self.keeps

    def pieces(self, view: int) -> Iterable[Pieces]:
        """Tracing is most of the time of a problem with few slices, so a small one is traced once."""
        if self.keeps and view not in self.kept:
            self.kept[view] = list(self.trace(view))
        return self.kept[view] if self.keeps else self.trace(view)

    def trace(self, view: int) -> Iterator[Pieces]:
        model, lines, grid = self.model, self.lines, self.model.grid
        reach, cuts = lines.half_lengths[0], None
        if model.blur:
            head = reach - np.broadcast_to(np.array(model.geometry.radius), len(lines.across))[view]
            cuts = head + np.arange(1, self.slabs) * model.blur.thickness
        offsets = (lines.offsets[:, None] + lines.widths[:, None] * across_a_bin(model.rays)).ravel()
        for some in _batches(len(offsets), (sum(grid.shape[:2]) + self.slabs) * -(-self.slices // 4)):
            middle, along = offsets[some, None] * lines.across[view], reach * lines.along[view]
            box = grid.corner[:2].tolist(), grid.voxel_size[:2], grid.shape[:2]
            columns, lengths, distances = siddon(middle - along, middle + along, *box, cuts)
            used = lengths > 0
            weights = lengths[..., None] / model.rays
            if model.mu is not None:
                optical = np.asarray(model.mu).reshape(-1, self.slices)[columns] * lengths[..., None]
                escaping = np.divide(-np.expm1(-optical), optical, out=np.ones_like(optical), where=optical > 0)
                weights = weights * escaping * np.exp(optical - optical.cumsum(axis=1))
            bins = (some.start + np.nonzero(used)[0]) // model.rays
            slabs = 0 if cuts is None else np.searchsorted(cuts, distances[used])
            yield slabs * self.bins + bins, columns[used], weights[used]

    def blurred(self, slabs: np.ndarray) -> np.ndarray:
        """`[slab, bin, row]` blurred along bins and rows, which is its own transpose."""
        if self.model.blur is None:
            return slabs
        for axis in (0, 1):
            sharp = np.swapaxes(slabs, 2, 1 + axis)
            size = sharp.shape[2]
            half = self.model.blur.weights[:, axis, :size].astype(float)
            kernels, reach = np.hstack([half[:, :0:-1], half]), half.shape[1] - 1
            padded = np.zeros((*sharp.shape[:2], size + 2 * reach))
            padded[..., reach : reach + size] = sharp
            soft = np.einsum("sk,sokn->son", kernels, sliding_window_view(padded, size, axis=2))
            slabs = np.swapaxes(soft, 2, 1 + axis)
        return slabs

    def _add(self, sums: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
        np.add.at(sums.reshape(-1), (rows[:, None] * self.slices + np.arange(self.slices)).ravel(), values.ravel())

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        sinogram, image, views = np.asarray(sinogram), np.asarray(image), np.asarray(views)
        for projection, view in zip(sinogram, views, strict=True):
            sums = np.zeros((self.slabs, self.bins, self.slices))
            for elements, columns, weights in self.pieces(view):
                self._add(sums, elements, weights * image.reshape(-1, self.slices)[columns])
            projection[...] = self.blurred(sums @ self.model.row_weights.T).sum(axis=0)

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        sinogram, image, views = np.asarray(sinogram), np.asarray(image), np.asarray(views)
        sums = np.zeros(image.shape)
        for projection, view in zip(sinogram, views, strict=True):
            slabs = self.blurred(np.broadcast_to(projection, (self.slabs, self.bins, self.rows)))
            values = (slabs @ self.model.row_weights).reshape(-1, self.slices)
            for elements, columns, weights in self.pieces(view):
                self._add(sums, columns, weights * values[elements])
        image += sums
