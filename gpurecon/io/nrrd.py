"""NRRD images, as 3D Slicer writes them. pynrrd reads them."""

import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..files import MAX_TEXT_BYTES, decode, first_bytes, written_whole
from ..scans import Image, Scan
from .contract import Format, Source, alone
from .patient import as_volume, check_volume, frames_from, frames_text, note_of, patient_affine, placed_image
from .raw import MOST_COMPRESSION, check_size, find_beside
from .voxels import gzipped, in_file_order

if TYPE_CHECKING:
    from nrrd.types import NRRDHeader

_NOTE, _FRAMES = "gpurecon_note", "gpurecon_frames"
_SIGNS = dict(l=1, r=-1, p=1, a=-1, s=1, i=-1)  # of each direction, towards the left, posterior and superior
_MILLIMETRES = {"mm": 1, "": 1, "cm": 10, "m": 1000, "um": 1e-3, "micron": 1e-3, "microns": 1e-3}
_DATA_KEYS = "data file", "datafile"


def _header(path: Path) -> tuple[NRRDHeader, int]:
    """With its length in bytes, if the data follow it."""
    import nrrd

    raw = first_bytes(path, MAX_TEXT_BYTES)
    end = min((at + len(gap) for gap in (b"\n\n", b"\n\r\n") if (at := raw.find(gap)) >= 0), default=len(raw))
    header = nrrd.read_header([line.strip() for line in decode(raw[:end]).split("\n")])
    for key in header.keys() & _DATA_KEYS:
        header[key] = str(find_beside(path, header[key], "its data file").absolute())
    return header, end


def _data_file(path: Path, header: NRRDHeader) -> Path:
    return next((Path(header[key]) for key in _DATA_KEYS if key in header), path)


def _load(path: Path) -> tuple[NRRDHeader, np.ndarray]:
    import nrrd

    header, end = _header(path)
    check_volume(shape := header["sizes"].tolist(), np.dtype(np.float32))
    check_size(_data_file(path, header), math.prod(shape) // (1 if header["encoding"] == "raw" else MOST_COMPRESSION))
    with path.open("rb") as file:
        file.seek(end)
        return header, nrrd.read_data(header, file, str(path))


def _in_space(path: Path, header: NRRDHeader, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values with their axes of space first, and the affine."""
    if "space directions" in header:
        steps = np.array([np.full(3, np.nan) if own is None else own for own in header["space directions"]], float)
    elif "spacings" in header:
        steps = np.full((values.ndim, 3), np.nan)
        spatial = np.flatnonzero(np.isfinite(header["spacings"]))[:3]
        steps[spatial] = np.eye(3)[: len(spatial)] * header["spacings"][spatial, None]
    else:
        raise InputError("it has no `space directions` or `spacings`, so no voxel size; add them")
    spatial = np.flatnonzero(np.isfinite(steps).all(axis=1) & steps[:, :3].any(axis=1))
    if len(spatial) != 3 or steps.shape[1] < 3:
        raise InputError(f"it has {len(spatial)} axes in space; give a volume")
    space = str(header.get("space", "")).lower()
    letters = [word[0] for word in space.split("-")[:3]] if space.count("-") >= 2 else list(space[:3])
    named = len(letters) == 3 and all(letter in pair for letter, pair in zip(letters, ("lr", "pa", "si"), strict=True))
    if not named and header.get("space dimension") != 4:  # ITK names no space for a series.
        logging.getLogger("gpurecon").warning(
            "%s names no patient axes: they are taken as left, posterior and superior", path
        )
    units = {str(unit).lower() for unit in header.get("space units", ["mm"])[:3]}
    if len(units) > 1 or not units <= _MILLIMETRES.keys():
        raise InputError(f"its `space units` are {sorted(units)!r:.40}; give them in mm")
    centred = -(np.take(values.shape, spatial) - 1) / 2 @ steps[spatial]
    affine = np.eye(4)
    affine[:3] = (
        np.column_stack([*steps[spatial, :3], header.get("space origin", centred)[:3]]) * _MILLIMETRES[units.pop()]
    )
    affine[:3] *= [[_SIGNS[letter]] for letter in letters] if named else 1
    return as_volume(np.moveaxis(values, spatial, range(3))), affine


def read_volume(path: Path) -> tuple[np.ndarray, np.ndarray, NRRDHeader]:
    """As it is stored, with its affine to patient coordinates."""
    try:
        header, values = _load(path)
        values, affine = _in_space(path, header, values)
    except InputError, MemoryError, FileNotFoundError, PermissionError:
        raise
    except Exception as error:  # pynrrd, zlib and bz2 each have their own.
        raise InputError(f"this is not a whole NRRD file ({error!s:.100}); copy or export it again") from None
    return values, affine, header


def read(path: Path, scan: Scan | None) -> Image:
    values, affine, header = read_volume(path)
    return placed_image(path, values, affine, scan, header.get(_NOTE, ""), frames_from(header.get(_FRAMES, "")))


def _vector(values: np.ndarray) -> str:
    return "(" + ",".join(f"{value:.17g}" for value in values) + ")"


def write(path: Path, image: Image, oblique: np.ndarray | None = None) -> None:
    """pynrrd would copy the image twice, and pack it with zlib."""
    affine, series = patient_affine(image) if oblique is None else oblique, image.values.ndim > 3
    fields = {
        "type": ["float"],
        "dimension": [image.values.ndim],
        "space": ["left-posterior-superior"],
        "sizes": list(image.values.shape),
        "space directions": [*map(_vector, affine[:3, :3].T), *["none"] * series],
        "kinds": ["domain"] * 3 + ["list"] * series,
        "endian": ["little"],
        "encoding": ["gzip"],
        "space origin": [_vector(affine[:3, 3])],
    }
    lines = ["NRRD0005", *(f"{key}: {' '.join(map(str, words))}" for key, words in fields.items())]
    lines += [f"{_NOTE}:={note_of(image)}", *[f"{_FRAMES}:={frames_text(image)}"] * bool(image.frames)]
    with written_whole(path) as (file,):
        file.write("\n".join([*lines, "", ""]).encode())
        file.writelines(gzipped(in_file_order(image.values)))


def _files(source: Source) -> list[Path]:
    try:
        return list(dict.fromkeys([source.path, _data_file(source.path, _header(source.path)[0])]))
    except Exception:  # Reading it will say what is wrong.
        return [source.path]


FORMAT = Format(
    "an NRRD image",
    lambda source: source.suffix in (".nrrd", ".nhdr"),
    read_image=lambda source, scan: read(source.path, scan),
    files=_files,
    image_outputs={".nrrd": alone},
    write_image=write,
    holds_series=True,
)
