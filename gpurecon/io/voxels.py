"""Between our images, in which z runs fastest, and files, in which x does; and their compression."""

from collections.abc import Iterable, Iterator
from io import BufferedIOBase
from pathlib import Path
from types import ModuleType

import numpy as np

_SLICES = 64  # are turned at once. Fewer would use only part of what each read brings.


def contiguous(values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """As float32 in C's order. A transposed volume is copied a plane at a time, which stays in the cache."""
    fastest = int(np.argmin(np.abs(values.strides)))
    if values.ndim != 3 or fastest == 2 or values.flags.c_contiguous:
        return np.ascontiguousarray(values, "<f4")
    out = np.empty(values.shape, "<f4") if out is None else out
    for plane, source in zip(out.swapaxes(0, 1 - fastest), values.swapaxes(0, 1 - fastest), strict=True):
        plane[...] = source.copy("K")
    return out


def in_file_order(values: np.ndarray) -> Iterator[memoryview]:
    """The bytes of each slice of a volume or a series. Each is valid until the next is taken."""
    room = np.empty((min(values.shape[2], _SLICES), *values.shape[1::-1]), "<f4")
    for volume in np.moveaxis(values.reshape(*values.shape[:3], -1), 3, 0):
        for slices in np.split(volume.T, range(_SLICES, values.shape[2], _SLICES)):
            yield from (own.data.cast("B") for own in contiguous(slices, room[: len(slices)]))


def _libraries() -> tuple[ModuleType, ModuleType]:
    """zlib and gzip, or ISA-L's, which packs an image nine times as fast and as tightly, but not on every processor."""
    try:
        from isal import igzip, isal_zlib
    except ImportError:
        import gzip
        import zlib

        return zlib, gzip
    return isal_zlib, igzip


def opened_gzip(path: Path) -> BufferedIOBase:
    return _libraries()[1].open(path)


def gzipped(pieces: Iterable[memoryview]) -> Iterator[bytes]:
    """With no name and no date, so that one image gives one file."""
    library = _libraries()[0]
    packer = library.compressobj(1, library.DEFLATED, 16 + library.MAX_WBITS)
    yield from map(packer.compress, pieces)
    yield packer.flush()
