"""Compiling with NVRTC, which needs no GPU, and reading what it reports."""

import ctypes
import functools
import re
import sys
from pathlib import Path
from typing import NamedTuple

ARCHITECTURES = 70, 75, 80, 86, 89, 90, 100, 120
# What cupy.RawModule adds to a caller's options.
CUPY_OPTIONS = "-ftz=true", "--device-as-default-execution-space"


class Kernel(NamedTuple):
    registers: int
    stack: int
    spills: int
    parameters: list[int]
    float64: bool


@functools.cache
def library():
    """CUDA 12's NVRTC from its wheel, or None. PyTorch brings CUDA 13's, which has no sm_70."""
    for folder in sys.path:
        for path in Path(folder).glob("nvidia/cuda_nvrtc/lib/libnvrtc.so.*"):
            for builtins in path.parent.glob("libnvrtc-builtins.so*"):
                ctypes.CDLL(builtins)
            return ctypes.CDLL(path)


def _output(program, what):
    size = ctypes.c_size_t()
    getattr(library(), f"nvrtcGet{what}Size")(program, ctypes.byref(size))
    text = ctypes.create_string_buffer(size.value)
    getattr(library(), f"nvrtcGet{what}")(program, text)
    return text.value.decode()


@functools.cache
def compile_kernels(source, architecture, options):
    nvrtc, program = library(), ctypes.c_void_p()
    flags = [flag.encode() for flag in (*options, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v")]
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"module.cu", 0, None, None)
    failed = nvrtc.nvrtcCompileProgram(program, len(flags), (ctypes.c_char_p * len(flags))(*flags))
    log = _output(program, "ProgramLog")
    assert not failed, log
    assert not re.search(r"module\.cu\(\d+\): warning", log), log
    entries = {text.split("(")[0]: text for text in _output(program, "PTX").split(".entry ")[1:]}
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))

    kernels = {}
    pattern = r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    for name, stack, spills, registers in re.findall(pattern, log, re.DOTALL):
        declared = re.findall(
            r"\.param (?:\.align \d+ )?\.[a-z](\d+) [^,\[]*(?:\[(\d+)\])?", entries[name].split(")")[0]
        )
        sizes = [int(bits) // 8 * int(count or 1) for bits, count in declared]
        kernels[name] = Kernel(int(registers), int(stack), int(spills), sizes, ".f64" in entries[name])
    assert kernels.keys() == entries.keys()
    return kernels
