"""Making a card the current one, on which CuPy runs everything, whichever card holds the arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

# CuPy is untyped. This marks where one of its arrays is used as more than an Array.
type CupyArray = Any


@contextmanager
def selected(cupy: ModuleType, card: int) -> Iterator[None]:
    """Selecting a card opens a context on it, so a thread that has used none yet stays on this one."""
    runtime = cupy.cuda.runtime
    before = runtime.getDevice() if cupy.cuda.driver.ctxGetCurrent() else card
    runtime.setDevice(card)
    try:
        yield
    finally:
        if before != card:
            runtime.setDevice(before)
