"""The transaxial half of `columns.py`: how the pairs of columns fall into a sinogram's views and bins."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...backends.storage import batches
from ...geometry.detectors import Detectors
from ...geometry.faces import faces_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SAMPLES, _BATCH = 1 << 21, 1 << 17
_GOLDEN = 0.6180339887
_SHARE_STEP, _MIDDLE_STEP, _MIDDLES = 0.1, 0.05, 41
_LEAST_SHARE = 0.01
WITNESSES = 4


class Layout(NamedTuple):
    """Of a sinogram whose bins are evenly spaced about `centre`."""

    centre: np.ndarray
    radius: float
    views: int
    bins: int
    bin_size: float


class ColumnLines(NamedTuple):
    weights: csr_array  # [view and bin, shape]
    shapes: list[tuple[float, float]]  # as Planes.profiles takes them
    # [witness, view and bin, 4]: some of the pairs in each: its two columns, its length and where its centre lies.
    witnesses: np.ndarray


def column_lines(detectors: Detectors, weights: np.ndarray, layout: Layout, thinning: int) -> ColumnLines:
    """`weights[column, column]` are those of a level pair. Each pair is a lattice of lines across its two faces,
    with `thinning` times fewer than usual.

    Lattices are shifted at random, and shapes rounded at random, as any pattern would be the same in every view and
    make rings in the image.
    """
    from scipy.sparse import csr_array

    faces, random = faces_of(detectors), np.random.default_rng(0)
    assert faces.columns
    table = faces.table[faces.columns.crystals[0], :2, :2] @ np.array([1, 1j], np.complex64)
    places, edges = table[:, 0] - np.complex64(complex(*layout.centre)), table[:, 1]
    ones, others = np.nonzero(np.tril(weights, -1))
    each, cells = max(max(_SAMPLES // max(len(ones), 1), 4) // thinning, 1), layout.views * layout.bins
    size = cells, _MIDDLES * (2 - round(np.log(_LEAST_SHARE) / _SHARE_STEP))
    total, witnesses = csr_array(size, dtype=np.float32), np.zeros((WITNESSES, cells, 4), np.float32)
    order = random.permutation(len(ones))
    for some in batches(len(order), each, _BATCH):
        one, other = ones[order[some]], others[order[some]]
        shifts = random.random((2, len(one), 1), np.float32)
        lattice = (np.outer([1 / each, _GOLDEN], np.arange(each)).astype(np.float32)[:, None] + shifts) % 1 - 0.5
        start, end = (
            (places[own, None] + lattice[at] * edges[own, None]).ravel() for at, own in enumerate((one, other))
        )
        one, other, length = one.repeat(each), other.repeat(each), np.maximum(np.abs(end - start), 1e-6)
        # Turned so that it runs along the imaginary axis, downwards, as the lines of view 0 do.
        turn = 1j * (end - start) / length
        offset, middle = (start * turn.conj()).real, (start * turn.conj()).imag / length
        place = np.angle(turn) % (2 * np.pi) * (layout.views / np.pi)
        chord = 2 * np.sqrt(np.maximum(layout.radius**2 - offset**2, 1))
        rounding = random.random((2, len(one)), np.float32)
        share = (-np.log(np.clip(length / chord, _LEAST_SHARE, 1)) / _SHARE_STEP + rounding[0]).astype(int)
        for view, part in (place.astype(int), 1 - place % 1), (place.astype(int) + 1, place % 1):
            back = view // layout.views == 1  # A line of the second half turn is one of the first, run backwards.
            bins = np.rint(np.where(back, -offset, offset) / layout.bin_size).astype(int) + layout.bins // 2
            lever = np.where(back, 1 - middle, middle)
            step = ((lever - 0.5) / _MIDDLE_STEP + _MIDDLES // 2 + rounding[1]).astype(int).clip(0, _MIDDLES - 1)
            kept = np.flatnonzero((bins >= 0) & (bins < layout.bins))
            cell, values = (view % layout.views * layout.bins + bins)[kept], (weights[one, other] * part / each)[kept]
            total += csr_array((values.astype(np.float32), (cell, (share * _MIDDLES + step)[kept])), size)
            facts = np.column_stack([np.where(back, other, one), np.where(back, one, other), length, lever])[kept]
            vacant = witnesses[0, cell, 2] == 0
            witnesses[:, cell[vacant]] = facts[vacant]
            witnesses[random.integers(WITNESSES, size=len(kept)), cell] = facts
    used = np.unique(total.indices)
    shapes = zip(
        np.exp(-(used // _MIDDLES) * _SHARE_STEP), 0.5 + (used % _MIDDLES - _MIDDLES // 2) * _MIDDLE_STEP, strict=True
    )
    return ColumnLines(total[:, used], list(shapes), witnesses)
