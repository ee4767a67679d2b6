"""What every backend offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array as Array
from .._arrays import CallersArray, GivenArray
from .models import Model

if TYPE_CHECKING:
    from .storage import LazyViews, Source

# A kernel's struct, by the names of its fields.
type Struct = Mapping[str, float]
# What a kernel takes: a C-contiguous array or None for a pointer, a number, or a struct.
type Argument = Array | float | Struct | None
# From a chunk's views, on the host and in the backend's memory, to those views of some sinograms in the backend's
# memory. They are valid for the kernels that are launched before the next call.
Feeder = Callable[[np.ndarray, Array], list[Array | None]]


def array_of(argument: Argument) -> Array:
    """A kernel's argument that must be an array."""
    assert not (argument is None or isinstance(argument, int | float | Mapping))
    return argument


class Tracer(ABC):
    """Forward and back projection of one model. `views` is an int32 array, and `sinogram` holds just those views."""

    fixed_bytes = 0  # held for as long as the tracer lives
    bytes_per_view = 0  # needed during a call
    whole = False  # whether a call on a few views costs as much as one on all
    good_views = 1  # With fewer than these in a call, each costs more.

    @abstractmethod
    def forward(self, sinogram: Array, image: Array, views: Array) -> None:
        """Overwrite the sinogram."""

    @abstractmethod
    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        """Add to the image."""


class Backend(ABC):
    """Memory, kernels and tracers on one device."""

    name: str
    device: str
    on_host: bool  # whether its arrays are NumPy's
    chunk_bytes: int  # the most that is worth projecting in one launch

    @abstractmethod
    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array: ...

    @abstractmethod
    def fill(self, array: Array, value: float) -> None: ...

    @abstractmethod
    def adopt(self, values: object) -> Array:
        """A caller's array on a GPU as this backend's kind, with no copy, so that it may not be contiguous."""

    @abstractmethod
    def upload(self, values: GivenArray, dtype: DTypeLike | None = None) -> Array:
        """`values` in this backend's memory. It is not copied if it is there already, contiguous and of that type."""

    @abstractmethod
    def assign(self, array: Array, values: GivenArray) -> None:
        """Overwrite `array` with values of its shape, from the host or the device."""

    @abstractmethod
    def download(self, array: Array) -> np.ndarray:
        """`array` on the host. It is not copied if it is there already."""

    @abstractmethod
    def hand_over(self, array: Array, like: object) -> CallersArray:
        """`array` as the kind of array that `like` is."""

    @abstractmethod
    def run(self, kernel: str, *arguments: Argument, count: int | None = None) -> None:
        """Launch a kernel on `count` work items: by default, the elements of its first argument."""

    @abstractmethod
    def wait(self) -> None:
        """Return when all that was launched has finished."""

    @abstractmethod
    def free_bytes(self) -> int:
        """How much more could be allocated. Asking waits for nothing."""

    @abstractmethod
    def tracer(self, model: Model) -> Tracer: ...

    def details(self) -> dict[str, str]:
        """What else a bug report should hold."""
        return {}

    def on_stream(self, stream: int) -> AbstractContextManager[None]:
        """A context in which work goes to another library's CUDA stream, given by its address."""
        return nullcontext()

    def release_spare(self) -> None:  # noqa: B027
        """Give back the memory of arrays that are gone, if it is kept for new ones."""

    def broadcast(self, values: Array, shape: tuple[int, ...]) -> Array:
        """A NumPy array or an adopted one, repeated along its axes of length one with no copy."""
        return np.broadcast_to(np.asarray(values), shape)

    def gather(self, source: Source | None, views: np.ndarray, dtype: DTypeLike) -> Array | None:
        """Some views of a sinogram, or None for None. `views` may be in this backend's memory if the sinogram is."""
        if hasattr(source, "gathered"):  # LazyViews, whose module imports this one
            return cast("LazyViews", source).gathered(self, views, dtype)
        return None if source is None else self.upload(source[views], dtype)

    def feeder(self, sources: Sequence[Source | None], dtypes: Sequence[np.dtype], views: int) -> Feeder:
        """For sinograms that are not resident, in chunks of at most `views`."""
        return lambda chosen, listed: [self.gather(s, chosen, dtype) for s, dtype in zip(sources, dtypes, strict=True)]

    def download_into(self, out: np.ndarray, array: Array) -> None:
        """Overwrite a contiguous array on the host, of the same shape and type. New memory would be slower to fill."""
        out[...] = self.download(array)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        array = self.empty(shape, dtype)
        self.fill(array, 0)
        return array

    def copy(self, values: Source) -> Array:
        """A float32 copy of host or device values."""
        array = self.empty(tuple(values.shape))
        self.assign(array, values)
        return array

    def add_through(self, part: Array, room: Array, add: Callable[[Array], None]) -> None:
        """Add to `part`, a strided view, what `add` adds to a contiguous array. `room` is one, of its shape."""
        self.assign(room, part)
        add(room)
        self.assign(part, room)

    def add_up(self, kernel: str, *arguments: Argument) -> float:
        """Run a kernel whose last parameter is a total, and wait for that."""
        total = self.zeros((1,), np.float64)
        self.run(kernel, *arguments, total)
        return float(self.download(total)[0])
