"""What the DICOM readers share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...files import first_bytes, suffix_of

if TYPE_CHECKING:
    from pydicom import Dataset

_SIEMENS_SCALE = 0x00331038, 0x00330010  # its private tag, and that tag's creator


def _has_mark(path: Path) -> bool:
    return first_bytes(path, 132)[128:] == b"DICM"


def is_dicom(path: Path) -> bool:
    return path.is_dir() or _has_mark(path) or suffix_of(path) in (".dcm", ".ima")


def series_files(path: Path) -> list[Path]:
    """The file itself, or the DICOM files in a folder."""
    if not path.is_dir():
        return [path]
    files = [
        file
        for file in sorted(path.iterdir())
        if file.is_file() and file.name[0] != "." and file.name.upper() != "DICOMDIR" and is_dicom(file)
    ]
    if not files:
        raise InputError("this folder holds no DICOM file; name a file, or the folder of one series")
    return files


@contextmanager
def parsing() -> Iterator[None]:
    """pydicom parses lazily, so a damaged file can fail at any attribute, and in many ways."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError, MemoryError, FileNotFoundError, PermissionError:
        raise
    except Exception as error:
        raise InputError(f"this DICOM is damaged or incomplete ({error!s:.120}); export it again") from None


def load(path: Path, with_pixels: bool = True) -> Dataset:
    """Call it within `parsing`."""
    import pydicom

    return pydicom.dcmread(path, force=True, stop_before_pixels=not with_pixels)


def numbers(dataset: Dataset, keyword: str) -> np.ndarray | None:
    """None if the attribute is absent or empty."""
    value = dataset.get(keyword)
    return None if value is None or value == "" or np.size(value) == 0 else np.array(value, float).reshape(-1)


def number(dataset: Dataset, keyword: str, default: float = 0.0) -> float:
    return default if (values := numbers(dataset, keyword)) is None else float(values[0])


def required(dataset: Dataset, keyword: str) -> np.ndarray:
    if (values := numbers(dataset, keyword)) is None:
        raise InputError(f"it has no {keyword}; export it again with all its attributes")
    return values


def words(dataset: Dataset, keyword: str) -> list[str]:
    return [str(word).strip().upper() for word in np.ravel(dataset.get(keyword) or [])]


def sequence(dataset: Dataset, keyword: str) -> list[Dataset]:
    return list(dataset.get(keyword) or [])


def first_of(dataset: Dataset, keyword: str) -> Dataset:
    """The first item of a sequence, or an empty one."""
    from pydicom import Dataset

    return next(iter(sequence(dataset, keyword)), Dataset())


def _stored(dataset: Dataset) -> np.ndarray:
    from pydicom.uid import ImplicitVRLittleEndian

    syntax = dataset.file_meta.setdefault(
        "TransferSyntaxUID", ImplicitVRLittleEndian
    ).value  # Old files have no preamble.
    try:
        return dataset.pixel_array.reshape(-1, dataset.Rows, dataset.Columns)
    except RuntimeError, NotImplementedError:
        raise InputError(
            f"its pixels, in {syntax.name:.80}, cannot be decoded; export it again, uncompressed"
        ) from None


def _siemens_divisor(dataset: Dataset) -> float:
    value, creator = (dataset[tag].value if tag in dataset else None for tag in _SIEMENS_SCALE)
    if not value or "SIEMENS" not in str(creator or "SIEMENS").upper():
        return 1
    return float(np.frombuffer(value, "<f4")[0] if isinstance(value, bytes) else value) or 1


def pixels(dataset: Dataset) -> np.ndarray:
    """`[frame, row, column]`, rescaled."""
    if dataset.get("ModalityLUTSequence"):
        raise InputError("its values pass through a Modality LUT, which is not read; export it with a Rescale Slope")
    values, mapping = _stored(dataset), first_of(dataset, "RealWorldValueMappingSequence")
    slope, intercept = number(dataset, "RescaleSlope") or 1, number(dataset, "RescaleIntercept")
    if (slope, intercept) == (1, 0):
        slope = number(mapping, "RealWorldValueSlope") or 1 / _siemens_divisor(dataset)
        intercept = number(mapping, "RealWorldValueIntercept")
    return values if (slope, intercept) == (1, 0) else values * np.float32(slope) + np.float32(intercept)
