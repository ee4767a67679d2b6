"""The CPU time of a whole command outside the kernels, which is what a GPU leaves to the host.

GPURECON_OTHER names another checkout, with its CPU library built, to time side by side.
"""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from measure import apart
from report import COSTS
from workloads import blob, mmr

import gpurecon as gr

BRAIN = Path(__file__).parents[2] / "shared/data/mmr-brain"
LIST_MODE = BRAIN / "PET_ACQ_small.l.hdr.STIR", "--norm", BRAIN / "mMR_norm.n.hdr"
COMMANDS = {
    "list mode with --norm, to .nii": (*LIST_MODE, "-o", "x.nii"),
    "the same, to .nii.gz": (*LIST_MODE, "-o", "x.nii.gz"),
    "the same with --randoms and --attenuation": (*LIST_MODE, "--randoms", "--attenuation", "mu.nii", "-o", "x.nii"),
    "Interfile with --background, to .hv": ("scan.hs", "--background", "background.hs", "-o", "x.hv"),
}
# More iterations and rays would add only to the kernels' time.
BRIEFLY = "--iterations", 1, "--subsets", 3, "--rays-per-bin", 1, "--post-filter", 8, "--backend", "cpu", "--quiet"
LOADING = "sum_pairs", "place_block", "fill_floats"  # These do what the first release did outside its kernels.


def children_s_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def host_seconds(words, checkout=None):
    """From its start to its exit: outside all kernels, and in those that load the data. Also the image."""
    variables = dict(GPURECON_THREADS="1") | ({"PYTHONPATH": str(checkout)} if checkout else {})
    script, before = Path(__file__).with_name("kernel_times.py"), children_s_seconds()
    command = [sys.executable, script, "reconstruct", *map(str, (*words, *BRIEFLY))]
    found = json.loads(subprocess.check_output(command, env=os.environ | variables))
    whole, kernels = children_s_seconds() - before, found["kernels"]
    assert not checkout or Path(found["package"]).is_relative_to(checkout), "an editable install hides the checkout"
    loading = sum(kernels.get(name, 0) for name in LOADING)
    return whole - sum(kernels.values()), loading, gr.read_image(words[-1]).values


def write_inputs(words, quick):
    (geometry, grid, _), random = mmr(quick), np.random.default_rng(0)
    if "scan.hs" in words:
        gr.write_scan("scan.hs", gr.Scan(geometry, random.integers(0, 4, geometry.shape, np.uint8)))
        gr.write_scan("background.hs", gr.Scan(geometry, np.full(geometry.shape, 0.3, np.float32)))
    if "mu.nii" in words:
        gr.write_image("mu.nii", gr.Image(grid, 0.096 * (blob(grid) > 0.1)))


@pytest.mark.parametrize("name", COMMANDS)
def test_outside_the_kernels(benchmark, quick, threads, report, name):
    words, other = COMMANDS[name], os.environ.get("GPURECON_OTHER")
    if words[0] == LIST_MODE[0] and (quick or not BRAIN.exists()):
        pytest.skip("this needs the measured scan, which has one size")
    write_inputs(words, quick)
    checkouts = [None, Path(other).resolve()] if other else [None]
    rounds = benchmark.pedantic(lambda: [[host_seconds(words, own) for own in checkouts] for _ in range(3 - 2 * quick)])
    times = np.array([[run[:2] for run in own] for own in rounds])  # [round, checkout, outside and loading]
    result = "{:.2f} s, and {:.2f} s in the kernels that load".format(*np.median(times[:, 0], axis=0))
    assert rounds[0][0][2].max() > 0
    if other:
        difference, ratio = apart(rounds[0][0][2], rounds[0][1][2]), np.median(times[:, 0, 0] / times[:, 1, 0])
        result += f"; {ratio:.2f} of the other checkout's {np.median(times[:, 1, 0]):.2f} s; {difference:.0e} apart"
    report.add(COSTS, f"the mMR command's CPU time outside the kernels: {name}", result)
