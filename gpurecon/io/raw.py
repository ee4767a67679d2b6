"""Sinograms in raw binary files, read a few views at a time."""

import itertools
import logging
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple, cast

import numpy as np

from ..backends.base import Array, Backend
from ..backends.entries import nonzero_entries
from ..backends.signatures import COUNTS_TYPES
from ..backends.storage import PIECE_BYTES, Entries, MadeInPlace, batches
from ..errors import InputError
from ..files import about

MOST_COMPRESSION = 1040  # Deflate cannot do better.


class Block(NamedTuple):
    """A C-ordered array in the file. `axes` transposes it to views first, and `place` is its part of each view."""

    offset: int
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    place: tuple[slice | int, ...] = ()


def check_size(path: Path, needed: int) -> None:
    size = path.stat().st_size
    if size < needed:
        raise InputError(
            f"the header describes {needed:,} bytes, but {path.name} holds {size:,}; "
            "the file is cut short, or the header's sizes or number format are wrong"
        )


class RawSinogram(MadeInPlace):
    """Blocks are mapped only while they are read, so the process's memory does not grow to the file's size."""

    def __init__(
        self, path: Path, stored: np.dtype, shape: tuple[int, ...], blocks: Sequence[Block], scale: float = 1
    ) -> None:
        self.path, self.stored, self.shape, self.blocks, self.scale = path, stored, shape, blocks, scale
        self.dtype = stored.newbyteorder("=") if scale == 1 else np.dtype(np.float32)
        self.end = max(block.offset + math.prod(block.shape) * stored.itemsize for block in blocks)
        check_size(path, self.end)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # What overflows is reported with the other values that are not finite.
            return values if self.scale == 1 else values * np.float32(self.scale)

    def _mapped(self) -> Iterator[tuple[Block, np.ndarray]]:
        """Each block in the file's order."""
        with about(self.path):
            check_size(self.path, self.end)
            for block in self.blocks:
                yield block, np.asarray(np.memmap(self.path, self.stored, "r", block.offset, block.shape))

    def _copy(self, out: np.ndarray, views: np.ndarray) -> np.ndarray:
        for block, stored in self._mapped():
            mapped = stored.transpose(block.axes)
            for some in batches(len(views), mapped[0].nbytes, 1 << 16):
                single = some.stop - some.start == 1
                out[some, *block.place] = self._scaled(mapped[views[some.start]] if single else mapped[views[some]])
        return out

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        return self._copy(np.empty((len(views), *self.shape[1:]), self.dtype), views)

    def _suits_kernel(self) -> bool:
        """Whether the values need only be put in another order."""
        plain = self.stored in COUNTS_TYPES and self.scale == 1
        return plain and all(own.place and own.offset % self.stored.itemsize == 0 for own in self.blocks)

    def make(self, backend: Backend, out: Array, views: np.ndarray) -> None:
        if self._suits_kernel():
            self._place_blocks(backend, out, np.arange(self.shape[0], dtype=np.int32)[views])
        elif backend.on_host:
            self._copy(np.asarray(out), views)
        else:
            backend.assign(out, self[views])

    def _place_blocks(self, backend: Backend, out: Array, views: np.ndarray) -> None:
        """A card is sent just these views, in the file's order."""
        listed = backend.upload(views if backend.on_host else np.arange(len(views), dtype=np.int32))
        bins, timings = self.shape[1], math.prod(self.shape[3:])
        for block, stored in self._mapped():
            values = stored if backend.on_host else stored.take(views, block.axes[0])
            strides = [math.prod(values.shape[axis + 1 :]) for axis in block.axes]
            _, planes, *timing = block.place
            assert isinstance(planes, slice)
            size, first = planes.stop - planes.start, planes.start * timings + cast(int, timing[0] if timing else 0)
            place = dict(bins=bins, planes=size, line=self.shape[2] * timings, first=first, step=timings)
            count = len(views) * bins * size
            backend.run("place_block", out, backend.upload(values), listed, place, *strides, count=count)

    def pieces(self) -> Iterator[np.ndarray]:
        size = self.stored.itemsize
        with about(self.path):
            check_size(self.path, self.end)
            for block in self.blocks:
                for some in batches(math.prod(block.shape), size, PIECE_BYTES // 8):
                    count, offset = some.stop - some.start, block.offset + some.start * size
                    yield self._scaled(np.asarray(np.memmap(self.path, self.stored, "r", offset, count)))

    def entries(self, views: np.ndarray) -> Iterator[Entries] | None:
        """The whole file is read in its own order, so only the entries need to be put in ours."""
        return self._entries() if len(views) == self.shape[0] else None

    def _entries(self) -> Iterator[Entries]:
        size = self.stored.itemsize
        with about(self.path):
            check_size(self.path, self.end)
            for block in self.blocks:
                firsts = [own.start or 0 if isinstance(own, slice) else own for own in (slice(None), *block.place)]
                for some in batches(math.prod(block.shape), size, PIECE_BYTES // 8):
                    count, offset = some.stop - some.start, block.offset + some.start * size
                    read = self._scaled(np.fromfile(self.path, self.stored, count, offset=offset))
                    places, values = nonzero_entries(read, some.start)
                    stored = np.unravel_index(places, block.shape)
                    indices = itertools.zip_longest((stored[axis] for axis in block.axes), firsts, fillvalue=0)
                    places = np.ravel_multi_index(tuple(index + first for index, first in indices), self.shape)
                    yield Entries(places, values.astype(self.dtype))


def check_surplus(path: Path, described: int) -> None:
    """A file that is far longer than its header says was probably written with other sizes, or holds more frames."""
    if (size := path.stat().st_size) >= 1.5 * described + 4096:
        logging.getLogger("gpurecon").warning(
            "%s holds %s bytes, of which its header describes only the first %s; check its sizes and number format",
            path,
            f"{size:,}",
            f"{described:,}",
        )


def find_beside(header: Path, given: str, what: str) -> Path:
    """Where the header says, or else a file of that name, in any case, beside the header."""
    given = given.strip("\"'").replace("\0", "")
    folder, name = header.parent, PureWindowsPath(given).name
    for path in (folder / given.replace("\\", "/"), folder / name):
        if os.path.isfile(path):
            return path
    similar = [path for path in folder.iterdir() if path.name.lower() == name.lower() and path.is_file()]
    if len(similar) != 1 and os.path.isfile(folder / f"{name}.gz"):
        raise InputError(f"{what} {given!r:.200} is compressed; unpack {name}.gz beside the header")
    if len(similar) != 1:
        raise InputError(f"{what} {given!r:.200} is missing; put it beside the header, or correct its name there")
    return similar[0]
