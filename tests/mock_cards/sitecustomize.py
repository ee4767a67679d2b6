"""Gives each process with this folder on its PYTHONPATH a `cuda` backend that is the CPU's, on a card that can fail.

The folder MOCK_CARDS has a file for each faulty card, named as in CUDA_VISIBLE_DEVICES, which holds the fault. A run
saves its checkpoint only when it is stopped or ends, and leaves the file CHECKPOINT.pid once it is under way.
"""

import os
import signal
from pathlib import Path

from gpurecon import BackendError, backends
from gpurecon.algorithms.checkpoint import Checkpoint

CARD = os.environ.get("CUDA_VISIBLE_DEVICES", "none")
FAULT = Path(os.environ["MOCK_CARDS"], CARD)


def fault():
    return FAULT.read_text() if FAULT.exists() else None


class Card(backends.CpuBackend):
    def __init__(self, index):
        if fault() == "unusable":
            raise BackendError(f"the cuda backend cannot run: card {CARD} is in use")
        super().__init__()

    def tracer(self, model):
        if fault() == "full":
            raise BackendError(f"card {CARD} ran out of memory")
        if fault() == "crashes once":
            FAULT.unlink()
            signal.raise_signal(signal.SIGKILL)
        return super().tracer(model)

    def run(self, *arguments, **options):
        if fault() == "breaks":
            raise RuntimeError("cudaErrorECCUncorrectable")
        return super().run(*arguments, **options)

    def add_up(self, *arguments, **options):
        if fault() == "breaks":
            raise RuntimeError("cudaErrorECCUncorrectable")
        return super().add_up(*arguments, **options)


def never_due(checkpoint):
    if not (mark := Path(f"{checkpoint.path}.pid")).exists():
        mark.write_text(str(os.getpid()))
    return False


if fault() == "no start":
    os._exit(3)
backends.CudaBackend = Card
Checkpoint.due = never_due
