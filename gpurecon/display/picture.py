"""Pictures of images: three labelled slices, the way radiologists view them."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..files import written_whole
from ..scans import Image
from ..scans.image import in_patient_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The axes that run across and up each panel, and the sides of the patient at its left, right, bottom and top.
_PANELS = {"Transverse": (0, 1, "RLPA"), "Coronal": (0, 2, "RLIS"), "Sagittal": (1, 2, "APIS")}


def _middle(values: np.ndarray) -> list[int]:
    """The voxel that halves the activity along each axis."""
    profiles = (values.clip(0).sum(axis=tuple({0, 1, 2} - {axis}), dtype=np.float64).cumsum() for axis in range(3))
    return [int(np.searchsorted(sums, sums[-1] / 2)) if sums[-1] > 0 else len(sums) // 2 for sums in profiles]


def brightest(slices: list[np.ndarray]) -> float:
    """The top of the grey scale: a few hot voxels must not darken the rest."""
    values = np.concatenate([values.ravel() for values in slices])
    body = values[values > values.mean()]
    return float(np.percentile(body, 99.5)) if body.size else float(values.max()) or 1.0


def slices_figure(images: Mapping[str, Image], title: str = "") -> Figure:
    """One row of slices for each image, all through the middle of the first and on its grey scale."""
    from matplotlib.figure import Figure

    first, box = in_patient_axes(next(iter(images.values())))
    middle, sizes = _middle(first), box[:, 1] - box[:, 0]
    panels = dict(list(_PANELS.items())[: 1 if first.shape[2] == 1 else 3])
    top = brightest([first.take(middle[3 - across - up], axis=3 - across - up) for across, up, _ in panels.values()])
    figure = Figure(figsize=(3.8 * len(panels) + 1.2, 3.7 * len(images) + 0.3), layout="constrained")
    widths = [sizes[across] / max(sizes[across], sizes[up]) + 0.2 for across, up, _ in panels.values()]
    rows = figure.subplots(len(images), len(panels), squeeze=False, width_ratios=widths)
    for row, (label, image) in zip(rows, images.items(), strict=True):
        values = in_patient_axes(image)[0]
        for axes, (name, (across, up, sides)) in zip(row, panels.items(), strict=True):
            through = 3 - across - up
            plane = values.take(middle[through], axis=through).T
            shown = axes.imshow(plane, "gray_r", origin="lower", extent=[*box[across], *box[up]], vmin=0, vmax=top)
            if name == "Transverse":
                axes.invert_yaxis()
            at = box[through, 0] + (middle[through] + 0.5) * image.grid.voxel_size[through]
            axes.set_title(f"{label}: " * (len(images) > 1) + f"{name} at {at:.0f} mm", fontsize=10, parse_math=False)
            axes.set_xlabel("mm")
            for side, place in zip(sides, ((0.03, 0.5), (0.97, 0.5), (0.5, 0.04), (0.5, 0.95)), strict=True):
                axes.text(*place, side, transform=axes.transAxes, color="tab:red", ha="center", va="center")
    figure.colorbar(shown, ax=rows, shrink=0.8 / len(images), extend="max", label=image.unit)
    figure.suptitle(title, parse_math=False)
    return figure


def write(path: Path, images: Mapping[str, Image]) -> None:
    title = path.stem if len(images) == 1 and path.stem.isascii() and path.stem.isprintable() else ""
    figure = slices_figure(images, title)
    with written_whole(path) as (file,):
        figure.savefig(file, format="png", dpi=100)
