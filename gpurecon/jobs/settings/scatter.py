"""The estimate of scatter."""

from pathlib import Path

from .flags import flag, part_of_job


@part_of_job
class ScatterSettings:
    estimate_scatter: bool = flag("scatter", bool, "", "simulate scatter from the counts and --attenuation", False)
    photopeak: tuple[float, ...] | None = flag(
        "scatter",
        float,
        "LOW HIGH",
        "the energy window in keV (default: the file's or the scanner's, or PET's 430 650)",
    )
    energy_resolution: float | None = flag(
        "scatter",
        float,
        "SHARE",
        "the FWHM as a share of 511 keV, or for SPECT of 140 (default: the file's or the scanner's, or 0.12 and 0.095)",
    )
    save_scatter: Path | None = flag(
        "scatter", Path, "FILE", "write the estimate as .hs or .npy, to be given with --scatter", written=True
    )
