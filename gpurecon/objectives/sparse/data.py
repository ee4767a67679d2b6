"""The factors and the background at the occupied bins."""

import functools
import math

import numpy as np

from ...backends import Array
from ...backends.base import array_of
from ...backends.inputs import summarise
from ...backends.storage import LazyViews, Source, batches, overflow, untimed
from ...geometry._values import Views
from ...projectors.system import System
from ..measured import Measured
from ..packing import Store
from .occupied import Occupied


def _least(source: Source) -> Source:
    """With no axis of timing bins, if they are known to be alike."""
    return source if (plain := untimed(source)) is None else plain


def _same_in_time(array: np.ndarray) -> bool:
    """Whether neighbouring elements differ only where one ray ends and the next begins."""
    for view in array:
        for some in batches(len(view), view[0].nbytes, 1 << 20):
            rays = view[some].reshape(-1, array.shape[3])
            flat = rays.reshape(-1)
            if np.count_nonzero(flat[1:] != flat[:-1]) != np.count_nonzero(rays[1:, 0] != rays[:-1, -1]):
                return False
    return True


class Factors:
    """A problem's, times the attenuation. They have an axis of timing bins only if they may differ along it."""

    def __init__(self, system: System, given: Source | None) -> None:
        self.system, self.source = system, None if given is None else _least(given)
        if isinstance(self.source, np.ndarray) and self.source.ndim == 4 and _same_in_time(self.source):
            self.source = self.source[..., 0]
        self.timed = self.source is not None and len(self.source.shape) == 4
        self.are_ones = self.source is None and system.mu_tracer is None
        self.kept: Store | None = None
        self.is_kept = np.zeros(system.geometry.shape[0], bool)

    def shared(self) -> Factors:
        """Each frame needs them at other bins, so from now on slow ones are kept, outside the backend's memory."""
        slow = self.system.mu_tracer or getattr(self.source, "slow", False)
        if self.kept is None and slow and not self.timed:
            self.kept = overflow(self.system.backend, self.system.geometry.shape[:3], np.float32)
        return self

    def of(self, views: Views) -> Array:
        backend = self.system.backend
        if self.kept is not None and self.is_kept[views].all():
            return array_of(backend.gather(self.kept, views, np.float32))
        values = self._made(views)
        if self.kept is not None:
            self.kept[views], self.is_kept[views] = backend.download(values), True
        return values

    def _made(self, views: Views) -> Array:
        system, backend = self.system, self.system.backend
        values = backend.gather(self.source, views, np.float32)
        if values is not None and system.mu_tracer is None:
            return values
        rays = backend.empty((len(views), *system.geometry.shape[1:3]))
        if system.mu_tracer is None:
            backend.fill(rays, 1)
            return rays
        system.mu_tracer.forward(rays, array_of(system.mu), backend.upload(views, np.int32))
        out = rays if values is None else values
        backend.run("attenuate", out, rays, out.size // rays.size, values)
        return out


class SparseData:
    """The whole sinograms are only passed through: for the sensitivity, and for their values at the occupied bins."""

    def __init__(self, occupied: Occupied, views: Views, factors: Factors, background: Source | None) -> None:
        self.occupied, self.views, self.factors, self.backend = occupied, views, factors, occupied.system.backend
        self.background = None if background is None else _least(background)
        self.lacks_factors = occupied.sizes > 0  # for each view
        self.lacks_background = background is not None
        self.sensitivity: Array | None = None  # of all the views

    @functools.cached_property
    def stores(self) -> tuple[Store | None, Store | None]:
        """Of the factors and the background."""
        room = functools.partial(self.occupied.room, np.float32)
        return None if self.factors.are_ones else room(), None if self.background is None else room()

    @functools.cached_property
    def measured(self) -> Measured:
        """The three sinograms, and then the list. It may be placed only after `complete`."""
        measured = Measured(self.backend, [self.occupied.counts, *self.stores, self.occupied.bins], self.occupied.dtype)
        measured.dtypes.append(np.dtype(np.int32))
        return measured

    def release(self) -> None:
        """Leave the backend's memory to a run on the whole sinogram."""
        self.sensitivity = None
        if "measured" in vars(self):
            self.measured.resident = None

    def _write(self, store: Store, views: Views, values: Array) -> None:
        flat, shape = values.reshape((-1,)), values.shape
        for at, view in enumerate(views.tolist()):
            if self.occupied.sizes[view]:
                indices = self.occupied.indices(view)[: len(shape) - 1]
                places = np.asarray(np.ravel_multi_index(indices, shape[1:])) + at * math.prod(shape[1:])
                found = array_of(self.backend.gather(flat, places, np.float32))
                self.occupied.write(store, view, self.backend.download(found))

    def factors_of(self, views: Views) -> Array:
        """They are noted at the occupied bins as they pass."""
        values, store = self.factors.of(views), self.stores[0]
        if store is not None and self.lacks_factors[views].any():
            self._write(store, views, values)
            self.lacks_factors[views] = False
        return values

    def _background_of(self, view: Views) -> Array:
        return array_of(self.backend.gather(self.background, view, np.float32))

    def complete(self, at_once: int) -> None:
        """Find what has not passed yet. `at_once` views of factors fit in memory."""
        factors, background = self.stores
        lacking = np.flatnonzero(self.lacks_factors).astype(np.int32)
        for some in batches(0 if factors is None else len(lacking), 1, at_once):
            self.factors_of(lacking[some])
        if background is None or not self.lacks_background:
            return
        for view in np.flatnonzero(self.occupied.sizes).astype(np.int32)[:, None]:
            if isinstance(source := self.background, np.ndarray):
                indices = self.occupied.indices(view.item())[: source.ndim - 1]
                self.occupied.write(background, view.item(), source[view.item()][indices])
            else:
                self._write(background, view, self._background_of(view))
        self.lacks_background = False

    @functools.cached_property
    def total_background(self) -> float:
        """It is added up here, as one that is computed may know its total only roughly."""
        if (source := self.background) is None:
            return 0
        if isinstance(source, LazyViews):
            views = (self._background_of(view) for view in self.views[:, None])
        else:
            views = (source[view] for view in self.views.tolist())
        repeats = math.prod(self.occupied.shape[len(source.shape) :])
        return repeats * sum(summarise("background", view).total for view in views)
