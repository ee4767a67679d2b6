"""Launching a kernel that sums, so that every run adds in the same order."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..base import Argument, array_of

if TYPE_CHECKING:
    from .backend import CudaBackend

# Enough to fill a card. It is the same on every card, as the order of additions depends on it.
_MOST_BLOCKS = 1024
_WARP = 32


def is_sum(backend: CudaBackend, kernel: str) -> bool:
    return backend.signatures.kernels[kernel][-1].name == "total"


def run_sum(backend: CudaBackend, kernel: str, arguments: Sequence[Argument], count: int) -> None:
    """Each block writes its own sums, and a second launch adds those to the totals. One block adds its own."""
    inputs, total = arguments[:-1], array_of(arguments[-1])
    block, blocks = backend.block, min(-(-count // backend.block), _MOST_BLOCKS)
    partials = backend.empty((total.size, blocks), np.float64) if blocks > 1 else total
    backend.run(
        kernel, *inputs, partials, count=count, block=block, blocks=blocks, shared=block // _WARP * total.nbytes
    )
    if blocks > 1:
        backend.run("add_partials", partials, blocks, total, count=_WARP * total.size, block=_WARP)
