"""Checking the arrays that callers hand in, wherever they live."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import numpy as np

from .._arrays import GivenArray, on_gpu, on_host
from ..errors import InputError
from .base import Backend
from .cuda.cards import CupyArray, selected
from .storage import LazyViews, Source, batches
from .team import Team, current_team

_LARGEST = 1e30  # Sums of float32 overflow not far beyond this.


class Summary(NamedTuple):
    least: float
    most: float
    total: float
    nonzero: int = 0


def as_array(
    name: str, values: GivenArray, shape: tuple[int, ...], backend: Backend, broadcast: bool = False
) -> Source:
    """`values` as a real array of `shape`, left where it is. With `broadcast`, it may be a smaller one."""
    if not isinstance(values, LazyViews):
        try:
            values = backend.adopt(values) if on_gpu(values) else on_host(values)
        except InputError:
            raise
        except (TypeError, ValueError, BufferError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from None
    if values.dtype.kind not in "fiub":
        raise InputError(f"{name} must be real numbers, got {values.dtype}")
    given = tuple(values.shape)
    if given == shape:
        return values
    fits = len(given) in (0, len(shape)) and all(n in (1, m) for n, m in zip(given, shape, strict=False))
    if broadcast and fits and not isinstance(values, LazyViews):
        return backend.broadcast(values, shape)
    hint = ""
    if given == shape[:-1] and shape[-1] == 1:
        hint = "; add the last axis with [..., None]"
    elif sorted(given) == sorted(shape):
        hint = "; transpose it: images are [x, y, z] and sinograms [view, radial, plane]"
    raise InputError(f"{name} must have shape {shape}, got {given}{hint}")


def summarise(name: str, values: Source) -> Summary:
    """The extremes and the sum of an array from `as_array`, which must be finite."""
    if isinstance(values, LazyViews):
        if values.summary is None:
            team = current_team()
            values.summary = _summary_by(team, name, values) if team else _summary(name, values.pieces())
        return values.summary
    if on_gpu(values):
        return _summary_on_card(name, values)
    whole = np.asarray(values)
    host = whole[tuple(slice(None if stride else 1) for stride in whole.strides)]  # What is broadcast is read once.
    least, most, total, nonzero = _summary(
        name, (host[some] for some in batches(len(host), 4 * math.prod(host.shape[1:])))
    )
    repeats = whole.size // max(host.size, 1)
    return Summary(least, most, total * repeats, nonzero * repeats)


def _summary_by(team: Team, name: str, values: LazyViews) -> Summary:
    """What one member finds wrong, all raise."""
    try:
        own: Summary | str = _summary(name, values.share_of_pieces(team.rank, team.size))
    except InputError as error:
        own = str(error)
    for fault in (told := team.tell(own)):
        if isinstance(fault, str):
            raise InputError(fault)
    return joint_summary(cast(list[Summary], told))


def joint_summary(parts: Iterable[Summary]) -> Summary:
    least, most, total, nonzero = zip(*parts, strict=True)
    return Summary(min(least), max(most), sum(total), sum(nonzero))


def _summary_on_card(name: str, values: CupyArray) -> Summary:
    import cupy

    with selected(cupy, values.device.id):
        return _summary(name, [values] if values.size else [], cupy.count_nonzero)


def _count_on_host(piece: np.ndarray) -> int | np.integer:
    return np.count_nonzero(piece != 0)  # Booleans are counted four times as fast.


def _summary(
    name: str, pieces: Iterable[np.ndarray], count_nonzero: Callable[[np.ndarray], int | np.integer] = _count_on_host
) -> Summary:
    least, most, total, nonzero = math.inf, -math.inf, 0.0, 0
    for piece in pieces:
        low, high = float(piece.min()), float(piece.max())
        if not (math.isfinite(low) and math.isfinite(high)):
            raise InputError(f"{name} must be finite, but there is NaN or infinity; replace those values")
        if max(-low, high) > _LARGEST:
            raise InputError(
                f"{name} must be below {_LARGEST:g} in size, but reach {max(-low, high):g}; check the byte order"
            )
        least, most, total = min(least, low), max(most, high), total + float(piece.sum(dtype=np.float64))
        nonzero += int(count_nonzero(piece))
    return Summary(least, most, total, nonzero)


def non_negative(name: str, values: Source) -> Summary:
    summary = summarise(name, values)
    if summary.least < 0:
        raise InputError(f"{name} must not be negative, but the least value is {summary.least:g}; clip it at zero")
    return summary
