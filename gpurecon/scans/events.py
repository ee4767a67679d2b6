"""List mode from any source.

A reader makes `Detectors`, writes a generator of the records in `records.py`, and returns

    listed_scan(read_events(detectors, generator_function, Setup(...)), files=..., position=...)

with `listed_scan` from `listed.py`. Frames, gates, randoms, motion and the sensitivity follow from that.
"""

import copy
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._arrays import GivenArray, on_host
from ..backends.storage import LazyViews
from ..errors import InputError, positive
from ..geometry import RingGeometry
from ..geometry.detectors import Detectors
from .records import Chunk, Record
from .survey import KeptChunks, Survey, checked_chunk

if TYPE_CHECKING:
    from .timeline import Poses

CHUNK_EVENTS = 1 << 18
_QUIET_SECONDS = 5


@dataclass(frozen=True)
class Timing:
    """How t(first) - t(second) is measured. All is in ps.

    resolution: its FWHM; None if the file does not say, so that --timing-resolution must.
    edges: those of its bins, ascending, even or not; None if it is continuous. The outer two are the window.
    window: the lowest and highest continuous difference that is recorded; None if no event is lost to that.
    """

    resolution: float | None
    edges: tuple[float, ...] | None = None
    window: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Setup:
    """What a file's header says of its events.

    timing: by the `Detectors.kinds` of the first and second crystal, so `{(0, 0): Timing(...)}` for most scanners.
        `(a, b)` also serves `(b, a)`, mirrored. Pairs of kinds with no entry have no time of flight.
    coincidence_window: its whole width in ps (2 tau), for randoms from singles.
    calibration: the Bq/ml of one count/s/mm in the image, as `--calibration` gives it.
    all_pairs: where the file lists every pair that can be detected, a generator of chunks with `first`, `second` and
        `factors`, each pair once. The sensitivity is then theirs, and not that of the detectors' efficiencies.
    attenuated: whether the factors, of the events and of `all_pairs`, hold the attenuation.
    bins: where a plain ring's file stores each event as its bin, a shortcut for histograms: from a start and an end
        to batches of the view, radial bin and plane in `Detectors.ring` of exactly the prompts between them.
    """

    timing: Mapping[tuple[int, int], Timing] = field(default_factory=dict)
    coincidence_window: float | None = None
    calibration: float | None = None
    all_pairs: Callable[[], Iterable[Chunk]] | None = None
    attenuated: bool = False
    bins: Callable[[float, float], Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]] | None = None


def checked_resolution(name: str, value: float) -> float:
    if not 1 <= (resolution := positive(name, value)) <= 1e5:
        raise InputError(f"{name} is in ps, such as 400, but got {resolution:g}")
    return resolution


# From a stretch of time to chunks that hold at least its events.
Between = Callable[[float, float], Iterable[Chunk]]


class PairRandoms(Protocol):
    """Expected randoms over the whole timing window: of arrays of pairs, or of a plain ring's bins."""

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray: ...
    def sinogram(self, geometry: RingGeometry) -> LazyViews: ...


class Events:
    """Coincidences between the crystals `first` and `second` of `detectors`: two arrays with one number an event.

    time_difference: t(first) - t(second) of each event, in ps.
    timing_resolution: the FWHM of that, in ps.
    times: of each event, in s. Frames, gates and motion need them.
    delayed: true for each delayed event, from which randoms can be estimated.

    The arrays are read where they are, a chunk at a time, so they may be memory maps and must not change. Other
    attributes than `detectors` are not part of the public interface.
    """

    detectors: Detectors
    setup: Setup
    survey: Survey  # of the whole acquisition, even if these are the events of one frame
    between: Between
    stretches: np.ndarray | None = None  # `[stretch, start and end]` in s, ascending: the times that are chosen
    motion: Poses | None = None  # the patient's
    # A frame's background. Set them with `changed_events`, and see `geometry.faces.pair_efficiency` for the efficiency.
    randoms: PairRandoms | None = None
    # Each event's expected scatter over its pair's efficiency: in its timing bin, or for each ps if that is continuous
    # (`timing.Responses.of` tells which). Events whose timing is not used have all of the window as their bin.
    scatter: Callable[[Chunk], np.ndarray] | None = None

    def __init__(
        self,
        detectors: Detectors,
        first: GivenArray,
        second: GivenArray,
        time_difference: GivenArray | None = None,
        timing_resolution: float | None = None,
        times: GivenArray | None = None,
        *,
        delayed: GivenArray | None = None,
    ) -> None:
        if not isinstance(detectors, Detectors):
            raise InputError(f"the first argument must be Detectors(positions), got {type(detectors).__name__}")
        if timing_resolution is not None and time_difference is None:
            raise InputError("a timing_resolution needs each event's time_difference; give that, or leave it out")
        given = dict(first=first, second=second, time_difference=time_difference, times=times, delayed=delayed)
        whole = Chunk(**_columns({name: on_host(own) for name, own in given.items() if own is not None}))
        resolution = None if timing_resolution is None else checked_resolution("timing_resolution", timing_resolution)
        self.detectors, self.between = detectors, _Slices(whole, len(detectors))
        self.setup = Setup({} if time_difference is None else {(0, 0): Timing(resolution)})
        self.survey = Survey()
        for chunk in self.between(-math.inf, math.inf):
            self.survey.add(chunk)

    def __len__(self) -> int:
        return self.survey.rows if self.stretches is None else sum(map(len, chunks_of(self)))

    def __repr__(self) -> str:
        return f"<Events: {len(self)} in {len(self.detectors)} crystals>"


