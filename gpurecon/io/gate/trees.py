"""The trees of coincidences in a ROOT file, and their branches as GATE 9 and GATE 10 name them."""

import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import GpureconError, InputError, one_of
from ...files import first_bytes
from .baskets import Baskets

MAGIC = b"root\0"
_STEP = 1 << 17  # entries
_THREADS = 4
_DELAY = 25e-9  # s; no prompt window is this long

Columns = dict[str, np.ndarray]
Pair = tuple[str, str]  # a branch for each photon


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except GpureconError, MemoryError:
        raise
    except Exception as error:  # uproot fails in many ways.
        raise InputError(f"it is damaged ({' '.join(repr(error).split()):.100}); copy or write it again") from None


class Tree:
    def __init__(self, path: Path, name: str, stored: Any) -> None:
        self.path, self.name, self.stored, self.entries = path, name, stored, int(stored.num_entries)
        self.branches: list[str] = stored.keys()
        self.times = self.pair("time{}", "GlobalTime{}")
        self.seconds = 1.0 if "time1" in self.branches else 1e-9  # of its unit of time
        self.energies = self.pair("energy{}", "TotalEnergyDeposit{}")  # MeV
        self.decays = self.pair("eventID{}", "EventID{}")
        # GATE 10's two sorters put the photon's number in different places.
        axes = [self.pair(f"globalPos{a}{{}}", f"PostPosition{{}}_{a}", f"PostPosition_{a}{{}}") for a in "XYZ"]
        found = [own for own in axes if own]
        self.positions = [[own[end] for own in found] for end in (0, 1)] if len(found) == 3 else None  # [end][axis]

    def pair(self, *patterns: str) -> Pair | None:
        """The first of these that it has, with 1 and 2 in the braces."""
        pairs = ((pattern.format(1), pattern.format(2)) for pattern in patterns)
        return next((pair for pair in pairs if set(pair) <= set(self.branches)), None)

    def pairs_like(self, pattern: str) -> list[Pair]:
        stems = (name[:-1] for name in self.branches if re.fullmatch(f"(?:{pattern})1", name, re.IGNORECASE))
        return [(f"{stem}1", f"{stem}2") for stem in stems if f"{stem}2" in self.branches]

    def columns(self, names: Iterable[str], count: int | None = None) -> Iterator[Columns]:
        """Of its first `count` entries or all, some at a time. The next are inflated while these are used."""
        wanted, count = set(names), min(count or self.entries, self.entries)
        with _reading(), ThreadPoolExecutor(_THREADS) as threads:
            readers = {name: self._reader(name) for name in wanted}

            def begun(start: int) -> dict[str, Future[np.ndarray]]:
                stop = min(start + _STEP, count)
                return {name: threads.submit(read, start, stop) for name, read in readers.items() if start < stop}

            coming = begun(0)
            for start in range(0, count, _STEP):
                found = {name: own.result() for name, own in coming.items()}
                coming = begun(start + _STEP)
                yield found

    def _reader(self, name: str) -> Callable[[int, int], np.ndarray]:
        if Baskets.plain(branch := self.stored[name]):
            return Baskets(self.path, branch).read
        return lambda start, stop: np.asarray(branch.array(entry_start=start, entry_stop=stop, library="np"))

    def sample(self, names: Iterable[str], count: int) -> Columns:
        """Its first entries, up to a step's."""
        return next(self.columns(names := list(names), count), {name: np.zeros(0) for name in names})

    def is_delayed(self) -> bool:
        if "delay" in self.name.lower():
            return True
        if not (self.times and self.entries):
            return False
        first, second = map(self.sample(self.times, 100).__getitem__, self.times)
        return bool(np.abs(first - second).min() * self.seconds > _DELAY)


def _check_whole(path: Path) -> None:
    if not (head := first_bytes(path, 20)).startswith(MAGIC):
        raise InputError("this is not a ROOT file; check the path")
    large = int.from_bytes(head[4:8]) >= 1_000_000  # Its version says so when its offsets take 8 bytes.
    if (size := path.stat().st_size) < (end := int.from_bytes(head[12 : 20 if large else 16])):
        raise InputError(f"it is cut short, at {size:,} of {end:,} bytes; copy it again")


@contextmanager
def coincidence_trees(path: Path) -> Iterator[dict[str, Tree]]:
    """By name; there is at least one."""
    try:
        import uproot
    except ImportError:
        raise InputError("reading ROOT files needs uproot: pip install 'gpurecon[gate]'") from None
    _check_whole(path)
    with _reading():
        top = uproot.open({path: None}, handler=uproot.MultithreadedFileSource, array_cache=None)
    with top:
        with _reading():
            names = top.keys(cycle=False, filter_classname=("TTree", "TNtuple*", "ROOT::RNTuple"))
            trees = [Tree(path, name, top[name]) for name in names]
        found = {tree.name: tree for tree in trees if tree.positions or tree.pair("crystalID{}")}
        if not found:
            holds = f"its trees are {', '.join(names):.200}" if names else "it has no tree, as when GATE is stopped"
            raise InputError(
                f"it holds no coincidences with positions or crystal numbers ({holds}); let GATE's coincidence "
                "sorter write them, with PostPosition in GATE 10"
            )
        yield found


def chosen_trees(trees: dict[str, Tree], name: str | None) -> tuple[Tree, Tree | None]:
    """The prompts, and the delayed events if one tree holds those."""
    delayed = [tree for tree in trees.values() if tree.is_delayed()]
    prompts = [tree for tree in trees.values() if tree not in delayed] or delayed
    if name is None and len(prompts) > 1:
        raise InputError(f"it has the trees {', '.join(own.name for own in prompts):.200}; choose one with --tree")
    chosen = prompts[0] if name is None else trees[one_of("tree", name, trees)]
    # Of several sorters, no file says which delayed tree goes with which prompts.
    return chosen, delayed[0] if len(delayed) == len(prompts) == 1 and chosen not in delayed else None
