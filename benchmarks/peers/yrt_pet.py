"""YRT-PET, through its program yrtpet_reconstruct. YRTPET_RECONSTRUCT names that if it is not on the PATH."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import nibabel
import numpy as np

_ROW = np.dtype([("time", "<u4"), ("first", "<u4"), ("second", "<u4"), ("difference", "<f4")])
_REACH = 4  # standard deviations of the timing, as ours


def find():
    return shutil.which(os.environ.get("YRTPET_RECONSTRUCT") or "yrtpet_reconstruct")


def write_scan(scanner, rows, grid, sensitivity):
    """In the working folder. Event i falls in subset i modulo their number."""
    outward = scanner.positions * [1, 1, 0] / np.hypot(*scanner.positions.T[:2])[:, None]
    np.hstack([scanner.positions, outward]).astype("<f4").tofile("yrt.lut")
    sizes = dict(crystalSize_trans=scanner.width, crystalSize_z=scanner.height, crystalDepth=1, axialFOV=scanner.length)
    counts = dict(detsPerRing=scanner.columns, numRings=len(scanner.z), numDOI=1)
    limits = dict(maxRingDiff=len(scanner.z) - 1, minAngDiff=2)
    names = dict(VERSION=3.2, scannerName="ring", detCoord="yrt.lut", scannerRadius=scanner.radius)
    Path("yrt.json").write_text(json.dumps(names | sizes | counts | limits))

    events = np.zeros(len(rows), _ROW)
    events["first"], events["second"], events["difference"] = rows["first"], rows["second"], rows["difference"]
    events.tofile("yrt.lmDat")
    affine = np.diag([*grid.voxel_size, 1])
    affine[:3, 3] = grid.corner + np.divide(grid.voxel_size, 2)
    nibabel.save(nibabel.Nifti1Image(sensitivity, affine), "sensitivity.nii")


def osem(resolution, subsets, threads):
    """One iteration with its Siddon projector: its seconds, by the lines that it prints, and the image."""
    flags = dict(scanner="yrt.json", input="yrt.lmDat", format="LM", sens="sensitivity.nii", out="yrt.nii")
    flags |= dict(projector="S", tof_width_ps=resolution, tof_n_std=_REACH)
    flags |= dict(num_iterations=1, num_subsets=subsets, num_threads=threads)
    command = [find(), "--flag_tof", *(f"--{name}={value}" for name, value in flags.items())]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        lines = {line.strip(): time.perf_counter() for line in process.stdout}
    assert process.returncode == 0, "\n".join(lines)
    return lines["Saving image..."] - lines["MLEM iteration 1/1..."], nibabel.load("yrt.nii").get_fdata().squeeze()
