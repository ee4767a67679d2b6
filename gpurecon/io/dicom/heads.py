"""Where each head of a camera stood at each view, and for how long."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from .reading import number, numbers, required, sequence, words

if TYPE_CHECKING:
    from pydicom import Dataset

_SIGNS = {"CC": 1, "CCW": 1, "CW": -1}
_MOST_TILT = 0.5  # degrees


@dataclass(frozen=True, eq=False)
class Head:
    item: Dataset
    turns: dict[int, Dataset]  # its rotations' items, by number
    start: float  # the angle at which its first rotation starts
    flips: tuple[int, int]  # -1 for rows and for columns that run the other way than is usual
    offset: float  # of the axis from the middle of a frame, in mm along our bins

    def angle(self, turn: int, view: int) -> float:
        own, first = self.turns[turn], self.turns[min(self.turns)]
        start = (
            self.start
            if own is first
            else self.start + required(own, "StartAngle")[0] - required(first, "StartAngle")[0]
        )
        return float(start + view * step_of(own))

    def radius(self, turn: int, view: int) -> float:
        """0 if it is not known."""
        found = [
            values for item in (self.item, self.turns[turn]) if (values := numbers(item, "RadialPosition")) is not None
        ]
        radii = next((values for values in found if values.any()), np.zeros(1))
        if len(radii) > 1 and view >= len(radii):
            raise InputError(f"it has {len(radii)} values of RadialPosition, and more views than that")
        return float(radii[view if len(radii) > 1 else 0])

    def seconds(self, turn: int) -> float:
        return number(self.turns[turn], "ActualFrameDuration") / 1000


def step_of(turn: Dataset) -> float:
    """In degrees, with the sign of the rotation."""
    if (sign := _SIGNS.get("".join(words(turn, "RotationDirection")))) is None:
        raise InputError(f"its RotationDirection is {turn.get('RotationDirection')!r:.20}, not CW or CC")
    step = number(turn, "AngularStep") or required(turn, "ScanArc")[0] / required(turn, "NumberOfFramesInRotation")[0]
    return sign * abs(float(step))


def _cosines(item: Dataset) -> np.ndarray | None:
    return cosines if (cosines := numbers(item, "ImageOrientationPatient")) is not None and cosines.any() else None


def _facing(item: Dataset) -> float | None:
    """The angle of a head whose columns run as its Image Orientation says."""
    return (
        None
        if (cosines := _cosines(item)) is None
        else round(float(np.degrees(np.arctan2(cosines[1], -cosines[0]))), 3) % 360
    )


def _flips(item: Dataset, start: float) -> tuple[int, int]:
    if (cosines := _cosines(item)) is None:
        return 1, 1
    agreement = -cosines[5], cosines[:3] @ [-np.cos(np.radians(start)), np.sin(np.radians(start)), 0]
    if min(np.abs(agreement)) < 0.95:
        raise InputError(
            f"a head's ImageOrientationPatient {cosines.round(2).tolist()} does not fit its start angle of "
            f"{start:g} degrees; correct or remove it"
        )
    return int(np.sign(agreement[0])), int(np.sign(agreement[1]))


def _starts(items: dict[int, Dataset], turns: dict[int, dict[int, Dataset]]) -> dict[int, float] | None:
    """None if that leaves two heads in one place."""
    firsts = {head: own[min(own)] for head, own in turns.items()}
    starts = {
        head: number(item, "StartAngle") for head, item in items.items() if numbers(item, "StartAngle") is not None
    }
    unplaced = [head for head in items if head not in starts]
    if len({id(firsts[head]) for head in unplaced}) == len(unplaced):
        return starts | {head: float(required(firsts[head], "StartAngle")[0]) for head in unplaced}
    facing = {head: angle for head in unplaced if (angle := _facing(items[head])) is not None}
    if len(set(facing.values())) < len(unplaced):
        return None
    lead = unplaced[0]
    turn = number(firsts[lead], "StartAngle", facing[lead]) - facing[lead]
    return starts | {head: (angle + turn) % 360 for head, angle in facing.items()}


def _offset(dataset: Dataset, item: Dataset) -> float:
    """Along the stored columns."""
    left = 0 if "COR" in words(dataset, "CorrectedImage") else number(item, "CenterOfRotationOffset")
    return left - number(item, "ZoomCenter")


def read_heads(dataset: Dataset, pairs: np.ndarray) -> dict[int, Head]:
    """`pairs` are the head and the rotation of each frame, from 0."""
    from pydicom import Dataset

    detectors = sequence(dataset, "DetectorInformationSequence") or [Dataset()]
    rotations = sequence(dataset, "RotationInformationSequence")
    if pairs[:, 0].max() >= len(detectors) or pairs[:, 1].max() >= len(rotations):
        raise InputError("its Detector or Rotation Information Sequence lacks an item for some of its frames")
    items = {head: detectors[head] for head in np.unique(pairs[:, 0]).tolist()}
    turns = {
        head: {turn: rotations[turn] for turn in np.unique(pairs[pairs[:, 0] == head, 1]).tolist()} for head in items
    }
    unplaced = sum(numbers(item, "StartAngle") is None for item in items.values())
    if unplaced > 1 and len(np.unique(pairs, axis=0)) == len(detectors) == len(rotations):
        turns = {
            head: dict.fromkeys(own, rotations[head]) for head, own in turns.items()
        }  # Each has its own item there.
    if (starts := _starts(items, turns)) is None:
        raise InputError(
            "its heads have no StartAngle of their own, and no ImageOrientationPatient that tells them apart, so where "
            "each stood is unknown; add either"
        )
    if any(abs(number(item, "GantryDetectorTilt")) > _MOST_TILT for item in items.values()):
        raise InputError(
            "a head was tilted towards the axis, which is not modelled; give a scan with no GantryDetectorTilt"
        )
    for keyword in "TableTraverse", "TableHeight":
        if (
            np.ptp(
                [
                    number(turn, keyword, number(rotations[0], keyword))
                    for own in turns.values()
                    for turn in own.values()
                ]
            )
            > 1
        ):
            raise InputError(
                f"its {keyword} differs between rotations; export each position of the bed as its own file"
            )
    flips = {head: _flips(item, starts[head]) for head, item in items.items()}
    return {
        head: Head(item, turns[head], starts[head], flips[head], flips[head][1] * _offset(dataset, item))
        for head, item in items.items()
    }
