"""Interfile images, placed as their writer places them."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files import written_whole
from ...geometry import ImageGrid
from ...geometry.grid import MAX_SIDE
from ...scans import Image, Scan
from ...scans.image import UNITS, scanner_shift, usual_centre
from ..contract import Format, with_data
from ..raw import check_size, check_surplus
from ..voxels import contiguous, in_file_order
from .header import Header
from .study import bed_origin, energy_limits, positive_number, study_of
from .writers import Writer, writer_of
from .writing import Entries, header_text, place_entries, study_entries

_EXACT_CENTRE = "gpurecon grid centre (mm)"
_UNIT = "gpurecon unit"
_OTHER_UNITS = {
    "1/mm": ("1/cm", 10),
    "cm-1": ("1/cm", 1),
    "mu": ("1/cm", 1),
    "bq/cc": ("Bq/ml", 1),
    "kbq/ml": ("Bq/ml", 1000),
}
_KEYS_OF_SCANS = (
    "number of projections",
    "extent of rotation",
    "minimum ring difference per segment",
    "axial compression",
    "number of normalization components",
)


def _usual_offsets(shape: Sequence[int], voxel_size: Sequence[float]) -> np.ndarray:
    """`first pixel offset` as STIR writes it for both modalities. In z it is the shift of the middle slice."""
    return -(np.asarray(shape) // 2) * np.asarray(voxel_size) * [1, 1, 0]


def _centre(shape: Sequence[int], voxel_size: Sequence[float], offsets: np.ndarray, modality: str | None) -> np.ndarray:
    shift = offsets - _usual_offsets(shape, voxel_size)
    shift[np.abs(shift) < 0.005 * np.asarray(voxel_size)] = 0  # Headers round to six digits.
    return usual_centre(shape, voxel_size, modality) + shift


def is_image(header: Header) -> bool:
    labels = [header.word(f"matrix axis label [{axis}]", "") for axis in (1, 2, 3)]
    said = header.word("PET data type", "") == "image" or header.word("process status", "") == "reconstructed"
    bare = not any(labels) and "matrix size [3]" in header and not any(key in header for key in _KEYS_OF_SCANS)
    return said or bare or sorted(labels) == ["x", "y", "z"]


def _side(header: Header, axis: int) -> float:
    return header.number(header.first_of(f"scaling factor (mm/pixel) [{axis}]", f"scale factor (mm/pixel) [{axis}]"))


def _slices(header: Header) -> tuple[int, float]:
    """Interfile 3.3 counts them, and measures them in pixels."""
    count = header.integer(header.first_of("matrix size [3]", "number of slices", "total number of images"))
    apart = header.first_of("centre-centre slice separation (pixels)", "slice thickness (pixels)")
    in_mm = "scaling factor (mm/pixel) [3]" in header or "scale factor (mm/pixel) [3]" in header
    return count, _side(header, 3) if in_mm or apart not in header else _side(header, 1) * header.number(apart)


def _check_orientation(header: Header) -> None:
    turned = "image orientation" in header and not np.array_equal(
        np.round(header.numbers("image orientation"), 2), [1, 0, 0, 0, 1, 0]
    )
    if (
        turned
        or header.word("slice orientation", "transverse") not in ("transverse", "unknown")
        or header.word("oblique reconstruction", "n") == "y"
    ):
        raise InputError("its slices are not transverse, and the header does not place them; give it as DICOM or NIfTI")


def read_grid(header: Header, writer: Writer, modality: str | None) -> tuple[ImageGrid, list[int]]:
    """The grid, and which of the file's axes, fastest first, are x, y and z."""
    labels = [header.word(f"matrix axis label [{axis}]", name) for axis, name in enumerate("xyz", 1)]
    if sorted(labels) != ["x", "y", "z"]:
        raise InputError(f"an image's axes must be labelled x, y and z, got {labels!r:.80}")
    _check_orientation(header)
    stored = [
        *((header.integer(f"matrix size [{axis}]", most=MAX_SIDE), _side(header, axis)) for axis in (1, 2)),
        _slices(header),
    ]
    axes = [labels.index(name) for name in "xyz"]
    grid = ImageGrid([stored[axis][0] for axis in axes], [stored[axis][1] for axis in axes])
    usual = np.zeros(3) if writer is Writer.CASTOR else _usual_offsets(grid.shape, grid.voxel_size)
    offsets = np.array(
        [header.number(f"first pixel offset (mm) [{axis + 1}]", usual[k]) for k, axis in enumerate(axes)]
    )
    # CASToR's offsets are a shift from the centred position.
    centre = offsets if writer is Writer.CASTOR else _centre(grid.shape, grid.voxel_size, offsets, modality)
    return ImageGrid(
        grid.shape, grid.voxel_size, header.numbers(_EXACT_CENTRE) if _EXACT_CENTRE in header else centre.tolist()
    ), axes


