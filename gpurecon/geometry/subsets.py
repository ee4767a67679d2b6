"""Splitting views into ordered subsets."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, whole
from ._values import Views, view_list
from .rays import SinogramRays

if TYPE_CHECKING:
    from . import Geometry

Subsets = int | Sequence[Sequence[int]]


def make_subsets(geometry: Geometry, subsets: Subsets) -> list[Views]:
    """The views of each subset, in the order of their visits. `subsets` is a number, or such a list already."""
    views = geometry.shape[0]
    if isinstance(subsets, Iterable):
        lists = [view_list(subset, views) for subset in subsets]
        if not lists or min(map(len, lists)) == 0:
            raise InputError("subsets must be a number, or a list of lists that each hold at least one view")
        return lists
    count = whole("subsets", subsets)
    if count > views:
        raise InputError(f"{count} subsets cannot be made from {views} views; use at most {views}")
    if not hasattr(geometry, "angles"):
        # A sinogram's neighbouring rays are neighbouring views.
        order = spread_order(count) if isinstance(geometry, SinogramRays) else range(count)
        return [np.arange(first, views, count, dtype=np.int32) for first in order]
    rank = _direction_ranks(np.array(geometry.angles), count)
    return [np.flatnonzero(rank % count == first).astype(np.int32) for first in spread_order(count)]


def _direction_ranks(angles: np.ndarray, count: int) -> np.ndarray:
    """Number the views by direction. Opposite views share a number, if that leaves enough for `count` subsets."""
    directions = np.round(angles % 180, 3) % 180
    rank = np.unique(directions, return_inverse=True)[1]
    if rank.max() + 1 >= count:
        return rank
    return np.argsort(np.argsort(directions, kind="stable"))


def spread_order(count: int) -> list[int]:
    """Visit `count` points on a circle, each as far as can be from all before it, and then from the last."""
    points = np.arange(count)
    nearest = np.full(count, count)
    order = [0]
    while len(order) < count:
        apart = np.abs(points - order[-1])
        from_last = np.minimum(apart, count - apart)
        nearest = np.minimum(nearest, from_last)
        order.append(int(np.argmax(nearest * count + from_last)))
    return order
