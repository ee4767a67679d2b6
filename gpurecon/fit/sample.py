"""The measured and the predicted counts of a few views."""

import base64
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends.storage import Source, batches, views_of
from ..backends.team import current_team
from ..objectives.dealing import SomeViews
from ..objectives.problem import Problem

_GROUPS = 16  # of planes
_SHARE = 0.02  # of a run's projections
_FEWEST, _MOST = 10, 60  # views


class Sample(NamedTuple):
    """Each array is `[view, bin, group of neighbouring planes]`, summed over time of flight."""

    views: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    background: np.ndarray  # which is part of the prediction


def sample_views(total: int, iterations: int | None) -> np.ndarray:
    """Evenly spread. None asks for as many as a picture needs."""
    wanted = _MOST if iterations is None else min(max(round(_SHARE * total * (2 * iterations + 1)), _FEWEST), _MOST)
    return np.unique(((np.arange(wanted) + 0.5) * total / wanted).astype(np.int32))


def _grouped(values: np.ndarray, parts: int) -> np.ndarray:
    """One view, as `[part, bin, group]`."""
    planes = values.reshape(parts, *values.shape[1 + (parts > 1) :])
    planes = planes.sum(axis=3, dtype=np.float32) if planes.ndim > 3 else planes
    starts = np.unique(np.arange(_GROUPS) * planes.shape[2] // _GROUPS)
    return np.add.reduceat(planes, starts, axis=2, dtype=np.float32)


def samples_of(problem: Problem, image: np.ndarray, views: np.ndarray, parts: int = 1) -> list[Sample]:
    """One for each of the scans that the problem joins. It reads the arrays where the run has left them."""
    share, team, measured = problem.terms.share, current_team(), problem.terms.measured
    if share and team and isinstance(held := share.problem.terms.measured, SomeViews):
        own = np.intersect1d(views, share.views)
        (counts, *others), sparse = held.by_number(), share.problem.terms.sparse
        rows = _rows(problem, [sparse.occupied if sparse else counts, *others], image, own, parts)
        told = team.tell((own.tolist(), base64.b64encode(rows.tobytes()).decode()))
        values = np.frombuffer(b"".join(base64.b64decode(text) for _, text in told), np.float32)
        rows = values.reshape(len(views), 3, parts, problem.projector.geometry.shape[1 + (parts > 1)], -1)
        rows = rows[np.argsort([view for listed, _ in told for view in listed])]
    else:
        rows = _rows(problem, measured.resident or measured.sources, image, views, parts)
    return [Sample(views, *part) for part in rows.astype(np.float64).transpose(2, 1, 0, 3, 4)]


def _rows(
    problem: Problem, sources: Sequence[Source | None], image: np.ndarray, views: np.ndarray, parts: int
) -> np.ndarray:
    """`[view, the arrays of a Sample, part, bin, group]`."""
    system = problem.projector.system
    backend, shape = system.backend, problem.projector.geometry.shape[1:]
    x, rows = backend.upload(image, np.float32), []
    for some in batches(
        len(views), 4 * math.prod(shape) + system.tracer.bytes_per_view, 0 if system.limit else 16 << 20
    ):
        chunk = backend.empty((some.stop - some.start, *shape))
        system.tracer.forward(chunk, x, backend.upload(views[some]))
        for view, lines in zip(views[some].tolist(), backend.download(chunk)[:, None], strict=True):
            counts, factors, background = (
                None if source is None else backend.download(backend.upload(views_of(source, slice(view, view + 1))))
                for source in sources
            )
            assert counts is not None
            seen = np.exp(-lines.clip(0) / 10) if problem.terms.kind == "transmission" else lines
            trues = _grouped(seen if factors is None else seen * factors, parts)
            other = np.zeros_like(trues) if background is None else _grouped(background, parts)
            rows.append([_grouped(counts, parts), trues + other, other])
    return np.array(rows, np.float32)
