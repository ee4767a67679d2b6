"""A SPECT acquisition: its windows, its orbit and its unit."""

from pathlib import Path

import numpy as np

from ...scans import Scan
from .flags import flag, number_or_path, part_of_job


@part_of_job
class SpectSettings:
    energy: float | None = flag(
        "model", float, "KEV", "of each photopeak, for a CT or a collimator (default: from the file)", several=True
    )
    energy_window: int | None = flag(
        "SPECT", int, "N", "which of a SPECT file's windows, from 1; several are photopeaks of one image", several=True
    )
    scatter_windows: tuple[int | Path | Scan, ...] | None = flag(
        "SPECT",
        number_or_path,
        "WINDOW ...",
        "one or two side windows for each photopeak and bed, by number or by file, for scatter",
        objects=(Scan,),
    )
    attenuation_energy: float | None = flag(
        "SPECT", float, "KEV", "that of the --attenuation map, which is scaled to each photopeak's"
    )
    uniformity: tuple[Path | np.ndarray, ...] | None = flag(
        "SPECT",
        Path,
        "FLOOD ...",
        "each head's picture of a flood source, in one file or several",
        objects=(np.ndarray,),
    )
    start_angle: float | None = flag("SPECT", float, "DEGREES", "of the first view, in place of the file's")
    radius: float | None = flag("SPECT", float, "MM", "the heads' distance from the axis, in place of the file's")
    sensitivity: float | None = flag(
        "SPECT",
        float,
        "S",
        "one head's counts a second for each MBq, in air, for each photopeak: the image is then in Bq/ml",
        several=True,
    )
    sum_gates: bool = flag("SPECT", bool, "", "make one image of a gated scan, not one a gate", False)
