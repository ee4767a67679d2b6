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


def divide(out: Array, a: Array, b: Array) -> None:
    out[...] = np.where(b > 0, a / b, 0)


def em_update(x: Array, back: Array, sensitivity: Array, gradient: Array, share: float) -> None:
    divisor = np.maximum(sensitivity + share * _or(gradient, 0), _LEAST_SHARE * sensitivity)
    x[...] = np.where(sensitivity > 0, x * back / divisor, x)
    back.fill(0)


def _surrogate_minimum(x: Array, complete: Array, s: Array, gradient: Array, curvature: Array) -> Array:
    w = _or(curvature, 0)
    b = _or(s, 0) + _or(gradient, 0) - 2 * w * x
    root = np.sqrt(b**2 + 8 * w * _or(complete, 0))
    return np.where(s > 0, np.where(b > 0, 2 * complete / (b + root), (root - b) / (4 * w)), 0)


def map_update(
    x: Array, back: Array, sensitivity: Array, gradient: Array, curvature: Array, scale: float, h: float
) -> None:
    target = _surrogate_minimum(
        scale * x, x * back, sensitivity, None if gradient is None else scale * gradient, curvature
    )
    x[...] = np.maximum((1 - h) * scale * x + h * target, target / 2)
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


def subset_estimate(
    out: Array,
    x: Array,
    slow: Array,
    own: Array,
    own_sensitivity: Array,
    sensitivity: Array,
    gradient: Array,
    curvature: Array,
) -> None:
    fast = _surrogate_minimum(x, own * (sensitivity / own_sensitivity), sensitivity, gradient, curvature)
    out[...] = np.where(own_sensitivity > 0, fast, slow)


def blend_rise(
    x: Array,
    fast: Array,
    slow: Array,
    a: float,
    stale: Array,
    fresh: Array,
    sensitivity: Array,
    gradient: Array,
    curvature: Array,
    total: Array,
) -> None:
    z, complete = a * _or(fast, 0) + (1 - a) * _or(slow, 0), stale + fresh
    total += np.sum((z - x) * (sensitivity + _or(gradient, 0) + _or(curvature, 0) * (z - x)))
    total -= np.sum(complete * np.log(np.maximum(z / x, 1e-300)), where=(x > 0) & (complete > 0))


def bsrem_update(
    x: Array,
    back: Array,
    sensitivity: Array,
    gradient: Array,
    curvature: Array,
    step: float,
    longest: float,
    subsets: float,
    scaled: int,
) -> None:
    scale = step * _or(x, 0) / np.maximum(sensitivity if scaled else 1, 2 * longest * _or(curvature, 0) * x)
    stepped = x + scale * (subsets * back - _or(gradient, 0))
    x[...] = np.where(sensitivity > 0, np.maximum(stepped, _LEAST_SHARE * x), 0)
    back.fill(0)


def sps_update(
    x: Array, back: Array, d: Array, gradient: Array, curvature: Array, step: float, subsets: float, most: float
) -> None:
    stepped = x + step * (subsets * _or(back, 0) - _or(gradient, 0)) / (d + 2 * _or(curvature, 0))
    x[...] = np.where(d > 0, np.clip(stepped, 0, 2 * x + most), 0)
    back.fill(0)


def svrg_preconditioner(u: Array, sensitivity: Array, curvature: Array) -> None:
    u[...] = np.where(sensitivity > 0, u / (sensitivity + 1.5 * _or(curvature, 0) * u), 0)


def svrg_update(
    x: Array,
    back: Array,
    last: Array,
    anchor: Array,
    anchors: Array,
    sensitivity: Array,
    gradient: Array,
    preconditioner: Array,
    step: float,
    subsets: float,
    momentum: float,
) -> None:
    descent = subsets * (_or(back, 0) - anchor) + anchors - sensitivity - _or(gradient, 0)
    last[...] = np.clip(
        step * preconditioner * descent + momentum * last, (_LEAST_SHARE - 1) * x, x + preconditioner * sensitivity
    )
    x += last
    back.fill(0)
