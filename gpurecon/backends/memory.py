"""Deciding, before a run starts, what is kept in the backend's memory."""

import re
from dataclasses import dataclass

from ..errors import BackendError, InputError, positive
from .base import Backend
from .team import current_team

# The rest of the free memory is left for fragmentation, the CUDA context's growth and other programs.
_USABLE = 0.9
_STEADY_CHUNK_BYTES = 128 << 20


def parse_bytes(size: int | float | str) -> int:
    """A number of bytes, or text such as "8GB" or "512 MiB"."""
    if not isinstance(size, str):
        return int(positive("memory_limit", size))
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", size, re.IGNORECASE)
    if not match or float(match[1]) == 0:
        raise InputError(f"a memory limit is a size such as 8GB or 500MB, got {size!r}")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index((match[2] or " ").lower()))


def share_of_memory(free: int, limit: int | None) -> int:
    """What events may take. They are placed before the run is planned, so they must leave room for any run.

    In a team they wait in a file, until the run has dealt them out.
    """
    if current_team():
        return 0
    return free // 2 if limit is None else min(free // 2, limit // 4)


def describe_bytes(size: float) -> str:
    """Rounded up, so that the size given as needed is enough."""
    unit, scale = next((u, s) for u, s in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)) if size >= s or u == "kB")
    return f"{-(-size * 100 // scale) / 100:g} {unit}"


@dataclass(frozen=True)
class Needs:
    """What a run would hold, in bytes."""

    fixed: int  # images and tables
    view: int  # each view of a chunk
    views: int  # the most views worth having in a chunk
    data: int = 0  # counts, factors and background, if resident
    streamed_view: int = 0  # each view of a chunk, if they are not
    stores: int = 0  # the images kept for each subset, if resident
    staging: int = 0  # if they are not
    whole: bool = False  # whether chunks should be as large as can be
    steady: bool = False  # whether their size changes the result's bits, and so must not follow what is free
    good_views: int = 1  # the fewest in a chunk, where there is room

    def most(self) -> int:
        return self.fixed + self.stores + self.data + self.views * self.view

    def least(self, views: int = 1) -> int:
        return (
            self.fixed + views * self.view + min(self.stores, self.staging) + min(self.data, views * self.streamed_view)
        )


@dataclass(frozen=True)
class Plan:
    data_resident: bool
    stores_resident: bool
    chunk_views: int
    total: int
    spare: int  # what set-up may use for a while

    def __str__(self) -> str:
        notes = ["the data are streamed"] * (not self.data_resident)
        notes += ["the subsets' images are kept outside it"] * (not self.stores_resident)
        return "; ".join([describe_bytes(self.total), *notes])


def plan_memory(backend: Backend, needs: Needs, limit: int | None, held: int = 0, may_load: bool = True) -> Plan:
    """The fastest layout that fits. `held` bytes of the needs exist already; `may_load` allows resident data."""
    free = int(_USABLE * backend.free_bytes()) + held
    budget = free if limit is None else min(free, limit)
    fewest = 1
    if needs.steady:
        fewest = min(needs.views, max(min(_STEADY_CHUNK_BYTES, (limit or 1 << 62) // 32) // needs.view, 1))
    for stores, data in ((True, True), (True, False), (False, True), (False, False)):
        if data and not may_load and needs.data > needs.streamed_view:
            continue
        fixed = needs.fixed + (needs.stores if stores else needs.staging) + (needs.data if data else 0)
        view = needs.view + (0 if data else needs.streamed_view)
        if fixed + fewest * view <= budget:
            views = min(
                (budget - fixed) // view,
                fewest if needs.steady else needs.views,
                needs.views if needs.whole or needs.steady else max(backend.chunk_bytes // view, needs.good_views),
            )
            return Plan(data, stores, views, fixed + views * view, budget - fixed)
    where = (
        f"the memory limit is {describe_bytes(budget)}"
        if budget == limit
        else f"{backend.device} has {describe_bytes(budget)} free"
    )
    fix = "raise --memory-limit, or " * (budget == limit) + "use fewer or larger voxels"
    raise BackendError(f"this needs at least {describe_bytes(needs.least(fewest))} of memory, but {where}; {fix}")
