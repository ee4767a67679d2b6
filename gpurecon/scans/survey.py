"""One pass through a reader's records, which checks them, counts them and keeps the tags."""

import math
import pickle
import tempfile
import threading
import weakref
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import BackendError, InputError
from .records import Chunk, Counting, Dropped, Tag

_KEPT_IN_MEMORY = 16 << 20
_TYPES = dict(first=np.int32, second=np.int32, times=np.float64, delayed=np.bool_)  # The rest are float32.
_WORDS = dict(times="time", time_difference="time difference", counts="count", factors="factor")


def checked_chunk(chunk: Chunk, crystals: int) -> Chunk:
    """With its columns in their usual types."""
    for numbers in chunk.first, chunk.second:
        if not 0 <= (least := numbers.min()) <= (most := numbers.max()) < crystals:
            raise InputError(
                f"an event is in crystal {least if least < 0 else most}, but the table of crystals runs from 0 to "
                f"{crystals - 1}; check that the table is this scanner's, and that the numbers count from 0"
            )
    columns: dict[str, np.ndarray] = {
        name: np.asarray(own, _TYPES.get(name, np.float32)) for name, own in chunk.columns().items()
    }
    for name, values in columns.items():
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise InputError(f"an event's {_WORDS.get(name, name)} is NaN or infinite; leave such events out")
        if name in ("counts", "factors", "background") and values.min() < 0:
            raise InputError(f"an event's {_WORDS.get(name, name)} is negative; give counts that are not corrected")
    return replace(chunk, **columns)


@dataclass(eq=False)
class Survey:
    prompts: float = 0
    delayeds: float = 0
    rows: int = 0  # of prompts
    columns: frozenset[str] = frozenset()  # the fields that its chunks have
    dropped: Counter[str] = field(default_factory=Counter)
    tags: list[Tag] = field(default_factory=list)
    time_range: tuple[float, float] = (math.inf, -math.inf)
    largest_difference: float = 0.0  # ps

    def add(self, record: Chunk | Tag) -> None:
        if isinstance(record, Dropped):
            self.dropped += Counter({record.reason: int(record.events)})
        elif not isinstance(record, Chunk):
            self.tags.append(record)
        else:
            rows = 0 if record.delayed is None else int(np.count_nonzero(record.delayed))
            delayeds = (
                record[record.delayed].total() if record.delayed is not None and record.counts is not None else rows
            )
            self.prompts += record.total() - delayeds
            self.delayeds += delayeds
            self.rows += len(record) - rows
            self.columns |= record.columns().keys()
            if record.times is not None:
                first, last = self.time_range
                self.time_range = min(first, float(record.times.min())), max(last, float(record.times.max()))
            if record.time_difference is not None:
                self.largest_difference = max(self.largest_difference, float(np.abs(record.time_difference).max()))

    def tagged[Kind](self, kind: type[Kind]) -> list[Kind]:
        return [tag for tag in self.tags if isinstance(tag, kind)]

    def counting(self) -> np.ndarray:
        """The stretches of time in which the scanner counted, `[stretch, start and end]`; none if there is no clock."""
        if stated := self.tagged(Counting):
            starts, ends = np.array(sorted(stated), np.float64).T
            ends = np.maximum.accumulate(ends)
            apart = np.flatnonzero(starts[1:] > ends[:-1] + 1e-9)
            return np.column_stack([starts[np.append(0, apart + 1)], ends[np.append(apart, -1)]])
        first, last = self.time_range
        if 0 < first < 0.01 * last:  # The clock started with the scan.
            first = 0.0
        return np.array([[first, np.nextafter(last, math.inf)]]) if first < last else np.zeros((0, 2))


class KeptChunks:
    """Chunks in a nameless temporary file, so that a format that is slow to read is read once."""

    def __init__(self) -> None:
        self.file = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.index: list[tuple[int, float, float]] = []  # each chunk's place, and its first and last time
        self.turn = threading.Lock()

    def add(self, chunk: Chunk) -> None:
        first, last = (-math.inf, math.inf) if chunk.times is None else (chunk.times.min(), chunk.times.max())
        self.index.append((self.file.tell(), first, last))
        try:
            pickle.dump(chunk, self.file, protocol=5)
        except OSError as error:
            raise BackendError(
                f"the events cannot be kept in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR to a larger disk"
            ) from None

    def between(self, start: float, end: float) -> Iterator[Chunk]:
        """Those that reach into this stretch of time."""
        for place, first, last in self.index:
            if last >= start and first <= end:
                with self.turn:
                    self.file.seek(place)
                    chunk = pickle.load(self.file)
                yield chunk
