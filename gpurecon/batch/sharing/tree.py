"""Sums and gathers by halving. Each slab is summed in a binary tree of its own, whose root is the slab's owner.

The team is cut in two. Each member hands the other half's part of the image to a partner there, and the halves go on
alone, each with half an image. Gathering takes the same steps backwards. So a member sends less than one image each
way, however many there are, in log2 of their number of steps.
"""

import json
import struct
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...backends.storage import batches
from ...backends.team import Exchange, Team, slab_of
from . import memory
from .links import Links

_LENGTH = struct.Struct("!Q")
_IN_CACHE = 128 << 10  # bytes


class Step(NamedTuple):
    ours: range  # the ranks of this member's half
    theirs: range
    partner: int  # the one of theirs that this member turns to
    callers: list[int]  # those of theirs that turn to this member: one, or with unequal halves none or two


def steps_of(rank: int, size: int) -> Iterator[Step]:
    group = range(size)
    while len(group) > 1:
        halves = group[: len(group) // 2], group[len(group) // 2 :]
        ours, theirs = halves if rank in halves[0] else halves[::-1]
        yield Step(ours, theirs, theirs[ours.index(rank) % len(theirs)], list(theirs[ours.index(rank) :: len(ours)]))
        group = ours


def partners_of(rank: int, size: int) -> set[int]:
    return {other for step in steps_of(rank, size) for other in (step.partner, *step.callers)}


def _bytes(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


class TreeTeam(Team):
    def __init__(self, rank: int, size: int, links: Links, kept: dict[int, object]) -> None:
        self.rank, self.size, self.links, self.kept = rank, size, links, kept
        self.steps = list(steps_of(rank, size))
        self.last: _TreeExchange | None = None

    def tell[Told](self, value: Told) -> list[Told]:
        values = [json.loads(json.dumps(value))]
        for step in reversed(self.steps):
            text, length = json.dumps(values).encode(), bytearray(_LENGTH.size)
            self._swap(step, _LENGTH.pack(len(text)), length)
            self._swap(step, text, heard := bytearray(_LENGTH.unpack(length)[0]))
            values = values + json.loads(heard) if step.partner > self.rank else json.loads(heard) + values
        return values

    def _swap(self, step: Step, said: bytes, heard: bytearray) -> None:
        self.links.transfer(dict.fromkeys(step.callers, memoryview(said)), {step.partner: memoryview(heard)})

    def meet(self) -> None:
        for step in reversed(self.steps):
            self.links.signal(step.callers, [step.partner])

    def exchange(self, shape: tuple[int, ...]) -> Exchange:
        if self.last is None or self.last.whole.shape != shape:
            self.last = _TreeExchange(self, shape)
        return self.last


class _TreeExchange(Exchange):
    """A partner on the same machine is read in place. If all are, they also have one `whole` between them."""

    def __init__(self, team: TreeTeam, shape: tuple[int, ...]) -> None:
        self.team, self.links = team, team.links
        self.own = slab_of(shape[0], range(team.rank, team.rank + 1), team.size)
        offered, places = zip(*(memory.offered(shape) for _ in range(3)), strict=True)
        self.whole, self.sums, _ = offered
        everyones = team.tell(places)
        leaders = [memory.taken(everyones[0][at], shape) for at in (0, 2)]
        mapped = {rank: [memory.taken(own, shape) for own in everyones[rank][:2]] for rank in self.links.sockets}
        seen = [rank for rank, images in mapped.items() if all(own is not None for own in images)]
        views = team.tell((all(own is not None for own in leaders), seen))
        near = [rank for rank in seen if team.rank in views[rank][1]]
        self.wholes, self.their_sums = (
            {rank: image for rank in near if (image := mapped[rank][at]) is not None} for at in range(2)
        )
        self.common = None
        if all(sees_leader for sees_leader, _ in views) and leaders[0] is not None:
            self.whole, self.common = leaders[0], leaders[1]
        self.arrivals = np.empty((2, *shape), np.float32)  # Only what is used of it takes room.

    def _slab(self, members: range) -> slice:
        return slab_of(len(self.whole), members, self.team.size)

    def _pass(self, sent: Mapping[int, np.ndarray], received: Mapping[int, np.ndarray]) -> None:
        """Those that are near get only the word that it is ready."""
        sending, receiving = (
            {rank: memoryview(bytearray(1)) if rank in self.wholes else _bytes(part) for rank, part in parts.items()}
            for parts in (sent, received)
        )
        self.links.transfer(sending, receiving)

    def gather(self, slab: np.ndarray) -> None:
        if self.common is not None:
            self.team.meet()  # Another may still be reading the last image.
            self.whole[self.own] = slab
            return self.team.meet()
        self.whole[self.own] = slab
        for step in reversed(self.team.steps):
            ours, theirs = self._slab(step.ours), self._slab(step.theirs)
            self._pass(dict.fromkeys(step.callers, self.whole[ours]), {step.partner: self.whole[theirs]})
            if step.partner in self.wholes:
                self.whole[theirs] = self.wholes[step.partner][theirs]
            self.links.signal(self.wholes.keys() & {step.partner}, self.wholes.keys() & step.callers)

    def add_up(self) -> None:
        for step in self.team.steps:
            ours, theirs = self._slab(step.ours), self._slab(step.theirs)
            parts = {
                rank: self.their_sums[rank][ours] if rank in self.wholes else room[: ours.stop - ours.start]
                for rank, room in zip(step.callers, self.arrivals, strict=False)
            }
            self._pass({step.partner: self.sums[theirs]}, parts)
            for part in parts.values():
                _move(self.sums[ours].reshape(-1), part.reshape(-1))
            if step.partner not in self.wholes:
                self.sums[theirs] = 0
            self.links.signal(self.wholes.keys() & step.callers, self.wholes.keys() & {step.partner})


def _move(total: np.ndarray, part: np.ndarray) -> None:
    """Add `part` to `total`, and zero it while it is in the cache."""
    for some in batches(len(part), 4, _IN_CACHE):
        total[some] += part[some]
        part[some] = 0