def _values(header: Header, grid: ImageGrid, axes: list[int]) -> np.ndarray:
    data, dtype, size = header.data_file(), header.dtype(), math.prod(grid.shape)
    check_size(data, header.offset() + size * dtype.itemsize)
    check_surplus(data, header.offset() + size * dtype.itemsize)
    stored = np.fromfile(data, dtype, size, offset=header.offset())
    stored = stored.reshape([grid.shape[axes.index(axis)] for axis in range(3)], order="F")
    slopes, intercept = header.scaling()
    if len(slopes) not in (1, stored.shape[2]):
        raise InputError(f"`image scaling factor` must be one number or one a slice, got {len(slopes)}")
    with np.errstate(all="ignore"):
        return contiguous((stored * np.array(slopes, np.float32) + np.float32(intercept)).transpose(axes))


def _unit(header: Header) -> tuple[str | None, float]:
    """Ours, and the factor that leads to it."""
    said = header.word(header.first_of(_UNIT, "quantification units", "units of data (ECT)"), "")
    if "g/cm" in said:
        raise InputError("it holds densities; have the simulator write attenuation coefficients instead")
    return _OTHER_UNITS.get(said) or (next((unit for unit in UNITS if unit.lower() == said), None), 1)


def read(header: Header, scan: Scan | None) -> Image:
    """`scan` places an image whose header names no modality, and no bed position."""
    header.require_one(
        "number of time frames",
        "number of energy windows",
        "matrix size [4]",
        "number of image data types",
        "number of images in time window",
    )
    if any("umaporigin" in key for key in header.values):
        raise InputError(
            "this map of Siemens' hardware is placed by its `umap origin` and the bed's position, which are not "
            "followed; resample it into the patient's coordinates first"
        )
    writer = writer_of(header)
    modality = header.modality() or ("PT" if writer is Writer.SIEMENS else scan.modality if scan else None)
    grid, axes = read_grid(header, writer, modality)
    values = _values(header, grid, axes)
    if scan and scan.acquisition.world_axes and not any(key.startswith("gpurecon") for key in header.values):
        grid, values = ImageGrid(grid.shape, grid.voxel_size, (*grid.center[:2], -grid.center[2])), values[..., ::-1]
    if writer is Writer.SIMIND:
        logging.getLogger("gpurecon").info(
            "%s does not say which way y runs; it is taken to run to the back", header.path
        )
    position = scan.position if scan else header.position()
    wanted = scan.origin if scan else (0.0, 0.0, 0.0)
    origin = bed_origin(header, position) or wanted
    if scan:
        grid = ImageGrid(grid.shape, grid.voxel_size, (grid.center + scanner_shift(position, origin, wanted)).tolist())
    unit, factor = _unit(header)
    duration = positive_number(header, "image duration (sec)")
    return Image(
        grid,
        values * np.float32(factor),
        position=position,
        origin=wanted if scan else origin,
        study=study_of(header, energy_limits(header, 1)[0])[0],
        modality=modality,
        unit=unit,
        frames=((positive_number(header, "image relative start time (sec)") or 0.0, duration),) if duration else (),
    )


def write(path: Path, image: Image) -> None:
    grid, data = image.grid, path.with_suffix(".v")
    box = grid.shape, grid.voxel_size
    offsets = _usual_offsets(*box) + grid.center - usual_centre(*box, image.modality)
    entries: Entries = [("!PET data type", None if image.modality == "NM" else "Image")]
    entries += [("process status", "Reconstructed"), ("number of dimensions", 3)]
    for axis, (name, size, side) in enumerate(zip("xyz", *box, strict=True), 1):
        entries += [(f"matrix axis label [{axis}]", name), (f"!matrix size [{axis}]", size)]
        entries += [(f"scaling factor (mm/pixel) [{axis}]", side)]
    entries += [(f"first pixel offset (mm) [{axis}]", offset) for axis, offset in enumerate(offsets.tolist(), 1)]
    if image.modality is None or ImageGrid(*box, _centre(*box, offsets, image.modality).tolist()) != grid:
        entries.append((_EXACT_CENTRE, grid.center))
    entries += [(_UNIT, image.unit), *study_entries(image.study, image.frames[0] if image.frames else (0, None))]
    text = header_text(image.modality, data, image.position, entries + place_entries(image.position, image.origin))
    with written_whole(data, path) as (binary, header):
        binary.writelines(in_file_order(image.values))
        header.write(text)


FORMAT = Format(
    "an Interfile image",
    lambda source: source.is_interfile and is_image(source.header),
    read_image=lambda source, scan: read(source.header, scan),
    files=with_data,
    image_outputs={".hv": lambda path: [path.with_suffix(".v"), path]},
    write_image=write,
)
