"""A caller's array with leading batch axes, and the results that go back in the same form."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._arrays import CallersArray, GivenArray, on_gpu
from .base import Array, Backend
from .inputs import as_array
from .storage import LazyViews, Source


class Batch:
    """Items of `shape`, left where they are. With no batch `axes` there is one."""

    def __init__(self, name: str, given: GivenArray, shape: tuple[int, ...], backend: Backend) -> None:
        whole = () if isinstance(given, LazyViews) else tuple(getattr(given, "shape", ()))
        self.axes = whole[: -len(shape)] if whole[-len(shape) :] == shape else ()
        self.given, self.backend = given, backend
        self.values = as_array(name, given, (*self.axes, *shape), backend)

    def __len__(self) -> int:
        return math.prod(self.axes)

    def __getitem__(self, at: int) -> Source:
        item = self.values
        for index in np.unravel_index(at, self.axes):
            assert not isinstance(item, LazyViews)
            item = item[int(index)]
        return item

    def results(self, shape: tuple[int, ...]) -> Results:
        return Results(self, shape)


class Results:
    """One of `shape` for each item. They are `in_place`, in the backend's memory, unless the items are outside it."""

    def __init__(self, batch: Batch, shape: tuple[int, ...]) -> None:
        self.batch, self.backend, self.shape = batch, batch.backend, shape
        self.in_place = self.backend.on_host or on_gpu(batch.given)
        whole = (len(batch), *shape)
        self.items: Array = self.backend.empty(whole) if self.in_place else np.empty(whole, np.float32)

    @contextmanager
    def writing(self, at: int, some: slice = slice(None)) -> Iterator[Array]:
        """Room in the backend's memory for a result, or for some of its rows."""
        own = self.items[at][some]
        room = own if self.in_place else self.backend.empty(own.shape)
        yield room
        if not self.in_place:
            np.asarray(own)[...] = self.backend.download(room)

    @contextmanager
    def summing(self, at: int) -> Iterator[Array]:
        with self.writing(at) as room:
            self.backend.fill(room, 0)
            yield room

    def handed_over(self) -> CallersArray:
        whole = self.items.reshape((*self.batch.axes, *self.shape))
        return self.backend.hand_over(whole, self.batch.given) if self.in_place else whole
