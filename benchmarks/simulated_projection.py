"""One projection of a sample in the simulator, checked against the cpu backend."""

import io
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import samples
from peers.parallelproj_ptx import SimulatedParallelproj
from simulator import backend as simulated
from simulator.card import CACHE, Counts, SimulatorError
from workloads import Workload

import gpurecon as gr

FIRST_RELEASE = "97037da"
_AS_RELEASED = """
import pickle, sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "ScikitBuild" not in type(finder).__name__]
sys.path[:0] = sys.argv[1:3]
import types, gpurecon
# The names that this folder uses, and that release did not have.
gpurecon.geometry.lines_of = gpurecon.geometry.ring.plane_ends = None
gpurecon.Projector.system = property(lambda own: types.SimpleNamespace(tracer=own._tracer))
import samples, simulated_projection
sys.stdout.buffer.write(pickle.dumps(simulated_projection.ours(samples.spect(), sys.argv[3])))
"""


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
        getattr(projector.system.tracer, direction)(target, source, workload.views.astype(np.int32))
    return Outcome(backend.log, target)


def libparallelproj(workload: Workload, direction: str) -> Outcome:
    image, sinogram = samples.inputs(workload)
    target, source = (sinogram, image) if direction == "forward" else (image, sinogram)
    target[...] = 0
    return Outcome([("peer", getattr(SimulatedParallelproj(workload), direction)(target, source))], target)


def first_release(direction: str) -> Outcome:
    """The SPECT sample, with that commit's kernels and launch shapes, in a process that imports it."""
    here, folder = Path(__file__).parent, CACHE / f"{FIRST_RELEASE}-{direction}"
    archive = subprocess.run(
        ["git", "archive", FIRST_RELEASE, "gpurecon", "kernels"], cwd=here.parent, capture_output=True
    )
    if archive.returncode:
        raise SimulatorError(f"SPECT's peer is commit {FIRST_RELEASE}: run this in a clone with its history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    done = subprocess.run([sys.executable, "-c", _AS_RELEASED, folder, here, direction], capture_output=True)
    if done.returncode:
        raise SimulatorError(done.stderr.decode().splitlines()[-1])
    return pickle.loads(done.stdout)


def on_the_cpu(workload: Workload, direction: str, rays: int | None = 1) -> np.ndarray:
    """It projects whole views, as that backend counts on each bin having its opposite, which a sample's do not."""
    (image, sinogram), own, views = samples.inputs(workload), workload.geometry, workload.views
    if not isinstance(own, samples.SomeBins):
        projector = gr.Projector(own, workload.grid, rays_per_bin=rays, backend="cpu", **samples.physics(workload))
        return getattr(projector, direction)(image if direction == "forward" else sinogram, views)
    projector = gr.Projector(own.whole, workload.grid, rays_per_bin=rays, backend="cpu")
    if direction == "forward":
        return projector.forward(image, views)[:, own.numbers]
    whole = np.zeros((len(views), *own.whole.shape[1:]), np.float32)
    whole[:, own.numbers] = sinogram
    return projector.back(whole, views)
