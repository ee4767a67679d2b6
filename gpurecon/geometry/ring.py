"""Sinograms of cylindrical PET scanners."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arrays import GivenArray
from ..errors import InputError, finite, positive, whole
from ._values import Floats, ViewChoice, float_tuple, set_fields, sin_cos, view_list
from .flight import TimeOfFlight, checked_flight
from .grid import MAX_SIDE
from .lines import Lines
from .scanners import SCANNERS, require_scanner

MAX_RINGS = 2048


class Segment(NamedTuple):
    """The planes that merge the ring differences `low` to `high`."""

    low: int
    high: int
    planes: int

    def ring_sums(self, rings: int) -> Floats:
        """r1 + r2 of each plane."""
        step = 2 if self.low == self.high else 1
        return rings - 1 + (np.arange(self.planes) - (self.planes - 1) / 2) * step


@dataclass(frozen=True, init=False)
class RingGeometry:
    """A PET sinogram `[view, radial, plane]`. Planes run through `segments`, by ascending ring difference.

    crystals: the number in one ring, gaps included.
    radius: mm from the axis to where photons are detected, so the bore's radius plus the depth of interaction.
    ring_positions: the z of each ring in mm, ascending; they need not be evenly spaced.
    bins: the number of radial bins.
    views: `crystals / 2` unless views are mashed.
    span, max_ring_difference: the axial compression. An even span is GE's, with a middle segment one wider.
    segments: in place of those two, a list of `(lowest, highest)` ring differences.
    bin_size: mm between the bins of arc-corrected data; None for data that are not arc-corrected.
    view_offset: the angle of the first unmashed view, in degrees.
    scanner: the model's name, if it is a known one.
    tof: time-of-flight bins, which become a fourth axis.
    """

    crystals: int
    radius: float
    ring_positions: tuple[float, ...]
    bins: int
    views: int
    segments: tuple[Segment, ...]
    bin_size: float | None
    view_offset: float
    scanner: str | None
    tof: TimeOfFlight | None

    def __init__(
        self,
        *,
        crystals: int,
        radius: float,
        ring_positions: GivenArray,
        bins: int,
        views: int | None = None,
        span: int = 1,
        max_ring_difference: int | None = None,
        segments: Sequence[Sequence[int]] | None = None,
        bin_size: float | None = None,
        view_offset: float = 0.0,
        scanner: str | None = None,
        tof: TimeOfFlight | None = None,
    ) -> None:
        crystals = whole("crystals", crystals, 2, MAX_SIDE)
        positions = float_tuple("ring_positions", ring_positions)
        rings = whole("the number of rings", len(positions), most=MAX_RINGS)
        if (np.diff(positions) <= 0).any():
            raise InputError("ring_positions must ascend")
        if segments is None:
            segments = _segments_of_span(rings, span, max_ring_difference)
        elif span != 1 or max_ring_difference is not None:
            raise InputError("give either segments, or span and max_ring_difference")
        set_fields(
            self,
            crystals=crystals,
            radius=positive("radius", radius),
            ring_positions=positions,
            bins=whole("bins", bins, most=MAX_SIDE if bin_size else crystals - 1),
            views=whole("views", crystals // 2 if views is None else views, most=MAX_SIDE),
            segments=_checked_segments(rings, segments),
            bin_size=None if bin_size is None else positive("bin_size", bin_size),
            view_offset=finite("view_offset", view_offset),
            scanner=None if scanner is None else require_scanner(scanner),
            tof=checked_flight(tof),
        )

    @classmethod
    def from_scanner(
        cls,
        name: str,
        span: int = 1,
        max_ring_difference: int | None = None,
        *,
        mash: int = 1,
        bins: int | None = None,
        arc_corrected: bool = False,
        tof: TimeOfFlight | None = None,
    ) -> RingGeometry:
        """The sinogram of a known scanner, such as "siemens-mmr". `mash` merges that many neighbouring views."""
        model = SCANNERS[require_scanner(name)]
        views, left = divmod(model.crystals // 2, whole("mash", mash))
        if left:
            raise InputError(f"mash must divide the scanner's {model.crystals // 2} views, got {mash}")
        return cls(
            crystals=model.crystals,
            radius=model.inner_radius + model.interaction_depth,
            ring_positions=model.ring_positions,
            bins=model.bins if bins is None else bins,
            views=views,
            span=span,
            max_ring_difference=model.max_ring_difference if max_ring_difference is None else max_ring_difference,
            bin_size=model.bin_size if arc_corrected else None,
            view_offset=model.view_offset,
            scanner=name,
            tof=tof,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (
            self.views,
            self.bins,
            sum(segment.planes for segment in self.segments),
            *([self.tof.bins] if self.tof else []),
        )

    @property
    def angles(self) -> Floats:
        """The angle of each view in degrees. A mashed view lies in the middle of those that it merges."""
        mash = self.crystals / (2 * self.views)
        return np.arange(self.views) * 180 / self.views + self.view_offset + (mash - 1) * 180 / self.crystals

    def endpoints(self, views: ViewChoice = None) -> tuple[Floats, Floats]:
        """Both ends of each bin's central ray in mm, each of shape `(len(views), bins, planes, 3)`."""
        return ring_lines(self).endpoints(view_list(views, self.views), *plane_ends(self))

    def __str__(self) -> str:
        return "PET, {} views x {} bins x {} planes".format(*self.shape) + (
            f" x {self.tof.bins} time-of-flight bins" if self.tof else ""
        )


