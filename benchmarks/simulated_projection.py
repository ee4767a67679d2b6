"""One projection of a sample in the simulator, checked against the cpu backend."""

from typing import NamedTuple

import numpy as np
import samples
from peers.parallelproj_ptx import SimulatedParallelproj
from simulator import backend as simulated
from simulator.card import Counts
from workloads import Workload

import gpurecon as gr


class Outcome(NamedTuple):
    launches: list[tuple[str, Counts]]
    result: np.ndarray


def ours(workload: Workload, direction: str, rays: int | None = 1) -> Outcome:
    """With whichever gpurecon is imported."""
    image, sinogram = samples.inputs(workload)
    with simulated.installed() as backend:
        backend.setting_up = True
        projector = gr.Projector(*workload[:2], rays_per_bin=rays, backend="cuda", **samples.physics(workload))
        backend.setting_up = False
        target, source = (sinogram, image) if direction == "forward" else (image, sinogram)
        target[...] = np.nan if direction == "forward" else 0
        getattr(projector._tracer, direction)(target, source, workload.views.astype(np.int32))
    return Outcome(backend.log, target)


def libparallelproj(workload: Workload, direction: str) -> Outcome:
    image, sinogram = samples.inputs(workload)
    target, source = (sinogram, image) if direction == "forward" else (image, sinogram)
    target[...] = 0
    return Outcome([("peer", getattr(SimulatedParallelproj(workload), direction)(target, source))], target)


def on_the_cpu(workload: Workload, direction: str, rays: int | None = 1) -> np.ndarray:
    image, sinogram = samples.inputs(workload)
    projector = gr.Projector(*workload[:2], rays_per_bin=rays, backend="cpu", **samples.physics(workload))
    return getattr(projector, direction)(image if direction == "forward" else sinogram, workload.views)
