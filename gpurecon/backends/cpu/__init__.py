"""The `cpu` backend: the shared kernels, threaded and vectorised, called through ctypes."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._arrays import GivenArray
from ..base import Argument, Array, Tracer, array_of
from ..ends import tap_table
from ..events import EventTracer, Run
from ..host import HostBackend
from ..machine import processor_name, thread_count
from ..models import EventModel, ListedModel, Model, ParallelModel, RingModel
from ..signatures import Signatures
from ..sources import inlined
from ..tables import (
    flight_tables,
    grid_struct,
    line_tables,
    plane_rises,
    ray_tables,
    ring_tables,
    table_bytes,
)
from .camera import camera_tables
from .launch import Launcher
from .library import load_library
from .listed import ListedTracer
from .sweep import sweep_tables

_LARGE = 1 << 18  # elements, below which a launch costs more than it saves


def _as_columns(array: object) -> tuple[np.ndarray, int] | None:
    """If it is a large image, or some slices of one: all the floats that it spans, and those from column to column."""
    if type(array) is not np.ndarray or array.ndim != 3 or array.size < _LARGE or array.dtype != np.float32:
        return None
    (nx, ny, nz), pitch = array.shape, array.strides[1] // 4
    if array.strides != (4 * ny * pitch, 4 * pitch, 4) or pitch < nz or not array.flags.aligned:
        return None
    return as_strided(array, ((nx * ny - 1) * pitch + nz,), (4,)), pitch


class CpuBackend(HostBackend):
    name = "cpu"

    def __init__(self) -> None:
        self.library, instructions = load_library()
        self.threads = thread_count()
        self.device = f"{processor_name()}, {self.threads} thread{'s' * (self.threads > 1)}, {instructions}"
        self.signatures = Signatures(inlined("cpu/library.cpp"))
        self.launchers = {kernel: Launcher(self.library, self.signatures, kernel) for kernel in self.signatures.kernels}

    def run(self, kernel: str, *arguments: Argument, count: int | None = None, ready: Sequence[object] = ()) -> None:
        """`ready` are the last arguments, from the kernel's launcher."""
        self.library.begin_kernel(self.threads)
        self.launchers[kernel]((array_of(arguments[0]).size if count is None else count, *arguments), ready)
        if self.library.kernel_ran_out_of_memory():
            raise MemoryError(f"no memory was left for {kernel}")

    def fill(self, array: Array, value: float) -> None:
        if array.size < _LARGE or array.dtype != np.float32 or not np.asarray(array).flags.c_contiguous:
            return super().fill(array, value)
        self.run("fill_floats", array, value)

    def assign(self, array: Array, values: GivenArray) -> None:
        target, source = _as_columns(array), _as_columns(values)
        is_alike = isinstance(values, np.ndarray) and values.shape == array.shape
        if not (target and source and is_alike) or np.may_share_memory(target[0], source[0]):
            return super().assign(array, values)
        self.run("copy_columns", *target, *source, array.shape[2], False, count=array.shape[0] * array.shape[1])

    def add_through(self, part: Array, room: Array, add: Callable[[Array], None]) -> None:
        target, source = _as_columns(part), _as_columns(room)
        if not (target and source):
            return super().add_through(part, room, add)
        self.fill(room, 0)
        add(room)
        self.run("copy_columns", *target, *source, part.shape[2], True, count=part.shape[0] * part.shape[1])

    def tracer(self, model: Model) -> Tracer:
        if isinstance(model, ListedModel):
            return ListedTracer(self, model)
        if isinstance(model, RingModel) and model.geometry.tof:
            order = np.argsort(np.abs(plane_rises(model)[1]), kind="stable").astype(np.int32)
            tables: list[Argument] = [*ring_tables(self, model), *flight_tables(self, model.geometry.tof), order]
            return _ViewTracer(self, "flight", [grid_struct(model.grid), *tables])
        if isinstance(model, RingModel):
            family, (sweep, *crossings) = sweep_tables(model, self.signatures.types)
            tables = [sweep, *line_tables(self, model), *crossings, tap_table(model)]
            return _ViewTracer(self, family, [grid_struct(model.grid), *tables])
        if isinstance(model, ParallelModel):
            return _ViewTracer(self, "parallel", camera_tables(self, model))
        if isinstance(model, EventModel):
            return _EventTracer(self, model)
        tracer = _ViewTracer(self, "rays", ray_tables(self, model) + flight_tables(self, model.geometry.tof))
        tracer.bytes_per_view = 8  # for sorting the rays
        return tracer


class _ViewTracer(Tracer):
    """A pair of kernels whose work items are views."""

    def __init__(self, backend: CpuBackend, family: str, tables: list[Argument]) -> None:
        self.backend, self.family, self.tables = backend, family, tables
        self.fixed_bytes = table_bytes(tables)
        self.ready = {way: backend.launchers[f"{family}_{way}"].last_arguments(tables) for way in ("forward", "back")}

    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        self.backend.run(
            f"{self.family}_forward", sinogram, image, views, count=len(views), ready=self.ready["forward"]
        )

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        self.backend.run(f"{self.family}_back", image, sinogram, views, count=len(views), ready=self.ready["back"])


class _EventTracer(EventTracer):
    def __init__(self, backend: CpuBackend, model: EventModel) -> None:
        super().__init__(backend, model)
        self.grid, self.flights = (
            grid_struct(model.grid),
            [flight_tables(backend, own) for own in model.geometry.flights],
        )
        self.fixed_bytes += sum(map(table_bytes, self.flights))
        self.bytes_per_view += 8 * self.width  # for sorting the rays

    def forward_run(self, sinogram: Array, image: Array, run: Run, views: Array) -> None:
        self.backend.run("rays_forward", sinogram, image, run.rays, self.grid, run.table, *self.flights[run.flight])

    def back_run(self, image: Array, sinogram: Array, run: Run, views: Array) -> None:
        tables = self.grid, run.table, *self.flights[run.flight]
        self.backend.run("rays_back", image, sinogram, run.rays, *tables, count=sinogram.size)
