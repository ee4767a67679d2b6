"""DICOM images: a reconstructed NM volume, or a CT or PET series of slices, with any frames or gates."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InputError
from ...scans import Image, Scan
from ..contract import Format, alone
from ..patient import from_patient
from .frames import by_frame
from .output import write
from .reading import first_of, is_dicom, load, number, numbers, parsing, pixels, required, series_files, words
from .study import study_of

if TYPE_CHECKING:
    from pydicom import Dataset

_UNITS = {"BQML": "Bq/ml", "GML": "SUV", "1CM": "1/cm", "PROPCNTS": "counts/mm", "PROPCPS": "counts/s/mm"}


class _Volume(NamedTuple):
    values: np.ndarray  # [slice, row, column], after any frames
    oriented: Dataset  # the item that orients them
    corner: np.ndarray  # the first voxel's place
    step: np.ndarray  # from slice to slice
    frames: tuple[tuple[float, float], ...] = ()


def _gates(dataset: Dataset, values: np.ndarray) -> tuple[np.ndarray, tuple[tuple[float, float], ...]]:
    """Other ranges of beats than the first hold those rejected."""
    slices, slots = required(dataset, "SliceVector"), required(dataset, "TimeSlotVector")
    beats = numbers(dataset, "RRIntervalVector")
    order = np.lexsort((slices, slots))
    order = order if beats is None else order[beats[order] == beats.min()]
    count = len(np.unique(slots))
    data = first_of(first_of(dataset, "GatedInformationSequence"), "DataInformationSequence")
    length = number(data, "FrameTime") / 1000 or 1 / count
    return values[order].reshape(count, -1, *values.shape[1:]), tuple((at * length, length) for at in range(count))


def _volume(dataset: Dataset) -> _Volume:
    kinds = words(dataset, "ImageType")
    if not {"RECON TOMO", "RECON GATED TOMO"} & set(kinds):
        raise InputError(f"it is of the type {'/'.join(kinds):.60}, not a volume; give a RECON TOMO")
    head = dataset.DetectorInformationSequence[0]
    cosines, values, order = required(head, "ImageOrientationPatient"), pixels(dataset), numbers(dataset, "SliceVector")
    apart = required(dataset, "SpacingBetweenSlices" if dataset.get("SpacingBetweenSlices") else "SliceThickness")
    place = head, required(head, "ImagePositionPatient"), apart * np.cross(cosines[:3], cosines[3:])
    if "RECON TOMO" in kinds:
        return _Volume(values if order is None else values[np.argsort(order)], *place)
    values, gates = _gates(dataset, values)
    return _Volume(values, *place, gates) if len(gates) > 1 else _Volume(values[0], *place)


def _series(slices: list[Dataset]) -> _Volume:
    slices = [own for own in slices if "PixelData" in own and "LOCALIZER" not in words(own, "ImageType")]
    if len({own.get("SeriesInstanceUID") for own in slices}) != 1 or int(slices[0].get("NumberOfFrames") or 1) > 1:
        raise InputError("give a folder that holds one series, with one slice a file")
    if len(frames := by_frame(slices)) < 2:
        return _stack(slices)
    first, *others = volumes = [_stack(own) for own in frames.values()]
    if any(own.values.shape != first.values.shape or np.abs(own.corner - first.corner).max() > 0.1 for own in others):
        raise InputError("its frames do not all hold the same slices; give the whole series")
    return first._replace(values=np.stack([own.values for own in volumes]), frames=tuple(frames))


def _stack(slices: list[Dataset]) -> _Volume:
    cosines = required(slices[0], "ImageOrientationPatient")
    for keyword in "ImageOrientationPatient", "PixelSpacing":
        if np.ptp([required(own, keyword) for own in slices], axis=0).max() > 1e-3:
            raise InputError(f"its slices differ in their {keyword}; give a folder that holds one volume")
    normal = np.cross(cosines[:3], cosines[3:])
    slices.sort(key=lambda own: required(own, "ImagePositionPatient") @ normal)
    places = np.array([required(own, "ImagePositionPatient") for own in slices])
    step = (
        (places[-1] - places[0]) / (len(places) - 1)
        if len(places) > 1
        else normal * required(slices[0], "SliceThickness")
    )
    if np.linalg.norm(np.diff(places, axis=0) - step, axis=1).max(initial=0) > 0.1 * np.linalg.norm(step):
        raise InputError("its slices are unevenly spaced, missing or repeated; give one whole volume")
    return _Volume(np.concatenate([pixels(own) for own in slices]), slices[0], places[0], step)


def read(path: Path, scan: Scan | None) -> Image:
    position, origin = (scan.position, scan.origin) if scan else ("HFS", (0.0, 0.0, 0.0))
    with parsing():
        datasets = [load(file) for file in series_files(path)]
        first, modality = datasets[0], datasets[0].get("Modality")
        if (
            modality != "NM"
            and not path.is_dir()
            and sum(other.is_file() and other.suffix == path.suffix for other in path.parent.iterdir()) > 1
        ):
            raise InputError("this is one slice; give the folder that holds its series")
        in_one_file = modality == "NM" and len(datasets) == 1
        values, oriented, corner, step, frames = _volume(first) if in_one_file else _series(datasets)
        cosines, (row_step, column_step) = (
            required(oriented, "ImageOrientationPatient"),
            required(first, "PixelSpacing"),
        )
        affine = np.eye(4)
        affine[:3] = np.column_stack([cosines[:3] * column_step, cosines[3:] * row_step, step, corner])
        mapping = first_of(first, "RealWorldValueMappingSequence")
        unit = "HU" if modality == "CT" else _UNITS.get(first.get("Units") or mapping.get("LUTLabel"))
        study = study_of(first) | ({"SeriesType": words(first, "SeriesType")} if frames and not in_one_file else {})
    grid, values = from_patient(path, values.T, affine, position, origin)
    return Image(
        grid,
        values,
        position=position,
        origin=origin,
        modality=modality if modality in ("PT", "NM") else None,
        unit=unit,
        frames=frames,
        study=study,
    )


FORMAT = Format(
    "a DICOM image",
    lambda source: is_dicom(source.path),
    read_image=lambda source, scan: read(source.path, scan),
    files=lambda source: series_files(source.path),
    image_outputs={".dcm": alone},
    write_image=write,
    holds_series=True,
)
