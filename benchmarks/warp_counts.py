"""Count, on a host build, how the CUDA kernels' warps touch memory. These are counts, not times.

Run from the checkout as: PYTHONPATH=tests python benchmarks/warp_counts.py
"""

import dataclasses
from pathlib import Path
from unittest import mock

import numpy as np
from cuda_host import nvrtc, stand_in

import gpurecon as gr
from gpurecon.backends import get_backend
from gpurecon.backends.cuda import backend as cuda
from gpurecon.backends.sources import inlined
from gpurecon.backends.tables import grid_struct, ray_table

GRID = gr.ImageGrid((344, 344, 127), (2.08626, 2.08626, 2.03125))
VIEWS = [10, 63, 157]
SOURCE = inlined("cuda/module.cu") + (Path(__file__).parent / "plain_siddon.cu").read_text()


@dataclasses.dataclass
class WarpCounts:
    sectors_a_request: float
    lanes_active: float
    sectors_a_ray: float
    registers: int


def _counts(machine, kernel, rays):
    """Of the requests to the image, which are those of the projection loop."""
    requests, lanes, sectors = machine.sectors[kernel][int(kernel.endswith("forward"))]
    registers = nvrtc.compile_kernels(SOURCE, 80, cuda.OPTIONS)[kernel].registers
    return WarpCounts(sectors / requests, lanes / requests / 32, sectors / rays, registers)


def ring_counts(machine):
    """All 837 planes of five bins, spread over the mMR's field of view, in three views."""
    mmr = gr.RingGeometry.from_scanner("siemens-mmr", 11)
    sample = gr.RingGeometry(
        crystals=mmr.crystals,
        radius=mmr.radius,
        ring_positions=mmr.ring_positions,
        segments=mmr.segments,
        bins=5,
        bin_size=121.3,
    )
    projector = gr.Projector(sample, GRID, rays_per_bin=1, backend="cuda")
    sinogram = projector.forward(np.ones(GRID.shape, np.float32), VIEWS)
    projector.back(sinogram, VIEWS)
    return (
        {kernel: _counts(machine, kernel, sinogram.size) for kernel in ("ring_forward", "ring_back")},
        sample,
        sinogram,
    )


def plain_counts(machine, start, end):
    backend = get_backend("cuda")
    image, table = (
        backend.upload(np.ones(GRID.shape, np.float32)),
        backend.upload(ray_table(gr.RayGeometry(start.reshape(-1, 3), end.reshape(-1, 3)), GRID)),
    )
    sinogram = backend.empty((len(table),))
    backend.run("plain_forward", sinogram, image, grid_struct(GRID), table)
    backend.run("plain_back", image, sinogram, grid_struct(GRID), table, count=len(table))
    return {kernel: _counts(machine, kernel, len(table)) for kernel in ("plain_forward", "plain_back")}, sinogram.get()


def measure():
    with stand_in.installed(mode="recorded") as machine, mock.patch.object(cuda, "inlined", lambda entry: SOURCE):
        machine.sectors = {}
        rows, sample, ours = ring_counts(machine)
        counts, theirs = plain_counts(machine, *sample.endpoints(VIEWS))
        np.testing.assert_allclose(theirs, ours.ravel(), rtol=1e-3, equal_nan=False)
        rows |= {f"{kernel}, planes fastest": row for kernel, row in counts.items()}
        ends = gr.RingGeometry.from_scanner("siemens-mmr", 11).endpoints(VIEWS)
        counts, _ = plain_counts(machine, *(end[:, :, 20::100].swapaxes(1, 2) for end in ends))
        return rows | {f"{kernel}, bins fastest": row for kernel, row in counts.items()}


if __name__ == "__main__":
    print("| Kernel | Sectors a request | Lanes active | Sectors a ray | Registers |\n|---|---|---|---|---|")
    for name, row in measure().items():
        print(
            f"| {name} | {row.sectors_a_request:.1f} | {row.lanes_active:.0%} | {row.sectors_a_ray:.0f} | "
            f"{row.registers} |"
        )
