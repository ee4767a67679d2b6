"""The back projection of factors, at little more than the cost without time of flight.

Timing bins without end would add up to the plain projection. So where a ray's bins have one factor, the sensitivity is
its plain back projection, less that of two wide bins which stand for all beyond the window. Those respond only near the
ends of the longest rays.
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Iterator

import numpy as np

from ...backends import Array, Tracer
from ...backends.inputs import summarise
from ...backends.storage import batches
from ...geometry import ImageGrid, RingGeometry, TimeOfFlight, lines_of
from ...geometry._values import Views
from ...geometry.flight import flight_reach, response_below, without_flight
from ...geometry.ring import plane_ends
from ...projectors.pet import ring_model
from ...projectors.smoothing import Smoother, checked_fwhm
from ...projectors.system import System

_BATCH_BYTES = 128 << 20
_FEWEST_BINS = 5  # With fewer, two wide bins and a plain projection cost as much as they do.
_LEAST_LEFT = 0.03  # of a voxel's plain sensitivity; a smaller difference would be too imprecise
_GRAZED = 1e-5  # of the largest sensitivity: the rounding in a voxel that rays only graze

_made: weakref.WeakKeyDictionary[System, list[Tracer]] = weakref.WeakKeyDictionary()  # Their tables serve every run.


def _farthest(geometry: RingGeometry, grid: ImageGrid) -> float:
    """How far from its middle a ray can be in the grid, in mm."""
    lines, (start, end) = lines_of(geometry), plane_ends(geometry)
    corner = math.hypot(*(np.abs(grid.center) + np.multiply(grid.shape, grid.voxel_size) / 2)[:2])
    inside = np.sqrt(np.maximum(corner**2 - np.maximum(np.abs(lines.offsets) - lines.widths / 2, 0) ** 2, 0))
    shares = np.minimum(inside / np.maximum(lines.half_lengths, 1e-6), 1)
    return float((shares * np.hypot(lines.half_lengths, np.abs(end - start).max() / 2)).max())


def _tracers(system: System, geometry: RingGeometry, tof: TimeOfFlight) -> list[Tracer]:
    """The plain one and, if rays reach past the window, that of the wide bins; or neither, if they would not pay."""
    backend, model = system.backend, ring_model(geometry, system.grid, system.settings)
    window, tail = tof.bins * tof.bin_size, flight_reach(tof) - tof.bin_size / 2
    needed, geometries = _farthest(geometry, system.grid) + tail, [without_flight(geometry)]
    if needed > window / 2:
        # A GPU's kernel takes a dozen timing bins for the price of one.
        if needed > 3 * window / 2 or tof.bins < _FEWEST_BINS or not backend.on_host:
            return []
        geometries.append(dataclasses.replace(geometry, tof=TimeOfFlight(3, window, tof.resolution)))
    return [backend.tracer(dataclasses.replace(model, geometry=own)) for own in geometries]


class Sensitivity:
    """`timed` says whether the factors have timing bins. It takes `at_once` views at a time, and at most `bytes`."""

    def __init__(self, system: System, timed: bool, views: int) -> None:
        geometry, backend = system.geometry, system.backend
        assert isinstance(geometry, RingGeometry)
        self.system, self.backend, self.tof = system, backend, None if timed else geometry.tof
        if self.tof and system not in _made:
            _made[system] = _tracers(system, geometry, self.tof)
        tracers = _made[system] if self.tof else []
        self.plain, self.beyond = [*tracers, None, None][:2]
        rays = math.prod(geometry.shape[1:3])
        view = 4 * (system.view_size if timed else rays) * 2 + 4 * rays * (1 + 3 * bool(self.beyond))
        view += sum(own.bytes_per_view for own in (system.tracer, *tracers))
        self.at_once = max(min(min(_BATCH_BYTES, (system.limit or 1 << 62) // 16) // view, views), 1)
        self.bytes = self.at_once * view + sum(own.fixed_bytes + system.image_bytes for own in tracers)
        self.bytes += 4 * system.view_size * bool(self.tof) + system.image_bytes * (len(tracers) == 1)

    def add(self, image: Array, views: Views, factors_of: Callable[[Views], Array]) -> None:
        def each_batch() -> Iterator[tuple[Array, Array]]:
            for some in batches(len(views), 1, self.at_once):
                yield factors_of(views[some]), self.backend.upload(views[some], np.int32)

        if self.plain and self._add_by_difference(image, each_batch()):
            return
        for factors, listed in each_batch():
            if not self.tof:
                self.system.tracer.back(image, factors, listed)
                continue
            for at in range(len(factors)):
                one = slice(at, at + 1)
                self.system.tracer.back(image, self._spread(factors[one], self.tof.bins, skipped=-1), listed[one])

    def _spread(self, factors: Array, bins: int, skipped: int) -> Array:
        out = self.backend.empty((*factors.shape, bins))
        self.backend.run("spread_over_timing", out, factors, bins, skipped)
        return out

    @functools.cached_property
    def _images(self) -> tuple[Array, Array]:
        return self.backend.empty(self.system.grid.shape), self.backend.empty(self.system.grid.shape)

    def _add_by_difference(self, image: Array, each_batch: Iterator[tuple[Array, Array]]) -> bool:
        """False, with nothing added, if the window leaves some voxel next to nothing."""
        assert self.plain and self.tof
        backend, (whole, lost), system = self.backend, self._images, self.system
        backend.fill(whole, 0)
        backend.fill(lost, 0)
        for factors, listed in each_batch:
            self.plain.back(whole, factors, listed)
            if self.beyond:
                self.beyond.back(lost, self._spread(factors, 3, skipped=1), listed)
        backend.run("combine", lost, 1 - _LEAST_LEFT, whole, -1, lost)
        if self.beyond and (margins := summarise("the sensitivity", lost)).least < -_GRAZED * margins.most:
            return False
        # Each bin's response is cut off in its tails.
        kept = np.ptp(response_below(self.tof, np.array([-np.inf, np.inf]))) / self.tof.bin_size
        backend.run("combine", whole, kept * _LEAST_LEFT, whole, kept, lost)
        backend.run("clip_below", whole, 0)
        if system.settings.resolution is None:
            backend.run("combine", image, 1, image, 1, whole)
        else:
            widths = checked_fwhm("resolution", system.settings.resolution)
            Smoother(backend, system.grid, widths).add(image, whole, lost)
        return True
