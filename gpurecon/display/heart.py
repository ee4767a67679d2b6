"""The heart as cardiologists read it: rows of short-axis, vertical and horizontal long-axis slices."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..files import written_whole
from ..scans.heart import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 9
# The slices of each row in steps from the middle, its title, and the walls at its left, right, top and bottom.
_ROWS = [
    ("sa", range(-9, 0), "Short axis\napex to middle"),
    ("sa", range(9), "Short axis\nmiddle to base"),
    ("vla", range(-4, 5), "Vertical long axis\nseptal to lateral"),
    ("hla", range(-4, 5), "Horizontal long axis\ninferior to anterior"),
]
_OF_GATES = [
    ("sa", -3, "Short axis\napical"),
    ("sa", 0, "Short axis\nmiddle"),
    ("sa", 3, "Short axis\nbasal"),
    ("vla", 0, "Vertical\nlong axis"),
    ("hla", 0, "Horizontal\nlong axis"),
]
_WALLS = dict(sa="Sept Lat Ant Inf", vla="Base Apex Ant Inf", hla="Sept Lat Apex Base")
_PLACES = [
    (0.01, 0.5, "left", "center"),
    (0.99, 0.5, "right", "center"),
    (0.5, 0.99, "center", "top"),
    (0.5, 0.01, "center", "bottom"),
]

Row = tuple[str, str, list[np.ndarray], list[str]]  # its view and title, and each panel's slice and caption


def _rows(views: Mapping[str, View]) -> list[Row]:
    count, side = len(views["sa"].values), float(np.linalg.norm(views["sa"].affine[:, 0]))
    step, near = max(round(count / 32), 1), slice(count // 6, count - count // 6)

    def gates(name: str, steps: int) -> np.ndarray:
        plane = views[name].values[near, near, np.clip(count // 2 + steps * step, 0, count - 1)]
        return plane.reshape(*plane.shape[:2], -1).T

    rows = [
        (name, title, [gates(name, at).mean(axis=0) for at in steps], [f"{at * step * side:.0f} mm" for at in steps])
        for name, steps, title in _ROWS
    ]
    numbers = range(views["sa"].values.shape[3] if views["sa"].values.ndim > 3 else 0)
    for first in numbers[:: _COLUMNS - 1]:
        some = numbers[first : first + _COLUMNS - 1]
        rows += [
            (name, title, list(gates(name, at)[some]), [f"gate {gate + 1}" for gate in some])
            for name, at, title in _OF_GATES
        ]
    return rows


def heart_figure(views: Mapping[str, View], unit: str | None) -> Figure:
    """The slices are of the mean over the gates, and below them each gate has a column.

    The scale ends at the brightest of the anterior half, which the liver and the gut do not reach.
    """
    from matplotlib.figure import Figure

    rows, count = _rows(views), len(views["sa"].values)
    top = float(
        views["sa"].values[count // 4 : -count // 4, count // 4 : count // 2 + 1, count // 4 : -count // 4].max()
    )
    figure = Figure(figsize=(13, height := 1.4 * len(rows) + 0.2))
    spacing = dict(left=0.04, right=0.92, bottom=0.1 / height, top=1 - 0.25 / height, wspace=0.03, hspace=0.2)
    grid = figure.add_gridspec(len(rows), _COLUMNS, **spacing)
    for row, (name, title, slices, captions) in enumerate(rows):
        for column, (plane, caption) in enumerate(zip(slices, captions, strict=True)):
            axes = figure.add_subplot(grid[row, column], xticks=[], yticks=[])
            shown = axes.imshow(plane, "inferno", vmin=0, vmax=top or 1, interpolation="bilinear")
            axes.text(0.5, 1.03, caption, transform=axes.transAxes, ha="center", fontsize=8)
            if not column:
                axes.set_ylabel(title, fontsize=8)
                for wall, (x, y, across, up) in zip(_WALLS[name].split(), _PLACES, strict=True):
                    axes.text(x, y, wall, transform=axes.transAxes, color="cyan", ha=across, va=up, fontsize=7)
    figure.colorbar(shown, figure.add_axes((0.93, 1 - 4.3 / height, 0.012, 4 / height)), extend="max", label=unit)
    return figure


def write(path: Path, views: Mapping[str, View], unit: str | None) -> None:
    figure = heart_figure(views, unit)
    with written_whole(path) as (file,):
        figure.savefig(file, format="png", dpi=100)
