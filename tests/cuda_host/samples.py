"""Running the kernels of samples.cu through the real backend."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from gpurecon.backends import get_backend
from gpurecon.backends.cuda import backend as cuda

from . import stand_in

SOURCE = Path(__file__).with_suffix(".cu").read_text()


@contextmanager
def sample_backend(source: str = SOURCE, **machine: Any) -> Iterator[Any]:
    with (
        stand_in.installed(**machine),
        mock.patch.object(cuda, "inlined", lambda entry: source),
        mock.patch.object(cuda.CudaBackend, "_try_a_kernel"),
    ):
        yield get_backend("cuda")


def run(
    kernel: str, *arguments: Any, count: int | None = None, block: int = 96, shared: int = 0, **machine: Any
) -> Any:
    """The first argument, after a launch."""
    with sample_backend(**machine) as backend:
        given = [backend.upload(value) if isinstance(value, np.ndarray) else value for value in arguments]
        backend.run(kernel, *given, count=count, block=block, shared=shared)
        return backend.download(given[0])
