"""SPECT projections in Interfile."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import written_whole
from ..geometry import ParallelGeometry
from .header import Header, header_text
from .raw import Block, RawSinogram
from .scan import Scan

MAX_VIEWS = 1 << 16
_ANGLES, _OFFSET = "gpurecon angles (degrees)", "gpurecon bin offset (mm)"


def is_spect(header: Header) -> bool:
    return "extent of rotation" in header or header.modality() == "NM"


def _orbit(start: float, extent: float, direction: str, views: int) -> np.ndarray:
    if direction not in ("cw", "ccw"):
        raise InputError(f"`direction of rotation` must be CW or CCW, got {direction!r:.40}")
    return start + (1 if direction == "ccw" else -1) * np.arange(views) * extent / views


def read_geometry(header: Header) -> ParallelGeometry:
    header.require_one("number of detector heads")
    views = header.integer("number of projections", most=MAX_VIEWS)
    orbit = (
        header.number("start angle", 0),
        header.number("extent of rotation"),
        header.word("direction of rotation", "CW"),
    )
    radius = header.numbers("radii") if "radii" in header else header.number("radius", 0) or None
    return ParallelGeometry(
        angles=header.numbers(_ANGLES) if _ANGLES in header else _orbit(*orbit, views),
        bins=header.integer("matrix size [1]"),
        bin_size=header.number("scaling factor (mm/pixel) [1]"),
        rows=header.integer("matrix size [2]"),
        row_size=header.number("scaling factor (mm/pixel) [2]"),
        radius=radius,
        offset=header.number(_OFFSET, 0),
    )


def read(header: Header) -> Scan:
    header.require_one("number of time frames", "number of energy windows")
    geometry, data = read_geometry(header), header.data_file()
    views, bins, rows = geometry.shape
    block = Block(header.offset(), (views, rows, bins), (0, 2, 1))
    counts = RawSinogram(data, header.dtype(), geometry.shape, [block], header.number("image scaling factor", 1))
    return Scan(geometry, counts, position=header.position(), files=(header.path, data))


def write(path: Path, geometry: ParallelGeometry, counts: np.ndarray, position: str) -> None:
    angles, radius, data = geometry.angles, geometry.radius, path.with_suffix(".s")
    turn = round((angles[-1] - angles[0]) * len(angles) / (len(angles) - 1), 6) if len(angles) > 1 else 360.0
    direction = "CCW" if turn > 0 else "CW"
    regular = np.round(_orbit(angles[0], abs(turn), direction.lower(), len(angles)), 9).tolist() == list(angles)
    entries: list[tuple[str, Any]] = [
        ("!number of projections", len(angles)),
        ("!extent of rotation", abs(turn)),
        ("process status", "acquired"),
        ("!matrix size [1]", geometry.bins),
        ("!scaling factor (mm/pixel) [1]", geometry.bin_size),
        ("!matrix size [2]", geometry.rows),
        ("!scaling factor (mm/pixel) [2]", geometry.row_size),
        ("!SPECT STUDY (acquired data)", ""),
        ("!direction of rotation", direction),
        ("start angle", angles[0]),
        ("orbit", "Non-circular" if isinstance(radius, tuple) else "Circular"),
        ("Radii" if isinstance(radius, tuple) else "Radius", radius),
        (_ANGLES, None if regular else angles),
        (_OFFSET, geometry.offset or None),
    ]
    text = header_text("NM", data, position, entries)
    with written_whole(data, path) as (binary, header):
        binary.write(np.ascontiguousarray(counts.transpose(0, 2, 1), "<f4").data)
        header.write(text)
