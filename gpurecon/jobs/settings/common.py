"""What applies to any kind of scan: the grid, the model, the output and the machine."""

from pathlib import Path

from ...backends import NAMES
from .flags import IMAGE, SINOGRAM, ImageSource, SinogramSource, flag, part_of_job


@part_of_job
class CommonSettings:
    shape: tuple[int, ...] | None = flag("image", int, "NX NY NZ", "default: covers the field of view")
    voxel_size: tuple[float, ...] | None = flag("image", float, "DX DY DZ", "in mm (default: from the bins and planes)")
    center: tuple[float, ...] | None = flag("image", float, "X Y Z", "in mm from the scanner's centre")

    attenuation: ImageSource | None = flag(
        "model", Path, "MU", "a map in 1/cm on any grid, or a folder with a CT series", objects=IMAGE
    )
    factors: SinogramSource | None = flag(
        "model",
        Path,
        "FILE",
        "a sinogram that multiplies the projection; one for each bed",
        objects=SINOGRAM,
        several=True,
    )
    background: SinogramSource | None = flag(
        "model",
        Path,
        "FILE",
        "a sinogram of expected randoms and scatter; one for each bed",
        objects=SINOGRAM,
        several=True,
    )
    scatter: SinogramSource | None = flag(
        "model", Path, "FILE", "a sinogram of expected scatter, added to the background", objects=SINOGRAM, several=True
    )
    additive: SinogramSource | None = flag(
        "model",
        Path,
        "FILE",
        "a sinogram added to the projection before the factors apply, as in STIR",
        several=True,
        objects=SINOGRAM,
    )
    blank: SinogramSource | None = flag(
        "model", Path, "FILE", "the blank scan, which makes this a transmission scan", objects=SINOGRAM
    )
    resolution: float | None = flag("model", float, "FWHM", "a Gaussian resolution model, in mm")
    rays_per_bin: int | None = flag("model", int, "N", "default: about half a voxel apart")

    geometry: Path | None = flag("data", Path, "FILE", "the file that describes a scan which is a bare array")
    clip_negative: bool = flag("data", bool, "", "set negative counts and background to zero", False)

    calibration: float | None = flag("output", float, "C", "Bq/ml for each count/s/mm: the image is then in Bq/ml")
    duration: float | None = flag("output", float, "SECONDS", "of the scan (default: from the file)")
    half_life: float | None = flag("output", float, "SECONDS", "for decay correction (default: from the file)")
    report: Path | None = flag(
        "output", Path, "FILE.html", "one page with pictures, curves and every setting", written=True
    )
    no_fit_check: bool = flag("output", bool, "", "do not compare the counts with those that the image predicts", False)

    backend: str | None = flag("machine", str, "B", f"{', '.join(NAMES)} (default: the fastest here)")
    device: int | None = flag("machine", int, "N", "which GPU, from 0")
    memory_limit: str | None = flag("machine", str, "SIZE", "such as 8GB; what does not fit is streamed")
    deterministic: bool = flag("machine", bool, "", "on a GPU, give the same bits on every run; it is slower", False)
    checkpoint: Path | None = flag(
        "machine", Path, "FILE", "save the run's state here, and resume from it", written=True
    )
