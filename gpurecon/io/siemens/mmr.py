"""What the Siemens mMR's headers share."""

import numpy as np

from ...errors import InputError
from ...geometry import RingGeometry
from ...geometry.scanners import find_scanner
from ..interfile.header import Header
from ..interfile.pet import segment_blocks

SCANNER = "siemens-mmr"
RINGS, CRYSTALS, VIEWS, BINS = 64, 504, 252, 344
BLOCK = 9  # The first crystal of every nine is a gap.
BLOCK_RINGS = 8
WINDOW = 5859.38  # ps: the whole coincidence window
BUCKETS = 224  # Each counts the singles of two neighbouring blocks.


def is_siemens(header: Header) -> bool:
    return "SMS-MI header name space" in header or "axial compression" in header


def require_mmr(header: Header) -> None:
    """A header that names no system must have the mMR's rings, bins and views."""
    system = header.text("originating system", None)
    keys = (
        ("number of projections", "number of views") if is_list_mode(header) else ("matrix size [1]", "matrix size [2]")
    )
    if system is None and [header.integer(key, 0) for key in ("number of rings", *keys)] == [RINGS, BINS, VIEWS]:
        return
    if find_scanner(system or "") != SCANNER:
        raise InputError(
            f"of Siemens' list mode only the mMR's (system 2008) is supported, and this is from {system!r:.40}; "
            "histogram it with the vendor's tools, uncompressed, and give that sinogram"
        )


def is_list_mode(header: Header) -> bool:
    return header.word("data format", "") == "coincidencelist" or "LM event and tag words format (bits)" in header


def stored_geometry(header: Header) -> RingGeometry:
    require_mmr(header)
    return RingGeometry.from_scanner(
        SCANNER, header.integer("axial compression"), header.integer("maximum ring difference", least=0)
    )


def stored_order(geometry: RingGeometry) -> list[int]:
    """The lowest ring difference of each segment, in Siemens' order: 0, -1, +1, ..."""
    return [s.low for s in sorted(geometry.segments, key=lambda s: (abs(s.low + s.high), s.low))]


def stored_planes(geometry: RingGeometry) -> np.ndarray:
    """Our number for each plane, in the order that Siemens stores them."""
    blocks = segment_blocks(geometry, stored_order(geometry), (0, 1, 2), 0, 0)
    planes = np.arange(geometry.shape[2])
    return np.concatenate([planes[block.place[1]] for block in blocks])


def crystal_buckets() -> np.ndarray:
    """The bucket of each crystal, ring after ring. Siemens' numbers of crystals are one lower than ours."""
    around = (np.arange(CRYSTALS) - 1) % CRYSTALS // (2 * BLOCK)
    return (np.arange(RINGS)[:, None] // BLOCK_RINGS * (around.max() + 1) + around).ravel()
