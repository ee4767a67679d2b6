"""Reading and writing scans in any format."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import PathLike, about, suffix_of
from ..geometry import Geometry, ParallelGeometry, RingGeometry
from . import interfile_image, interfile_pet, interfile_spect, mmr_list_mode, mmr_norm, npy, siemens
from .header import Header
from .images import on_host
from .scan import Scan

SCAN_SUFFIXES = (".hs", ".npy")


def _header(path: Path, span: int | None) -> Header:
    if suffix_of(path) == ".npy":
        raise InputError("a .npy file has no geometry; give a header that describes it")
    if suffix_of(path) in (".nii", ".nii.gz") or interfile_image.is_image(header := Header(path)):
        raise InputError("this is an image, not a scan; `gpurecon project` turns an image into one")
    if mmr_norm.is_norm(header):
        raise InputError("this is a normalisation, not a scan; give it with --norm")
    if span is not None and not siemens.is_list_mode(header):
        raise InputError("span says how list mode is histogrammed, but this is a sinogram already; leave it out")
    return header


def read_layout(path: PathLike, span: int | None = None) -> Scan:
    """A scan with no counts, from its header alone."""
    with about(path):
        header = _header(Path(path), span)
        geometry: Geometry
        if siemens.is_list_mode(header):
            geometry = mmr_list_mode.read_geometry(header, span)
        elif siemens.is_siemens(header):
            geometry = siemens.stored_geometry(header)
        else:
            geometry = (interfile_spect if interfile_spect.is_spect(header) else interfile_pet).read_geometry(header)
        return Scan(geometry, None, position=header.position(), files=(header.path,))


def read_geometry(path: PathLike, *, span: int | None = None) -> Geometry:
    """The geometry of a scan, from its header alone."""
    return read_layout(path, span).geometry


def read_scan(path: PathLike, *, span: int | None = None, norm: PathLike | None = None, lazy: bool = False) -> Scan:
    """Read a PET sinogram or SPECT projections in Interfile, or histogram Siemens mMR list mode.

    span: the axial compression of a list-mode file's histogram; 11 by default.
    norm: the header of an mMR normalisation, which then gives the factors.
    lazy: leave the arrays unread. A problem accepts them so, and streams them if they do not fit in memory.
    """
    with about(path):
        header = _header(Path(path), span)
        if siemens.is_list_mode(header):
            scan = mmr_list_mode.read(header, span)
        elif siemens.is_siemens(header):
            scan = siemens.read_sinogram(header)
        else:
            scan = (interfile_spect if interfile_spect.is_spect(header) else interfile_pet).read(header)
    if norm is not None:
        with about(norm):
            factors = mmr_norm.Efficiencies(scan.geometry, mmr_norm.read_components(Path(norm)))
            scan = replace(scan, factors=factors, files=(*scan.files, Path(norm), Header(Path(norm)).data_file()))
    return scan if lazy else scan._loaded()


def read_sinogram(path: Path, geometry: Geometry) -> Scan:
    """Factors, a background or a blank for a scan of this geometry, unread."""
    with about(path):
        if suffix_of(path) == ".npy":
            return Scan(geometry, npy.open_array(path, geometry.shape), files=(path,))
        scan = read_scan(path, lazy=True)
        if scan.geometry.shape != geometry.shape:
            raise InputError(f"it is {scan.geometry}, but the scan is {geometry}; give one of the scan's size")
        return scan


def scan_files(path: Path) -> list[Path]:
    """The files that `write_scan` makes."""
    if suffix_of(path) not in SCAN_SUFFIXES:
        with about(path):
            raise InputError(f"the suffix picks the format of a scan: use {' or '.join(SCAN_SUFFIXES)}")
    return [path.with_suffix(".s"), path] if suffix_of(path) == ".hs" else [path]


def write_scan(path: PathLike, scan: Scan) -> None:
    """Write the counts as float32 Interfile (.hs, with a .s beside it) or as a bare array (.npy)."""
    path = scan_files(Path(path))[-1]
    counts: Any = on_host(scan._loaded().counts)
    with about(path):
        if suffix_of(path) == ".npy":
            npy.write(path, np.asarray(counts))
        elif isinstance(scan.geometry, RingGeometry):
            interfile_pet.write(path, scan.geometry, counts, scan.position)
        elif isinstance(scan.geometry, ParallelGeometry):
            interfile_spect.write(path, scan.geometry, counts, scan.position)
        else:
            raise InputError("Interfile cannot describe arbitrary rays; write a .npy file")
