"""The operation of kernels/smoothing.h."""

import numpy as np

from ..base import Array


def smooth_axis(out: Array, values: Array, size: int, stride: int, weights: Array, reach: int) -> None:
    padded = np.pad(values.reshape(-1, size, stride), [(0, 0), (reach, reach), (0, 0)], "symmetric")
    shifted = (weights[abs(k - reach)] * padded[:, k : k + size] for k in range(2 * reach + 1))
    out.reshape(-1, size, stride)[...] = sum(shifted)
