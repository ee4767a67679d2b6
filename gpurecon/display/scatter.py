"""How an estimate of scatter fits the counts, for the report."""

from typing import TYPE_CHECKING

import numpy as np

from ..corrections.scatter import Fit
from ..corrections.scatter.coarse import BIN, transaxial

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _profile(axes: Axes, fit: Fit, chosen: np.ndarray, places: np.ndarray, width: float) -> None:
    """Of the chosen lines, over their factors, so that gaps and uneven groups leave no mark."""
    cells, members = np.unique(np.rint(places[chosen] / width), return_inverse=True)
    factors = np.bincount(members, fit.lines.factors[chosen])
    weights = factors.sum() / max(len(factors), 1) / factors
    for values, style, label in (
        (fit.counts - fit.background, ".", "prompts less randoms"),
        (fit.scatter, "-", "scatter"),
    ):
        axes.plot(cells * width, weights * np.bincount(members, values[chosen]), style, label=label)
    axes.set(ylabel="counts")


def scatter_figure(fit: Fit) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    *sides, tails = figure.subplots(1, 3)
    angles, offsets, _ = transaxial(fit.lines.start, fit.lines.end)
    for axes, angle in zip(sides, (15, 90), strict=True):
        _profile(axes, fit, np.abs(np.degrees(angles) - angle) <= 15, offsets, BIN * fit.radius)
        axes.set(title=f"Views from {angle - 15} to {angle + 15} degrees", xlabel="mm from the axis")
    _profile(tails, fit, fit.tails, (fit.lines.start + fit.lines.end)[:, 2] / 2, fit.radius / 16)
    tails.set(title="Lines that miss the body", xlabel="mm along the axis", ylim=(0, None))
    tails.legend()
    return figure


def scatter_table(fit: Fit) -> dict[str, str]:
    return {
        "of trues and scatter": f"{100 * fit.fraction:.1f} %",
        **{name: f"{100 * share:.1f} % of the scatter" for name, share in fit.shares.items()},
        "fitted over simulated": f"{fit.scale:.3f}" if np.isfinite(fit.doubt) else "not fitted",
        "change in each round": ", ".join(f"{100 * change:.1f} %" for change in fit.changes),
        "photopeak": str(fit.photopeak),
        "its lower edge, as fitted": f"{fit.photopeak.window[0] - fit.lowered:.0f} keV",
    }
