"""Finding out whether there is a GPU, without importing CuPy or starting a CUDA context."""

import ctypes
import importlib.util
import os
import sys
from typing import NamedTuple


class Driver(NamedTuple):
    version: str
    cards: int


def cupy_installed() -> bool:
    return sys.modules.get("cupy") is not None or importlib.util.find_spec("cupy") is not None


def find_driver() -> Driver | None:
    """Ask NVML, which, unlike CUDA itself, leaves forked children free to use the cards."""
    try:
        nvml = ctypes.CDLL("nvml.dll" if sys.platform == "win32" else "libnvidia-ml.so.1")
    except OSError:
        return None
    if nvml.nvmlInit_v2() != 0:
        return Driver("not responding", 0)
    cards, version = ctypes.c_uint(0), ctypes.create_string_buffer(96)
    nvml.nvmlDeviceGetCount_v2(ctypes.byref(cards))
    nvml.nvmlSystemGetDriverVersion(version, len(version))
    nvml.nvmlShutdown()
    return Driver(version.value.decode(), cards.value)


def cards_hidden() -> bool:
    """Whether CUDA_VISIBLE_DEVICES, which NVML ignores, names no card."""
    first = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0].strip()
    return not (first.isdecimal() or first.startswith(("GPU-", "MIG-")))


def gpu_visible() -> bool:
    if cards_hidden():
        return False
    driver = find_driver()
    return driver is not None and driver.cards > 0
