"""One projector for several scans of one image, such as the beds of a study."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..backends import Array, Tracer
from ..geometry import Geometry, ImageGrid, ParallelGeometry, RingGeometry
from ..geometry.stack import Stack
from ..scans import Image
from .long_camera import Group, with_long_cameras
from .projector import Projector
from .system import System


def _strided(array: Array, *index: slice | int) -> Array:
    """A view that only the backend's `copy`, `assign` and `add_through` can take."""
    return cast(np.ndarray, array)[:, *index]


class _JointTracer(Tracer):
    """Each group of scans works on a copy of its own slices. In place, the gaps between columns cost as much."""

    def __init__(self, groups: Sequence[Group], parts: Sequence[System]) -> None:
        self.groups, self.backend = groups, parts[0].backend
        systems = [group.system for group in groups]
        self.room_bytes = max(own.image_bytes for own in systems)
        self.fixed_bytes = sum(own.held_bytes() for own in {*systems, *parts}) + self.room_bytes
        self.bytes_per_view = max(own.tracer.bytes_per_view + 4 * own.view_size for own in systems)
        self.bytes_per_view += 8 * parts[0].view_size * (len(groups) < len(parts))
        self.whole = True

    @functools.cached_property
    def _room(self) -> Array:
        """It is kept, as fresh memory costs more than the copy into it. No two runs share a joint projector at once."""
        return self.backend.empty((self.room_bytes // 4,))

    def _room_for(self, group: Group) -> Array:
        return self._room[: group.system.image_bytes // 4].reshape(group.system.grid.shape)

    def _own(self, image: Array, group: Group) -> Array:
        """The group's slices, in one piece."""
        if image.shape == group.system.grid.shape:
            return image
        self.backend.assign(own := self._room_for(group), _strided(image, slice(None), group.slices))
        return own

    def _values(self, sinogram: Array, group: Group) -> Array:
        """The group's sinogram, in which scans that overlap are added."""
        if len(group.rows) == 1:
            return self.backend.copy(_strided(sinogram, *group.rows))
        values = self.backend.zeros((len(sinogram), *group.system.geometry.shape[1:]))
        for at, rows in group.rows.items():
            place = _strided(values, slice(None), rows)
            total = self.backend.copy(place)
            self.backend.run("combine", total, 1, total, 1, self.backend.copy(_strided(sinogram, at)))
            self.backend.assign(place, total)
        return values

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        for group in self.groups:
            values = self.backend.empty((len(views), *group.system.geometry.shape[1:]))
            group.system.tracer.forward(values, self._own(image, group), views)
            for at, rows in group.rows.items():
                self.backend.assign(_strided(sinogram, at), _strided(values, slice(None), rows))

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        for group in self.groups:
            add = functools.partial(group.system.tracer.back, sinogram=self._values(sinogram, group), views=views)
            if image.shape == group.system.grid.shape:
                add(image)
            else:
                self.backend.add_through(_strided(image, slice(None), group.slices), self._room_for(group), add)


class _JointSystem(System):
    def __init__(self, parts: Sequence[System], stack: Stack, grid: ImageGrid, maps: Sequence[Image | None]) -> None:
        first = parts[0]
        self.parts, self.geometry, self.grid = parts, cast(Geometry, stack), grid
        self.backend, self.steady, self.limit = first.backend, first.steady, first.limit
        self.view_size, self.image_bytes = len(parts) * first.view_size, 4 * math.prod(grid.shape)
        groups = [Group(part, slice(*stack.slices[at]), {at: slice(None)}) for at, part in enumerate(parts)]
        groups = with_long_cameras(groups, grid, maps) if maps else groups
        self.tracer, self.mu, self.mu_tracer = _JointTracer(groups, parts), None, first.mu_tracer
        # A checkpoint tells models apart by these.
        models = [(part.grid, part.settings.attenuation, part.settings.collimator) for part in parts]
        self.settings = dataclasses.replace(first.settings, attenuation=models)  # type: ignore[arg-type]

    def _times_attenuation(self, values: Array | None, views: Array) -> Array:
        chunk = self.backend.empty((len(views), *self.geometry.shape[1:]))
        for at, part in enumerate(self.parts):
            own = part.attenuated(None if values is None else self.backend.copy(_strided(values, at)), views)
            assert own is not None
            self.backend.assign(_strided(chunk, at), own)
        return chunk

    def held_bytes(self) -> int:
        return self.tracer.fixed_bytes


class JointProjector(Projector):
    """Each part is on its own `slices` of `grid`, in its own axes. Their sinograms have one shape.

    With `maps`, each part's attenuation in the axes of `grid`, beds that share an orbit are projected together.
    """

    def __init__(
        self, parts: Sequence[Projector], slices: Sequence[slice], grid: ImageGrid, maps: Sequence[Image | None] = ()
    ) -> None:
        geometries = tuple(
            part.geometry for part in parts if isinstance(part.geometry, RingGeometry | ParallelGeometry)
        )
        stack = Stack(geometries, tuple(own.indices(grid.shape[2])[:2] for own in slices))
        self.system = _JointSystem([part.system for part in parts], stack, grid, maps)
        self.geometry, self.grid, self.parts = self.system.geometry, grid, parts
