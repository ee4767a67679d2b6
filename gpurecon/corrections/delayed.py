"""Expected randoms from a sinogram of delayed counts."""

import copy
import math

import numpy as np

from ..backends.storage import LazyViews, batches
from ..scans.acquisition import Sinogram
from ..scans.derived import SpreadOverFlight

_PLENTY = 30  # counts a bin, above which their own noise matters less than a model's error


class _Separable(LazyViews):
    """The product of a pattern over the lines, which keeps the gaps, and a profile over the planes."""

    def __init__(self, lines: np.ndarray, planes: np.ndarray, shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, np.dtype(np.float32)
        spread = math.prod(shape[3:])
        self.lines, self.planes = lines.astype(np.float32), (planes / (planes.sum() or 1) / spread).astype(np.float32)

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        values = self.lines[views, :, None] * self.planes
        return values if len(self.shape) == 3 else values[..., None].repeat(self.shape[3], axis=3)

    def untimed(self) -> _Separable:
        plain = copy.copy(self)
        plain.shape, plain.summary = self.shape[:3], None
        return plain


def expected_randoms(delayed: Sinogram, shape: tuple[int, ...]) -> Sinogram:
    """For a sinogram of `shape`. Raw counts are mostly zeros, and a background of zero under a count biases the image.

    Values that are not whole numbers have been smoothed already, and are kept.
    """
    views, lines, planes = np.arange(shape[0]), np.zeros(shape[:2]), np.zeros(shape[2])
    whole = True
    for some in batches(shape[0], 8 * math.prod(delayed.shape[1:])):
        counts = delayed[views[some]]
        whole = whole and (counts.dtype.kind != "f" or bool((counts == counts.round()).all()))
        lines[some], planes = counts.sum(axis=2, dtype=np.float64), planes + counts.sum(axis=(0, 1), dtype=np.float64)
    if not whole or lines.mean() > _PLENTY * shape[2]:
        return delayed if delayed.shape == shape else SpreadOverFlight(delayed, shape[3], 1 / shape[3])
    return _Separable(lines, planes, shape)
