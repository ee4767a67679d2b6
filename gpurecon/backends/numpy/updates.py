"""The operations of kernels/updates.h."""

from typing import Any

import numpy as np

from ..base import Array

_LEAST_SHARE = 0.1


def _or(values: Array, default: float) -> Any:
    return default if values is None else values.astype(np.float64)


def combine(out: Array, a: float, x: Array, b: float, y: Array) -> None:
    out[...] = a * _or(x, 0) + b * _or(y, 0)


def dot(x: Array, y: Array, total: Array) -> None:
    total += np.sum(_or(x, 0) * _or(y, 1))


def clip_below(x: Array, least: float) -> None:
    np.maximum(x, least, out=x)


def keep_seen(x: Array, sensitivity: Array) -> None:
    x[sensitivity <= 0] = 0


def em_update(x: Array, back: Array, sensitivity: Array) -> None:
    x[...] = np.where(sensitivity > 0, x * back / sensitivity, x)
    back.fill(0)


def _surrogate_minimum(x: Array, complete: Array, s: Array, gradient: Array, curvature: Array) -> Array:
    w = _or(curvature, 0)
    b = _or(s, 0) + _or(gradient, 0) - 2 * w * x
    root = np.sqrt(b**2 + 8 * w * _or(complete, 0))
    return np.where(s > 0, np.where(b > 0, 2 * complete / (b + root), (root - b) / (4 * w)), 0)


def map_update(x: Array, back: Array, sensitivity: Array, gradient: Array, curvature: Array) -> None:
    x[...] = _surrogate_minimum(x, x * back, sensitivity, gradient, curvature)
    back.fill(0)


def cosem_update(
    out: Array,
    x: Array,
    back: Array,
    own: Array,
    stale: Array,
    fresh: Array,
    last: int,
    sensitivity: Array,
    gradient: Array,
    curvature: Array,
) -> None:
    stale[...] = np.maximum(stale - own, 0)
    own[...] = x * back
    fresh += own
    back.fill(0)
    if last:
        stale[...], fresh[...] = fresh, 0
    if out is not None:
        out[...] = _surrogate_minimum(x, stale + fresh, sensitivity, gradient, curvature)


def bsrem_update(
    x: Array, back: Array, sensitivity: Array, gradient: Array, curvature: Array, step: float, subsets: float
) -> None:
    scale = np.minimum(step * _or(x, 0) / sensitivity, np.inf if curvature is None else 0.5 / curvature)
    stepped = x + scale * (subsets * back - _or(gradient, 0))
    x[...] = np.where(sensitivity > 0, np.maximum(stepped, _LEAST_SHARE * x), 0)
    back.fill(0)
