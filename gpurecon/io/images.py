"""Reading and writing images in any format."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import on_host
from ..errors import InputError
from ..files import PathLike, about, suffix_of
from ..geometry import Image, ImageGrid
from . import dicom_image, dicom_output, interfile_image, nifti, npy, picture
from .dicom import is_dicom, series_files
from .header import Header
from .scan import Scan

IMAGE_SUFFIXES = (".nii", ".nii.gz", ".hv", ".dcm", ".npy", ".png")
_KEYS_OF_SCANS = "number of projections", "minimum ring difference per segment", "axial compression"


def read_image(path: PathLike, *, scan: Scan | None = None, voxel_size: Any = None) -> Image:
    """Read an Interfile, NIfTI, DICOM (a file, or a folder of slices) or .npy image, as float32 along the scanner's
    axes.

    scan: the scan that it belongs to, which says how the patient lay where the file cannot.
    voxel_size: in mm, for a .npy file, which has none.
    """
    path, modality = Path(path), scan.modality if scan else None
    with about(path):
        if suffix_of(path) == ".npy":
            values = npy.open_array(path).load().astype(np.float32, copy=False)
            values = values[..., None] if values.ndim == 2 else values
            if voxel_size is None:
                logging.getLogger("gpurecon").warning("%s holds no voxel size, so 1 mm is taken", path)
            grid = ImageGrid(values.shape, 1 if voxel_size is None else voxel_size)
            centre = interfile_image.usual_centre(grid.shape, grid.voxel_size, modality or "NM").tolist()
            position = scan.position if scan else "HFS"
            return Image(ImageGrid(grid.shape, grid.voxel_size, centre), values, position=position, modality=modality)
        if voxel_size is not None:
            raise InputError("it has its own voxel size; give one only for a .npy file")
        if suffix_of(path) in (".nii", ".nii.gz"):
            return nifti.read(path, scan)
        if is_dicom(path):
            return dicom_image.read(path, scan)
        header = Header(path)
        if not interfile_image.is_image(header) and any(key in header for key in _KEYS_OF_SCANS):
            raise InputError("this is a scan, not an image; `gpurecon reconstruct` turns it into one")
        return interfile_image.read(header, modality)


def files_read(path: Path) -> list[Path]:
    """A file and, if it is a header, the data file that it has."""
    if suffix_of(path) in (".npy", ".nii", ".nii.gz"):  # Searching their bytes for a header's keys is slow.
        return [path]
    with suppress(InputError, OSError):
        if is_dicom(path):
            return series_files(path)
        return [path, Header(path).data_file()]
    return [path]


def image_files(path: Path, frames: int = 1) -> list[Path]:
    """The files that `write_image` makes."""
    if suffix_of(path) not in IMAGE_SUFFIXES:
        with about(path):
            raise InputError(f"the suffix picks the format of an image: use one of {', '.join(IMAGE_SUFFIXES)}")
    if frames > 1 and suffix_of(path) in (".hv", ".dcm"):
        with about(path):
            raise InputError("several time frames can be written only as .nii, .nii.gz or .npy")
    return [path.with_suffix(".v"), path] if suffix_of(path) == ".hv" else [path]


def write_image(path: PathLike, image: Image) -> None:
    """Write NIfTI (.nii, .nii.gz), Interfile (.hv, with a .v beside it), a bare array (.npy), three slices (.png), or
    DICOM (.dcm): one NM file if the modality is "NM", and otherwise a folder of that name with a PET series.
    """
    path = image_files(Path(path), len(getattr(image, "frames", ())))[-1]
    with about(path):
        if not isinstance(image, Image):
            raise InputError(f"give an Image(grid, values), not {type(image).__name__}")
        image = replace(image, values=on_host(image.values).astype(np.float32, copy=False))
        if suffix_of(path) == ".npy":
            npy.write(path, image.values)
        elif suffix_of(path) == ".dcm":
            dicom_output.write(path, image)
        elif suffix_of(path) == ".png":
            picture.write(path, {"": image})
        else:
            (interfile_image if suffix_of(path) == ".hv" else nifti).write(path, image)
