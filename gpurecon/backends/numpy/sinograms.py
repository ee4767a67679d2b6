"""The operations of kernels/sinograms.h."""

from typing import Any

import numpy as np

from ..base import Array


def measured(rows: Array, values: Array, default: float) -> Any:
    return default if values is None else (values if rows is None else values[rows]).astype(np.float64)


def _emission(chunk: Array, rows: Array, counts: Array, factors: Array, background: Array) -> tuple[Any, Any, Any]:
    f = measured(rows, factors, 1)
    return measured(rows, counts, 0), f, f * chunk.astype(np.float64) + measured(rows, background, 0)


def emission_ratio(
    chunk: Array, width: int, rows: Array, counts: Array, factors: Array, background: Array, shift: float
) -> None:
    y, f, m = _emission(chunk, rows, counts, factors, background)
    chunk[...] = np.where(m > 0, np.minimum(f * y / m, 1e30), 0) - f * shift


def poisson_cost(y: Array, m: Array, kind: int) -> float:
    costs = m - y * np.log(m)
    deviances = 2 * (costs - y + np.where(y > 0, y * np.log(y), 0))
    return np.sum((costs, deviances, costs - m)[kind], where=m > 0)


def emission_cost(
    chunk: Array, width: int, rows: Array, counts: Array, factors: Array, background: Array, kind: int, total: Array
) -> None:
    y, _, m = _emission(chunk, rows, counts, factors, background)
    total += poisson_cost(y, m, kind)


def copy_factors(chunk: Array, width: int, rows: Array, counts: Array, factors: Array, background: Array) -> None:
    chunk[...] = measured(rows, factors, 1)


def attenuate(out: Array, integrals: Array, repeats: int, values: Array) -> None:
    out[...] = measured(None, values, 1) * np.exp(-integrals).repeat(repeats).reshape(out.shape)


def emission_curvature(
    chunk: Array, width: int, rows: Array, counts: Array, factors: Array, background: Array, least: float
) -> None:
    chunk *= measured(rows, factors, 1) ** 2 / np.maximum(measured(rows, counts, 0), least)


def mix_views(
    out: Array, whole: Array, width: int, views: Array, starts: Array, columns: Array, weights: Array
) -> None:
    for at, view in enumerate(views):
        row = slice(starts[view], starts[view + 1])
        out[at] = np.tensordot(weights[row], whole[columns[row]], 1)


def unmix_views(
    whole: Array, values: Array, size: int, views: Array, starts: Array, columns: Array, weights: Array
) -> None:
    for at, view in enumerate(views):
        row = slice(starts[view], starts[view + 1])
        whole[columns[row]] += np.multiply.outer(weights[row], values[at])
