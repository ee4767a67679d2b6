"""Timing, and peak memory."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def seconds(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def in_turn(rounds, *timers):
    """What `timers` return, `[round, timer]`. They take turns, so that a slow spell of the machine falls on all."""
    return np.array([[timer() for timer in timers] for _ in range(rounds)])


def best_in_turn(rounds, *timers):
    return in_turn(rounds, *timers).min(axis=0)


def peak_megabytes(process="self"):
    """Of resident memory. The peak that wait4 gives would start from the parent's."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0


def in_a_process(function, *arguments, **variables):
    """A function of runs.py in a new process: the dictionary that it returns, with its `peak` MB and `wall` seconds."""
    code = (
        f"import json, sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); import measure, runs;"
        f"print(json.dumps(runs.{function.__name__}(*json.loads(sys.argv[1])) | dict(peak=measure.peak_megabytes())))"
    )
    started = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", code, json.dumps(arguments)], env=os.environ | variables)
    return json.loads(output.splitlines()[-1]) | dict(wall=time.perf_counter() - started)


def apart(ours, theirs):
    """Relative L2."""
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(ours))
