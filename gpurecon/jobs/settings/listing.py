"""How a list-mode file is read."""

from pathlib import Path

from .flags import flag, part_of_job


@part_of_job
class ListingSettings:
    crystals: Path | None = flag("list mode", Path, "FILE", "a table of crystal positions, for list mode that has none")
    coincidences: tuple[str, ...] | None = flag(
        "list mode", str, "KIND ...", "which of a simulation's trues, scatter and randoms to keep (default: all)"
    )
    tree: str | None = flag("list mode", str, "NAME", "which tree of a ROOT file holds the coincidences")
