"""Three backends behind one interface, and the choice among them."""

import functools
import logging
import os
import re

from .._arrays import on_gpu
from ..errors import BackendError, one_of
from .base import Array, Backend, Tracer
from .cpu import CpuBackend
from .cpu.library import library_folder
from .cuda.backend import CudaBackend
from .cuda.discovery import cupy_installed, find_driver, gpu_visible

__all__ = ["NAMES", "Array", "Backend", "Tracer", "default_backend", "get_backend", "host_backend", "on_gpu"]

NAMES = ("cuda", "cpu", "numpy")

_log = logging.getLogger("gpurecon")
_created: dict[tuple[str, int | None], Backend] = {}


def _choose() -> str:
    if cupy_installed() and gpu_visible():
        return "cuda"
    return "cpu" if library_folder() else "numpy"


_REQUESTED = os.environ.get("GPURECON_BACKEND", "").strip().lower()
_DEFAULT = _REQUESTED or _choose()


def default_backend() -> str:
    """The backend chosen at import: "cuda", "cpu" or "numpy". The variable GPURECON_BACKEND overrides the choice."""
    return _parse(_DEFAULT, "GPURECON_BACKEND")[0]


def get_backend(name: str | None = None) -> Backend:
    """The backend called `name`, where "cuda:1" picks a card; None is the default."""
    if name is not None:
        return _create(*_parse(name, "backend"))
    if not _REQUESTED:
        _explain_default()
    return _create(*_parse(_DEFAULT, "GPURECON_BACKEND"))


@functools.cache
def host_backend() -> Backend:
    """The fastest that works on NumPy arrays, for work whose bits are the same on all."""
    try:
        return get_backend("cpu")
    except BackendError:
        return get_backend("numpy")


def _parse(name: str, origin: str) -> tuple[str, int | None]:
    card = re.fullmatch(r"cuda:(\d+)", str(name))
    return ("cuda", int(card[1])) if card else (one_of(origin, name, NAMES), None)


def _new(name: str, card: int | None) -> Backend:
    if name == "cuda":
        return CudaBackend(card)
    if name == "numpy":
        from .numpy import NumpyBackend  # Few runs need it.

        return NumpyBackend()
    return CpuBackend()


def _create(name: str, card: int | None) -> Backend:
    if (name, card) not in _created:
        _created[name, card] = _new(name, card)
    return _created[name, card]


@functools.cache
def _explain_default() -> None:
    """Say, once, why the run is slower than this machine might allow."""
    if _DEFAULT != "cuda" and cupy_installed():
        cause = "no GPU is visible" if find_driver() else "no NVIDIA driver was found"
        _log.warning("CuPy is installed but %s, so the %s backend is used; see `gpurecon selftest`", cause, _DEFAULT)
    elif _DEFAULT != "cuda" and gpu_visible():
        _log.warning("a GPU is visible but idle, as CuPy is not installed: install gpurecon with the extra [cuda12]")
    if _DEFAULT == "numpy":
        _log.warning(
            "running on the slow numpy backend, as the cpu backend was not built: install a C++17 compiler, "
            "then reinstall gpurecon with `pip install --force-reinstall --no-cache-dir`"
        )
