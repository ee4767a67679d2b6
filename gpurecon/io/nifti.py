"""NIfTI images. nibabel reads all but the plainest."""

import itertools
import logging
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..files import first_bytes, suffix_of, written_whole
from ..scans import Image, Scan
from .bids import write_sidecar
from .contract import Format, Source, alone
from .nifti_header import COMMENT, HEADER, header_bytes, plain_layout
from .patient import as_volume, check_volume, frames_from, frames_text, note_of, patient_affine, placed_image
from .raw import MOST_COMPRESSION, check_size
from .voxels import gzipped, in_file_order, opened_gzip

_SUFFIXES = ".nii", ".nii.gz"
# NIfTI's x and y point right and anterior.
_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])
_FRAMES = b"start and duration of each frame (s): "
_MOST_FRAMES = 32767


class Stored(NamedTuple):
    values: np.ndarray
    affine: np.ndarray
    header: np.ndarray  # or nibabel's, which has the same fields
    comments: list[bytes]


def _check_size(data: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int) -> None:
    check_volume(shape, dtype)
    needed = math.prod(shape) * dtype.itemsize
    check_size(data, needed // MOST_COMPRESSION if data.suffix.lower() == ".gz" else offset + needed)


def _load_plain(path: Path) -> Stored | None:
    with opened_gzip(path) if suffix_of(path) == ".nii.gz" else path.open("rb") as file:
        header = np.frombuffer(file.read(HEADER.itemsize).ljust(HEADER.itemsize, b"\0"), HEADER).reshape(())
        if (layout := plain_layout(header)) is None:
            return None
        _check_size(path, *layout, HEADER.itemsize)
        values = np.empty(*layout, order="F")
        for own in values.T:  # A slice at a time, as unpacking makes a copy.
            if file.readinto(own.data.cast("B")) < own.nbytes:
                raise EOFError("its voxels are cut short")
    affine = np.vstack([header["srow"], [0, 0, 0, 1]])
    return Stored(as_volume(values.astype(np.float32, copy=False)), affine, header, [])


def _load_any(path: Path) -> Stored:
    import nibabel

    file = nibabel.load(path)
    _check_size(Path(file.file_map["image"].filename), file.shape, file.get_data_dtype(), file.dataobj.offset)
    comments = [bytes(own.get_content()) for own in file.header.extensions if own.get_code() == COMMENT]
    return Stored(as_volume(file.get_fdata(dtype=np.float32)), file.affine, file.header, comments)


def read_volume(path: Path) -> Stored:
    """As it is stored, with its affine to patient coordinates."""
    first_bytes(path, 1)
    try:
        stored = _load_plain(path) or _load_any(path)
    except InputError, MemoryError:
        raise
    except Exception as error:  # nibabel, gzip and zlib each have their own.
        raise InputError(
            f"this is not a whole NIfTI file ({str(error).splitlines()[0]:.100}); copy or export it again"
        ) from None
    if not (stored.header["sform_code"] or stored.header["qform_code"]):
        logging.getLogger("gpurecon").warning(
            "%s states no orientation: it is taken as centred, with x, y and z towards the left, anterior and superior",
            path,
        )
    affine, units = _FLIP @ stored.affine, int(stored.header["xyzt_units"])
    affine[:3] *= {1: 1e3, 3: 1e-3}.get(units & 7, 1)
    return stored._replace(affine=affine)


def read(path: Path, scan: Scan | None) -> Image:
    values, affine, header, comments = read_volume(path)
    step = float(header["pixdim"][4]) * {16: 1e-3, 24: 1e-6}.get(int(header["xyzt_units"]) & 56, 1)
    frames = tuple((at * step, step) for at in range(values.shape[3] if values.ndim > 3 else 0))
    # NIfTI has one time step, so frames of different lengths are listed in a comment.
    for text in comments:
        if text.startswith(_FRAMES):
            frames = listed if len(listed := frames_from(text[len(_FRAMES) :])) == max(len(frames), 1) else frames
    return placed_image(path, values, affine, scan, header["descrip"].item().decode("latin-1"), frames)


def _header_of(image: Image, affine: np.ndarray) -> bytes:
    if len(image.frames) < 2:
        return header_bytes(image.values.shape, affine, note_of(image))
    if len(image.frames) > _MOST_FRAMES:
        raise InputError(f"NIfTI can hold only {_MOST_FRAMES} frames; write it as .nrrd")
    starts, lengths = np.transpose(image.frames)
    step, listed = lengths[0] * (np.ptp(lengths) < 1e-9), _FRAMES + frames_text(image).encode()
    return header_bytes(image.values.shape, affine, note_of(image), starts[0], step, listed)


def write(path: Path, image: Image, oblique: np.ndarray | None = None) -> None:
    header = _header_of(image, _FLIP @ (patient_affine(image) if oblique is None else oblique))
    pieces = itertools.chain([memoryview(header)], in_file_order(image.values))
    with written_whole(path) as (out,):
        out.writelines(gzipped(pieces) if suffix_of(path) == ".nii.gz" else pieces)
    write_sidecar(path, image)


def _is_pair(source: Source) -> bool:
    return source.suffix == ".hdr" and source.head[344:348] == b"ni1\0"


FORMAT = Format(
    "a NIfTI image",
    lambda source: source.suffix in _SUFFIXES or _is_pair(source),
    files=lambda source: [source.path, *[source.path.with_suffix(".img")] * _is_pair(source)],
    read_image=lambda source, scan: read(source.path, scan),
    image_outputs=dict.fromkeys(_SUFFIXES, alone),
    write_image=write,
    holds_series=True,
)
