"""What is measured in the image, and other views of it."""

from pathlib import Path

from .flags import IMAGE, ImageSource, flag, part_of_job


@part_of_job
class AnalysisSettings:
    regions: ImageSource | None = flag(
        "output", Path, "LABELS", "a label image on any grid: print each region's total and uncertainty", objects=IMAGE
    )
    heart_axis: tuple[float, ...] | None = flag(
        "output", float, "AZIMUTH ELEVATION", "the apex points so many degrees left of the front, and so many down"
    )
    heart_center: tuple[float, ...] | None = flag(
        "output", float, "L P S", "of the left ventricle, in patient coordinates (default: found in the image)"
    )
    heart_views: tuple[Path, ...] | None = flag(
        "output",
        Path,
        "FILE ...",
        "short- and long-axis views: a .png, or three volumes as .nii or .nrrd",
        written=True,
    )
