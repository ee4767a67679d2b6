"""SPECT projections in DICOM NM. They are in patient coordinates, so the scan counts as head first and supine."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...geometry import ParallelGeometry
from ...scans import Scan
from ...scans.acquisition import Acquisition, Gate, Window
from ...scans.study import Facts, half_life_of, items, moment, stated_ranges
from ..contract import Format, ScanRequest, Source, chosen_window
from ..heads import common_offset, shifted
from .heads import Head, read_heads, step_of
from .makers import axis_origin
from .reading import first_of, is_dicom, load, number, numbers, parsing, pixels, required, sequence, series_files, words
from .study import study_of

if TYPE_CHECKING:
    from pydicom import Dataset

_log = logging.getLogger("gpurecon")

_VECTORS = (
    "EnergyWindowVector",
    "RRIntervalVector",
    "TimeSlotVector",
    "DetectorVector",
    "RotationVector",
    "AngularViewVector",
)
_WINDOW, _BEATS, _GATE, _HEAD, _TURN, _VIEW = range(6)
_WINDOWS = "EnergyWindowInformationSequence"
_COLLIMATORS = {"PARA": "parallel", "FANB": "fan", "CONE": "cone", "PINH": "pinhole", "UNKN": None, "": None}


def _indices(dataset: Dataset) -> np.ndarray:
    """`[frame, vector]`, from 0."""
    frames = int(dataset.get("NumberOfFrames") or 1)
    vectors = [numbers(dataset, keyword) for keyword in _VECTORS]
    if vectors[_VIEW] is None or any(own is not None and (len(own) != frames or own.min() < 1) for own in vectors):
        raise InputError(
            f"its frames are not numbered from 1 by vectors of {frames} values, an AngularViewVector among them"
        )
    table = np.column_stack([np.ones(frames) if own is None else own for own in vectors]).astype(int) - 1
    if len(np.unique(table, axis=0)) < frames:
        raise InputError(
            "several frames have the same window, gate, head, rotation and view; export it again with all its vectors"
        )
    return table


def _frames(table: np.ndarray, window: int) -> np.ndarray:
    """`[gate, view]`: which frames make up a window. Other ranges of beats than the first hold those rejected."""
    order = np.lexsort(table.T[::-1])
    order = order[(table[order, _WINDOW] == window) & (table[order, _BEATS] == table[:, _BEATS].min())]
    gates = [order[table[order, _GATE] == gate] for gate in np.unique(table[order, _GATE])]
    if not gates:
        raise InputError(f"it has no frames of energy window {window + 1}; choose another with --energy-window")
    if any(not np.array_equal(table[own, _HEAD:], table[gates[0], _HEAD:]) for own in gates):
        raise InputError("its gates hold different views; export it again, whole")
    return np.array(gates)


def _collimator(heads: dict[int, Head]) -> Acquisition:
    kinds = {"".join(words(head.item, "CollimatorType")) for head in heads.values()} - {"", "UNKN"} or {""}
    if len(kinds) > 1 or not kinds <= _COLLIMATORS.keys():
        raise InputError(
            f"its CollimatorType is {', '.join(sorted(kinds)):.40}, but must be one of PARA, FANB, CONE and PINH"
        )
    item, kind = heads[min(heads)].item, _COLLIMATORS[kinds.pop()]
    focus, size = number(item, "FocalDistance") if kind != "parallel" else 0, numbers(item, "FieldOfViewDimensions")
    if focus and kind is None:
        raise InputError("its collimator has a FocalDistance but no CollimatorType; add that, or set the distance to 0")
    zoomed = (centre := numbers(item, "ZoomCenter")) is not None and centre.any()
    return Acquisition(
        collimator=str(item.get("CollimatorGridName") or "") or None,
        collimator_kind=kind,
        focal_distance=focus or None,
        crystal=None if size is None or zoomed else (float(size[0]), float(size[-1])),
    )


def _times(heads: dict[int, Head], views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each view's length and start, in s. All heads count at once, and moving between views is taken as instant."""
    seconds = np.array([heads[head].seconds(turn) for head, turn, _ in views])
    starts = np.concatenate([np.cumsum(own := seconds[views[:, 0] == head]) - own for head in heads])
    return seconds, starts


def _gates(dataset: Dataset, counts: list[np.ndarray]) -> tuple[Gate, ...]:
    """The last gates of a cycle miss the short beats, so each has its own time."""
    data = first_of(first_of(dataset, "GatedInformationSequence"), "DataInformationSequence")
    times = np.array([number(slot, "TimeSlotTime") for slot in sequence(data, "TimeSlotInformationSequence")])
    if len(times) != len(counts) or times.min() <= 0:
        times = np.ones(len(counts))
    seconds = number(data, "FrameTime") / 1000 or None
    return tuple(Gate(own, float(time / times.sum()), seconds) for own, time in zip(counts, times, strict=True))


