"""What an image takes over from the DICOM that it was made from."""

from typing import TYPE_CHECKING, NamedTuple

from ...scans.study import Facts
from .reading import first_of, words

if TYPE_CHECKING:
    from pydicom import DataElement, Dataset

# What is written again.
CARRIED = (
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientAge", "PatientSize", "PatientWeight",
    "StudyInstanceUID", "StudyID", "StudyDate", "StudyTime", "StudyDescription", "AccessionNumber",
    "SeriesDate", "SeriesTime", "AcquisitionDate", "AcquisitionTime", "FrameOfReferenceUID", "PatientPosition",
    "ReferringPhysicianName", "RadiopharmaceuticalInformationSequence", "EnergyWindowInformationSequence",
)  # fmt: skip
# What says only how the file was made.
OF_THE_SOURCE = "Manufacturer", "ManufacturerModelName", "KVP"


class Code(NamedTuple):
    value: str  # SNOMED CT's
    meaning: str
    old_values: tuple[str, ...]  # SNOMED RT's

    def item(self) -> Facts:
        return dict(CodeValue=self.value, CodingSchemeDesignator="SCT", CodeMeaning=self.meaning)


RECUMBENT = Code("102538003", "recumbent", ("F-10450",))
# By the letters of Patient Position.
FIRST = {
    "HF": Code("102540008", "headfirst", ("F-10470", "G-5190")),
    "FF": Code("102541007", "feet-first", ("F-10480", "G-5191")),
}
LYING = {
    "S": Code("40199007", "supine", ("F-10340",)),
    "P": Code("1240000", "prone", ("F-10310",)),
    "DR": Code("102535000", "right lateral decubitus", ("F-10317",)),
    "DL": Code("102536004", "left lateral decubitus", ("F-10319",)),
}


def _letters(item: Dataset, codes: dict[str, Code]) -> str | None:
    value, meaning = str(item.get("CodeValue")), "".join(filter(str.isalpha, str(item.get("CodeMeaning")).lower()))
    by_value = [letters for letters, code in codes.items() if value in (code.value, *code.old_values)]
    by_meaning = [letters for letters, code in codes.items() if meaning == "".join(filter(str.isalpha, code.meaning))]
    return next(iter(by_value + by_meaning), None)


def _position(dataset: Dataset) -> str | None:
    """NM and PET give it as codes."""
    first = _letters(first_of(dataset, "PatientGantryRelationshipCodeSequence"), FIRST)
    modifier = first_of(first_of(dataset, "PatientOrientationCodeSequence"), "PatientOrientationModifierCodeSequence")
    if (lying := _letters(modifier, LYING)) or first:
        return (first or "HF") + (lying or "S")
    return None


def _plain(element: DataElement) -> object:
    if element.VR == "SQ":
        return [{own.keyword: _plain(own) for own in item if own.keyword} for item in element.value]
    if element.VM > 1:
        return list(element.value)
    return str(element.value) if element.VR == "PN" else element.value


def study_of(dataset: Dataset) -> Facts:
    study = {keyword: _plain(dataset[keyword]) for keyword in (*CARRIED, *OF_THE_SOURCE) if dataset.get(keyword)}
    position = next(iter(words(dataset, "PatientPosition")), None) or _position(dataset)
    return study | ({"PatientPosition": position} if position else {})
