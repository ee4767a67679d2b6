"""What this process may use of its machine."""

import math
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")


def _text(path: Path | str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in either version of the hierarchy."""
    for line in _text("/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            yield from (_CGROUPS / controllers / part for part in (relative, *relative.parents))


def thread_count() -> int:
    """GPURECON_THREADS, or else the cores that the CPU affinity and the control group's quota allow."""
    if text := os.environ.get("GPURECON_THREADS"):
        if not text.isdecimal() or not 1 <= int(text) <= 1024:
            raise InputError(f"GPURECON_THREADS must be a whole number from 1 to 1024, got {text!r}")
        return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu"):
        words = (
            _text(folder / "cpu.max") or _text(folder / "cpu.cfs_quota_us") + _text(folder / "cpu.cfs_period_us")
        ).split()
        if len(words) == 2 and words[0].isdecimal():
            cores = min(cores, math.ceil(int(words[0]) / int(words[1])))
    return cores


def free_host_bytes() -> int:
    """The memory that can still be taken, within the control group's limit."""
    available = re.search(r"MemAvailable:\s*(\d+) kB", _text("/proc/meminfo"))
    free = int(available[1]) * 1024 if available else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    for folder in _cgroup_folders("memory"):
        limit = (_text(folder / "memory.max") or _text(folder / "memory.limit_in_bytes")).strip()
        used = re.search(r"^(?:anon|total_rss) (\d+)", _text(folder / "memory.stat"), re.MULTILINE)
        if limit.isdecimal():
            free = min(free, int(limit) - (int(used[1]) if used else 0))
    return free


def processor_name() -> str:
    name = re.search(r"model name\s*:\s*(.+)", _text("/proc/cpuinfo"))
    return name[1] if name else platform.machine()
