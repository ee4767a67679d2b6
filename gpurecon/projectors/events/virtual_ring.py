"""The efficiencies of a scanner that repeats along z, as the sinogram of a virtual ring.

All pairs of rings lie over one transaxial line for each pair of columns. So the efficiency of all pairs of crystals is
a product of a transaxial part (`lines.py`) and an axial part (`planes.py`). Efficiencies that are no such product, as
those of single crystals, are looked up for one pair in each bin.
"""

import math
from typing import NamedTuple

import numpy as np

from ...geometry import ImageGrid, RingGeometry, TimeOfFlight
from ...geometry.detectors import Detectors, stated_efficiency
from ...geometry.faces import faces_of, solid_angle
from .lines import WITNESSES, ColumnLines, Layout, column_lines
from .planes import Planes

_PROBES = 1 << 17
_SHORTEST = 0.15  # of the diameter. Such chords graze the crystals.


class Sampling(NamedTuple):
    views: int
    bin_size: float
    rays: int  # across a bin
    rise: float  # mm by which the least slope rises across the scanner
    thinning: int = 1  # of the lines between two columns


class Product:
    """The stated efficiencies, as one for each pair of columns and a mask of the pairs of rings."""

    def __init__(self, detectors: Detectors) -> None:
        faces, random = faces_of(detectors), np.random.default_rng(0)
        assert faces.columns
        self.detectors, self.crystals = detectors, faces.columns.crystals
        (rings, columns), level = self.crystals.shape, self.crystals[0]
        one, other = np.divmod(np.arange(columns**2), columns)
        long = (
            np.linalg.norm(faces.table[level[one], 0] - faces.table[level[other], 0], axis=1)
            > _SHORTEST * faces.diameter
        )
        solid = (solid_angle(detectors, level[one], level[other]) * long).reshape(columns, columns)

        def column_pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
            return np.divmod(random.choice(columns**2, count, p=(solid / solid.sum(dtype=float)).ravel()), columns)

        self.open = np.zeros((rings, rings), bool)
        for a, b in zip(*column_pairs(32), strict=True):
            self.open |= self.stated(np.arange(rings)[:, None], a, np.arange(rings), b) > 0
        self.open |= self.open.T
        self.open[0, 0] |= not self.open.any()
        tried = np.argwhere(self.open)[random.integers(self.open.sum(), size=8)]
        mean = np.mean([self.stated(r, np.arange(columns)[:, None], s, np.arange(columns)) for r, s in tried], axis=0)
        self.mean = (mean + mean.T) / 2
        self.weights = self.mean * solid

        (a, b), (r, s) = column_pairs(_PROBES), random.integers(rings, size=(2, _PROBES))
        stated, own = self.stated(r, a, s, b), detectors.efficiencies
        self.exact = np.abs(stated - self.mean[a, b] * self.open[r, s]).sum() <= 1e-4 * stated.sum() and (
            own is None or not np.ptp(own[self.crystals], axis=0).any()
        )

    def stated(self, ring: np.ndarray, column: np.ndarray, other_ring: np.ndarray, other: np.ndarray) -> np.ndarray:
        columns, crystals = self.crystals.shape[1], self.crystals.ravel()
        first, second = np.broadcast_arrays(crystals[ring * columns + column], crystals[other_ring * columns + other])
        return stated_efficiency(self.detectors, first.ravel(), second.ravel()).reshape(first.shape)


class VirtualSinogram:
    """It is centred on the scanner's axis. `window` is the timing window, as one bin."""

    def __init__(self, product: Product, grid: ImageGrid, sampling: Sampling, window: TimeOfFlight | None) -> None:
        self.product, detectors, (views, bin_size, _, rise, thinning) = product, product.detectors, sampling
        places = detectors.positions[:, :2]
        self.centre = (places.min(axis=0) + places.max(axis=0)) / 2
        widest = float(np.linalg.norm(places - self.centre, axis=1).max())
        corner = np.abs(grid.center[:2] - self.centre) + np.multiply(grid.shape, grid.voxel_size)[:2] / 2
        self.planes = planes = Planes(detectors, grid, widest, self.product.open, rise)
        bins = 2 * math.ceil(min(math.hypot(*corner), widest) / bin_size) + 1
        self.lines: ColumnLines = column_lines(
            detectors, self.product.weights, Layout(self.centre, planes.radius, views, bins, bin_size), thinning
        )
        profiles = planes.profiles(self.lines.shapes)
        heights = np.arange(-planes.half, planes.half + 1)
        reaches = np.where(profiles.any(axis=0), np.abs(heights), 0).max(axis=1)
        self.segment, place = np.nonzero(np.abs(heights) <= reaches[:, None])
        self.profiles, self.heights = profiles[:, self.segment, place], planes.middle + heights[place] * planes.side
        self.profiles = np.ascontiguousarray(self.profiles)
        rings = max(int(planes.nodes[-1]) + 2, planes.half + 1)
        self.geometry = RingGeometry(
            crystals=2 * views,
            radius=planes.radius,
            ring_positions=planes.middle + (np.arange(rings) - (rings - 1) / 2) * 2 * planes.side,
            bins=bins,
            bin_size=bin_size,
            segments=[(node - 1, node + 1, 2 * reach + 1) for node, reach in zip(planes.nodes, reaches, strict=True)],
            tof=window,
        )

    def view(self, view: int) -> np.ndarray:
        """`[bin, plane]`."""
        cells = slice(view * self.geometry.bins, (view + 1) * self.geometry.bins)
        values = self.lines.weights[cells] @ self.profiles
        return values if self.product.exact else values * self._remainder(view, self.lines.witnesses[:, cells])

    def _remainder(self, view: int, witnesses: np.ndarray) -> np.ndarray:
        planes, product, random = self.planes, self.product, np.random.default_rng(view)
        nodes = planes.nodes * (planes.side / planes.radius)
        bounds = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
        slopes = random.uniform(bounds[:-1], bounds[1:], (witnesses.shape[1], len(nodes)))
        one, other, length, middle = witnesses[np.arange(len(nodes)) % WITNESSES].T
        one, other = one.astype(np.int32), other.astype(np.int32)
        step = planes.height / 8
        nearest = np.searchsorted((planes.z[1:] + planes.z[:-1]) / 2, np.arange(planes.z[0], planes.z[-1] + step, step))
        heights = (self.heights + random.uniform(-0.5, 0.5, len(self.heights)) * planes.side - planes.z[0]) / step + 0.5
        first, second = (
            nearest.take(
                (
                    heights.astype(np.float32) + (slopes * length * lever / step).astype(np.float32)[:, self.segment]
                ).astype(np.int32),
                mode="clip",
            )
            for lever in (middle, middle - 1)
        )
        stated = product.stated(first, one[:, self.segment], second, other[:, self.segment])
        usual = np.maximum(product.mean[one, other], np.float32(1e-30))[:, self.segment]
        return np.where(product.open[first, second], stated / usual, np.float32(1))
