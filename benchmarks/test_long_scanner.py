"""100 million events of a scanner a metre long, with attenuation, under a limit on memory."""

import os

import numpy as np
import pytest
import runs
import workloads
from cylinder_events import Scanner, unevenness
from measure import in_a_process
from report import COSTS

import gpurecon as gr

# Whether it goes through the command, and the crystals across a module and along it, and the mm between modules.
SCANS = {"a ring, by the command": (True, 1, 1, 0), "flat modules, in Python": (False, 8, 10, 1.5)}


@pytest.mark.parametrize("name", SCANS)
def test_a_long_scanner(benchmark, quick, compiled, report, name):
    (ring, grid, _), (by_command, *modules) = workloads.long_scanner(quick), SCANS[name]
    scanner, count = Scanner(ring, *modules), 20_000 if quick else 100_000_000
    scanner.write_castor("long", count)
    np.save("crystals.npy", scanner.positions)
    gr.write_image("water.nii", scanner.water())
    subsets = 4  # With 24, each would have too few events in an end slice, and OSEM would zero it.
    arguments = by_command, compiled, subsets, dict(shape=grid.shape, voxel_size=grid.voxel_size)
    run = benchmark.pedantic(in_a_process, (runs.long_scan, *arguments), dict(GPURECON_CACHE=""))
    os.remove("long.cdf")

    uneven = unevenness(gr.read_image("long.nii"), *((2, 1) if quick else (16, 4)))
    assert uneven < (0.2 if quick else 0.05)
    assert run["peak"] < 4000
    report.add(
        COSTS,
        f"{count / 1e6:g} M timed events of {len(scanner.z)} rings, under a limit of 4GB, on {compiled}: {name}",
        f"peak {run['peak']:.0f} MB; sensitivity {run['sensitivity']:.3g} s, an iteration {run['iteration']:.3g} s, "
        f"{run['wall']:.0f} s in all; level within {100 * uneven:.1f} %",
    )
