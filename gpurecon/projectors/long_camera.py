"""Beds that share an orbit are rows of one long camera, which traces each ray once and their overlap once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..geometry import Collimator, ImageGrid, ParallelGeometry
from ..scans import Image
from .system import System

_ALIGNED = 1e-3  # of a row


class Group(NamedTuple):
    """A system that projects some of a study's scans."""

    system: System
    slices: slice  # of the study's grid
    rows: dict[int, slice]  # of its sinogram, for each of those scans


def _axes(group: Group, grid: ImageGrid) -> np.ndarray:
    """The centre of its scanner, in the axes of the study's grid."""
    return grid.corner + np.array([0, 0, group.slices.start * grid.voxel_size[2]]) - group.system.grid.corner


def _can_join(one: Group, other: Group, grid: ImageGrid) -> bool:
    geometry, collimator = one.system.geometry, one.system.settings.collimator
    if not isinstance(geometry, ParallelGeometry) or geometry.poses or not isinstance(collimator, Collimator | None):
        return False
    across, along_y, rows = (_axes(other, grid) - _axes(one, grid)) / geometry.row_size
    is_alike = geometry == other.system.geometry and collimator == other.system.settings.collimator
    return is_alike and max(abs(across), abs(along_y), abs(rows - round(rows))) < _ALIGNED


def _joined(beds: Sequence[Group], grid: ImageGrid, attenuation: Image | None) -> Sequence[Group]:
    first, geometry = beds[0].system, beds[0].system.geometry
    if len(beds) == 1 or not isinstance(geometry, ParallelGeometry):
        return beds
    places = np.array([_axes(bed, grid) for bed in beds])
    lowest = places[places[:, 2].argmin()]
    starts = np.rint((places[:, 2] - lowest[2]) / geometry.row_size).astype(int).tolist()
    if max(starts) > (len(beds) - 1) * geometry.rows:  # Gaps would cost more than overlaps save.
        return beds
    axes = lowest + np.array([0, 0, max(starts) * geometry.row_size / 2])
    low, high = min(bed.slices.start for bed in beds), max(bed.slices.stop for bed in beds)
    centre = *grid.center[:2], grid.corner[2] + (low + high) / 2 * grid.voxel_size[2]
    own = ImageGrid((*grid.shape[:2], high - low), grid.voxel_size, (centre - axes).round(6).tolist())
    if attenuation:
        moved = replace(attenuation.grid, center=(attenuation.grid.center - axes).round(6).tolist())
        attenuation = replace(attenuation, grid=moved)
    long = replace(geometry, rows=geometry.rows + max(starts))
    rows = {at: slice(start, start + geometry.rows) for bed, start in zip(beds, starts, strict=True) for at in bed.rows}
    return [Group(System(long, own, replace(first.settings, attenuation=attenuation)), slice(low, high), rows)]


def with_long_cameras(scans: Sequence[Group], grid: ImageGrid, maps: Sequence[Image | None]) -> list[Group]:
    """`scans` has a group for each scan, and `maps` its attenuation in the study's axes."""
    alike: dict[int, list[Group]] = {}
    for at, scan in enumerate(scans):
        fits = (first for first in alike if maps[first] is maps[at] and _can_join(scans[first], scan, grid))
        alike.setdefault(next(fits, at), []).append(scan)
    return [group for first, beds in alike.items() for group in _joined(beds, grid, maps[first])]
