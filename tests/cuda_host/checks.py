"""The checks of the CUDA path. Tests run them on the product, and on faults planted to show that they bite."""

import functools
import os
import subprocess
import sys
from pathlib import Path

from gpurecon.backends import get_backend, sources
from gpurecon.jobs.kernel_cases import cases
from gpurecon.jobs.selftest import check_kernels

from . import build, stand_in


@functools.cache
def reference():
    return {title: case("numpy") for title, case in cases().items()}


def failures(block=None, **machine):
    """What goes wrong when every kernel runs on the stand-in."""
    with stand_in.installed(**machine):
        backend = get_backend("cuda")
        backend.block = block or backend.block
        return check_kernels("cuda", reference())["failures"]


def run_sanitised(*arguments):
    """Run this module under the sanitisers."""
    environment = os.environ | build.sanitiser_environment() | {"PYTHONPATH": str(Path(__file__).parents[1])}
    return subprocess.run(
        [sys.executable, "-m", __name__, *map(str, arguments)], env=environment, capture_output=True, text=True
    )


if __name__ == "__main__":
    sources.KERNELS = Path(sys.argv[1])
    found = [failure for block in sys.argv[2:] for failure in failures(int(block), mode="sanitised", shuffle=True)]
    sys.exit("\n".join(found) or 0)
