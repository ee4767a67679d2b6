"""The operations of kernels/loading.h."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...geometry.ring_pairs import crystal_pairs


def sum_pairs(
    out: np.ndarray,
    views: np.ndarray,
    shape: Mapping[str, int],
    rings: np.ndarray,
    layout: np.ndarray,
    weights: np.ndarray,
    geometric: np.ndarray | None,
    interference: np.ndarray | None,
) -> None:
    """In float32 and in the kernel's order, for the same bits."""
    ends = np.unique(layout[:, 2]).tolist()
    segments = [(first, end - first, *layout[first, :2]) for first, end in zip([0, *ends], ends, strict=False)]
    by_slot = np.ascontiguousarray(rings.T)
    for own, view in zip(out, views, strict=True):
        sums = np.zeros((shape["planes"], shape["bins"]), np.float32)
        merged = view * shape["mash"] + np.arange(shape["mash"])
        for unmashed, one, other in zip(merged, *crystal_pairs(merged, shape["bins"], shape["crystals"]), strict=True):
            near, far = by_slot.take(one, axis=1), by_slot.take(other, axis=1)
            if interference is not None:
                near *= interference[:, unmashed % shape["period"]]
            for first, planes, at_end, at_start in segments:
                for term, weight in enumerate(weights[:, first : first + planes, None]):
                    pairs = near[at_end - 2 * term :][:planes] * far[at_start + 2 * term :][:planes]
                    sums[first : first + planes] += pairs * weight
        values = sums.T if geometric is None else sums.T * geometric
        own.reshape(*values.shape, -1)[...] = values[..., None]


def place_block(out: np.ndarray, block: np.ndarray, views: np.ndarray, place: Mapping[str, int], *strides: int) -> None:
    shape = views.max() + 1, place["bins"], place["planes"]
    ordered = as_strided(block, shape, [stride * block.itemsize for stride in strides])
    lines = out.reshape(len(views), place["bins"], place["line"])
    lines[..., place["first"] :: place["step"]][..., : place["planes"]] = ordered[views]
