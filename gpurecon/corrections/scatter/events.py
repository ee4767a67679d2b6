"""Scatter among the events of any detectors."""

from collections.abc import Iterator

import numpy as np

from ...backends import get_backend
from ...backends.storage import batches
from ...errors import InputError
from ...geometry import TimeOfFlight
from ...geometry.detectors import Detectors
from ...geometry.faces import faces_of, pair_efficiency
from ...geometry.flight import FWHM_PER_SIGMA, MM_PER_PS
from ...scans import Image
from ...scans.events import CHUNK_EVENTS, Events, chunks_of
from ...scans.records import Chunk
from ...scans.survey import checked_chunk
from ...scans.timing import Responses
from .body import Body, field_grid
from .coarse import BIN, VIEWS, WIDEST, CoarseLines, Machine, transaxial
from .fit import Fit
from .nodes import Nodes, TableReader
from .photopeak import Photopeak
from .rounds import Rounds
from .timing import binned_response

_MOST_PAIRS = 3_000_000  # Of more, a sample stands for all. Its noise averages out over the image and the tails.
_TIMING_BINS = 32


class EventScatter:
    """An estimator for one scanner and one map, which serves any number of frames.

    What follows from the efficiencies is kept for as long as the frames have the same detectors.
    """

    def __init__(self, events: Events, attenuation: Image, photopeak: Photopeak, machine: Machine) -> None:
        if events.setup.attenuated or "background" in events.survey.columns:
            raise InputError(
                "its events have their own attenuation or background, so their scatter cannot be estimated"
            )
        self.photopeak, self.machine = photopeak, machine
        positions, half_ring = events.detectors.positions, faces_of(events.detectors).pitch[1] / 2
        self.nodes, z = Nodes.around(positions), positions[:, 2]
        field = field_grid(self.nodes.radius, z.min() - half_ring, z.max() + half_ring)
        self.body, self.positions = Body(attenuation, field), positions.astype(np.float32)
        self.slices = ((z - field.corner[2]) / field.voxel_size[2]).astype(int).clip(0, field.shape[2] - 1)
        self.shape = VIEWS, 2 * round(WIDEST / BIN) + 1, field.shape[2], field.shape[2]
        self.tof = _timing_bins(events, self.nodes.radius)
        self._kept: tuple[Detectors, np.ndarray, Rounds] | None = None

    def estimate(self, frame: Events) -> tuple[ScatterOfEvents, Fit]:
        """What `Events.scatter` takes, and how that came about. The frame's `randoms` are its background."""
        used, rounds = self._rounds(frame)
        counts, background = np.zeros((2, len(used)))
        for chunk in chunks_of(frame):
            counts += np.bincount(self._cells(chunk)[0], chunk.counts, len(used))
        for pairs, share in _pairs(frame) if frame.randoms else ():
            assert frame.randoms
            background += np.bincount(
                self._cells(pairs)[0], frame.randoms(pairs.first, pairs.second) / share, len(used)
            )
        table, fit = rounds.estimate(counts[used], background[used])
        table = np.cumsum(np.insert(table, 0, 0, axis=-1), axis=-1) if self.tof else table
        reader = TableReader(get_backend(self.machine.backend), self.nodes.places(self.positions), table)
        return ScatterOfEvents(reader, Responses(frame), self.tof), fit

    def _rounds(self, frame: Events) -> tuple[np.ndarray, Rounds]:
        """With the cells that can count."""
        if self._kept is None or self._kept[0] is not frame.detectors:
            sums = np.zeros((7, np.prod(self.shape) + 1))
            for pairs, share in _pairs(frame):
                cells, start, end = self._cells(pairs)
                assert pairs.factors is not None
                for total, values in zip(sums, (1, *start.T, *end.T), strict=True):
                    total += np.bincount(cells, values * pairs.factors, len(total)) / share
            used = np.append(sums[0, :-1] > 0, False)
            means = (sums[1:, used] / sums[0, used]).T
            lines = CoarseLines(means[:, :3], means[:, 3:], sums[0, used])
            response = binned_response(self.nodes, self.tof) if self.tof else None
            rounds = Rounds(self.nodes, self.body, lines, self.photopeak, response, self.machine)
            self._kept = frame.detectors, used, rounds
        return self._kept[1:]

    def _cells(self, pairs: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coarse line of each pair, or one past the last; and its ends, in that line's direction."""
        angles, offsets, turned = transaxial(self.positions.take(pairs.first, 0), self.positions.take(pairs.second, 0))
        first, second = np.where(turned, pairs.second, pairs.first), np.where(turned, pairs.first, pairs.second)
        bins = np.rint(offsets / (BIN * self.nodes.radius)).astype(int) + self.shape[1] // 2
        views = (angles * (VIEWS / np.pi)).astype(int)
        cells = np.ravel_multi_index((views, bins, self.slices[first], self.slices[second]), self.shape, "clip")
        start, end = self.positions.take(first, 0), self.positions.take(second, 0)
        across = np.hypot(*(end - start).T[:2]) > self.nodes.spacing
        return np.where(across & (bins >= 0) & (bins < self.shape[1]), cells, np.prod(self.shape)), start, end


def _pairs(events: Events) -> Iterator[tuple[Chunk, float]]:
    """Pairs that can coincide, with their efficiencies; and the share of all pairs that they are drawn from."""
    detectors, count = events.detectors, len(events.detectors)
    if events.setup.all_pairs:
        for chunk in (checked_chunk(own, count) for own in events.setup.all_pairs()):
            factors = np.ones(len(chunk)) if chunk.factors is None else chunk.factors
            yield Chunk(chunk.first, chunk.second, factors=factors)[factors > 0], 1
        return
    # Each crystal has one partner from each of some equal ranges of numbers. Every pair can so come up twice.
    partners, random = int(np.clip(_MOST_PAIRS // count, 1, count)), np.random.default_rng(0)
    for some in batches(count, partners, CHUNK_EVENTS):
        first = np.arange(some.start, some.stop).repeat(partners)
        second = (np.arange(len(first)) % partners + random.random(len(first))) * (count / partners)
        second = np.minimum(second.astype(int), count - 1)
        factors = pair_efficiency(detectors, first, second)
        yield Chunk(first, second, factors=factors)[np.flatnonzero(factors > 0)], 2 * partners / count


def _timing_bins(events: Events, radius: float) -> TimeOfFlight | None:
    """Even bins across the timing window, or across the scanner if that is less."""
    responses = Responses(events)
    resolutions = [own.resolution for own in responses.flights if own]
    if not resolutions:
        return None
    windows = [abs(own.centre) + own.response.bin_size / 2 for own in responses.windows().values() if own.response]
    reach = min(max(windows, default=np.inf), 1.1 * radius + max(resolutions) * MM_PER_PS)
    size = 2 * reach / _TIMING_BINS
    # Binning and then interpolating blur it by half a bin, which stands in for that much of the resolution.
    squared = np.mean(np.square(resolutions)) - (size / 2 * FWHM_PER_SIGMA / MM_PER_PS) ** 2
    return TimeOfFlight(_TIMING_BINS, size, float(np.sqrt(max(squared, 1))))


class ScatterOfEvents:
    """`reader` gives a pair's scatter over its efficiency: with `tof`, that up to each edge of those bins."""

    def __init__(self, reader: TableReader, responses: Responses, tof: TimeOfFlight | None) -> None:
        self.reader, self.responses, self.tof = reader, responses, tof
        self.widths = np.array([own.bin_size if own else 1e9 for own in responses.flights])

    def __call__(self, chunk: Chunk) -> np.ndarray:
        """That in each event's timing bin, or for each ps if its time difference is continuous."""
        if self.tof is None:
            return self.reader(chunk.first, chunk.second)
        timed, bins = self.responses.of(chunk), self.tof.bins
        middles, widths = timed.offset / self.tof.bin_size + bins / 2, self.widths[timed.flight] / self.tof.bin_size
        # A narrow bin takes its share of a stretch as wide as the table's bins, which interpolates between those.
        (low, high), (early, late) = (
            np.clip([middles - own / 2, middles + own / 2], 0, bins) for own in (widths, np.maximum(widths, 1))
        )
        stretch = self.reader(chunk.first, chunk.second, late) - self.reader(chunk.first, chunk.second, early)
        return np.maximum(stretch, 0) * (high - low) / np.maximum(late - early, 1e-9) / timed.width
