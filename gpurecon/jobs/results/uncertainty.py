"""The uncertainty that the counts give to the totals in a job's regions."""

import logging
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...algorithms import ALGORITHMS, Result
from ...algorithms.noise import Gradient, Replay
from ...backends.team import current_team
from ...corrections.windows import smoothed, window_variance
from ...geometry import ParallelGeometry
from ...geometry.subsets import make_subsets
from ...objectives import EmissionProblem
from ...objectives.problem import Problem
from ...projectors import Projector
from ...projectors.smoothing import Smoother
from ...scans.derived import whole_array
from ..inputs import Inputs
from ..job import is_word
from ..problems import Problems
from .regions import Region

_log = logging.getLogger("gpurecon")

_SCATTER_WIDTH = 100  # mm FWHM, over which modelled scatter follows the counts


def is_served(inputs: Inputs) -> bool:
    job = inputs.job
    return inputs.method.name in ("osem", "mlem") and not (
        job.cumulative or job.rescale or is_word("initial", job.initial) or current_team()
    )


def _filtered(values: np.ndarray, projector: Projector, fwhm: object) -> np.ndarray:
    """The post filter is its own transpose."""
    if not fwhm:
        return values
    backend = projector.system.backend
    out = backend.empty(values.shape)
    Smoother(backend, projector.grid, np.array(fwhm))(out, backend.copy(values), backend.empty(values.shape))
    return backend.download(out)


def _variance(replay: Replay, gradient: Gradient, problems: Problems) -> float:
    """Scatter comes from counts too: those of side windows, or, if it is modelled, the photopeak's own."""
    if gradient.background is None:
        return replay.variance(gradient.counts)
    variance = 0.0
    for at, (scan, modelled) in enumerate(zip(problems.scans, problems.camera_scatter.last, strict=True)):
        geometry, part = scan.geometry, np.s_[:, at] if problems.scans[1:] else np.s_[:]
        assert isinstance(geometry, ParallelGeometry)
        if scan.acquisition.sides:
            variance += window_variance(geometry, scan.acquisition.sides, gradient.background[part])
        if modelled is not None:
            counts = smoothed(geometry, whole_array(scan.counts).astype(np.float32), _SCATTER_WIDTH)
            shares = (modelled / counts.clip(1e-20)).clip(0, 1)
            gradient.counts[part] += smoothed(geometry, gradient.background[part] * shares, _SCATTER_WIDTH)
    return variance + replay.variance(gradient.counts)


def spreads(
    regions: Sequence[Region], problems: Problems, problem: Problem, settings: Mapping[str, object], result: Result
) -> list[float] | None:
    """The standard deviation of each total, in ml times the unit of `result`. None if it is not known."""
    inputs, projector = problems.inputs, problem.projector
    if not regions or not is_served(inputs) or not result.history or not isinstance(problem, EmissionProblem):
        return None
    _log.info("following the noise back through the updates, for %d regions", len(regions))
    levels, fwhm = inputs.job.schedule or [result.subsets], settings.get("post_filter")
    subsets = [views for count in levels for views in make_subsets(projector.geometry, count)]
    same_start = {key: settings[key] for key in ("subsets", "schedule", "initial") if key in settings}
    start = ALGORITHMS[inputs.method.name](problem, iterations=0, **same_start).image
    replay = Replay(problem, start, subsets, len(result.history))
    if not np.abs(_filtered(replay.image, projector, fwhm) - result.image).sum() <= 1e-3 * result.image.sum():
        _log.warning("this run cannot be followed update by update, so the regions' totals have no uncertainty")
        return None
    margins = [(0, 0), (0, 0), (inputs.study.margin,) * 2]
    weights = (_filtered(np.pad(region.weights(inputs.study), margins), projector, fwhm) for region in regions)
    scattered = bool(inputs.study.scan.modality == "NM" and (inputs.job.scatter_windows or inputs.job.estimate_scatter))
    return [math.sqrt(_variance(replay, gradient, problems)) for gradient in replay.gradients(weights, scattered)]
