"""The corrections of a PET scan, and the unit of its image."""

from pathlib import Path

from ...scans import Image
from .flags import ImageSource, flag, part_of_job


@part_of_job
class PetSettings:
    norm: Path | None = flag("PET", Path, "FILE", "the scanner's normalisation file")
    randoms: bool = flag(
        "PET", bool, "", "use the randoms that the file holds, or estimate them from its delayed events", False
    )
    hardware_maps: tuple[ImageSource, ...] | None = flag(
        "PET", Path, "MU ...", "maps of the bed and coils, which are added to --attenuation", objects=(Image,)
    )

    unit: str | None = flag("output", str, "UNIT", "bq/ml or suv, with the calibration that the files or flags give")
    dose: float | None = flag("output", float, "MBQ", "the activity injected, for SUV (default: from the file)")
    uptake_time: float | None = flag(
        "output", float, "SECONDS", "from the injection to the start of the scan (default: from the file)"
    )
    weight: float | None = flag("output", float, "KG", "the patient's, for SUV (default: from the file)")
