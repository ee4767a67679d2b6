"""A job's views of the heart."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...display import heart as picture
from ...errors import InputError, finite
from ...files import about, suffix_of
from ...io.oblique import OBLIQUE_SUFFIXES, write_oblique
from ...scans import Image
from ...scans.heart import View, find_heart, heart_axes, heart_views
from ...scans.image import PATIENT_SIGNS
from ..job import Job
from ..studies.beds import Study

_VIEWS = "sa", "vla", "hla"


class Heart(NamedTuple):
    centre: list[float]  # in patient coordinates
    views: dict[str, View]


def _files(path: Path) -> list[Path]:
    """A picture is one file, and a volume stands for one of each view."""
    if (suffix := suffix_of(path)) == ".png":
        return [path]
    if suffix not in OBLIQUE_SUFFIXES:
        raise InputError(
            f"{path}: --heart-views are written as {', '.join(OBLIQUE_SUFFIXES)} or .png; use one of those"
        )
    return [path.with_name(f"{path.name[: -len(suffix)]}-{name}{suffix}") for name in _VIEWS]


def heart_files(job: Job) -> list[Path]:
    return [file for path in job.heart_views or () for file in _files(path)]


def check_heart(job: Job, study: Study) -> None:
    if not job.heart_axis and (job.heart_views or job.heart_center):
        raise InputError("the heart's views need its long axis; give --heart-axis, which for most people is near 45 20")
    if not job.heart_axis:
        return
    if not job.heart_views and not job.report:
        raise InputError("--heart-axis is for the heart's views; name their files with --heart-views, or give --report")
    if abs(finite("--heart-axis", job.heart_axis[0])) > 180 or abs(finite("--heart-axis", job.heart_axis[1])) > 90:
        raise InputError("--heart-axis takes an azimuth from -180 to 180 degrees, and an elevation from -90 to 90")
    if job.heart_center:
        signs, half = (
            np.array(PATIENT_SIGNS[study.scan.position]),
            np.multiply(study.grid.shape, study.grid.voxel_size) / 2,
        )
        middle = signs * study.grid.center + study.scan.origin
        if not (np.abs(job.heart_center - middle) <= half).all():
            raise InputError(
                "--heart-center lies outside the image; it is in mm to the left, posterior and superior, and the "
                "image's middle is at {:.0f} {:.0f} {:.0f}".format(*middle)
            )


def job_heart(job: Job, image: Image) -> Heart | None:
    if not job.heart_axis:
        return None
    axes = heart_axes(*job.heart_axis)
    centre = np.array(job.heart_center) if job.heart_center else find_heart(image, axes)
    logging.getLogger("gpurecon").info("the heart's views are about --heart-center %.0f %.0f %.0f", *centre)
    return Heart(centre.tolist(), heart_views(image, axes, centre))


def write_heart(job: Job, image: Image, heart: Heart) -> None:
    for path in job.heart_views or ():
        with about(path):
            if (files := _files(path)) == [path]:
                picture.write(path, heart.views, image.unit)
                continue
            for file, name in zip(files, _VIEWS, strict=True):
                write_oblique(file, image, heart.views[name])
    if job.heart_views:
        logging.getLogger("gpurecon").info("wrote %s", ", ".join(map(str, heart_files(job))))
