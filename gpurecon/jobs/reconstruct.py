"""Running one job."""

import dataclasses
import inspect
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..algorithms import ALGORITHMS
from ..algorithms.emission import default_subsets
from ..algorithms.pairings import check_pairing
from ..backends.inputs import non_negative
from ..errors import InputError, one_of
from ..geometry import Image, ImageGrid
from ..io import Scan, read_scan, write_image
from ..io.derived import Derived, clipped
from ..io.files import about
from ..io.images import files_read, image_files
from ..io.scans import read_sinogram
from ..objectives import EmissionProblem, Prior
from ..objectives.priors import PRIORS
from ..objectives.problem import check_counts
from .job import Job, dashed
from .setting_up import check_outputs, job_grid, job_projector, values_on

_log = logging.getLogger("gpurecon")

_PRIOR_FLAGS = "beta", "neighbors", "delta", "sigma", "gamma", "epsilon", "kappa"
_ALGORITHM_FLAGS = "iterations", "subsets"
_FEWEST_UPDATES = 9  # of OSEM, by default

Progress = Callable[[str, int, int], object]


def _given(job: Job, names: tuple[str, ...], function: Callable[..., Any], owner: str) -> dict[str, Any]:
    """The flags among `names` that are set, which must be those that `function` takes, and all that it needs."""
    given = {name: getattr(job, name) for name in names if getattr(job, name) is not None}
    parameters = inspect.signature(function).parameters
    for name in names:
        if name in given and name not in parameters:
            raise InputError(f"{dashed(name)} does not apply to {owner}; leave it out")
        if name not in given and name in parameters and parameters[name].default is inspect.Parameter.empty:
            raise InputError(f"{owner} needs {dashed(name)}")
    return given


def job_prior(job: Job) -> Prior | None:
    if job.prior is None:
        _given(job, _PRIOR_FLAGS, lambda: None, "a run with no --prior")
        return None
    kind = PRIORS[one_of("prior", job.prior, PRIORS)]
    return kind(**_given(job, _PRIOR_FLAGS, kind, f"the {job.prior} prior"))


def job_algorithm(job: Job) -> tuple[Callable[..., Any], dict[str, Any]]:
    name = one_of("algorithm", job.algorithm.lower().replace("-", "_"), ALGORITHMS)
    check_pairing(name, job_prior(job))
    if job.subsets == 1 and "subsets" not in inspect.signature(ALGORITHMS[name]).parameters:
        job = dataclasses.replace(job, subsets=None)
    return ALGORITHMS[name], _given(job, _ALGORITHM_FLAGS, ALGORITHMS[name], name)


def read_data(job: Job) -> Scan:
    """The scan with the job's factors and background, all checked and none loaded."""
    scan = read_scan(job.scan, span=job.span, norm=job.norm, lazy=True)
    counts = clipped(scan.counts) if job.clip_negative else scan.counts
    with about(job.scan):
        check_counts(counts)
    files, arrays = list(scan.files), dict(factors=scan.factors, background=scan.background)
    for name, combine in (("factors", math.prod), ("background", sum)):
        if path := getattr(job, name):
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
    algorithm, settings = job_algorithm(job)
    outputs = [file for path in job.output for file in image_files(path)]
    check_outputs(outputs, [])
    scan = read_data(job)
    grid = job_grid(job, scan)
    _log.info("%s: %s", job.scan, scan.geometry)
    _log.info("image: %s", grid)
    projector, prior = job_projector(job, scan, grid), job_prior(job)
    if job.kappa:
        prior = dataclasses.replace(prior, kappa=_image_input(job.kappa, "kappa", scan, grid))  # type: ignore[type-var]
    initial = _image_input(job.initial, "the start image", scan, grid)
    images = [file for path in (job.attenuation, job.kappa, job.initial) if path for file in files_read(path)]
    check_outputs(outputs, [*scan.files, *images])

    problem = EmissionProblem(projector, scan.counts, scan.factors, scan.background, prior)
    if algorithm is ALGORITHMS["osem"] and job.iterations is None:
        settings["iterations"] = max(3, math.ceil(_FEWEST_UPDATES / max(job.subsets or default_subsets(problem), 1)))
    result = algorithm(problem, initial=initial, progress=progress, **settings)
    image = Image(grid, result.image, position=scan.position, modality=scan.modality)
    for path in job.output:
        write_image(path, image)
    _log.info("wrote %s in %.1f s", ", ".join(map(str, job.output)), time.perf_counter() - started)
    return image
