"""How a setting is declared."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, cast, dataclass_transform

import numpy as np

from ...scans import Image, Scan

# What Python may give in place of a file. A bare array lies on the grid, or has the scan's shape.
ImageSource = Path | Image | np.ndarray
SinogramSource = Path | Scan | np.ndarray
IMAGE, SINOGRAM = (Image, np.ndarray), (Scan, np.ndarray)


class Flag(NamedTuple):
    group: str
    kind: Callable[[str], object]  # It makes one value from a word of the command.
    metavar: str  # one word a value, or ending in ... for any number
    help: str
    objects: tuple[type, ...] = ()  # what Python may give in place of such a value
    words: tuple[str, ...] = ()  # those that do not name a file
    written: bool = False  # whether it names a file that the job writes
    several: bool = False  # whether it also takes a list, with a value for each photopeak or bed

    @property
    def takes_list(self) -> bool:
        return len(self.metavar.split()) > 1


def flag[Default](
    group: str,
    kind: Callable[[str], object],
    metavar: str,
    help: str,
    default: Default | None = None,
    *,
    objects: tuple[type, ...] = (),
    words: tuple[str, ...] = (),
    written: bool = False,
    several: bool = False,
) -> Default:
    declared = Flag(group, kind, metavar, help, objects, words, written, several)
    return cast(Default, field(default=default, metadata={"flag": declared}))


@dataclass_transform(kw_only_default=True, frozen_default=True)
def part_of_job[Part](settings: type[Part]) -> type[Part]:
    """A dataclass that only `Job` inherits. It needs no methods, whose compiling would slow every command's start."""
    return dataclass(init=False, repr=False, eq=False, frozen=True, kw_only=True)(settings)


def number_or_path(word: str) -> int | Path:
    return int(word) if word.isdecimal() else Path(word)


def dashed(name: str) -> str:
    return "--" + name.replace("_", "-")
