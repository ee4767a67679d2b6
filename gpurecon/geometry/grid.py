"""The voxel grid of an image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, whole
from ._values import Floats, float_array, float_tuple, set_fields

MAX_SIDE = 16384


@dataclass(frozen=True, init=False)
class ImageGrid:
    """A box of `shape` voxels along x, y and z, each `voxel_size` mm (three sides, or one for a cube).

    `center` is the middle of the box, in mm from the scanner's centre. A 2D image is a grid with one slice.
    """

    shape: tuple[int, int, int]
    voxel_size: tuple[float, float, float]
    center: tuple[float, float, float]

    def __init__(
        self, shape: Sequence[int], voxel_size: Sequence[float] | float, center: Sequence[float] = (0.0, 0.0, 0.0)
    ) -> None:
        if np.shape(shape) != (3,):
            raise InputError(f"shape must be (nx, ny, nz), got {shape!r}; a 2D image has nz = 1")
        sides = float_array("voxel_size", voxel_size)
        if sides.shape not in ((), (3,)) or sides.min() < 1e-6:
            raise InputError(f"voxel_size must be one or three lengths above zero, in mm; got {voxel_size!r}")
        if np.shape(center) != (3,):
            raise InputError(f"center must be (x, y, z) in mm, got {center!r}")
        set_fields(
            self,
            shape=tuple(whole("each side of shape", n, most=MAX_SIDE) for n in shape),
            voxel_size=float_tuple("voxel_size", np.broadcast_to(sides, 3)),
            center=float_tuple("center", center),
        )

    @property
    def corner(self) -> Floats:
        """The lowest corner of the box, in mm."""
        return np.array(self.center) - np.multiply(self.shape, self.voxel_size) / 2

    def coordinates(self) -> tuple[Floats, Floats, Floats]:
        """The x, y and z of the voxels' centres in mm, shaped to broadcast against each other."""
        axes = (self.corner[k] + (np.arange(self.shape[k]) + 0.5) * self.voxel_size[k] for k in range(3))
        x, y, z = np.meshgrid(*axes, indexing="ij", sparse=True)
        return x, y, z

    def __str__(self) -> str:
        return "{} x {} x {} voxels of {:g} x {:g} x {:g} mm".format(*self.shape, *self.voxel_size)


def overlaps(low: Floats, high: Floats, cells: int) -> Floats:
    """The share of each interval `low[i]..high[i]` that lies in each of the unit cells `0..cells`."""
    edges: Floats = np.arange(cells + 1.0)
    shares = np.diff(np.clip(edges, low[:, None], high[:, None]), axis=1) / (high - low)[:, None]
    return np.where(shares < 1e-4, 0.0, shares)  # A sliver comes from a size rounded in a header.


def _weights(source: ImageGrid, target: ImageGrid, axis: int) -> np.ndarray:
    edges = target.corner[axis] + np.arange(target.shape[axis] + 1) * target.voxel_size[axis]
    edges = (edges - source.corner[axis]) / source.voxel_size[axis]
    return overlaps(edges[:-1], edges[1:], source.shape[axis]).astype(np.float32)


def _run_of(weights: np.ndarray) -> slice | None:
    """The source's voxels that the target's are, if they are so."""
    first = int(weights[0].argmax())
    is_run = np.array_equal(weights, np.eye(len(weights), weights.shape[1], first)) and weights[-1].any()
    return slice(first, first + len(weights)) if is_run else None


def resample(values: np.ndarray, source: ImageGrid, target: ImageGrid) -> np.ndarray:
    """Average `values` over each voxel of `target`. Space outside `source` counts as zero."""
    if source == target:
        return values
    weights = [_weights(source, target, axis) for axis in range(3)]
    if all(runs := [_run_of(own) for own in weights]):
        return values[*runs].astype(np.result_type(values, np.float32))
    for own in weights:  # Each moves its axis to the end: three make a full turn.
        values = np.tensordot(values, own, axes=(0, 1))
    return values


def coarsened(values: np.ndarray, source: ImageGrid, target: ImageGrid) -> np.ndarray:
    """The same in one pass over a large image. It rounds otherwise, so it is not for what checkpoints hash."""
    across, along_y, along_z = (_weights(source, target, axis) for axis in range(3))
    out = np.zeros(target.shape, np.float32)
    for plane, weights in zip(out, across, strict=True):
        if len(used := np.flatnonzero(weights)):
            some = slice(used[0], used[-1] + 1)
            plane[...] = along_y @ np.tensordot(weights[some], values[some], 1) @ along_z.T
    return out
