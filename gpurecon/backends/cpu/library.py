"""Loading the build of the CPU kernels that suits this processor."""

import ctypes
import os
import sys
from pathlib import Path

from ...errors import BackendError, one_of
from ..sources import cpu_digest

# In the order of instruction_level() in the library.
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")


def _path(folder: Path, instructions: str) -> Path:
    return folder / f"libgpurecon_{instructions}.so"


def library_folder() -> Path | None:
    """Where the libraries are: in the package, or in site-packages for an editable install."""
    folders = [Path(__file__).parents[2] / "lib", *(Path(entry, "gpurecon", "lib") for entry in sys.path if entry)]
    return next((folder for folder in folders if _path(folder, "baseline").exists()), None)


def _load(path: Path, digest: str) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise BackendError(f"the cpu backend cannot be loaded ({error}); reinstall gpurecon on this machine") from None
    library.source_digest.restype = ctypes.c_char_p
    if library.source_digest().decode() != digest:
        raise BackendError(f"{path} was built from other kernel sources; reinstall gpurecon to rebuild it")
    return library


def load_library() -> tuple[ctypes.CDLL, str]:
    """The library and the name of its instruction set: the best that runs here, up to GPURECON_INSTRUCTIONS."""
    folder = library_folder()
    if folder is None:
        raise BackendError(
            "the cpu backend was not built when gpurecon was installed; install a C++17 compiler (g++ or clang++), "
            "then reinstall gpurecon with `pip install --force-reinstall --no-cache-dir`"
        )
    most = one_of("GPURECON_INSTRUCTIONS", os.environ.get("GPURECON_INSTRUCTIONS") or "avx512", INSTRUCTION_SETS)
    digest = cpu_digest()
    level = min(_load(_path(folder, "baseline"), digest).instruction_level(), INSTRUCTION_SETS.index(most))
    return _load(_path(folder, INSTRUCTION_SETS[level]), digest), INSTRUCTION_SETS[level]
