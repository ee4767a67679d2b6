"""One subset, forward and back, beside libparallelproj."""

from functools import partial

import numpy as np
import pytest
from measure import apart, best_in_turn, seconds
from peers import parallelproj
from report import PEER_PROJECTIONS, PROJECTIONS
from workloads import SMALL, SUBSETS, Subset, blob, small_ring


@pytest.mark.parametrize("name", SUBSETS)
def test_projection(benchmark, quick, compiled, threads, report, name):
    workload = SUBSETS[name](quick)
    subsets = [Subset(workload, compiled, rays) for rays in ([1, None] if len(workload.geometry.shape) > 1 else [1])]
    timers = [partial(seconds, trace) for subset in subsets for trace in (subset.forward, subset.back)]
    sinogram = subsets[0].projection()
    assert sinogram.min() >= 0 and sinogram.max() > 0
    turns = [partial(best_in_turn, 1 if quick else 4, *timers)]
    if library := compiled == "cpu" and parallelproj.find(threads):
        peer, theirs = parallelproj.Parallelproj(library, workload), np.zeros_like(sinogram)
        image, back = blob(workload.grid), np.zeros(workload.grid.shape, np.float32)

        def peer_turn():
            back.fill(0)
            return seconds(peer.forward, theirs, image), seconds(peer.back, back, sinogram)

        turns.append(peer_turn)
    rounds = 1 if quick or workload.geometry.tof else 3  # With time of flight, the peer's turn takes minutes.
    best = benchmark.pedantic(best_in_turn, (rounds, lambda: np.concatenate([turn() for turn in turns])))[0]
    ours, default, times = np.split(best, [2, len(timers)])
    benchmark.extra_info.update(forward=ours[0], back=ours[1])
    if compiled != "cpu":
        return report.add(PROJECTIONS, name, compiled, *(f"{time:.3g} s" for time in ours))

    cells = ["not found", "", "", ""]
    if library:
        # Back projections of single rays differ voxel by voxel between the methods, so a smooth image weighs them.
        difference = max(
            apart(sinogram, theirs), apart(np.square(sinogram).sum(dtype=float), (back * image).sum(dtype=float))
        )
        assert difference < (0.1 if quick else 0.02)
        ratio = report.ratios[f"{name}\nagainst libparallelproj"] = sum(times) / sum(ours)
        cells = ["{:.3g} / {:.3g} s".format(*times), "{:.3g} / {:.3g}".format(*np.divide(times, ours))]
        cells += [f"{ratio:.3g}", f"{100 * difference:.2f} %"]
    cost = f"{sum(default) / sum(ours):.2f} x" if len(default) else ""
    report.add(PEER_PROJECTIONS, name, "{:.3g} / {:.3g} s".format(*ours), *cells, cost)


def test_every_backend(benchmark, quick, backend, report):
    subset = Subset(small_ring(quick), backend, 1)
    times = benchmark.pedantic(best_in_turn, (3, partial(seconds, subset.forward), partial(seconds, subset.back)))
    assert subset.projection().max() > 0
    report.add(PROJECTIONS, SMALL, backend, *(f"{time:.3g} s" for time in times))
