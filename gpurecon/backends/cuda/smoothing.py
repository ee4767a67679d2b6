"""The shape of a launch of kernels/cuda/smoothing.h."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .backend import CudaBackend

_BLOCK = 128
_ROWS = 4  # kSmoothedRows in the kernel


def smoothing_launch(backend: CudaBackend, shape: tuple[int, int, int], reach: int) -> dict[str, int]:
    """A march also reads `reach` planes beyond each end, so there are only as many as fill the card."""
    nx, ny, nz = shape
    tiles = -(-(-(-ny // _ROWS) * nz) // (_BLOCK - 2 * reach))
    marches = min(-(-backend.resident_threads // (_BLOCK * tiles)), -(-nx // (4 * reach)))
    return dict(count=marches * tiles * _BLOCK, block=_BLOCK, shared=2 * _BLOCK * 4 * _ROWS)
