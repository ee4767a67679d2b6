"""Samples of the workloads, small enough to simulate. Scanners, grids and planes are whole; views and bins are few."""

import dataclasses
import functools

import numpy as np
import workloads
from workloads import Workload

import gpurecon as gr
from gpurecon import geometry
from gpurecon.geometry import ring


class SomeBins(gr.RingGeometry):
    """A scanner with only the radial bins whose lines are `kept`."""

    kept: geometry.Lines
    whole: gr.RingGeometry
    numbers: np.ndarray  # of those bins, in the whole


@functools.cache
def _honour_kept_lines() -> None:
    """No geometry of the package has scattered bins, so the function that lays out its lines is wrapped."""
    whole = ring.ring_lines
    geometry.ring_lines = ring.ring_lines = lambda own: own.kept if isinstance(own, SomeBins) else whole(own)


def some_bins(workload: Workload, views: list[int], bins: np.ndarray) -> Workload:
    _honour_kept_lines()
    lines, sample = geometry.lines_of(workload.geometry), object.__new__(SomeBins)
    kept = {name: getattr(lines, name)[bins] for name in ("offsets", "widths", "half_lengths")}
    vars(sample).update(vars(workload.geometry), bins=len(bins), kept=dataclasses.replace(lines, **kept))
    vars(sample).update(whole=workload.geometry, numbers=bins)
    if not np.array_equal(geometry.lines_of(sample).offsets, kept["offsets"]):
        raise RuntimeError("the sample's lines are not those that were chosen, so its cycles would mean nothing")
    return Workload(sample, workload.grid, np.array(views))


def mmr(views=(0, 1, 2, 52, 53, 54)) -> Workload:
    """Long and short lines, whose mean length is the sinogram's, along an axis and 38 degrees from it.

    Twelve views cross each voxel of a subset. The few lines of a sample meet only if their views are neighbours.
    """
    return some_bins(workloads.mmr(False), list(views), np.r_[168:176, 308:316])


def mmr_apart() -> Workload:
    """Views of one subset. Their sampled lines hardly meet, so the cache gives nothing."""
    return mmr((0, 21, 42, 63, 126, 168))


def discovery() -> Workload:
    return some_bins(workloads.discovery_mi(False), [0, 34, 68], np.r_[205:210, 365:370])


def discovery_tof() -> Workload:
    return some_bins(workloads.discovery_mi(False, workloads.TOF), [0, 34], np.array([207, 367]))


def events() -> Workload:
    """All that lie in two bundles of lines, in a random order. They touch about twice what the cache holds, as all
    four million do on a whole card.
    """

    def chosen(view, radial):
        return (view < 6) & (abs(radial - 207) < 4) | (abs(view - 57.5) < 3) & (abs(radial - 260) < 4)

    return workloads.events(False, chosen)


def spect() -> Workload:
    """Two whole views, of half the camera's 128 rows."""
    whole, grid, _ = workloads.spect(False)
    camera = gr.ParallelGeometry(whole.angles, whole.bins, whole.bin_size, 64, radius=250)
    return Workload(camera, gr.ImageGrid((*grid.shape[:2], 64), grid.voxel_size), np.array([0, 12]))


def physics(workload: Workload) -> dict:
    """The projector's keywords."""
    if not isinstance(workload.geometry, gr.ParallelGeometry):
        return {}
    mu = workloads.spect(False)[2][..., : workload.grid.shape[2]]
    return dict(attenuation=np.ascontiguousarray(mu), collimator=workloads.COLLIMATOR)


def inputs(workload: Workload) -> tuple[np.ndarray, np.ndarray]:
    """An image and a sinogram. Noise shows a wrong weight that a smooth image hides, and has no zeros to skip."""
    random, shape = np.random.default_rng(0), (len(workload.views), *workload.geometry.shape[1:])
    return 0.5 + random.random(workload.grid.shape, np.float32), 0.5 + random.random(shape, np.float32)


SAMPLES = {"mmr": mmr, "discovery": discovery, "discovery-tof": discovery_tof, "events": events, "spect": spect}
