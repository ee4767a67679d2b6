"""The pixels of the plane in which a hole's image is formed, and their map onto the detector's."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...geometry._values import Floats
from .optics import Optics

_WIDEST = 4  # of the detector's pixels, that one of the plane's is spread over


@dataclass(frozen=True, eq=False)
class Plane:
    """`shape` pixels of `optics.pitch`, from `corner` on."""

    optics: Optics
    corner: Floats
    shape: tuple[int, int]

    @classmethod
    def covering(cls, optics: Optics, margins: np.ndarray) -> Plane:
        """The part of the detector that photons reach, and as many more pixels on each side."""
        low, high = optics.bounds()
        whole = cls(optics, low, tuple(np.round((high - low) / optics.pitch).astype(int)))
        lit = np.argwhere(optics.accepted(whole.places()) > 0)
        first, last = (lit.min(axis=0), lit.max(axis=0) + 1) if len(lit) else (np.zeros(2, int), np.ones(2, int))
        return cls(optics, low + (first - margins) * optics.pitch, tuple(last - first + 2 * margins))

    def places(self) -> Floats:
        """`[bin, row, 2]`: the middle of each pixel."""
        return self.corner + (np.moveaxis(np.indices(self.shape), 0, -1) + 0.5) * self.optics.pitch

    def gains(self) -> Floats:
        """In which the detector's pixels differ in area from these."""
        optics, places = self.optics, self.places()
        area = optics.pitch.prod() / (optics.geometry.bin_size * optics.geometry.row_size)
        return area * optics.gain(places) * optics.accepted(places)

    def slants(self) -> Floats:
        return np.linalg.norm(self.optics.rays(self.places())[1], axis=-1)

    def onto_detector(self) -> Any:
        """A sparse matrix of SciPy's, `[the detector's pixel, this plane's]`. Each of these is a box on each plane of
        the crystal; on a head that has rolled, nine smaller ones.
        """
        from scipy import sparse

        optics, size, places = self.optics, self.optics.geometry.shape[1:], self.places().reshape(-1, 2)
        step = optics.rays(places)[1]
        depths, stopped = optics.crystal(step @ optics.axes[2] / np.linalg.norm(step, axis=-1))
        cuts = 3 if optics.roll % 90 else 1
        terms = []
        for depth, shares in zip(depths.tolist(), stopped / stopped.sum(axis=0) / cuts**2, strict=True):
            centres = optics.on_detector(places, depth)
            (near,) = np.nonzero((np.abs(centres - np.divide(size, 2)) < np.divide(size, 2) + _WIDEST).all(axis=1))
            first, second = (
                optics.on_detector(places[near] + half, depth) - optics.on_detector(places[near] - half, depth)
                for half in np.diag(optics.pitch / cuts / 2)
            )
            widths = np.hypot(first, second)
            for one, other in itertools.product(np.arange(cuts) - cuts // 2, repeat=2):
                own = centres[near] + one * first + other * second
                (bins, across), (rows, along) = (_overlaps(own[:, k], widths[:, k], size[k]) for k in (0, 1))
                for at, to in np.ndindex(len(bins), len(rows)):
                    (met,) = np.nonzero(weights := across[at] * along[to])
                    terms.append((weights[met] * shares[near[met]], bins[at, met] * size[1] + rows[to, met], near[met]))
        weights, *indices = map(np.concatenate, zip(*terms, strict=True))
        return sparse.csr_array((weights, tuple(indices)), (math.prod(size), len(places)))


def _overlaps(centres: Floats, widths: Floats, size: int) -> tuple[np.ndarray, Floats]:
    """`[a few, box]`: pixels among `size`, and each box's share in them."""
    widths = widths.clip(1e-6, _WIDEST)
    low = centres - widths / 2
    pixels = np.floor(low).astype(int) + np.arange(math.ceil(widths.max(initial=0)) + 1)[:, None]
    shares = (np.minimum(low + widths, pixels + 1) - np.maximum(low, pixels)) / widths
    return pixels, np.where((shares > 1e-6) & (pixels >= 0) & (pixels < size), shares, 0)
