"""Running one job."""

import dataclasses
import logging
import math
import time
from typing import cast

import numpy as np

from ..algorithms import ALGORITHMS, Result
from ..algorithms.interface import Progress
from ..backends.machine import free_host_bytes
from ..backends.storage import LazyViews
from ..backends.team import leading
from ..files import FileError
from ..scans import Image
from ..scans.regions import RegionTotal
from ..scans.scan import loaded
from .frames import frame_count
from .guides import found_settings, run_settings, tuned
from .inputs import Inputs, read_inputs
from .job import Job
from .pet.preparing import warn_of_omissions
from .problems import Problems, Shared
from .quantity import asked_unit, explain_unit, unit_factor
from .results.facts import image_facts
from .results.fit import check_fit
from .results.heart import Heart, job_heart, write_heart
from .results.provenance import Record, provenance, write_provenance
from .results.regions import region_totals
from .results.reporting import write_report
from .results.saving import write_image
from .results.uncertainty import is_served, spreads

_log = logging.getLogger("gpurecon")


@dataclasses.dataclass(frozen=True, eq=False)
class Computed:
    """An image that is yet to be written, so that a batch can do that while it computes the next."""

    job: Job
    image: Image
    record: Record
    started: float
    heart: Heart | None = None
    attenuation: Image | None = None  # the map that MLAA has found

    def write(self) -> None:
        self.write_images()
        finish_writing(self.job, self.image.unit, self.record, self.started)

    def write_images(self) -> None:
        for path in self.job.output:
            write_image(path, self.image)
        if self.heart:
            write_heart(self.job, self.image, self.heart)
        if self.attenuation and self.job.attenuation_output:
            write_image(self.job.attenuation_output, self.attenuation)


def finish_writing(job: Job, unit: str | None, record: Record, started: float) -> None:
    write_provenance(job.output, record)
    if job.output:
        seconds = time.perf_counter() - started
        _log.info("wrote %s, in %s, after %.1f s", ", ".join(map(str, job.output)), unit, seconds)


def compute(inputs: Inputs, progress: Progress | None = None, shared: Shared | None = None) -> Computed:
    """A checkpoint that does not suit the job's model may suit the model that the first release made of the job."""
    job = inputs.job
    try:
        return _compute(inputs, progress, shared)
    except FileError as error:
        if not str(error).startswith(f"{job.checkpoint}: it was saved by"):
            raise
        _log.info("%s is not of this model; trying that of the first release", job.checkpoint)
    return _compute(read_inputs(dataclasses.replace(job, first_model=True)), progress, None)


def _compute(inputs: Inputs, progress: Progress | None, shared: Shared | None) -> Computed:
    job, study, method, started = inputs.job, inputs.study, inputs.method, time.perf_counter()
    for bed in study.beds:
        _log.info("%s: %s", bed.name, bed.scan.geometry)
    _log.info("image: %s", study.grid)
    warn_of_omissions(job, study.scan)
    explain_unit(job, study.scan)
    problems, count = Problems(inputs, shared or Shared(), progress=progress), frame_count(job, study.scan)
    values, times = np.zeros((*study.grid.shape, count), np.float32), []
    decays, factor = [], unit_factor(job, study.scan)
    settings, result, last = {}, Result(None, [], "", ""), None
    totals: list[RegionTotal] = []
    if inputs.regions and not is_served(inputs):
        _log.warning(
            "the regions' totals get an uncertainty only from plain osem and mlem, with no start from FBP, "
            "and not on several workers"
        )
    for number, (frame, problem) in enumerate(problems):
        times.append(frame.times)
        decays.append(frame.decay)
        if count > 1:
            _log.info("frame %d of %d: %g s from %g s", number + 1, count, *frame.times[::-1])
        if problem is None:
            totals += region_totals(inputs.regions, study, values[..., number], frame, number, None)
            continue
        problem = tuned(job, problem)
        settings, last = run_settings(job, method, study, problem, frame.scale * factor), problem
        if job.checkpoint and number:
            settings["checkpoint"] = f"{job.checkpoint}.{number + 1}"
        result = ALGORITHMS[method.name](
            problem, **settings, **({} if method.name == "fbp" else dict(progress=progress))
        )
        scales = np.float32(frame.scale) * study.measured_slices()
        if (*result.image.shape, 1) == values.shape and factor == 1 and (scales == 1).all():
            values = result.image[..., None]  # A copy in new memory would take as long as writing the file.
        else:
            np.multiply(study.cropped(result.image), scales, out=values[..., number])
        noise = spreads(inputs.regions, problems, problem, settings, result)
        totals += region_totals(inputs.regions, study, values[..., number], frame, number, noise)

    if factor != 1:
        values *= np.float32(factor)
    image = Image(
        study.grid,
        values if count > 1 else values[..., 0],
        position=study.scan.position,
        origin=study.scan.origin,
        modality=study.scan.modality,
        unit=asked_unit(job) or frame.unit,
        frames=tuple(times) if times[0][1] else (),
        study=image_facts(job, study.scan, frame, decays, (method.name, settings, result)),
        regions=tuple(total._replace(mean=total.mean * factor) for total in totals),
    )
    fitted = last if result.attenuation is None else None  # MLAA's problem lacks the map that it has found.
    fit = check_fit(inputs, fitted, result, image, problems.attenuation, cast(float, settings.get("post_filter") or 0))
    settings |= found_settings(job, last)
    record = provenance(job, inputs.checksums, method.name, settings, image, result) | dict(fit_warnings=fit.findings)
    if heart := job_heart(job, image):
        record |= dict(heart_center=heart.centre)
    if job.report and leading():
        write_report(job.report, record, image, study.scan, result, fit, problems.scatters[0].fit, heart)
    mu = None
    if result.attenuation is not None:
        found = study.cropped(result.attenuation)
        mu = dataclasses.replace(image, values=found, unit="1/cm", frames=(), study=study.scan.study, regions=())
    return Computed(job, image, record, started, heart, mu)


def preloaded(inputs: Inputs) -> Inputs:
    """With the counts and background in memory, if they are plain files and that leaves plenty of room."""
    (bed, *others), scan = inputs.study.beds, inputs.study.beds[0].scan
    names = tuple(
        name for name in ("counts", "background") if isinstance(own := getattr(scan, name), LazyViews) and not own.slow
    )
    if others or inputs.job.memory_limit or 64 * math.prod(scan.geometry.shape) > free_host_bytes():
        return inputs
    study = dataclasses.replace(inputs.study, beds=[dataclasses.replace(bed, scan=loaded(scan, names))])
    return dataclasses.replace(inputs, study=study)
