"""The scanners, grids and subsets that are timed. A quick one has the same scanner, with few bins and voxels."""

from typing import NamedTuple

import numpy as np

import gpurecon as gr
from gpurecon.geometry import lines_of
from gpurecon.geometry.ring import plane_ends

TOF = gr.TimeOfFlight(29, 25.37, 385)
COLLIMATOR = gr.Collimator(0.0163, 1.466)
SMALL = "ECAT 953, 64 x 64 x 31"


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


def long_scanner(quick, span=19, max_ring_difference=None, views=76):
    """1024 mm of 320 rings, with crystals of 3.2 mm and a timing of 220 ps. As it stands, one view of its sinogram has
    150 million bins.
    """
    rings, crystals, bins, timing_bins, side = (20, 32, 15, 5, 64) if quick else (320, 760, 400, 33, 3.2)
    geometry = gr.RingGeometry(
        crystals=crystals,
        radius=410,
        ring_positions=(np.arange(rings) - (rings - 1) / 2) * 1024 / rings,
        bins=bins,
        views=4 if quick else views,
        span=span,
        max_ring_difference=max_ring_difference and min(max_ring_difference, rings - 1),
        tof=gr.TimeOfFlight(timing_bins, 700 / timing_bins, 220),
    )
    grid = gr.ImageGrid((round(640 / side), round(640 / side), rings), (side, side, 1024 / rings))
    return Workload(geometry, grid, np.arange(1))


def events(quick, chosen=None):
    """Events in a random order from a cylinder 30 cm wide, on the Discovery MI; or those of them whose view and radial
    bin are `chosen`.
    """
    geometry, grid, _ = discovery_mi(quick)
    count, random = 500 if quick else 4_000_000, np.random.default_rng(0)
    lines, (start_z, end_z) = lines_of(geometry), plane_ends(geometry)
    view, plane = random.integers(geometry.views, size=count), random.integers(len(start_z), size=count)
    radial = random.choice(np.flatnonzero(np.abs(lines.offsets) < 150), count)
    timing = random.integers(9, 20, count)
    if chosen:
        view, plane, radial, timing = (own[chosen(view, radial)] for own in (view, plane, radial, timing))
    middle, half = (
        lines.offsets[radial, None] * lines.across[view],
        lines.half_lengths[radial, None] * lines.along[view],
    )
    ends = np.column_stack([middle - half, start_z[plane]]), np.column_stack([middle + half, end_z[plane]])
    return Workload(gr.RayGeometry(*ends, tof=TOF, tof_bins=timing), grid, np.arange(len(timing)))


def blob(grid):
    """Smooth, so that projectors that interpolate differently still agree on it. Off centre, it shows a mirror."""
    sizes = np.multiply(grid.shape, grid.voxel_size)
    places = zip(grid.coordinates(), sizes, (0.06, -0.03, 0.02), strict=True)
    return np.exp(-sum(((axis / size - shift) / 0.18) ** 2 for axis, size, shift in places)).astype(np.float32)


def small_ring(quick):
    """Small enough for the numpy backend."""
    geometry = gr.RingGeometry.from_scanner(
        "ecat-953", 3, 4 if quick else 13, mash=48 if quick else 2, bins=9 if quick else 64
    )
    grid = gr.ImageGrid((8, 8, 31) if quick else (64, 64, 31), (3.12932, 3.12932, 3.375))
    return Workload(geometry, grid, np.arange(0, geometry.views, 8))


def spect(quick, views=120):
    """The camera, the grid, and the attenuation of a cylinder of water 30 cm wide."""
    side, views = (12, 8) if quick else (128, views)
    size = 4.42 * 128 / side
    grid = gr.ImageGrid((side,) * 3, size)
    mu = 0.15 * (np.hypot(*grid.coordinates()[:2]) < 150) * np.ones(grid.shape)
    return gr.ParallelGeometry(np.arange(views) * 360 / views, side, size, side, radius=250), grid, mu.astype("f4")


SUBSETS = {
    "mMR span 11, 12 views": mmr,
    "Discovery MI, 8 views": discovery_mi,
    "Discovery MI, 8 views, 29 TOF bins": lambda quick: discovery_mi(quick, TOF),
    "Discovery MI, 4 M TOF events": events,
}


class Subset:
    """A workload's arrays in a backend's memory. Each projection waits for the device; the first, which compiles, is
    made here.
    """

    def __init__(self, workload, backend, rays):
        self.projector = gr.Projector(workload.geometry, workload.grid, rays_per_bin=rays, backend=backend)
        self.backend, self.tracer = self.projector.system.backend, self.projector.system.tracer
        self.views = self.backend.upload(workload.views, np.int32)
        self.image, self.sum = self.backend.copy(blob(workload.grid)), self.backend.zeros(workload.grid.shape)
        self.sinogram = self.backend.zeros((len(self.views), *workload.geometry.shape[1:]))
        self.forward()

    def forward(self):
        self.tracer.forward(self.sinogram, self.image, self.views)
        self.backend.wait()

    def back(self):
        self.tracer.back(self.sum, self.sinogram, self.views)
        self.backend.wait()

    def projection(self):
        return self.backend.download(self.sinogram)
