"""Keeping the state of a run whose images lie in slabs over a team."""

import logging
import math
import time
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from ..backends import Array, Backend
from ..backends.storage import ImageStore, SpillFile
from ..backends.team import slab_of
from ..errors import BackendError, InputError
from ..files import PathLike, about
from ..objectives.shared import SharedWorkspace
from .checkpoint import Checkpoint, State, fingerprint, parts_of
from .interface import Notes

_WORK_PER_COPY = 50
_BYTES_A_SECOND = 1e9  # a guess at how fast a copy is made, until one has been


class _Whole(ImageStore):
    """An image or a store as a checkpoint holds it. Reading gathers an image, and writing keeps this member's part."""

    def __init__(self, work: SharedWorkspace, value: Array | ImageStore, reading: bool) -> None:
        self.work, self.reading, self.parts = work, reading, parts_of(value)[0]
        self.count, self.shape = len(self.parts), work.problem.projector.grid.shape
        self.whole_shape = (self.count, *self.shape) if isinstance(value, ImageStore) else self.shape

    def __getitem__(self, index: int) -> Array:
        return self.work.whole(self.parts[index]) if self.reading else self.work.backend.empty(self.shape)

    def __setitem__(self, index: int, image: Array) -> None:
        self.work.backend.assign(part := self.parts[index], self.work.part(image))
        self.parts[index] = part


class SharedCheckpoint(Checkpoint):
    """The same file as one process makes. The leader writes it, and every member reads it."""

    def __init__(self, work: SharedWorkspace, path: PathLike, method: object) -> None:
        self.work, self.team, self.leads = work, work.team, work.team.rank == 0
        super().__init__(path, self.team.tell(fingerprint(work, method) if self.leads else {})[0], self.leads)
        if any(notes != self.notes for notes in self.team.tell(self.notes)):
            with about(self.path):
                raise InputError("the workers find different files here; put it in a folder that they all share")

    def due(self) -> bool:
        return self.team.tell(super().due())[0]

    def save(self, backend: Backend, state: State, notes: Notes) -> None:
        wholes = {name: _Whole(self.work, value, reading=True) for name, value in state.items()}
        if self.leads:
            return super().save(backend, {**wholes}, notes)
        for value in wholes.values():
            for at in range(len(value)):
                self.work.on_host(value.parts[at])

    def restore(self, backend: Backend, state: State, iterations: int) -> Notes:
        wholes: State = {name: _Whole(self.work, value, reading=False) for name, value in state.items()}
        return super().restore(backend, wholes, iterations)


@dataclass(frozen=True, eq=False)
class _Copy:
    notes: Notes
    planes: list[int]
    images: SpillFile  # `[image of the state, one of the planes, y, z]`


class SpareCopies:
    """For a run with no checkpoint. Now and then each member puts its slab of the state, and the next member's, in a
    temporary file. The survivors of a loss go on from those, or start again if they do not cover the image.
    """

    def __init__(self, work: SharedWorkspace) -> None:
        self.work, self.team, self.planes = work, work.team, work.problem.projector.grid.shape[0]
        self.team.runs += 1
        self.number, self.last, self.cost = self.team.runs, time.monotonic(), 0.0
        kept = self.team.kept.get(self.number)
        self.copy = kept if isinstance(kept, _Copy) else None
        held = self.team.tell(self.copy and (self.copy.notes, self.copy.planes))
        self.notes: Notes | None = max((own[0] for own in held if own), key=lambda own: own["iteration"], default=None)
        self.givers = np.full(self.planes, -1)
        for rank, own in enumerate(held):
            if own and self.notes and own[0]["iteration"] == self.notes["iteration"]:
                self.givers[own[1]] = rank
        if self.givers.min() < 0:
            self.notes = None

    def restore(self, state: State) -> Notes:
        assert self.notes
        exchange, given = self.work.exchange, np.flatnonzero(self.givers == self.team.rank)
        for number, (images, at) in enumerate(_images(state)):
            if self.copy and len(given):
                rows = np.searchsorted(self.copy.planes, given)
                exchange.sums[given] = self.copy.images[np.array([number])][0, rows]
            exchange.add_up()
            exchange.gather(exchange.sums[exchange.own])
            exchange.sums[exchange.own] = 0
            self.work.backend.assign(image := images[at], self.work.part(exchange.whole))
            images[at] = image
        logging.getLogger("gpurecon").info("going on from the workers' copies of iteration %d", self.notes["iteration"])
        return self.notes

    def save_if_due(self, state: State, notes: Notes) -> None:
        listed, started, team = _images(state), time.monotonic(), self.team
        cost = self.cost or 4 * len(listed) * math.prod(self.work.shape) / _BYTES_A_SECOND
        if team.size == 1 or not team.tell(started - self.last > _WORK_PER_COPY * cost)[0]:
            return
        slabs = (
            slab_of(self.planes, range(rank, rank + 1), team.size) for rank in (team.rank, (team.rank + 1) % team.size)
        )
        planes = sorted(plane for slab in slabs for plane in range(self.planes)[slab])
        file = None
        with suppress(BackendError):  # With no room for a copy, a loss only costs more time.
            file = SpillFile((len(listed), len(planes), *self.work.shape[1:]), np.float32) if planes else None
        for number, (images, at) in enumerate(listed):
            whole = self.work.on_host(images[at])
            try:
                if file:
                    file[np.array([number])] = whole[None, planes]
            except BackendError:
                file = None
        team.tell(None)  # No member drops its last copy before all have the new one.
        for number in [number for number in team.kept if number <= self.number]:
            del team.kept[number]
        if file:
            team.kept[self.number] = _Copy(deepcopy(notes), planes, file)
        self.copy, self.last = None, time.monotonic()
        self.cost = self.last - started


def _images(state: State) -> list[tuple[list[Array] | ImageStore, int]]:
    return [(images, at) for images in (parts_of(value)[0] for value in state.values()) for at in range(len(images))]
