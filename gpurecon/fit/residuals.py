"""Patterns in the measured less the predicted counts, by view, head and radial position."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..geometry import ParallelGeometry, RingGeometry, lines_of
from .sample import Sample
from .smoothing import coarse_halves

_SIGNIFICANT = 5  # standard errors
_LEAST_SHIFT = 0.6  # bins, over a whole turn. Over half a turn, an image hides most of a shift, so twice as many.
_MOST_MISFIT = 0.15  # of the coarse views' root mean square
_MOST_BETWEEN_HEADS = 0.1
_MOST_PATTERN = 0.04  # of the counts, from bin to bin
_FEWEST_BINS = 16  # across the object, for a pattern to be told from its edges


def _axis_shift(sample: Sample, geometry: RingGeometry | ParallelGeometry) -> float | None:
    """In bins. Any image's centre of mass follows a sine about the axis, so a constant between the two is the axis."""
    measured, predicted, background = (own.sum(axis=2) for own in sample[1:])
    trues = (predicted - background).sum(axis=1)
    if len(trues) < 8 or trues.min() <= 0:
        return None
    offsets = lines_of(geometry).offsets
    centres = (predicted - background) @ offsets / trues
    shifts = ((measured - predicted) * (offsets - centres[:, None])).sum(axis=1) / trues
    angles = np.radians(geometry.angles)[sample.views]
    terms = np.column_stack([np.ones(len(angles)), np.sin(angles), np.cos(angles)])
    solver = np.linalg.pinv(terms)
    shift, spread = solver[0] @ shifts, np.linalg.norm(shifts - terms @ solver @ shifts) / np.sqrt(len(shifts) - 3)
    gain, width = np.linalg.norm(solver[0]), float(lines_of(geometry).widths.max())
    least = _LEAST_SHIFT * min(gain * np.sqrt(len(shifts)), 2) * width
    return float(shift / width) if abs(shift) > max(least, _SIGNIFICANT * gain * spread) else None


def _misfit(sample: Sample) -> float:
    """What is left of the coarse residual once its noise is taken out, if that is well above the noise."""
    sigmas = sample.measured.shape[1] / 32, 2.0
    residuals, sizes = coarse_halves(sample.measured - sample.predicted, sigmas), coarse_halves(sample.measured, sigmas)
    shared, noise = residuals.prod(axis=0).sum(), ((residuals[0] - residuals[1]) ** 2).sum() / 2
    return float(np.sqrt(shared / sizes.prod(axis=0).sum())) if shared > 3 * noise and sizes.prod(axis=0).any() else 0


def _uneven_heads(sample: Sample, heads: Sequence[int]) -> float:
    """The largest step between the heads' ratios of measured to predicted counts, if each head's views agree."""
    ratios = sample.measured.sum(axis=(1, 2)) / np.maximum(sample.predicted.sum(axis=(1, 2)), 1e-30)
    groups = [own for head in set(heads) if len(own := ratios[np.take(heads, sample.views) == head]) > 2]
    if len(groups) < 2:
        return 0
    step = float(np.ptp([own.mean() for own in groups]))
    return step if step > _SIGNIFICANT * max(own.std() for own in groups) else 0


def _pattern(sample: Sample) -> float:
    """The share by which counts stray from bin to bin, in the same way in alternate groups of planes."""
    if sample.measured.shape[2] < 2:
        return 0
    measured, predicted = (np.array([own[..., first::2].sum(axis=2) for first in (0, 1)]) for own in sample[1:3])
    level = predicted.min(axis=0)
    inside = level > 0.25 * np.percentile(level, 99)
    inside = inside[:, :-2] & inside[:, 1:-1] & inside[:, 2:]
    if inside.sum() < _FEWEST_BINS * len(level):
        return 0
    rough = np.diff(measured / np.maximum(predicted, 1e-30), 2)[:, inside] / np.sqrt(6)
    # Quantiles, as a few sharp edges are always rough.
    both, noise = (np.percentile(np.abs(rough[0] + sign * rough[1]), 60) / 2 / 0.84 for sign in (1, -1))
    return float(np.sqrt(both**2 - noise**2)) if both > noise * (1 + 3 * _SIGNIFICANT / np.sqrt(inside.sum())) else 0


def residual_findings(
    sample: Sample, geometry: RingGeometry | ParallelGeometry, heads: Sequence[int], suspect: str, parallel: bool
) -> Iterator[str]:
    """`suspect` is what else of the job a poor fit may come from. `parallel` rays all turn about one axis."""
    is_camera = isinstance(geometry, ParallelGeometry)
    if geometry.bins < _FEWEST_BINS or not sample.predicted.any():
        return
    if parallel and (shift := _axis_shift(sample, geometry)):
        yield (
            f"in every view the counts lie {abs(shift):.1f} bins to one side of where the image puts them. The axis of "
            f"rotation is probably shifted; check the file's {'centre of rotation' if is_camera else 'radial bins'}"
        )
    elif (step := _uneven_heads(sample, heads)) > _MOST_BETWEEN_HEADS:
        yield f"one head has {step:.0%} more counts than another, for its views; check their sensitivities"
    elif (misfit := _misfit(sample)) > _MOST_MISFIT:
        causes = "the heads' angles and the kind of collimator" if is_camera else "the geometry and the normalisation"
        yield f"the counts are {misfit:.0%} from the image's, beyond their noise; check {causes}, and {suspect}"
    if (pattern := _pattern(sample)) > _MOST_PATTERN:
        cause = "a uniformity correction" if is_camera else "the normalisation"
        yield (
            f"the counts stray from the image's by {pattern:.0%} from bin to bin, beyond their noise. Probably {cause} "
            "is missing, or is another scan's"
        )
