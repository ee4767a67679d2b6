"""One subset, forward and back, beside libparallelproj."""

from functools import partial

import numpy as np
import pytest
from measure import apart, best_in_turn, in_turn, seconds
from peers import parallelproj
from report import PEER_PROJECTIONS, PROJECTIONS
from workloads import SMALL, SUBSETS, Subset, blob, small_ring


def _pair(values, unit=""):
    return "{:.3g} / {:.3g}".format(*values) + unit


def _ways(workload, backend):
    """Pairs of forward and back: the kernels with one ray a bin; as users call them; and with the default rays."""
    one, image = Subset(workload, backend, 1), blob(workload.grid)
    sinogram, projector, views = one.projection(), one.projector, workload.views
    ways = [(one.forward, one.back)]
    ways += [(partial(projector.forward, image, views), partial(projector.back, sinogram, views))]
    if len(workload.geometry.shape) > 1:
        default = Subset(workload, backend, None)
        ways += [(default.forward, default.back)]
    return ways, image, sinogram


@pytest.mark.parametrize("name", SUBSETS)
def test_projection(benchmark, quick, compiled, threads, report, name):
    workload = SUBSETS[name](quick)
    ways, image, sinogram = _ways(workload, compiled)
    assert sinogram.min() >= 0 and sinogram.max() > 0
    library = compiled == "cpu" and parallelproj.find(threads)
    peer = library and parallelproj.Parallelproj(library, workload)
    theirs, back = np.zeros_like(sinogram), np.zeros_like(image)

    def turn():
        timers = [partial(seconds, trace) for way in ways for trace in way]
        ours = best_in_turn(1 if quick else 4, *timers).reshape(-1, 2)
        back.fill(0)
        return [*ours, (seconds(peer.forward, theirs, image), seconds(peer.back, back, sinogram)) if peer else (0, 0)]

    is_slow = workload.geometry.tof and sinogram.ndim > 1  # The peer's turn takes minutes.
    times = benchmark.pedantic(in_turn, (1 if quick or is_slow else 3, turn))[:, 0]  # [round, way, direction]
    typical, both = np.median(times, axis=0), times.sum(axis=2)
    benchmark.extra_info.update(forward=typical[0, 0], back=typical[0, 1])
    if compiled != "cpu":
        return report.add(PROJECTIONS, name, compiled, *(f"{time:.3g} s" for time in typical[0]))

    cells = ["not found", "", "", "", ""]
    if peer:
        # Back projections of single rays differ voxel by voxel between the methods, so a smooth image weighs them.
        difference = max(
            apart(sinogram, theirs), apart(np.square(sinogram).sum(dtype=float), (back * image).sum(dtype=float))
        )
        assert difference < (0.1 if quick else 0.02)
        ratio = report.ratios[f"{name}\nagainst libparallelproj"] = np.median(both[:, -1] / both[:, 0])
        kernels, called = np.median(times[:, -1:] / times[:, :2], axis=0)
        cells = [_pair(typical[-1], " s"), _pair(kernels), f"{ratio:.3g}", _pair(called), f"{100 * difference:.2f} %"]
    cost = f"{np.median(both[:, 2] / both[:, 0]):.2f} x" if len(ways) > 2 else ""
    report.add(PEER_PROJECTIONS, name, _pair(typical[0], " s"), *cells, cost)


def test_every_backend(benchmark, quick, backend, report):
    subset = Subset(small_ring(quick), backend, 1)
    times = benchmark.pedantic(best_in_turn, (3, partial(seconds, subset.forward), partial(seconds, subset.back)))
    assert subset.projection().max() > 0
    report.add(PROJECTIONS, SMALL, backend, *(f"{time:.3g} s" for time in times))
