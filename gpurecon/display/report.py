"""One self-contained HTML page about a run."""

import base64
import html
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..algorithms.interface import Record
from ..files import written_whole
from ..scans import Image
from ..scans.image import in_patient_axes
from .picture import brightest, slices_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem;
  color: #222; background: #fff }
img { max-width: 100% } h2 { border-bottom: 1px solid #ccc; margin-top: 2rem } h1, td { overflow-wrap: anywhere }
th { text-align: left; vertical-align: top; font-weight: 500; color: #555; padding-right: 2rem }
.warning { background: #fff3cd; border-left: 4px solid #c80; padding: .5rem 1rem }
</style>
"""


def _panels(count: int, height: float = 3.6) -> tuple[Figure, list[Axes]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, height), layout="constrained")
    return figure, list(figure.subplots(1, count))


def _projection_figure(image: Image) -> Figure:
    values, box = in_patient_axes(image)
    figure, panels = _panels(2)
    views = values.max(axis=1), values.max(axis=0)
    for axes, view, across, title in zip(
        panels, views, box[:2], ("From the front (R to L)", "From the left (A to P)"), strict=True
    ):
        axes.imshow(view.T, "gray_r", origin="lower", extent=(*across, *box[2]), vmin=0, vmax=brightest(list(views)))
        axes.set(title=title, xlabel="mm")
    return figure


def _convergence_figure(history: Sequence[Record]) -> Figure:
    figure, panels = _panels(2, 3)
    for axes, name in zip(panels, ("objective", "deviance"), strict=True):
        known = [record for record in history if getattr(record, name) is not None]
        axes.plot([record.iteration for record in known], [getattr(record, name) for record in known], ".-")
        axes.set(xlabel="iteration", ylabel=name, visible=bool(known))
        axes.locator_params("x", integer=True)
    return figure


def _text(value: object) -> str:
    return html.escape("".join(c if c.isprintable() else " " for c in str(value)))


def write(
    path: Path,
    title: str,
    image: Image,
    history: Sequence[Record],
    warnings: Sequence[str],
    more_figures: Mapping[str, Figure],
    tables: Mapping[str, Mapping[str, object]],
) -> None:
    figures = {"Slices": slices_figure({"": image}), "Maximum-intensity projections": _projection_figure(image)}
    figures |= {"Convergence": _convergence_figure(history)} if history else {}
    figures |= more_figures
    parts = [
        _HEAD,
        f"<title>{_text(title)}</title><h1>{_text(title)}</h1><p>Research software, not a medical device.</p>",
        *(f'<p class="warning">Warning: {_text(warning)}</p>' for warning in warnings),
    ]
    for heading, figure in figures.items():
        figure.savefig(png := io.BytesIO(), format="png", dpi=90)
        encoded = base64.b64encode(png.getvalue()).decode()
        parts.append(f'<h2>{heading}</h2><img alt="{heading}" src="data:image/png;base64,{encoded}">')
    for heading, rows in tables.items():
        cells = "\n".join(f"<tr><th>{_text(name)}</th><td>{_text(value)}</td></tr>" for name, value in rows.items())
        parts.append(f"<h2>{heading}</h2><table>{cells}</table>")
    with written_whole(path) as (file,):
        file.write("\n".join(parts).encode())
