"""Arrays that are not held in the backend's memory: on the host, in a file, or computed when asked for."""

import itertools
import math
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike

from ..errors import BackendError
from .base import Array, Backend, array_of
from .machine import free_host_bytes

if TYPE_CHECKING:
    from .inputs import Summary

PIECE_BYTES = 16 << 20


def batches(count: int, bytes_each: int, most_bytes: int = PIECE_BYTES) -> Iterator[slice]:
    """Cut `0..count` into slices that take at most `most_bytes`, or else one item."""
    step = max(most_bytes // max(bytes_each, 1), 1)
    return (slice(at, min(at + step, count)) for at in range(0, count, step))


class Entries(NamedTuple):
    """Some of a sinogram's values, and their places in the whole when it is flat."""

    places: np.ndarray
    values: np.ndarray


class LazyViews(ABC):
    """A sinogram whose views are read or computed on demand."""

    shape: tuple[int, ...]
    dtype: np.dtype
    summary: Summary | None = None  # what `summarise` found, so that a file is read for it once
    slow = False  # whether it should be stored, rather than asked for a view twice
    batch_bytes = 64 << 20  # how much is worth asking for at once

    @abstractmethod
    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        """A new array of the views with these indices."""

    def write_into(self, backend: Backend, out: Array, views: np.ndarray) -> None:
        """Overwrite `out`, of any type in the backend's memory, with those views."""
        backend.assign(out, self[views])

    def gathered(self, backend: Backend, views: np.ndarray, dtype: DTypeLike) -> Array:
        """A new array of them in the backend's memory."""
        return backend.upload(self[views], dtype)

    def pieces(self) -> Iterator[np.ndarray]:
        """Small arrays, in any order, that have the minimum, the maximum and the sum of the whole."""
        return self.in_batches(np.arange(self.shape[0]))

    def share_of_pieces(self, rank: int, size: int) -> Iterator[np.ndarray]:
        """Those that one member of a team looks at. A piece that is mapped from a file is not read otherwise."""
        return itertools.islice(self.pieces(), rank, None, size)

    def in_batches(self, views: np.ndarray) -> Iterator[np.ndarray]:
        return (self[views[some]] for some in batches(len(views), 4 * math.prod(self.shape[1:])))

    def entries(self, views: np.ndarray) -> Iterator[Entries] | None:
        """Entries, in any order, that add up to those views; or None if reading the views would be as quick."""
        return None

    def untimed(self) -> np.ndarray | LazyViews | None:
        """The sinogram of any one timing bin, if they are known to be alike."""
        return None

    def load(self) -> np.ndarray:
        return self[np.arange(self.shape[0])]


class MadeInPlace(LazyViews):
    """A sinogram whose views can be made in a backend's memory, with no copy on the host."""

    @abstractmethod
    def make(self, backend: Backend, out: Array, views: np.ndarray) -> None:
        """Overwrite `out`, which is contiguous and of this sinogram's type."""

    def write_into(self, backend: Backend, out: Array, views: np.ndarray) -> None:
        if out.dtype == self.dtype:
            self.make(backend, out, views)
        else:
            backend.assign(out, self.gathered(backend, views, self.dtype))

    def gathered(self, backend: Backend, views: np.ndarray, dtype: DTypeLike) -> Array:
        self.make(backend, out := backend.empty((len(views), *self.shape[1:]), self.dtype), views)
        return backend.upload(out, dtype)


# A sinogram wherever it is: on the host, on a card, or still to be read.
type Source = Array | LazyViews


def untimed[Kind: Source](source: Kind) -> Kind | None:
    """Of any one timing bin, if it has such bins and they are known to be alike."""
    if len(source.shape) < 4:
        return None
    if isinstance(source, LazyViews):
        return cast("Kind | None", source.untimed())
    array = cast(np.ndarray, source)  # CuPy's are sliced alike.
    return cast(Kind, array[..., 0]) if array.strides[3] == 0 or array.shape[3] == 1 else None


def views_of(source: Source, some: slice) -> Array:
    """Consecutive views, with no copy if the source is an array."""
    return source[np.arange(some.start, some.stop)] if isinstance(source, LazyViews) else source[some]


def assign_views(backend: Backend, out: Array, source: Source, views: np.ndarray) -> None:
    """Overwrite `out`, a contiguous array in the backend's memory, with some views."""
    if isinstance(source, LazyViews):
        source.write_into(backend, out, views)
    elif len(views) and (np.diff(views) == 1).all():
        backend.assign(out, source[int(views[0]) : int(views[-1]) + 1])
    else:
        backend.assign(out, array_of(backend.gather(source, views, out.dtype)))


class Rows(LazyViews):
    """Some rows of an array on the host or in a file, in a new order."""

    def __init__(self, source: np.ndarray | LazyViews, rows: np.ndarray) -> None:
        self.source, self.rows, self.shape, self.dtype = source, rows, (len(rows), *source.shape[1:]), source.dtype

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        return self.source[self.rows[views]]

    def write_into(self, backend: Backend, out: Array, views: np.ndarray) -> None:
        assign_views(backend, out, self.source, self.rows[views])


class SpillFile(LazyViews):
    """Rows in a nameless temporary file. It is not mapped, so it takes none of the process's memory."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.row_bytes = math.prod(shape[1:]) * self.dtype.itemsize
        try:
            self.file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self.file.close)
            self.file.truncate(shape[0] * self.row_bytes)
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> BackendError:
        size = self.shape[0] * self.row_bytes / 1e9
        return BackendError(
            f"{size:.2f} GB that do not fit in memory cannot be kept in {tempfile.gettempdir()}: {error.strerror}; "
            "set TMPDIR to a disk with room, or raise --memory-limit"
        )

    def _stretches(self, rows: np.ndarray, values: np.ndarray) -> Iterator[memoryview]:
        """Seek to each run of consecutive rows, and yield its part of `values`."""
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
        for first, part in zip(rows[starts], np.split(values, starts[1:]), strict=True):
            self.file.seek(int(first) * self.row_bytes)
            yield part.data.cast("B")

    def read_into(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        for part in self._stretches(rows, values):
            self.file.readinto(part)
        return values

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        return self.read_into(views, np.empty((len(views), *self.shape[1:]), self.dtype))

    def __setitem__(self, rows: np.ndarray, values: np.ndarray) -> None:
        try:
            for part in self._stretches(rows, np.ascontiguousarray(values, self.dtype)):
                self.file.write(part)
            self.file.flush()
        except OSError as error:
            raise self._failure(error) from None


def overflow(backend: Backend, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray | SpillFile:
    """Zeroed room outside the backend's memory: the host's for a GPU, if that is enough, and otherwise a file."""
    if not backend.on_host and 2 * math.prod(shape) * np.dtype(dtype).itemsize < free_host_bytes():
        return np.zeros(shape, dtype)
    return SpillFile(shape, dtype)


class ImageStore:
    """A zeroed image for each subset. If they are not resident, one at a time is brought into the backend's memory."""

    def __init__(self, backend: Backend, count: int, shape: tuple[int, ...], resident: bool) -> None:
        self.backend, self.count, self.resident = backend, count, resident
        self.whole_shape = (count, *shape)
        if resident:
            self.images = [backend.zeros(shape) for _ in range(count)]
        else:
            self.outside = overflow(backend, (count, *shape), np.float32)
            self.staged = backend.empty(shape)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Array:
        """Valid until the next one is taken. Assign it back to keep changes."""
        if self.resident:
            return self.images[index]
        if self.backend.on_host and isinstance(self.outside, SpillFile):
            self.outside.read_into(np.array([index]), self.backend.download(self.staged)[None])
        else:
            self.backend.assign(self.staged, self.outside[np.array([index])][0])
        return self.staged

    def __setitem__(self, index: int, image: Array) -> None:
        if not self.resident:
            self.outside[np.array([index])] = self.backend.download(image)[None]
        elif image is not self.images[index]:
            self.backend.assign(self.images[index], image)


class Shares(ImageStore):
    """Multiples of one image, each made when it is taken: the sensitivities of subsets of events."""

    def __init__(self, backend: Backend, whole: Array, shares: list[float]) -> None:
        self.backend, self.count, self.resident = backend, len(shares), False
        self.whole, self.shares, self.whole_shape = whole, shares, (len(shares), *whole.shape)
        self.staged, self.staged_share = backend.empty(whole.shape), math.nan

    def __getitem__(self, index: int) -> Array:
        """Valid until the next one is taken, and not to be changed."""
        if self.shares[index] != self.staged_share:
            self.staged_share = self.shares[index]
            self.backend.run("combine", self.staged, self.staged_share, self.whole, 0, None)
        return self.staged
