"""Back projection of sinograms with time of flight: kernels/cuda/ring_flight_back.cu."""

import math

import numpy as np

from ....geometry import ImageGrid, lines_of
from ....geometry.flight import flight_reach, flight_sigma
from ...base import Argument, Array
from ...models import RingModel
from ...tables import line_tables, plane_rises
from .base import WARP, CudaTracer, shared_bytes
from .flight_hands import PARTS, SPARE_ROWS, deal_shares
from .flight_tables import response_cubics

# As in the kernels.
_THREADS, _BLOCKS_AT_ONCE, _SURVEY_WARPS, _OWN_STEPS, _OWN_SLOTS = 256, 2, 32, 4, 10
_PIECE_WORDS, _STRETCH_WORDS, _TERMS_WORDS = 28, 6, 19
_FINDINGS_WORDS, _WINDOW_WORDS, _BAND_WORDS = WARP + 3, 13 * WARP + 4, 32
_STEPS = _OWN_STEPS * WARP
_MOST_LISTERS, _FEWEST_READS = 8, 16  # the survey's warps that list windows, and the values of each of its readers
_FEWEST_HANDS = 64  # that repay a block
_MOST_SIGMAS = 15  # of the timing, that the table of cubics may span: it then takes 22 KB


class FlightBack:
    @staticmethod
    def fits(model: RingModel) -> bool:
        """Whether the table of cubics does, which grows with the bins and the voxels as the timing sharpens."""
        tof, (stride, own_span) = model.geometry.tof, _stride(model)
        assert tof
        return stride * tof.bin_size + own_span <= _MOST_SIGMAS * flight_sigma(tof)

    def __init__(self, tracer: CudaTracer, model: RingModel) -> None:
        self.card, self.grid, self.add_back = (card := tracer.card), tracer.grid, tracer.add_back
        tof, (_, self.bins, planes, _), (stride, own_span) = model.geometry.tof, model.geometry.shape, _stride(model)
        assert tof
        spacing = stride * tof.bin_size
        firsts = flight_reach(tof) - spacing * np.arange(1, _OWN_SLOTS + 1)
        flight, cubics, whole = response_cubics(tof, firsts, spacing + own_span, origin=0.5)
        cubics = np.pad(cubics, ((0, 0), (0, 1), (0, 0)))

        beside_table = shared_bytes(_PIECE_WORDS, _STRETCH_WORDS, _TERMS_WORDS, 4 * _THREADS, cubics.size)
        slices, most_slices = (
            model.grid.shape[2],
            (card.most_shared_bytes - beside_table) // (4 * _STEPS) - 2 * SPARE_ROWS,
        )
        height = math.ceil(slices / math.ceil(slices / most_slices))
        shares = deal_shares(*plane_rises(model), slices, height, model.grid.voxel_size[2])
        self.shared = beside_table + shared_bytes(_STEPS * (height + 2 * SPARE_ROWS))

        self.windows = math.ceil((_most_faces(model.grid) + 7) / _OWN_STEPS * model.rays / WARP)
        self.ring = dict(bins=self.bins, planes=planes, rays=model.rays, most_rise_mm=_most_rise_mm(model))
        self.ring |= dict(windows=self.windows, shares=len(shares.storeys), height=height)
        self.ring |= dict(phases=min(stride, tof.bins), stride=stride, cubics=cubics.size // 4)
        last_face = height + 2 * SPARE_ROWS - 2
        self.ring |= dict(ray_bytes=4 * tof.bins, last_face=last_face, per_face=1 / last_face)
        self.ring["grain"] = PARTS if model.deterministic else 1  # A share's sums are rounded together.
        self.line_blocks = self.windows * min(stride, tof.bins) * math.ceil(shares.cuts[-1] / _FEWEST_HANDS)
        listers = min(self.windows, _MOST_LISTERS)
        readers = min(math.ceil(planes * tof.bins / (_FEWEST_READS * WARP)), _SURVEY_WARPS - listers)
        self.survey_block = WARP * (readers + listers)
        self.survey_tables: list[Argument] = [
            *line_tables(card, model),
            planes * tof.bins,
            readers,
            float(shares.crowd),
        ]
        self.tables: list[Argument] = [
            card.upload(own, np.int32) for own in (shares.storeys, shares.cuts, shares.hands)
        ]
        self.tables += [flight, card.upload(cubics, np.float32), whole / model.rays]
        self.line_words = 1, self.windows * _WINDOW_WORDS, _BAND_WORDS
        self.bytes_per_view = 4 * sum(self.line_words) * self.bins

    def back(self, image: Array, sinogram: Array, views: Array) -> None:
        lines = len(views) * self.bins
        found = [self.card.empty((lines, words), np.int32) for words in self.line_words]
        launch = dict(count=lines * self.survey_block, block=self.survey_block, shared=shared_bytes(_FINDINGS_WORDS))
        self.card.run("timed_survey", *found, sinogram, views, self.grid, self.ring, *self.survey_tables, **launch)
        blocks = min(_BLOCKS_AT_ONCE * self.card.multiprocessors, lines * self.line_blocks)
        launch = dict(count=blocks * _THREADS, block=_THREADS, shared=self.shared)
        self.add_back("timed_back", image, sinogram, *found, lines, self.grid, self.ring, *self.tables, **launch)


def _most_rise_mm(model: RingModel) -> float:
    return float(np.abs(plane_rises(model)[1]).max() * model.grid.voxel_size[2])


def _most_faces(grid: ImageGrid) -> float:
    """Those that a ray would cross in as many mm as the grid is deep along it, in the worst direction."""
    (nx, ny, _), aspect = grid.shape, grid.voxel_size[0] / grid.voxel_size[1]
    return (nx + ny + math.hypot(nx - ny, nx * aspect + ny / aspect)) / 2


def _stride(model: RingModel) -> tuple[int, float]:
    """The fewest phases among which to deal the timing bins, so that those which respond fit a lane's slots and a
    window's; and the most mm of a ray in a lane's steps.
    """
    tof, half = model.geometry.tof, lines_of(model.geometry).half_lengths
    assert tof
    half, side = half[half > 0], max(model.grid.voxel_size[:2])
    stretch = np.hypot(1, _most_rise_mm(model) / (2 * half))
    # n steps of one ray cross n faces, of which no more than n are of one axis. Those of all rays span under n + 3.
    own = np.max(np.minimum(_OWN_STEPS * side, 2 * half) * stretch, initial=0)
    before_last = _OWN_STEPS * math.ceil((WARP - 1) / model.rays) + 3
    to_last = np.max((stretch - 1) * half + np.minimum(before_last * side, 2 * half) * stretch, initial=0)
    spacing = max((2 * flight_reach(tof) + own) / _OWN_SLOTS, to_last / (WARP - _OWN_SLOTS))
    return math.ceil(1.001 * spacing / tof.bin_size), float(own)
