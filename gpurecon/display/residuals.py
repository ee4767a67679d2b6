"""The measured counts beside those that the image predicts, for the report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..fit import Sample
from .picture import brightest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit_figure(sample: Sample, heads: Sequence[int]) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 6.6), layout="constrained")
    (*pictures, residual), (profile, by_bin, by_view) = figure.subplots(2, 3)
    measured, fitted = sample.measured.sum(axis=2), sample.predicted.sum(axis=2)
    box = -0.5, measured.shape[1] - 0.5, sample.views[-1] + 1.5, sample.views[0] + 0.5
    for axes, values, title in zip(pictures, (measured, fitted), ("Measured", "Fitted"), strict=True):
        axes.imshow(values, "gray_r", aspect="auto", extent=box, vmin=0, vmax=brightest([measured, fitted]))
        axes.set(title=f"{title}, planes summed", xlabel="bin", ylabel="view")
        profile.plot(values.sum(axis=0), label=title.lower(), linewidth=1)
    profile.set(title="Summed over those views", xlabel="bin", ylabel="counts")
    profile.legend()

    shares = 100 * (measured - fitted) / brightest([fitted])
    most = max(float(np.percentile(np.abs(shares), 99.5)), 1)
    figure.colorbar(
        residual.imshow(shares, "RdBu_r", aspect="auto", extent=box, vmin=-most, vmax=most), label="% of the top"
    )
    residual.set(title="Residual: measured less fitted", xlabel="bin", ylabel="view")
    by_bin.plot(shares.mean(axis=0), linewidth=1)
    by_bin.set(title="Residual by radial position", xlabel="bin", ylabel="% of the top")
    ratios = 100 * (measured.sum(axis=1) / np.maximum(fitted.sum(axis=1), 1e-30) - 1)
    owners = np.take(heads, sample.views) if len(heads) else np.zeros(len(ratios), int)
    for head in np.unique(owners):
        by_view.plot(sample.views[owners == head] + 1, ratios[owners == head], ".", label=f"head {head + 1}")
    by_view.set(title="Residual by view", xlabel="view", ylabel="% of the view's counts")
    if owners.any():
        by_view.legend()
    return figure
