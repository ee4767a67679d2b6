"""The tables of kernels/cpu/parallel.h.

Blur changes slowly with depth, so the kernels of a group of slabs are, as nearly as float32 traces a ray, combinations
of those of a few of them, its bases. Only the bases are then blurred.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..base import Argument, Backend
from ..models import ParallelModel
from ..tables import blur_tables, camera_struct, grid_struct, line_tables, row_tables

_MOST_SLABS, _MOST_BASES = 16, 5  # of a group, as in the kernels
_TOLERANCE = 5e-6  # of a kernel's peak
# Shares may be negative. A tap must keep this much of its terms' magnitudes, so that rounding cannot turn its sign.
_LEAST_KEPT = 1e-3
_SAMPLED_TAPS = 16  # along each axis; a kernel with more is smooth


def _choices(kernels: np.ndarray) -> list[list[int]]:
    """The bases that are worth trying, the fewest first. Two neighbours keep the tails of narrow kernels positive."""
    last = len(kernels) - 1
    if (kernels[0] == kernels[last]).all():
        return [[0]] if last else []
    choices = [0, round(0.3 * last), round(0.71 * last), last], [0, 1, round(0.48 * last), round(0.74 * last), last]
    return [bases for bases in choices if 3 * len(bases) <= 2 * len(kernels)]


def _shares(kernels: np.ndarray, bases: list[int]) -> np.ndarray | None:
    """What each of `kernels[slab, tap]` takes of the bases, if they serve."""
    chosen = kernels[bases]
    shares = np.linalg.lstsq(chosen.T, kernels.T, rcond=None)[0].T
    shares /= shares.sum(axis=1, keepdims=True)  # So counts are kept.
    made = shares @ chosen
    close = (np.abs(made - kernels) <= _TOLERANCE * kernels[:, :1]).all()
    return shares if close and (made >= _LEAST_KEPT * np.abs(shares) @ chosen).all() else None


def _groups(kernels: np.ndarray, first: int) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """The slabs, bases and shares of each group that saves work, among slabs from `first` on."""
    size = len(kernels)
    for bases in _choices(kernels):
        if (shares := _shares(kernels, bases)) is not None:
            yield slice(first, first + size), np.add(first, bases), shares
            return
    if size >= 12:
        yield from _groups(kernels[: size // 2], first)
        yield from _groups(kernels[size // 2 :], first + size // 2)


def blur_bases(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For half kernels `[slab, axis, tap]`: each slab's bases, filled up with -1, and its shares of them."""
    bases, shares = _own_bases(len(weights))
    reaches = (weights > 0).sum(axis=2) - 1
    # A kernel gains a tap in a jump, which no group can span.
    jumps = np.flatnonzero(np.diff(reaches, axis=0).any(axis=1)) + 1
    for start, end in itertools.pairwise([0, *jumps.tolist(), len(weights)]):
        across, along = (
            weights[start:end, axis, [*range(0, reach, reach // _SAMPLED_TAPS + 1), reach]]
            for axis, reach in enumerate(reaches[start])
        )
        kernels = (across[:, :, None] * along[:, None]).reshape(end - start, -1)
        for some in np.array_split(np.arange(end - start), -((start - end) // _MOST_SLABS)):
            for slabs, own, parts in _groups(kernels[some], start + some[0]):
                bases[slabs, : len(own)], shares[slabs, : len(own)] = own, parts
    return bases, shares


def _own_bases(slabs: int) -> tuple[np.ndarray, np.ndarray]:
    bases, shares = np.full((slabs, _MOST_BASES), -1, np.int32), np.zeros((slabs, _MOST_BASES), np.float32)
    bases[:, 0], shares[:, 0] = np.arange(slabs), 1
    return bases, shares


def camera_tables(backend: Backend, model: ParallelModel) -> list[Argument]:
    rows = row_tables(backend, model)
    peaks = None if model.mu is None else np.asarray(model.mu).max(axis=2)
    blur, is_slice = model.blur, model.geometry.rows == model.grid.shape[2] == 1
    groups = blur_bases(blur.weights) if blur and not is_slice else _own_bases(len(blur.weights) if blur else 1)
    return [
        grid_struct(model.grid),
        camera_struct(model, rows[1].shape[1]),
        *line_tables(backend, model),
        *rows,
        model.mu,
        peaks,
        *blur_tables(backend, model),
        *groups,
    ]
