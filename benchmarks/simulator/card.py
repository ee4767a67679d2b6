"""The simulated card: its configuration, a launch on it, and the counts that come back."""

import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import ptx

SCALE = 16
MULTIPROCESSORS = 80 // SCALE
BYTES_A_CYCLE = 32 // SCALE * 32 * 850 / 1132  # channels, their bytes a clock, and that clock over the cores'
_CHANGES = {
    "gpgpu_n_clusters": MULTIPROCESSORS,
    "gpgpu_n_mem": 32 // SCALE,  # The second-level cache belongs to the channels, and shrinks with them.
    "gpgpu_memory_partition_indexing": 0,  # Its hash needs at least 16 partitions.
    "gpgpu_kernel_launch_latency": 0,  # It would weigh on a sample as it does not on a subset.
    "gpgpu_perf_sim_memcpy": 0,  # Copies would warm the cache.
    "gpgpu_shmem_per_block": 96 << 10,
    "gpgpu_ptx_use_cuobjdump": 0,
    "enable_ptx_file_line_stats": 0,
    "gpgpu_memlatency_stat": 0,
    "gpgpu_runtime_stat": 10**9,
}
# The simulator cannot parse two phrases of a recent ptxas.
_PTXAS = """#!/bin/sh
"$REAL_PTXAS" "$@" 2>&1 | sed -E 's/, ([0-9]+ bytes cumulative stack size|used [0-9]+ barriers)//; /Compile time/d' >&2
"""
CACHE = Path(__file__).parents[2] / "build" / "simulated"


class SimulatorError(Exception):
    pass


@dataclass(frozen=True)
class Counts:
    cycles: float = 0
    instructions: float = 0  # of warps
    bytes_moved: float = 0  # to and from the card's memory

    def __add__(self, other: Counts) -> Counts:
        return Counts(*np.add(astuple(self), astuple(other)).tolist())

    def __mul__(self, factor: float) -> Counts:
        return Counts(*np.multiply(astuple(self), factor).tolist())

    @property
    def bandwidth_share(self) -> float:
        return self.bytes_moved / self.cycles / BYTES_A_CYCLE


def named_path(variable: str, what: str) -> Path:
    if not os.environ.get(variable) or not Path(os.environ[variable]).exists():
        raise SimulatorError(f"set {variable} to {what}; docs/gpu-speed.md says more")
    return Path(os.environ[variable]).resolve()


def _installation() -> tuple[Path, str]:
    """The simulator's library, and the card's configuration."""
    root = named_path("GPGPUSIM_ROOT", "the folder in which GPGPU-Sim 4.2 was built")
    named_path("CUDA_INSTALL_PATH", "a folder with CUDA 12's bin/ptxas")
    libraries = sorted(root.glob("lib/**/release/libcudart.so"))
    if not libraries:
        raise SimulatorError(f"{root} has no lib/**/release/libcudart.so; build GPGPU-Sim there first")
    whole = (root / "configs/tested-cfgs/SM7_QV100/gpgpusim.config").read_text()
    return libraries[0], whole + "".join(f"\n-{name} {value}" for name, value in _CHANGES.items()) + "\n"


def launch(
    module: str, kernel: str, blocks: int, block: int, shared: int, arguments: list[Any], written: list[np.ndarray]
) -> Counts:
    """Arguments are arrays, None or NumPy scalars. Those `written` are overwritten with the result.

    A launch that was made before, with the same code and data, is read from CACHE.
    """
    library, configuration = _installation()
    arrays = list({id_of(value): value for value in arguments if isinstance(value, np.ndarray)}.values())
    places = {id_of(array): at for at, array in enumerate(arrays)}
    described = dict(kernel=kernel, blocks=blocks, block=block, arrays=len(arrays))
    described["written"] = sorted({places[id_of(array)] for array in written})
    described["arguments"] = [
        places[id_of(value)]
        if isinstance(value, np.ndarray)
        else (np.uint64(0) if value is None else value).tobytes().hex()
        for value in arguments
    ]
    files = {"kernel.ptx": ptx.alone(module, kernel, shared), "gpgpusim.config": configuration}
    files["launch.json"] = json.dumps(described)

    digest = hashlib.sha256(json.dumps([files, library.stat().st_mtime]).encode())
    for array in arrays:
        digest.update(array.tobytes())
    kept = CACHE / f"{kernel[:40]}-{digest.hexdigest()[:16]}.npz"
    if not kept.exists():
        _simulate(library, files, arrays, described["written"], kept)
    with np.load(kept) as results:
        for at in described["written"]:
            arrays[at][...] = results[str(at)].view(arrays[at].dtype).reshape(arrays[at].shape)
        return Counts(*results["counts"].tolist())


def id_of(array: np.ndarray) -> tuple[int, int]:
    return array.ctypes.data, array.nbytes


def _simulate(library: Path, files: dict[str, str], arrays: list[np.ndarray], written: list[int], kept: Path) -> None:
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as name:
        folder = Path(name)
        for file, text in files.items():
            (folder / file).write_text(text)
        for at, array in enumerate(arrays):
            array.tofile(folder / f"{at}.bin")
        # The simulator appends to PTX_JIT_PATH in place, so room follows it.
        environment = os.environ | {"PTX_JIT_PATH": ".", "ROOM": " " * 64, "OPENBLAS_NUM_THREADS": "1"}
        (folder / "bin").mkdir()
        (folder / "bin/ptxas").write_text(_PTXAS)
        (folder / "bin/ptxas").chmod(0o755)
        environment |= {
            "REAL_PTXAS": str(Path(os.environ["CUDA_INSTALL_PATH"], "bin/ptxas").resolve()),
            "CUDA_INSTALL_PATH": ".",
        }
        command = [sys.executable, Path(__file__).with_name("process.py"), library]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, errors="replace")
        kept.with_suffix(".log").write_text(done.stdout + done.stderr)
        if done.returncode or "gpu_tot_sim_cycle" not in done.stdout or "Syntax error" in done.stdout:
            raise SimulatorError(f"the simulator failed; see {kept.with_suffix('.log')}")
        results = {str(at): np.fromfile(folder / f"{at}.bin", np.uint8) for at in written}
        np.savez_compressed(folder / "results.npz", counts=astuple(_counts(done.stdout)), **results)
        (folder / "results.npz").replace(kept)


def _counts(log: str) -> Counts:
    def total(name: str) -> int:
        return sum(map(int, re.findall(rf"\b{name} ?= ?(\d+)", log)))

    bursts = sum(map(total, ("n_rd", "n_rd_L2_A", "n_write", "n_wr_bk")))
    return Counts(total("gpu_tot_sim_cycle"), total("gpgpu_n_tot_w_icount"), 32 * bursts)
