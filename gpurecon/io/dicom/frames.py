"""The times of a PET series' frames or gates, written and read."""

from datetime import datetime, timedelta
from typing import TYPE_CHECKING

import numpy as np

from ...scans import Image
from ...scans.study import Facts, decay_factors, is_gated, moment, time_zero
from .reading import number, words

if TYPE_CHECKING:
    from pydicom import Dataset


def frame_attributes(image: Image, series: Facts) -> list[Facts]:
    """Of each frame. `series` holds what they share."""
    count, zero, decays = len(image.frames), time_zero(series) or datetime.now(), decay_factors(image.study)
    kind = "STATIC" if count < 2 else "GATED" if is_gated(image.study) else "DYNAMIC"
    frames = []
    for at, (start, length) in enumerate(image.frames or [(0, 0)]):
        own: Facts = dict(SeriesType=[kind, "IMAGE"], DecayCorrection="START" if decays else "NONE")
        if decays:
            own["DecayFactor"] = decays[min(at, len(decays) - 1)]
        if kind == "GATED":
            own |= dict(NumberOfRRIntervals=1, NumberOfTimeSlots=count, BeatRejectionFlag=None)
            own |= dict(TriggerTime=1000 * start, FrameTime=1000 * length)
            start = length = 0  # Every gate spans the whole scan.
        elif kind == "DYNAMIC":
            own["NumberOfTimeSlices"] = count
        began = zero + timedelta(seconds=start)
        own |= dict(
            AcquisitionDate=f"{began:%Y%m%d}",
            AcquisitionTime=f"{began:%H%M%S.%f}".removesuffix(".000000"),
            FrameReferenceTime=1000 * (start + length / 2),
            ActualFrameDuration=round(1000 * length) if length else None,
        )
        frames.append(own)
    return frames


def _seconds(dataset: Dataset, kind: str) -> float | None:
    time = str(dataset.get(f"{kind}Time") or "")
    whole = moment(dataset.get(f"{kind}Date") or dataset.get("SeriesDate"), time)
    return (whole - datetime(2000, 1, 1)).total_seconds() + float(time) % 1 if whole else None


def _times(dataset: Dataset) -> tuple[float, float]:
    if "GATED" in words(dataset, "SeriesType"):
        return number(dataset, "TriggerTime") / 1000, number(dataset, "FrameTime") / 1000
    length, began, zero = (
        number(dataset, "ActualFrameDuration") / 1000,
        *(_seconds(dataset, kind) for kind in ("Acquisition", "Series")),
    )
    if began is None or zero is None:
        return number(dataset, "FrameReferenceTime") / 1000 - length / 2, length
    return round(began - zero, 6), length


def by_frame(slices: list[Dataset]) -> dict[tuple[float, float], list[Dataset]]:
    """The slices of each frame or gate, by its start and length in s. It is empty for a series with neither."""
    if not {"DYNAMIC", "GATED"} & set(words(slices[0], "SeriesType")):
        return {}
    # Slices of one frame differ in time if it has several beds, so their index decides where there is one.
    each = int(number(slices[0], "NumberOfSlices"))
    indexed = each and all(own.get("ImageIndex") for own in slices)
    keys = np.array([(own.ImageIndex - 1) // each if indexed else _times(own)[0] for own in slices])
    frames = [[slices[at] for at in np.flatnonzero(keys == key)] for key in np.unique(keys)]
    timed = {min(map(_times, frame)): frame for frame in frames}
    return timed if len(timed) == len(frames) else {(float(at), 1.0): frame for at, frame in enumerate(frames)}
