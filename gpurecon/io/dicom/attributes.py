"""The attributes that every image written has. What comes from its scan is kept only as far as it is valid."""

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..._version import __version__
from ...scans import Image
from ...scans.study import Facts, dose_of, first_item, isotope_code, isotope_of, items, moment
from .study import FIRST, LYING, OF_THE_SOURCE, RECUMBENT

if TYPE_CHECKING:
    from pydicom import Dataset

_EMPTY = (
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID",
    "AccessionNumber", "ReferringPhysicianName", "PositionReferenceIndicator",
)  # fmt: skip
_TRACER = "RadiopharmaceuticalInformationSequence"
_OF_TRACERS = (
    "Radiopharmaceutical", "RadiopharmaceuticalRoute", "RadiopharmaceuticalVolume", "RadiopharmaceuticalStartTime",
    "RadiopharmaceuticalStopTime", "RadionuclideTotalDose",
)  # fmt: skip
_OF_PET_TRACERS = "RadiopharmaceuticalStartDateTime", "RadionuclideHalfLife", "RadionuclidePositronFraction"
# These belong to other kinds of DICOM object, or differ from frame to frame.
_ELSEWHERE = "NumberOfIterations", "NumberOfSubsets", "SeriesType", "DecayFactor"
_CODE = "CodeValue", "CodingSchemeDesignator", "CodeMeaning"
_CORRECTIONS = {"UNIF", "COR", "NCO", "DECY", "ATTN", "SCAT", "DTIM", "NRGY", "LIN", "MOTN", "CLN"}
_OF_PET_CORRECTIONS = {"DECY", "ATTN", "SCAT", "DTIM", "MOTN", "PMOT", "CLN", "RAN", "RADL", "DCAL", "NORM"}


def _clean_text(kind: str, text: str) -> str:
    """Text from other formats must not split into several values, or overflow."""
    from pydicom.valuerep import MAX_VALUE_LEN

    return "".join(c for c in text if c.isprintable() and c != "\\")[: MAX_VALUE_LEN.get(kind, 64)]


def dataset_of(attributes: Mapping[str, object]) -> Dataset:
    from pydicom import Dataset, datadict, valuerep

    dataset = Dataset()
    for keyword, value in attributes.items():
        kind = datadict.dictionary_VR(keyword)
        if kind == "SQ":
            value = [dataset_of(item) for item in items(attributes, keyword)]
        elif kind == "DS" and value is not None:
            value = [valuerep.format_number_as_ds(number) for number in np.array(value, float).ravel().tolist()]
        elif isinstance(value, str):
            value = _clean_text(kind, value)
        dataset.add_new(keyword, "US" if kind == "US or SS" else "OW" if kind == "OB or OW" else kind, value)
    return dataset


def _is_valid(keyword: str, value: object) -> bool:
    from pydicom import config, datadict, valuerep

    if value is None or value == "" or datadict.tag_for_keyword(keyword) is None:
        return False
    kind = datadict.dictionary_VR(keyword)
    if isinstance(value, list) and kind != "SQ":
        return datadict.dictionary_VM(keyword) != "1" and all(_is_valid(keyword, own) for own in value)
    if kind == "DA":
        return moment(value, "00") is not None and len(str(value)) == 8
    if keyword == "PatientSex":
        return value in ("M", "F", "O")
    try:
        if kind == "DS":
            return bool(np.isfinite(float(str(value))))
        if kind in ("TM", "DT", "AS", "UI", "CS", "PN"):
            valuerep.validate_value(kind, _clean_text(kind, str(value)), config.RAISE)
    except ValueError:
        return False
    return True


def _valid(facts: Mapping[str, object], keywords: tuple[str, ...] | None = None) -> Facts:
    return {
        key: value for key, value in facts.items() if (keywords is None or key in keywords) and _is_valid(key, value)
    }


def _tracer(tracer: Facts, modality: str) -> Facts:
    isotope, code = isotope_of({_TRACER: [tracer]}), _valid(first_item(tracer, "RadionuclideCodeSequence"), _CODE)
    nuclide = isotope_code(isotope) if isotope else [code] * (len(code) == len(_CODE))
    if dose := dose_of({_TRACER: [tracer]}):
        tracer = tracer | dict(RadionuclideTotalDose=dose if modality == "PT" else dose / 1e6)
    return _valid(tracer, _OF_TRACERS + _OF_PET_TRACERS * (modality == "PT")) | dict(RadionuclideCodeSequence=nuclide)


def _window(window: Facts) -> Facts:
    limits = "EnergyWindowLowerLimit", "EnergyWindowUpperLimit"
    ranges = [valid for own in items(window, "EnergyWindowRangeSequence") if (valid := _valid(own, limits))]
    return _valid(window, ("EnergyWindowName",)) | (dict(EnergyWindowRangeSequence=ranges) if ranges else {})


def _study(image: Image, modality: str) -> Facts:
    study = {key: value for key, value in _valid(image.study).items() if key not in OF_THE_SOURCE + _ELSEWHERE}
    study[_TRACER] = [_tracer(own, modality) for own in items(study, _TRACER)]
    windows = [_window(own) for own in items(study, "EnergyWindowInformationSequence")[:1]]
    rotations = items(study, "RotationInformationSequence")[:1]
    corrected, allowed = study.pop("CorrectedImage", []), _OF_PET_CORRECTIONS if modality == "PT" else _CORRECTIONS
    if kept := [word for word in np.ravel(np.array(corrected)).tolist() if word in allowed]:
        study["CorrectedImage"] = kept
    for keyword in "EnergyWindowInformationSequence", "RotationInformationSequence":
        study.pop(keyword, None)
    if modality == "NM":
        return study | dict(EnergyWindowInformationSequence=windows, RotationInformationSequence=rotations)
    ranges = items(windows[0], "EnergyWindowRangeSequence") if windows else []
    return study | (dict(EnergyWindowRangeSequence=ranges) if ranges else {})


def common_attributes(image: Image, shape: tuple[int, ...], modality: str) -> Facts:
    from pydicom.uid import generate_uid

    now, study = datetime.datetime.now(), _study(image, modality)
    position = str(study.pop("PatientPosition", ""))
    position = position if position[:2] in FIRST and position[2:] in LYING else image.position
    own: Facts = dict(
        SpecificCharacterSet="ISO_IR 192",
        Modality=modality,
        StudyInstanceUID=generate_uid(),
        FrameOfReferenceUID=generate_uid(),
        SeriesInstanceUID=generate_uid(),
        SeriesNumber=1000,
        SeriesDescription="gpurecon, for research",
        SeriesDate=study.get("AcquisitionDate") or study.get("StudyDate") or f"{now:%Y%m%d}",
        SeriesTime=study.get("AcquisitionTime") or study.get("StudyTime") or f"{now:%H%M%S}",
        ContentDate=f"{now:%Y%m%d}",
        ContentTime=f"{now:%H%M%S}",
        Manufacturer="gpurecon",
        SoftwareVersions=__version__,
        Laterality=None,
        PatientOrientationCodeSequence=[
            RECUMBENT.item() | dict(PatientOrientationModifierCodeSequence=[LYING[position[2:]].item()])
        ],
        PatientGantryRelationshipCodeSequence=[FIRST[position[:2]].item()],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        Columns=shape[0],
        Rows=shape[1],
        NumberOfSlices=shape[2],
        PixelSpacing=image.grid.voxel_size[1::-1],
        SliceThickness=image.grid.voxel_size[2],
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
    )
    return dict.fromkeys(_EMPTY) | own | study
