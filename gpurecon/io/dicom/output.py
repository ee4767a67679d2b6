"""Writing DICOM: an NM volume in one file, or a PET series in a folder. Slices ascend to the head."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files import folder_written_whole, written_whole
from ...scans.image import Image, in_patient_axes
from ...scans.study import Facts
from ..voxels import contiguous
from .attributes import common_attributes, dataset_of
from .frames import frame_attributes

# DICOM's word for each unit, and UCUM's.
_UNITS = {
    "Bq/ml": ("BQML", "Bq/ml"),
    "SUV": ("GML", "g/ml{SUVbw}"),
    "1/cm": ("1CM", "/cm"),
    "counts/mm": ("PROPCNTS", "{propcounts}"),
    "counts/s/mm": ("PROPCPS", "{propcounts}/s"),
}
_FINEST_SLOPE = 1e-6
_MOST_SLICES = 65535
_AXIAL = [1, 0, 0, 0, 1, 0]


def _slope(values: np.ndarray, signed: bool) -> float:
    return float(np.abs(values).max()) / (32766 if signed else 65534) or 0.5


def _as_written(slope: float) -> float:
    """Never a whole number, from which ITK would take the whole series to be of integers."""
    slope = float(f"{slope:.6g}")
    return slope + 0.25 * slope.is_integer()


def _slice_slopes(values: np.ndarray) -> list[float]:
    """The series' slope, halved for a faint slice as often as it allows. dcm2niix takes slopes 1e-7 apart as equal."""
    top = _slope(values, True)
    needed = np.abs(values).max(axis=(0, 1)).astype(float) / 32766
    halvings = np.floor(np.log2(top / np.where(needed > 0, needed, top).clip(min(top, _FINEST_SLOPE))))
    return [_as_written(top / 2**count) for count in halvings.clip(0)]


def _stored(values: np.ndarray, slope: float, signed: bool) -> Facts:
    whole = np.round(values.T.astype(np.float64) / slope).astype("<i2" if signed else "<u2")
    return dict(PixelRepresentation=int(signed), RescaleSlope=slope, RescaleIntercept=0, PixelData=whole.tobytes())


def _save(path: Path, sop_class: str, attributes: Facts) -> None:
    from pydicom.dataset import FileMetaDataset
    from pydicom.uid import ExplicitVRLittleEndian, generate_uid

    with warnings.catch_warnings(action="ignore"), written_whole(path) as (file,):
        dataset = dataset_of(attributes | dict(SOPClassUID=sop_class, SOPInstanceUID=generate_uid()))
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        dataset.save_as(file, enforce_file_format=True)


def _real_values(image: Image, slope: float) -> Facts:
    word, code = _UNITS.get(image.unit or "", ("NONE", "1"))
    unit = image.unit or "no unit"
    return dict(
        RealWorldValueFirstValueMapped=0,
        RealWorldValueLastValueMapped=65535,
        LUTLabel=word,
        LUTExplanation=unit,
        RealWorldValueIntercept=0.0,
        RealWorldValueSlope=slope,
        MeasurementUnitsCodeSequence=[dict(CodeValue=code, CodingSchemeDesignator="UCUM", CodeMeaning=unit)],
    )


def _gated_volume(image: Image, slices: int) -> Facts:
    gates, lengths = len(image.frames), [length for _, length in image.frames]
    if image.frames[0][0] or np.ptp(lengths) > 1e-3 * max(lengths):
        raise InputError("DICOM holds a camera's gates, but not its frames of unequal length; write them as .nii")
    return dict(
        FrameIncrementPointer=[0x00540060, 0x00540070, 0x00540080],
        NumberOfRRIntervals=1,
        RRIntervalVector=[1] * (gates * slices),
        NumberOfTimeSlots=gates,
        TimeSlotVector=np.arange(1, gates + 1).repeat(slices).tolist(),
        GatedInformationSequence=[dict(DataInformationSequence=[dict(FrameTime=1000 * lengths[0])])],
    )


def _write_volume(path: Path, image: Image, values: np.ndarray, corner: np.ndarray) -> None:
    signed, slices = bool(values.min() < 0), image.grid.shape[2]
    slope, gates = _as_written(_slope(values, signed)), values.shape[2] // slices
    attributes = common_attributes(image, image.grid.shape, "NM") | _stored(values, slope, signed)
    attributes |= dict(
        ImageType=[
            "DERIVED",
            "PRIMARY",
            "RECON GATED TOMO" if gates > 1 else "RECON TOMO",
            "TRANSMISSION" if image.unit == "1/cm" else "EMISSION",
        ],
        InstanceNumber=1,
        CountsAccumulated=None,
        NumberOfFrames=values.shape[2],
        FrameIncrementPointer=0x00540080,
        SliceVector=list(range(1, slices + 1)) * gates,
        SpacingBetweenSlices=image.grid.voxel_size[2],
        NumberOfEnergyWindows=1,
        NumberOfDetectors=1,
        NumberOfRotations=1,
        DetectorInformationSequence=[
            dict(CollimatorType="PARA", FocalDistance=None, ImagePositionPatient=corner, ImageOrientationPatient=_AXIAL)
        ],
    )
    if gates > 1:
        attributes |= _gated_volume(image, slices)
    if not signed:
        attributes["RealWorldValueMappingSequence"] = [_real_values(image, slope)]
    _save(path, "1.2.840.10008.5.1.4.1.1.20", attributes)


def _write_series(path: Path, image: Image, values: np.ndarray, corner: np.ndarray) -> None:
    slices, series = image.grid.shape[2], common_attributes(image, image.grid.shape, "PT")
    series |= dict(
        ImageType=["DERIVED", "PRIMARY"],
        Units=_UNITS.get(image.unit or "", ["NONE"])[0],
        CountsSource="TRANSMISSION" if image.unit == "1/cm" else "EMISSION",
        CorrectedImage=series.get("CorrectedImage"),
        CollimatorType=None,
        ImageOrientationPatient=_AXIAL,
    )
    if image.unit == "SUV":
        series["SUVType"] = "BW"
    times = frame_attributes(image, series)
    with folder_written_whole(path) as folder:
        for at, slope in enumerate(_slice_slopes(values)):
            place = corner + np.array([0, 0, at % slices * image.grid.voxel_size[2]])
            own = dict(InstanceNumber=at + 1, ImageIndex=at + 1, ImagePositionPatient=place, SliceLocation=place[2])
            _save(
                folder / f"slice{at + 1:0{max(len(str(values.shape[2])), 4)}}.dcm",
                "1.2.840.10008.5.1.4.1.1.128",
                series | times[at // slices] | own | _stored(values[..., at], slope, True),
            )


def write(path: Path, image: Image) -> None:
    if not np.isfinite(image.values).all():
        raise InputError("DICOM cannot hold NaN or infinity; replace those values")
    volumes = np.moveaxis(image.values.reshape(*image.grid.shape, -1), 3, 0)
    if len(volumes) * image.grid.shape[2] > _MOST_SLICES:
        raise InputError(f"DICOM can number only {_MOST_SLICES} slices in a series; write it as .nii")
    turned = [in_patient_axes(replace(image, values=volume, frames=())) for volume in volumes]
    # Those of one frame after another, each in one piece of memory.
    slices = np.concatenate([contiguous(values.T) for values, _ in turned]).T
    (_write_volume if image.modality == "NM" else _write_series)(
        path, image, slices, turned[0][1][:, 0] + np.divide(image.grid.voxel_size, 2)
    )
