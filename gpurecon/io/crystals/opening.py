"""What --crystals takes."""

import json
import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files import about, decode
from ..castor import scanner as castor
from ..contract import Facts, Format, Source
from ..interfile.pet import read_geometry
from .stir import as_plain_ring, crystals_of
from .table import CrystalTable
from .text import from_columns, read_text, table_text


def _array(path: Path) -> CrystalTable:
    try:
        rows = np.asarray(np.load(path, mmap_mode="r"), np.float64)
    except (ValueError, TypeError, EOFError) as error:
        raise InputError(f"it is not an array of numbers ({error!s:.80}); save it again with numpy.save") from None
    if rows.ndim != 2 or not 3 <= rows.shape[1] <= 6 or not rows.size:
        raise InputError(f"a table of crystals must have shape (n, 3), got {rows.shape}")
    if not np.isfinite(rows).all():
        raise InputError("it holds a number that is NaN or infinite; fix it")
    return from_columns(path, rows, [])


def _gate_volumes(path: Path) -> CrystalTable:
    """As GATE 10's `set_hook_castor_config` writes them."""
    try:
        volumes = json.loads(table_text(path))
        centres, sizes, turns = (np.array(volumes[key], np.float64) for key in ("translation", "size", "rotation"))
        return CrystalTable((path,), centres.reshape(len(sizes), 3), sizes[:, :, None] * turns.transpose(0, 2, 1))
    except InputError:
        raise
    except ValueError, LookupError, TypeError, RecursionError:
        raise InputError(
            "it is not GATE's list of volumes, with `translation`, `size` and `rotation`; write that with "
            "opengate's set_hook_castor_config"
        ) from None


def read_crystals(path: Path) -> CrystalTable:
    with about(path):
        source = Source(path)
        if source.suffix in castor.SUFFIXES:
            return castor.read_scanner(path)
        if source.head.startswith(b"\x93NUMPY"):
            return _array(path)
        if decode(source.head).lstrip().startswith("{"):
            return _gate_volumes(path)
        if source.is_interfile:
            return crystals_of(source.header, read_geometry(as_plain_ring(source.header)))
        return read_text(path)


def _claims(source: Source) -> bool:
    """Only the tables that say what they are."""
    marked = re.match(r'\W*(ring\W+detector\W|rotation"\s*:\s*\[\s*\[)', decode(source.head), re.IGNORECASE)
    return source.suffix in castor.SUFFIXES or bool(marked)


def _describe(source: Source) -> Facts:
    positions = read_crystals(source.path).positions
    return dict(kind="crystals", crystals=len(positions), extent=np.ptp(positions, axis=0).round(2).tolist())


FORMAT = Format("a table of crystals", _claims, describe=_describe, advice="give it with --crystals, after the events")
