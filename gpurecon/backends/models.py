"""System models with every choice made: all that a backend needs to build a tracer."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from ..geometry import ImageGrid, ParallelGeometry, RayGeometry, RingGeometry
from ..geometry.packed import PackedRays

# A line that runs along a face, and at most this many voxels below it, lies in the cell above. kOnFace in the kernels.
ON_FACE = 1e-3
# A ray whose direction has a smaller component than this runs exactly along the faces across that axis.
PARALLEL = 1e-7


@dataclass(frozen=True, eq=False)
class RingModel:
    """Each bin is `rays` parallel rays across its width, repeated at whole-slice offsets with the weights `taps`."""

    geometry: RingGeometry
    grid: ImageGrid
    rays: int
    taps: np.ndarray
    deterministic: bool = False  # whether a GPU must give the same bits on every run, as the other backends always do


@dataclass(frozen=True, eq=False)
class ListedModel(RingModel):
    """Some of its bins. Their tracer takes a list of them in place of views, and one value for each as the sinogram.

    A row of the list is `view * bins + radial bin` and `timing bin * planes + plane`; a first of -1 only pads.
    """


def with_thin_planes(model: RingModel) -> RingModel:
    """The model of an image that has been blurred by the taps, and so is taller."""
    (nx, ny, nz), reach = model.grid.shape, len(model.taps) // 2
    tall = object.__new__(ImageGrid)  # It may be past the limit on users' grids.
    vars(tall).update(vars(model.grid), shape=(nx, ny, nz + 2 * reach))
    return replace(model, grid=tall, taps=np.ones(1))


@dataclass(frozen=True, eq=False)
class SlabBlur:
    """Blur by distance from the head. `weights[slab, axis]` is half a kernel; axis 0 runs along bins, 1 along rows."""

    thickness: float
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class ParallelModel:
    """`row_weights[row, slice]` turns slices into rows. `mu` is in 1/mm and in the backend's memory."""

    geometry: ParallelGeometry
    grid: ImageGrid
    rays: int
    row_weights: np.ndarray
    mu: Array | None
    largest_mu: float
    blur: SlabBlur | None
    frugal: bool = False  # whether there is a memory limit, under which a tracer keeps only what it must
    deterministic: bool = False


@dataclass(frozen=True, eq=False)
class RayModel:
    geometry: RayGeometry
    grid: ImageGrid
    deterministic: bool = False


@dataclass(frozen=True, eq=False)
class EventModel:
    geometry: PackedRays
    grid: ImageGrid
    resident: bool  # whether the events are kept in the backend's memory, rather than brought a chunk at a time
    deterministic: bool = False


Model = RingModel | ParallelModel | RayModel | EventModel