def _columns(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    for name, values in arrays.items():
        if values.ndim != 1 or values.shape != arrays["first"].shape:
            raise InputError(f"{name} must hold one number an event, as first does; got shape {values.shape}")
        kinds, words = ("iu", "whole numbers") if name in ("first", "second") else ("fiub", "real numbers")
        if values.size and values.dtype.kind not in kinds:
            raise InputError(f"{name} must hold {words}, not {values.dtype}")
    return arrays


@dataclass(frozen=True, eq=False)
class _Slices:
    whole: Chunk
    crystals: int

    def __call__(self, start: float, end: float) -> Iterator[Chunk]:
        for at in range(0, len(self.whole), CHUNK_EVENTS):
            chunk = self.whole[at : at + CHUNK_EVENTS]
            if chunk.times is None or not (chunk.times.max() < start or chunk.times.min() > end):
                yield checked_chunk(chunk, self.crystals)


def joined(chunks: list[Chunk]) -> Chunk:
    if any(chunk.delayed is not None for chunk in chunks):
        chunks = [own if own.delayed is not None else replace(own, delayed=np.zeros(len(own), bool)) for own in chunks]
    columns = [chunk.columns() for chunk in chunks]
    if len(chunks) == 1:
        return chunks[0]
    return Chunk(**{name: np.concatenate([own[name] for own in columns]) for name in columns[0]})


def read_events(
    detectors: Detectors, read: Callable[[], Iterable[Record]], setup: Setup, again: Between | None = None
) -> Events:
    """Go through `read()` once, now, so that all its errors are raised here. Its chunks may be of any size.

    They are kept in a temporary file, unless the format is so quick to read that it offers `again`.
    """
    events, kept = object.__new__(Events), KeptChunks()
    events.detectors, events.setup, events.survey, events.between = detectors, setup, Survey(), again or kept.between
    waiting: list[Chunk] = []
    rows, told = 0, time.monotonic()

    def take_waiting() -> None:
        whole = joined(waiting)
        waiting.clear()
        for at in range(0, len(whole), 2 * CHUNK_EVENTS):
            chunk = checked_chunk(whole[at : at + 2 * CHUNK_EVENTS], len(detectors))
            events.survey.add(chunk)
            if again is None:
                kept.add(chunk)

    for record in read():
        if not isinstance(record, Chunk):
            events.survey.add(record)
        elif len(record):
            waiting.append(record)
            if (rows := rows + len(record)) >= CHUNK_EVENTS // 2:
                take_waiting()
                rows = 0
                if time.monotonic() > told + _QUIET_SECONDS:
                    told = time.monotonic()
                    logging.getLogger("gpurecon").info("read %.1f million prompts", events.survey.prompts / 1e6)
    if waiting:
        take_waiting()
    return events


def changed_events(events: Events, **fields: object) -> Events:
    other = copy.copy(events)
    vars(other).update(fields)
    return other


def count_of(events: Events) -> float:
    """The prompts of the chosen times."""
    return events.survey.prompts if events.stretches is None else sum(chunk.total() for chunk in chunks_of(events))


def chunks_of(events: Events, delayed: bool = False) -> Iterator[Chunk]:
    """The prompts, or else the delayed events, of the chosen times."""
    stretches = events.stretches
    if stretches is not None and not len(stretches):
        return
    start, end = (-math.inf, math.inf) if stretches is None else (stretches[0, 0], stretches[-1, 1])
    for chunk in events.between(start, end):
        wanted = np.full(len(chunk), not delayed) if chunk.delayed is None else chunk.delayed == delayed
        if stretches is not None and chunk.times is not None:
            before, after = np.searchsorted(stretches.ravel(), [chunk.times.min(), chunk.times.max()], "right")
            places = before if before == after else np.searchsorted(stretches.ravel(), chunk.times, "right")
            wanted &= places % 2 == 1
        if wanted.any():
            yield replace(chunk, delayed=None)[slice(None) if wanted.all() else np.flatnonzero(wanted)]
