"""What the papers' experiments share: phantoms of ellipses, simulated SPECT counts, and rows of pictures."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import gpurecon as gr

WATER_140_KEV = 0.154  # 1/cm


def ellipse(grid: gr.ImageGrid, x0: float, y0: float, a: float, b: float | None = None) -> np.ndarray:
    x, y, _ = grid.coordinates()
    return np.hypot((x - x0) / a, (y - y0) / (b or a)) <= 1


def cylinder(grid: gr.ImageGrid, radius: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Activity of 1, 4 and 8 in a cold lesion, the background and a hot lesion; and those three regions."""
    cold, hot = (ellipse(grid, side * 0.45 * radius, 0, 0.22 * radius) for side in (-1, 1))
    regions = {"cold": cold, "background": ellipse(grid, 0, 0, radius) & ~cold & ~hot, "hot": hot}
    return 1.0 * cold + 4 * regions["background"] + 8 * hot, regions


def simulate(projector: gr.Projector, activity: np.ndarray, counts: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The expected counts, the activity that gives them, and the factor that makes it counts a voxel.

    With that factor a voxel's sensitivity is 1 before attenuation, which is the scale on which the papers state beta.
    """
    geometry, side = projector.geometry, projector.grid.voxel_size[0]
    factor = geometry.bin_size / side**2 / geometry.shape[0]
    expected = factor * projector.forward(activity).astype(float)
    return expected * counts / expected.sum(), activity * counts / expected.sum(), factor


def figure(images: Mapping[str, np.ndarray], plots: int) -> tuple[Any, Any]:
    """A row of images on the grey scale of the first, and below it axes for plots."""
    whole = plt.figure(figsize=(13, 6.5), layout="constrained")
    top, bottom = whole.subfigures(2, 1, height_ratios=(2, 3))
    for axes, (title, image) in zip(top.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image[..., 0].T, "gray", vmin=0, vmax=1.2 * next(iter(images.values())).max())
        axes.set_title(title, fontsize=10)
        axes.axis("off")
    return whole, bottom.subplots(1, plots)


def objectives(result: gr.Result) -> np.ndarray:
    return np.array([record.objective for record in result.history])


def finish(name: str, found: tuple[dict[str, Any], Any]) -> None:
    findings, whole = found
    for claim, value in findings.items():
        print(f"{claim}: {np.round(np.asarray(value, float), 4).tolist()}")
    whole.savefig(f"{name}.png", dpi=75)
    print(f"wrote {name}.png")
