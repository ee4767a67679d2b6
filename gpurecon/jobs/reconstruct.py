"""Running one job."""

import dataclasses
import logging
import math
import time
from pathlib import Path
from typing import Any

from ..algorithms import ALGORITHMS
from ..algorithms.interface import Progress
from ..backends.inputs import non_negative
from ..files import about
from ..geometry import Image, ImageGrid
from ..io import Scan, read_scan, write_image
from ..io.derived import Derived, clipped
from ..io.images import files_read, image_files
from ..io.scans import read_sinogram
from ..objectives import EmissionProblem, TransmissionProblem
from ..objectives.problem import check_counts
from .job import Job
from .method import data_defaults, job_method
from .setting_up import check_outputs, job_grid, job_projector, values_on

_log = logging.getLogger("gpurecon")


def read_data(job: Job) -> Scan:
    """The scan with the job's factors and background, all checked and none loaded."""
    scan = read_scan(job.scan, span=job.span, norm=job.norm, lazy=True)
    counts = clipped(scan.counts) if job.clip_negative else scan.counts
    with about(job.scan):
        check_counts(counts)
    files, arrays = list(scan.files), dict(factors=scan.factors, background=scan.background)
    for name, path, combine in (
        ("factors", job.factors, math.prod),
        ("factors", job.blank, math.prod),
        ("background", job.background, sum),
    ):
        if path:
            extra = read_sinogram(path, scan.geometry)
            values = clipped(extra.counts) if job.clip_negative and name == "background" else extra.counts
            with about(path):
                non_negative(name, values)
            files += extra.files
            arrays[name] = values if arrays[name] is None else Derived(combine, arrays[name], values)
    return dataclasses.replace(scan, counts=counts, files=tuple(files), **arrays)


def _image_input(path: Path | None, name: str, scan: Scan, grid: ImageGrid) -> Any:
    if path is None:
        return None
    values = values_on(path, scan, grid)
    with about(path):
        non_negative(name, values)
    return values


def reconstruct(job: Job, progress: Progress | None = None) -> Image:
    started = time.perf_counter()
    method = job_method(job)
    outputs = [file for path in job.output for file in image_files(path)]
    check_outputs(outputs, [])
    scan = read_data(job)
    grid = job_grid(job, scan)
    _log.info("%s: %s", job.scan, scan.geometry)
    _log.info("image: %s", grid)
    projector, prior, settings = job_projector(job, scan, grid), method.prior, dict(method.settings)
    if job.kappa:
        prior = dataclasses.replace(prior, kappa=_image_input(job.kappa, "kappa", scan, grid))  # type: ignore[type-var]
    if job.initial:
        settings["initial"] = (
            "fbp" if str(job.initial) == "fbp" else _image_input(job.initial, "the start image", scan, grid)
        )
    images = [
        file
        for path in (job.attenuation, job.kappa, job.initial)
        if path and path.exists()
        for file in files_read(path)
    ]
    check_outputs(outputs, [*scan.files, *images])

    problem = (TransmissionProblem if job.blank else EmissionProblem)(
        projector, scan.counts, scan.factors, scan.background, prior
    )
    if method.name != "fbp":
        settings["progress"] = progress
    result = ALGORITHMS[method.name](problem, **settings, **data_defaults(job, method, problem))
    image = Image(grid, result.image, position=scan.position, modality=scan.modality)
    for path in job.output:
        write_image(path, image)
    _log.info("wrote %s in %.1f s", ", ".join(map(str, job.output)), time.perf_counter() - started)
    return image
