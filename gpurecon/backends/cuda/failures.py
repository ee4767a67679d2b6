"""What to tell a user when CUDA does not work."""

import os
from pathlib import Path

from .discovery import cards_hidden, cupy_installed, find_driver

_EXTRAS = "install gpurecon with the extra [cuda12] (driver 525 or newer) or [cuda13] (580 or newer)"
_OR_CPU = "To run without the GPU, use --backend cpu"


def cannot_import(error: Exception) -> str:
    if not cupy_installed():
        return f"the cuda backend needs CuPy: {_EXTRAS}"
    if cause := _folder_fault(error):  # CuPy makes its cache as it is imported.
        return _cannot_run(cause, error)
    return (
        f"CuPy is installed but cannot be imported ({_gist(error)}); remove every cupy package, then {_EXTRAS}. "
        f"{_OR_CPU}"
    )


def cannot_start(error: Exception) -> str:
    text = f"{type(error).__name__}: {error}".lower()
    if cause := _folder_fault(error):
        return _cannot_run(cause, error)
    if "insufficientdriver" in text or "unsupported_ptx" in text or "systemdrivermismatch" in text:
        driver = find_driver()
        cause = (
            "no NVIDIA driver was found; install one, and in a container pass --gpus all (Docker) or --nv (Apptainer)"
            if driver is None
            else f"the NVIDIA driver ({driver.version}) is too old for this CuPy; update it, or {_EXTRAS}"
        )
    elif "nodevice" in text:
        cause = "CUDA_VISIBLE_DEVICES hides every GPU; unset it" if cards_hidden() else "the driver sees no GPU"
    elif "gpu-architecture" in text or "no_binary_for_gpu" in text:
        cause = (
            "this CUDA cannot compile for the card; [cuda13] needs compute capability 7.5, so use [cuda12] below that"
        )
    elif isinstance(error, MemoryError) or "memoryallocation" in text or "out_of_memory" in text:
        cause = "the GPU has no memory free; see what holds it with nvidia-smi, or pick another with --device"
    elif "libnvrtc" in text or "nvrtc64" in text or "cuda headers" in text or '"nvrtc"' in text:
        cause = f"NVRTC, which compiles the kernels, or its headers are missing; {_EXTRAS}"
    elif isinstance(error, OSError) and error.errno is not None:
        cause = _cache_advice()
    else:
        cause = "CUDA failed to start; `gpurecon selftest --json` gives what a bug report needs"
    return _cannot_run(cause, error)


def _cannot_run(cause: str, error: Exception) -> str:
    return f"the cuda backend cannot run: {cause} ({_gist(error)}). {_OR_CPU}"


def _cache() -> Path:
    return Path(os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache")))


def _cache_advice() -> str:
    return (
        f"the kernel cache {_cache()} cannot be made or written; set CUPY_CACHE_DIR to a folder that can, which in a "
        "container must be one that is bound"
    )


def _folder_fault(error: Exception) -> str | None:
    """The advice, if the error names one of the folders that compiling writes to."""
    if not isinstance(error, OSError):
        return None
    if "temporary directory" in str(error):
        return "compiling needs a temporary folder, and none can be written; set TMPDIR to one that can"
    if not isinstance(error.filename, str):
        return None
    failed = Path(error.filename)
    return _cache_advice() if _cache().is_relative_to(failed) or failed.is_relative_to(_cache()) else None


def card_too_old(card: str, capability: str) -> str:
    return f"{card} has compute capability {capability}, and gpurecon needs 7.0 or newer. {_OR_CPU}"


def out_of_memory(card: str, error: Exception) -> str:
    return f"{card} ran out of memory ({_gist(error)}); if other programs share it, set a lower --memory-limit"


def other_card(given: int, used: int) -> str:
    return f"an array on GPU {given} was given to a projector on GPU {used}; build it with backend='cuda:{given}'"


def _gist(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))]
    return " ".join(lines)[:200] or type(error).__name__
