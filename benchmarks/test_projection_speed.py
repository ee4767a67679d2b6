"""One subset, forward and back, beside libparallelproj."""

import time

import numpy as np
import peers
import pytest
from workloads import PROJECTIONS, blob

import gpurecon as gr


def seconds(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def time_ours(workload, backend, rays, rounds):
    """The best forward and back, and the projection. The arrays stay on the device, which is waited for."""
    projector = gr.Projector(workload.geometry, workload.grid, rays_per_bin=rays, backend=backend)
    engine, views = projector._backend, projector._backend.upload(workload.views, np.int32)
    image, back = engine.copy(blob(workload.grid)), engine.zeros(workload.grid.shape)
    sinogram = engine.zeros((len(views), *workload.geometry.shape[1:]))

    def finished(trace, *arrays):
        trace(*arrays, views)
        engine.wait()

    calls = (projector._tracer.forward, sinogram, image), (projector._tracer.back, back, sinogram)
    return [min(seconds(finished, *call) for _ in range(rounds)) for call in calls], engine.download(sinogram)


@pytest.mark.parametrize("name", PROJECTIONS)
def test_projection(benchmark, quick, backend, note, name):
    workload = PROJECTIONS[name](quick)
    rounds = 2 if workload.geometry.tof else 5
    ours, sinogram = benchmark.pedantic(time_ours, (workload, backend, 1, rounds))
    assert sinogram.min() >= 0 and sinogram.max() > 0
    cells = [name, backend, "{:.3f} / {:.3f} s".format(*ours)]
    benchmark.extra_info.update(forward=ours[0], back=ours[1])
    if len(workload.geometry.shape) > 1:
        cells.append(f"default rays: {sum(time_ours(workload, backend, None, rounds // 2)[0]) / sum(ours):.2f} x")
    if backend == "cpu" and (library := peers.find_parallelproj()):
        peer, theirs = peers.Parallelproj(library, workload), np.zeros_like(sinogram)
        times = (
            seconds(peer.forward, theirs, blob(workload.grid)),
            seconds(peer.back, np.zeros(workload.grid.shape, np.float32), sinogram),
        )
        assert np.linalg.norm(theirs - sinogram) < 0.05 * np.linalg.norm(sinogram)
        cells += [
            "libparallelproj: {:.1f} / {:.1f} s".format(*times),
            "{:.1f} / {:.1f} x".format(*np.divide(times, ours)),
            f"both: {sum(times) / sum(ours):.1f} x",
        ]
    note(*cells)
