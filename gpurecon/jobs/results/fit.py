"""A job's check of its own fit."""

import logging
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ...algorithms import Result
from ...fit import Sample, body_findings, join_findings, residual_findings, sample_views, samples_of
from ...geometry import ParallelGeometry, RayGeometry
from ...objectives.problem import Problem
from ...scans import Image
from ...scans.derived import whole_array
from ..inputs import Inputs
from ..spect.heads import camera_grid
from ..studies.beds import Bed

_MOST_BETWEEN_PEAKS, _FEWEST_COUNTS = 0.15, 2000


class Checked(NamedTuple):
    findings: list[str]
    samples: list[Sample]  # one a bed; none for list mode


def _of_bed(inputs: Inputs, bed: Bed, sample: Sample | None) -> list[str]:
    job, geometry, heads = bed.job, bed.scan.geometry, bed.scan.acquisition.heads
    if isinstance(geometry, RayGeometry):
        return []
    parallel = camera_grid(job, bed.scan) is None
    if isinstance(geometry, ParallelGeometry) and job.blank is None and not geometry.poses:
        seconds = np.array(bed.scan.acquisition.view_seconds or 1, np.float32).reshape(-1, 1, 1)
        if job.factors is None and (
            found := list(join_findings(geometry, whole_array(bed.scan.counts) / seconds, heads))
        ):
            return found
    if sample is None or inputs.method.name == "fbp":  # FBP makes no claim to explain the counts.
        return []
    suspect = "whether an attenuation map is missing" if job.attenuation is None else "the place of the attenuation map"
    suspect = suspect if job.blank is None else "that the blank is scaled to this scan's duration"
    return list(residual_findings(sample, geometry, heads, suspect, parallel))


def _of_peaks(beds: Sequence[Bed], samples: Sequence[Sample]) -> list[str]:
    """One image cannot explain photopeaks whose sensitivities are in the wrong ratio."""
    sums = np.zeros((max(bed.peak for bed in beds) + 1, 2))
    for bed, sample in zip(beds, samples, strict=False):
        sums[bed.peak] += [(own - sample.background).sum() for own in (sample.measured, sample.predicted)]
    if sums.min() < _FEWEST_COUNTS:
        return []
    ratios = sums[:, 0] / sums[:, 1]
    if (excess := ratios.max() / ratios.min() - 1) < _MOST_BETWEEN_PEAKS:
        return []
    return [
        f"{beds[0].name}: photopeak {ratios.argmax() + 1} has {excess:.0%} more counts than the activity in photopeak "
        f"{ratios.argmin() + 1} would give. Check the values of --sensitivity and their order, and each peak's scatter"
    ]


def check_fit(
    inputs: Inputs, problem: Problem | None, result: Result, image: Image, attenuation: Image | None, smoothing: float
) -> Checked:
    """That of the last frame. It warns of what it finds."""
    job, beds = inputs.job, inputs.study.beds
    if problem is None or (job.no_fit_check and not job.report):
        return Checked([], [])
    samples = []
    if (
        problem.terms.kind != "list-mode"
        and len(shape := problem.projector.geometry.shape) > 1
        and (job.report or result.history)
    ):
        views = sample_views(shape[0], None if job.report else len(result.history))
        samples = samples_of(problem, result.image, views, len(beds))
    if job.no_fit_check or (not result.history and inputs.method.name != "fbp"):
        return Checked([], samples)
    findings = [
        f"{bed.name}: {found}" for bed, sample in zip_longest(beds, samples) for found in _of_bed(inputs, bed, sample)
    ]
    findings += _of_peaks(beds, samples)
    if attenuation is not None:
        volume = Image(image.grid, image.values if image.values.ndim == 3 else image.values.mean(axis=3))
        findings += [f"{beds[0].name}: {found}" for found in body_findings(volume, attenuation, smoothing)]
    for finding in findings:
        logging.getLogger("gpurecon").warning("%s (--no-fit-check turns this check off)", finding)
    return Checked(findings, samples)