def _rotation(head: Head, views: np.ndarray) -> Facts:
    """The one item by which an image records the acquisition."""
    turn, stops = head.turns[min(head.turns)], len(np.unique(views[:, 2]))
    return dict(
        StartAngle=head.start % 360,
        AngularStep=abs(step_of(turn)),
        RotationDirection="CC" if step_of(turn) > 0 else "CW",
        ScanArc=min(abs(step_of(turn)) * stops, 360),
        ActualFrameDuration=round(number(turn, "ActualFrameDuration")),
        NumberOfFramesInRotation=stops,
    )


def _read(dataset: Dataset, request: ScanRequest) -> Scan:
    table, study = _indices(dataset), study_of(dataset)
    described = items(study, _WINDOWS)
    ranges = [stated_ranges({_WINDOWS: described[at : at + 1]}) for at in range(table[:, _WINDOW].max() + 1)]
    limits: list[Window | None] = [(own[0][0], own[-1][1]) if own else None for own in ranges]
    present = np.unique(table[:, _WINDOW])
    window = int(present[0]) if len(present) == 1 and request.window is None else chosen_window(limits, request)
    frames = _frames(table, window)
    views = table[frames[0], _HEAD:]
    heads = read_heads(dataset, views[:, :2])

    angles, radii = np.transpose(
        [(heads[head].angle(turn, view), heads[head].radius(turn, view)) for head, turn, view in views]
    )
    row_size, bin_size = required(dataset, "PixelSpacing")
    offset, strays = common_offset([heads[head].offset for head in views[:, 0]], bin_size)
    geometry = ParallelGeometry(
        angles, dataset.Columns, bin_size, dataset.Rows, row_size, radii if radii.min() > 0 else None, offset
    )
    seconds, starts = _times(heads, views)
    timed, peak = bool(seconds.min() > 0), limits[window] if len(ranges[window]) == 1 else None
    known = replace(
        _collimator(heads),
        began=moment(*(study.get(f"Acquisition{part}") or study.get(f"Series{part}") for part in ("Date", "Time"))),
        corrected=frozenset(words(dataset, "CorrectedImage")),
        transmission="TRANSMISSION" in words(dataset, "ImageType"),
        windows=tuple(limits),
        window=peak,
        head_count=len(heads),
        heads=tuple(views[:, 0].tolist()),
        flips=tuple((heads[head].flips[1], heads[head].flips[0]) for head in views[:, 0]),
        view_seconds=tuple(seconds.tolist()) if timed else (),
        view_starts=tuple(starts.tolist()) if timed else (),
    )
    counts = None
    if request.counts:
        stored, flips = pixels(dataset), [heads[head].flips for head in views[:, 0]]
        gates = [
            shifted(
                np.array([stored[frame, ::down, ::across].T for frame, (down, across) in zip(own, flips, strict=True)]),
                strays,
            )
            for own in frames
        ]
        counts = gates[0] if len(gates) == 1 else np.sum(gates, axis=0)
        known = replace(known, gates=_gates(dataset, gates) if len(gates) > 1 else ())
    study |= {
        _WINDOWS: described[window : window + 1],
        "RotationInformationSequence": [_rotation(heads[min(heads)], views)],
    }
    firsts = {at: (head.item, head.start, head.radius(min(head.turns), 0)) for at, head in heads.items()}
    return Scan(
        geometry,
        counts,
        origin=tuple((axis_origin(dataset, firsts).round(3) + 0.0).tolist()),
        study=study,
        duration=float((starts + seconds).max()) if timed else None,
        half_life=half_life_of(study),
        energy=peak and sum(peak) / 2,
        acquisition=known,
    )


def read(path: Path, request: ScanRequest) -> Scan:
    if len(files := series_files(path)) > 1:
        raise InputError("this folder holds several files; name the one with the projections")
    with parsing():
        dataset = load(files[0], request.counts)
        if request.counts and dataset.get("LossyImageCompression") == "01":
            _log.warning("%s was compressed with loss, so its counts are not those that were measured", path)
        return replace(_read(dataset, request), files=tuple(files))


def _holds_projections(source: Source) -> bool:
    if not is_dicom(source.path):
        return False
    with parsing():
        kinds = words(load(series_files(source.path)[0], with_pixels=False), "ImageType")
    return "TOMO" in kinds or "GATED TOMO" in kinds


FORMAT = Format(
    "SPECT projections in DICOM",
    _holds_projections,
    read_scan=lambda source, request: read(source.path, request),
    files=lambda source: series_files(source.path),
)
