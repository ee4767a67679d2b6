"""The model of a gamma camera's heads."""

from pathlib import Path
from typing import get_args

from ...geometry.collimators import AnyCollimator, MeasuredResponse
from .flags import flag, part_of_job


@part_of_job
class CameraSettings:
    collimator: tuple[float, ...] | AnyCollimator | None = flag(
        "SPECT",
        float,
        "SLOPE SIGMA0",
        "the blur: sigma = slope x distance + sigma0 (mm)",
        objects=get_args(AnyCollimator),
    )
    collimator_holes: tuple[float, ...] | None = flag(
        "SPECT", float, "DIAMETER LENGTH FWHM", "the blur from the holes and the intrinsic resolution, in mm"
    )
    collimator_name: str | None = flag(
        "SPECT", str, "NAME", "the blur of a maker's collimator, such as siemens-lehr; auto takes the file's"
    )
    response: tuple[Path | MeasuredResponse, ...] | None = flag(
        "SPECT",
        Path,
        "FILE ...",
        "the blur from images of a point source at known distances; one .npz for each photopeak",
        objects=(MeasuredResponse,),
    )
    fan_beam: tuple[float, ...] | None = flag(
        "SPECT",
        float,
        "FOCAL DEPTH",
        "holes that meet in a line FOCAL mm before the face, with the crystal DEPTH mm behind it",
    )
    cone_beam: tuple[float, ...] | None = flag(
        "SPECT", float, "FOCAL DEPTH", "likewise, for holes that meet in a point"
    )
    pinhole: tuple[float, ...] | None = flag(
        "SPECT", float, "DIAMETER DISTANCE", "one round hole on the head's centre line, in mm, DISTANCE from the axis"
    )
    pinhole_detector: tuple[float, ...] | None = flag(
        "SPECT", float, "FWHM THICKNESS", "the intrinsic resolution and the sodium iodide behind --pinhole, in mm"
    )
    pinhole_files: tuple[Path, ...] | None = flag(
        "SPECT", Path, "COLLIMATOR DETECTOR", "STIR's two files of a camera with one pinhole or several"
    )
    poses: Path | None = flag("SPECT", Path, "FILE", "a table of each view's two shifts, swivel, tilt and roll")
