"""The scanners, grids and subsets that are timed. A quick one has the same scanner, with few bins and voxels."""

from typing import NamedTuple

import numpy as np

import gpurecon as gr

TOF = gr.TimeOfFlight(29, 25.37, 385)


class Workload(NamedTuple):
    geometry: object
    grid: gr.ImageGrid
    views: np.ndarray


def _sizes(quick):
    return dict(max_ring_difference=2, bins=9) if quick else {}


def mmr(quick, span=11):
    grid = gr.ImageGrid((24, 24, 127) if quick else (344, 344, 127), (2.08626, 2.08626, 2.03125))
    return Workload(
        gr.RingGeometry.from_scanner("siemens-mmr", span, **_sizes(quick), mash=21 if quick else 1),
        grid,
        np.arange(0, 12 if quick else 252, 21),
    )


def discovery_mi(quick, tof=None):
    grid = gr.ImageGrid((24, 24, 71) if quick else (215, 215, 71), 2.78)
    return Workload(
        gr.RingGeometry.from_scanner("ge-discovery-mi", tof=tof, **_sizes(quick)),
        grid,
        np.arange(0, 1 if quick else 272, 34),
    )


def events(quick):
    """Events in a random order from a cylinder 30 cm wide, on the Discovery MI."""
    geometry, grid, _ = discovery_mi(quick)
    count, random = 500 if quick else 4_000_000, np.random.default_rng(0)
    lines, (start_z, end_z) = geometry._lines(), geometry._plane_ends()
    view, plane = random.integers(geometry.views, size=count), random.integers(len(start_z), size=count)
    radial = random.choice(np.flatnonzero(np.abs(lines.offsets) < 150), count)
    middle, half = (
        lines.offsets[radial, None] * lines.across[view],
        lines.half_lengths[radial, None] * lines.along[view],
    )
    ends = np.column_stack([middle - half, start_z[plane]]), np.column_stack([middle + half, end_z[plane]])
    return Workload(gr.RayGeometry(*ends, tof=TOF, tof_bins=random.integers(9, 20, count)), grid, np.arange(count))


PROJECTIONS = {
    "mMR span 11, 12 views": mmr,
    "Discovery MI, 8 views": discovery_mi,
    "Discovery MI, 8 views, 29 TOF bins": lambda quick: discovery_mi(quick, TOF),
    "Discovery MI, 4 M TOF events": events,
}


def blob(grid):
    """Smooth, so that projectors that interpolate differently still agree on it."""
    return np.exp(
        -sum(
            (axis / (0.2 * n * side)) ** 2
            for axis, n, side in zip(grid.coordinates(), grid.shape, grid.voxel_size, strict=True)
        )
    ).astype(np.float32)
