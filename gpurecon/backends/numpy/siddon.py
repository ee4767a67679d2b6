"""Siddon's algorithm as he gave it: sort a ray's crossings of all faces, and read the cells off the gaps."""

from collections.abc import Sequence

import numpy as np

from ..models import ON_FACE, PARALLEL


def siddon(
    start: np.ndarray,
    end: np.ndarray,
    corner: Sequence[float],
    sides: Sequence[float],
    shape: Sequence[int],
    cuts: np.ndarray | None = None,
    axes: int | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut rays, `[ray, axis]` in mm, at the faces of a grid and at the distances `cuts` from their starts.

    Returns the flat index, the length and the distance from the start of each piece, all `[ray, piece]` and in order.
    Pieces outside the grid have no length. Only the first `axes` axes have faces.
    """
    length = np.linalg.norm(end - start, axis=1, keepdims=True)
    direction = (end - start) / np.where(length > 0, length, 1)
    still = np.abs(direction) < PARALLEL
    origin = (start - corner) / sides + np.where(still, ON_FACE, 0)
    rate = np.where(still, 0, direction / sides)

    crossings = [np.zeros_like(length), length]
    for axis, size in enumerate(shape[:axes]):
        faces = np.arange(size + 1) - origin[:, axis, None]
        crossings.append(faces / np.where(still[:, axis, None], np.inf, rate[:, axis, None]))
    if cuts is not None:
        crossings.append(np.broadcast_to(cuts, (len(start), len(cuts))))
    distances = np.sort(np.clip(np.hstack(crossings), 0, length), axis=1)

    lengths = np.diff(distances, axis=1)
    middles = distances[:, 1:] - lengths / 2
    index = np.zeros(lengths.shape, np.int64)
    inside = lengths > 1e-9 * min(sides)  # Less is rounding, where a ray meets an edge.
    for axis, size in enumerate(shape[:axes]):
        cell = np.floor(origin[:, axis, None] + middles * rate[:, axis, None]).astype(np.int64)
        inside &= (cell >= 0) & (cell < size)
        index = index * size + cell
    return index * inside, lengths * inside, middles