def ring_lines(geometry: RingGeometry) -> Lines:
    sin, cos = sin_cos(geometry.angles)
    offsets: Floats
    widths: Floats
    index: np.ndarray = np.arange(geometry.bins) - geometry.bins // 2
    if geometry.bin_size is None:
        turn = np.pi * index / geometry.crystals
        offsets, widths = geometry.radius * np.sin(turn), geometry.radius * np.cos(turn) * np.pi / geometry.crystals
    else:
        offsets, widths = index * geometry.bin_size, np.full(geometry.bins, geometry.bin_size)
    half_lengths = np.sqrt(np.maximum(geometry.radius**2 - offsets**2, 0))
    return Lines(np.stack([cos, sin], 1), np.stack([sin, -cos], 1), offsets, widths, half_lengths)


def ring_spacing(geometry: RingGeometry) -> float:
    """The mean distance between rings; 0 with a single ring."""
    z = geometry.ring_positions
    return (z[-1] - z[0]) / max(len(z) - 1, 1)


def plane_ends(geometry: RingGeometry) -> tuple[Floats, Floats]:
    """The z at which each plane's rays start and end, traced at the segment's mean ring difference."""
    rings = len(geometry.ring_positions)
    sums = np.concatenate([segment.ring_sums(rings) for segment in geometry.segments])
    differences = np.concatenate([np.full(s.planes, (s.low + s.high) / 2) for s in geometry.segments])

    def z(ring: Floats) -> Floats:  # A merged plane may end between two rings, or beyond the last.
        beyond = ring - np.clip(ring, 0, rings - 1)
        return np.interp(ring, np.arange(rings), geometry.ring_positions) + beyond * ring_spacing(geometry)

    return z((sums + differences) / 2), z((sums - differences) / 2)


def planes_of(geometry: RingGeometry, difference: int, ring_sums: np.ndarray) -> NDArray[np.int64]:
    """The plane of each ring pair with this difference and these sums; -1 where the sinogram has none."""
    first = 0
    for segment in geometry.segments:
        if segment.low <= difference <= segment.high:
            sums = segment.ring_sums(len(geometry.ring_positions))
            at = np.minimum(np.searchsorted(sums, ring_sums), len(sums) - 1)
            return np.where(sums[at] == ring_sums, first + at, -1)
        first += segment.planes
    return np.full(np.shape(ring_sums), -1)


def _segments_of_span(rings: int, span: int, max_ring_difference: int | None) -> list[tuple[int, int]]:
    span = whole("span", span)
    most = rings - 1 if max_ring_difference is None else whole("max_ring_difference", max_ring_difference, 0, rings - 1)
    half = min(span // 2, most)
    oblique = [(low, min(low + span - 1, most)) for low in range(half + 1, most + 1, span)]
    return [(-high, -low) for low, high in oblique] + [(-half, half)] + oblique


def _checked_segments(rings: int, segments: Sequence[Sequence[int]]) -> tuple[Segment, ...]:
    result = []
    for low, high, *planes in segments:
        low = whole("a segment's lowest ring difference", low, 1 - rings, rings - 1)
        high = whole("a segment's highest ring difference", high, low)
        nearest = max(low, -high, 0)
        usual = rings - nearest if low == high else 2 * (rings - nearest) - 1
        result.append(Segment(low, high, whole("a segment's planes", planes[0] if planes else usual, most=2 * rings)))
    result.sort()
    if not result or any(before.high >= after.low for before, after in pairwise(result)):
        raise InputError(f"segments must be one or more ranges that do not overlap, got {[s[:2] for s in result]}")
    return tuple(result)
