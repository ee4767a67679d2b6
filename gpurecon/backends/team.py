"""The processes that share one scan, as the layers below `batch` see them.

Every member runs the same job, so all must make the calls of a Team and of its Exchange in the same order.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np


def slab_of(planes: int, members: range, size: int) -> slice:
    """The x planes of an image that belong to some neighbouring members of a team of `size`."""
    return slice(planes * members.start // size, planes * members.stop // size)


class Exchange(ABC):
    """Images on the host, through which all others travel. `own` is this member's slab."""

    own: slice
    whole: np.ndarray  # not to be written, as other members may be reading the same memory
    sums: np.ndarray
    common: np.ndarray | None  # if all members share memory: one more, of which each may write its slab

    @abstractmethod
    def gather(self, slab: np.ndarray) -> None:
        """Overwrite `whole` with every member's slab."""

    @abstractmethod
    def add_up(self) -> None:
        """Leave the total of all members' `sums` in this one's slab, and zeros in the rest."""


class Team(ABC):
    """`rank` counts from 0, which is the leader's. `kept` outlives the loss of another member."""

    rank: int
    size: int
    kept: dict[int, object]
    runs = 0  # of algorithms, so far

    @abstractmethod
    def tell[Told](self, value: Told) -> list[Told]:
        """Every member's value, by rank. It travels as JSON."""

    @abstractmethod
    def meet(self) -> None:
        """Return once every member has called this."""

    @abstractmethod
    def exchange(self, shape: tuple[int, ...]) -> Exchange: ...


_team: ContextVar[Team | None] = ContextVar("team", default=None)


def current_team() -> Team | None:
    return _team.get()


def leading() -> bool:
    """Whether it falls to this process to write a job's files."""
    return (team := _team.get()) is None or team.rank == 0


@contextmanager
def within(team: Team | None) -> Iterator[None]:
    """With None, each member does the work alone."""
    token = _team.set(team)
    try:
        yield
    finally:
        _team.reset(token)
