"""The PTX that CuPy would compile for a V100."""

import ctypes
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests"))

from cuda_host.nvrtc import CUPY_OPTIONS, _output, library

from .card import SimulatorError


def to_ptx(source: str, options: tuple[str, ...]) -> str:
    nvrtc, program = library(), ctypes.c_void_p()
    if nvrtc is None:
        raise SimulatorError("NVRTC is missing; install gpurecon with the extra [test]")
    flags = [flag.encode() for flag in (*options, *CUPY_OPTIONS, "-arch=compute_70")]
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"module.cu", 0, None, None)
    if nvrtc.nvrtcCompileProgram(program, len(flags), (ctypes.c_char_p * len(flags))(*flags)):
        raise SimulatorError(_output(program, "ProgramLog"))
    return _output(program, "PTX")
