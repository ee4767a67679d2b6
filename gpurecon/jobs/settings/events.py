"""List mode."""

from pathlib import Path

import numpy as np

from .flags import flag, part_of_job


@part_of_job
class EventSettings:
    span: int | None = flag("list mode", int, "N", "axial compression when list mode is histogrammed (default: 11)")
    list_mode: bool = flag("list mode", bool, "", "reconstruct the events themselves, with no histogram", False)
    frames: tuple[float, ...] | None = flag(
        "list mode", float, "SECONDS ...", "the length of each time frame of a list-mode file"
    )
    timing_resolution: float | None = flag("list mode", float, "PS", "time of flight's FWHM, in place of the file's")
    motion: Path | np.ndarray | None = flag(
        "list mode",
        Path,
        "FILE",
        "rigid poses, applied event by event: rows of time (s), shift x y z (mm) and turns about x y z (degrees)",
        objects=(np.ndarray,),
    )
    gates: int | None = flag("list mode", int, "N", "an image for each of N gates, by the file's tags or --gate-signal")
    gate_signal: Path | np.ndarray | None = flag(
        "list mode",
        Path,
        "FILE",
        "rows of a trigger's time (s), or of time and level; or `cardiac` or `respiratory` for the file's own",
        objects=(np.ndarray,),
        words=("cardiac", "respiratory"),
    )

    def __post_init__(self) -> None:
        if self.motion is not None:  # A histogram cannot be moved event by event.
            object.__setattr__(self, "list_mode", True)
