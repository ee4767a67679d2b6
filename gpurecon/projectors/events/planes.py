"""The axial half of `columns.py`: how the pairs of rings over one transaxial line fall into a sinogram's planes."""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ...geometry import ImageGrid
from ...geometry.detectors import Detectors
from ...geometry.faces import faces_of, stopped_share
from ...geometry.ring import MAX_RINGS

_FINE = 8  # steps in a slice
_LEAST_STEP = 3  # ring differences between the most level segments
_GROWTH, _LARGEST_ANGLE = 0.3, 0.13  # of a step between segments: over the slope so far, and in radians
_SHORTEST_CHORD = 0.5  # of the diameter. Shorter ones may be steeper than the last segment, and are put in it.


class Planes:
    """Those of a virtual ring, a slice apart. Its segments have few slopes, close together where they are level, as
    the end slices see no others. A pair of rings is shared between the two slopes on either side of its own.

    The ring is wider than the scanner, so that its whole ring differences are fine steps of slope.
    """

    def __init__(
        self, detectors: Detectors, grid: ImageGrid, widest: float, open_rings: np.ndarray, rise: float
    ) -> None:
        faces = faces_of(detectors)
        assert faces.columns
        self.detectors, self.z, self.side = detectors, faces.columns.z, grid.voxel_size[2]
        self.height = abs(float(faces.table[0, 2, 2]))
        self.depth = None if faces.depths is None or not detectors.absorption else float(np.median(faces.depths))
        length, first = float(np.ptp(self.z)) + self.height, grid.corner[2] + self.side / 2
        self.middle = first + round(((self.z[0] + self.z[-1]) / 2 - first) / self.side) * self.side
        self.half = math.ceil(length / 2 / self.side) + 1  # planes on either side of the middle one

        longest = np.abs(np.subtract.outer(self.z, self.z))[open_rings].max(initial=0) + self.height
        steepest = longest / (_SHORTEST_CHORD * faces.diameter)
        wanted = faces.diameter * _LEAST_STEP * self.side / rise
        self.radius = max(1.5 * widest, min(wanted, 0.9 * MAX_RINGS * self.side / steepest))
        nodes, unit = [0], self.side / self.radius  # the slope of one ring difference
        while nodes[-1] * unit < steepest and nodes[-1] < 0.9 * MAX_RINGS:
            largest = _LARGEST_ANGLE * (1 + (nodes[-1] * unit) ** 2) / unit
            step = max(_LEAST_STEP, int(min(_GROWTH * nodes[-1], largest)))
            nodes.append(min(nodes[-1] + step, MAX_RINGS - 2))
        self.nodes = np.array([-node for node in nodes[:0:-1]] + nodes)

        parts = 4 if len(self.z) <= 32 else 2 if len(self.z) <= 128 else 1
        places = (self.z[:, None] + ((np.arange(parts) + 0.5) / parts - 0.5) * self.height).ravel() - self.middle
        one, other = np.nonzero(open_rings.repeat(parts, 0).repeat(parts, 1))
        self.starts, self.falls, self.parts = places[one], places[one] - places[other], parts

    def profiles(self, shapes: Sequence[tuple[float, float]]) -> np.ndarray:
        """`[shape, segment, plane]`: the pairs of rings over a line, each weighed by its slant.

        A shape is the line's length as a share of the virtual ring's chord, and where along it the chord's centre is.
        """
        profiles = np.empty((len(shapes), len(self.nodes), 2 * self.half + 1), np.float32)
        for share, alike in groupby(enumerate(shapes), lambda numbered: numbered[1][0]):
            slopes = self.falls / (2 * self.radius * share)
            place = np.interp(slopes * self.radius / self.side, self.nodes, np.arange(len(self.nodes)))
            segment = np.minimum(place.astype(int), len(self.nodes) - 2)
            weights = self._slant(slopes) * np.hypot(1, slopes) / self.parts**2
            in_segments = weights * (1 + segment - place), weights * (place - segment)
            for at, (_, middle) in alike:
                profiles[at] = self._profile(segment, in_segments, middle)
        return profiles

    def _profile(self, segment: np.ndarray, in_segments: Sequence[np.ndarray], middle: float) -> np.ndarray:
        """`in_segments` are each pair's weights in its `segment` and in the next."""
        from scipy.ndimage import convolve1d

        cells = (2 * self.half + 1) * _FINE
        height = ((self.starts - middle * self.falls) * (_FINE / self.side) + (cells / 2 - 0.5)).clip(0, cells - 1.001)
        cell = height.astype(int)
        first, above = segment * cells + cell, height - cell
        fine, size = np.zeros(len(self.nodes) * cells), (len(self.nodes) - 1) * cells - 1
        for row, weights in zip((0, cells), in_segments, strict=True):
            upper = weights * above
            fine[row : row + size] += np.bincount(first, weights - upper, size)
            fine[row + 1 : row + 1 + size] += np.bincount(first, upper, size)
        spread = fine.reshape(-1, cells)
        for lever in middle, 1 - middle:  # Each end lies anywhere in its part of a crystal's height.
            reach = max(abs(lever) * self.height / self.parts / self.side * _FINE, 1) / 2
            box = np.diff(np.clip(np.arange(-math.ceil(reach), math.ceil(reach) + 2) - 0.5, -reach, reach))
            spread = convolve1d(spread, box / box.sum(), mode="constant")
        stretch = np.hypot(1, self.nodes * self.side / self.radius)  # The projector applies that of the segment.
        return spread.reshape(len(self.nodes), -1, _FINE).sum(axis=2) / stretch[:, None]

    def _slant(self, slopes: np.ndarray) -> np.ndarray:
        """A pair's solid angle, over that of the level pair on the same line."""
        if not self.detectors.solid_angle:
            return np.ones(len(slopes))
        cosines = 1 / np.hypot(1, slopes)
        return cosines**4 * (1 if self.depth is None else stopped_share(self.detectors, self.depth, cosines) ** 2)
