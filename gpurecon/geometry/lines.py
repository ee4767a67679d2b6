"""The transaxial lines of a sinogram: what ring scanners and parallel-hole cameras have in common."""

from dataclasses import dataclass

import numpy as np

from ._values import Floats, Views


@dataclass(frozen=True, eq=False)
class Lines:
    """The line of (view v, bin b) is `offsets[b] * across[v] + t * along[v]`, for `abs(t) <= half_lengths[b]`."""

    across: Floats
    along: Floats
    offsets: Floats
    widths: Floats
    half_lengths: Floats

    def endpoints(self, views: Views, start_z: Floats, end_z: Floats) -> tuple[Floats, Floats]:
        """Both ends of every ray, `[view, bin, plane, xyz]`, given the z at which each plane starts and ends."""
        middle = self.offsets[:, None] * self.across[views, None, :]
        reach = self.half_lengths[:, None] * self.along[views, None, :]
        start, end = np.empty((2, len(views), len(self.offsets), len(start_z), 3))
        start[..., :2], start[..., 2] = (middle - reach)[:, :, None, :], start_z
        end[..., :2], end[..., 2] = (middle + reach)[:, :, None, :], end_z
        return start, end
