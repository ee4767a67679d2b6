"""What a reader of list mode yields as it goes through a file: chunks of events, and the tags between them.

Times are in s on the file's own clock, whose zero may be anywhere. Tags may come in any order.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some events; up to about a million is a good size. Every chunk of a file has the same fields, but for `delayed`.

    first, second: crystal numbers, of any integer type. They are checked against the table for you.
    times: in s, as float64. Spread the events of a block of time evenly over it, or a frame cannot divide them.
    time_difference: t(first) - t(second) in ps, so that a positive one lies nearer `second`. Of a bin, its middle.
    delayed: true for delayed events; None if all are prompts.
    counts: how many events each row stands for, as when the rows are the occupied bins of a sinogram.
    factors: each pair's whole efficiency, in place of that of the detectors. It matters only beside a background.
    background: the expected randoms and scatter of each event's pair, in counts a second (in counts, if the scan has
        no duration): in its timing bin, or for each ps if time differences are continuous.
    """

    first: np.ndarray
    second: np.ndarray
    times: np.ndarray | None = None
    time_difference: np.ndarray | None = None
    delayed: np.ndarray | None = None
    counts: np.ndarray | None = None
    factors: np.ndarray | None = None
    background: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.first)

    def columns(self) -> dict[str, np.ndarray]:
        """The fields that it has."""
        return {own.name: values for own in fields(self) if (values := getattr(self, own.name)) is not None}

    def __getitem__(self, chosen: np.ndarray | slice) -> Chunk:
        return Chunk(**{name: values[chosen] for name, values in self.columns().items()})

    def total(self) -> float:
        """How many events it stands for."""
        return len(self) if self.counts is None else float(self.counts.sum(dtype=np.float64))


class Dropped(NamedTuple):
    """Events that the reader left out. `reason` ends the sentence "12 events are left out, as ..."."""

    reason: str
    events: int


class Counting(NamedTuple):
    """The scanner counted from `start` to `end`. What none of these covers is a gap. With none at all, the scan runs
    from its first event to its last.
    """

    start: float
    end: float


class Live(NamedTuple):
    """The share of coincidences that dead time spared from `start` to `end`: the product of all that are given."""

    start: float
    end: float
    fraction: float = 1.0
    crystals: np.ndarray | None = None  # of each crystal's singles
    module_pairs: np.ndarray | None = None  # [module, module], symmetric


class Singles(NamedTuple):
    """Singles a second from `start` to `end`, in each crystal or else in each whole bucket of crystals."""

    start: float
    end: float
    rates: np.ndarray
    buckets: np.ndarray | None = None  # each crystal's; hand every tag the same array


class Pose(NamedTuple):
    """From `time` until the next pose, the image's point x lies at `matrix @ (*x, 1)` among the detectors.

    A bed that moves gives its own movement, and a gantry the inverse of its own. Before the first pose, that holds.
    """

    time: float
    matrix: np.ndarray  # (3, 4), rigid, in mm


class Triggers(NamedTuple):
    """The starts of cycles, such as an ECG's R waves. `name` tells several kinds apart: "cardiac" or "respiratory"."""

    times: np.ndarray
    name: str = "cardiac"


class Signal(NamedTuple):
    """Samples of a trace to gate by, such as a breathing belt's."""

    times: np.ndarray
    values: np.ndarray
    name: str = "respiratory"


type Tag = Dropped | Counting | Live | Singles | Pose | Triggers | Signal
type Record = Chunk | Tag
