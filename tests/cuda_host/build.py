"""Building CUDA source text with the host's compiler."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "test-cache"
SANITISERS = ["-g1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
FLAGS = {"plain": ["-O2"], "sanitised": ["-O1", *SANITISERS], "recorded": ["-O1", "-fsanitize=thread", "-DRECORDED"]}


def compile_library(text, flags, others=(), compiler="g++"):
    """The path of a shared library built from `text`. Like CuPy's cache, this one goes by the text alone."""
    inputs = [text, compiler, *flags, *(path.read_text() for path in (HERE / "shim.h", *others))]
    library = CACHE / f"{hashlib.sha256(repr(inputs).encode()).hexdigest()[:20]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        common, link_flags = [compiler, "-std=c++17", "-fPIC"], [flag for flag in flags if flag != "-fsanitize=thread"]
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            Path(folder, "source.cpp").write_text(text)
            for command in (
                [*common, *flags, "-c", "source.cpp"],
                [*common, *link_flags, "-shared", "-Wl,-Bsymbolic", "source.o", *others, "-o", "built.so"],
            ):
                subprocess.run(command, cwd=folder, env=environment, check=True)
            Path(folder, "built.so").replace(library)
    return library


@functools.cache
def host_module(code, mode):
    exports = "".join(f"EXPORT_KERNEL({name})\n" for name in re.findall(r"^GR_KERNEL (\w+)", code, re.MULTILINE))
    text = f'#include "shim.h"\n{code}\n{exports}'
    return ctypes.CDLL(
        compile_library(text, [*FLAGS[mode], f"-I{HERE}"], [HERE / "recorder.cpp"] * (mode == "recorded"))
    )


def sanitiser_environment():
    """What Python needs in order to load a sanitised library."""
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    return {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
