"""NIfTI images, through nibabel."""

import gzip
import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import first_bytes, suffix_of, written_whole
from ..geometry import Image
from ..geometry.grid import MAX_SIDE
from .patient import from_patient, patient_affine
from .raw import check_size

# NIfTI's x and y point right and anterior.
_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])
_MOST_COMPRESSION = 1040  # Deflate cannot do better.


def _load(path: Path) -> tuple[Any, np.ndarray]:
    import nibabel

    file: Any = nibabel.load(path)
    shape, dtype = file.shape, file.get_data_dtype()
    if math.prod(shape[3:]) != 1 or not all(0 < side <= MAX_SIDE for side in shape) or dtype.kind not in "fiu":
        raise InputError(
            f"it holds {dtype} of shape {shape}; give one volume of real numbers, at most {MAX_SIDE} a side"
        )
    needed = math.prod(shape) * dtype.itemsize
    check_size(path, needed // _MOST_COMPRESSION if suffix_of(path) == ".nii.gz" else file.dataobj.offset + needed)
    return file, file.get_fdata(dtype=np.float32).reshape((*shape, 1, 1)[:3])


def read(path: Path, position: str | None) -> Image:
    """`position` says how the patient lies in the scanner, if the file's own note is not to be used."""
    first_bytes(path, 1)
    try:
        file, values = _load(path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # nibabel, gzip and zlib each have their own.
        raise InputError(
            f"this is not a whole NIfTI file ({str(error).splitlines()[0]:.100}); copy or export it again"
        ) from None
    if not (file.header["sform_code"] or file.header["qform_code"]):
        logging.getLogger("gpurecon").warning(
            "%s states no orientation: it is taken as centred, with x, y and z towards the left, anterior and superior",
            path,
        )
    note = re.match(rb"gpurecon ([HF]F[SP])(?: (PT|NM))?", file.header["descrip"].item())
    position = position or (note[1].decode() if note else "HFS")
    unit = {1: 1e3, 3: 1e-3}.get(int(file.header["xyzt_units"]) & 7, 1)
    grid, values = from_patient(values, unit * _FLIP @ file.affine, position)
    return Image(grid, values, position=position, modality=note[2].decode() if note and note[2] else None)


def write(path: Path, image: Image) -> None:
    import nibabel

    affine = _FLIP @ patient_affine(image)
    file: Any = nibabel.Nifti1Image(image.values, affine)
    file.set_qform(affine, "scanner")
    file.set_sform(affine, "scanner")
    file.header.set_xyzt_units("mm", "sec")
    file.header["descrip"] = f"gpurecon {image.position} {image.modality or ''}".strip()
    content = file.to_bytes()
    with written_whole(path) as (out,):
        out.write(gzip.compress(content, 1, mtime=0) if suffix_of(path) == ".nii.gz" else content)
