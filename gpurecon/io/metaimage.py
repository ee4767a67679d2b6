"""MetaImage, as ITK and GATE write it: .mha with its data, or .mhd beside them. It is in patient coordinates."""

import math
import re
import zlib
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import MAX_TEXT_BYTES, decode, first_bytes, suffix_of, written_whole
from ..scans import Image, Scan
from .contract import Format, alone
from .interfile.header import parse_numbers
from .patient import as_volume, check_volume, frames_from, frames_text, note_of, patient_affine, placed_image
from .raw import MOST_COMPRESSION, check_size, check_surplus, find_beside
from .voxels import in_file_order

_TYPES = dict(
    CHAR="i1", UCHAR="u1", SHORT="i2", USHORT="u2", INT="i4", UINT="u4", LONG="i4", ULONG="u4", LONG_LONG="i8",
    ULONG_LONG="u8", FLOAT="f4", DOUBLE="f8",
)  # fmt: skip
_NOTE, _FRAMES = "gpurecon_note", "gpurecon_frames"


class _Header:
    def __init__(self, path: Path) -> None:
        raw = first_bytes(path, MAX_TEXT_BYTES)
        local = re.search(rb"(?im)^[ \t]*ElementDataFile[ \t]*=[ \t]*LOCAL[ \t]*\r?\n", raw)
        self.path, self.end = path, local.end() if local else 0
        pairs = (line.partition("=") for line in decode(raw[: self.end or None]).split("\n"))
        self.keys = {key.strip().lower(): value.strip(" \t\x1a\xa0") for key, found, value in pairs if found}

    def text(self, *keys: str, default: str | None = None) -> str:
        """Under the first of these spellings that it has."""
        if (value := next((self.keys[key.lower()] for key in keys if self.keys.get(key.lower())), default)) is None:
            raise InputError(f"this MetaImage header has no `{keys[0]}`; add it")
        return value

    def numbers(self, count: int, *keys: str, default: np.ndarray | None = None) -> np.ndarray:
        if default is not None and not self.text(*keys, default=""):
            return default
        if len(values := parse_numbers(keys[0], self.text(*keys))) != count:
            raise InputError(
                f"`{keys[0]}` must be {count} numbers, with a point for decimals; got {self.text(*keys)!r:.60}"
            )
        return np.array(values)

    def says(self, *keys: str, default: str = "false") -> bool:
        return self.text(*keys, default=default)[0] in "tT1"

    def data_file(self) -> Path:
        name = self.text("ElementDataFile")
        if name.upper().startswith("LIST") or re.search(r"%\d*d", name):
            raise InputError("its slices are in a list of files, which is not read; save it as one .mha file")
        return self.path if self.end else find_beside(self.path, name, "its data file")


def _values(header: _Header, shape: list[int]) -> np.ndarray:
    kind = _TYPES.get(header.text("ElementType").upper().removeprefix("MET_"))
    if (
        kind is None
        or header.text("ElementNumberOfChannels", default="1") != "1"
        or not header.says("BinaryData", default="true")
    ):
        raise InputError("it does not hold one binary number a voxel; save it as a scalar image of floats")
    dtype = np.dtype("<>"[header.says("BinaryDataByteOrderMSB", "ElementByteOrderMSB")] + kind)
    check_volume(shape, dtype)
    data, size = header.data_file(), math.prod(shape) * dtype.itemsize
    skipped = int(header.numbers(1, "HeaderSize", default=np.zeros(1))[0])
    if header.says("CompressedData"):
        check_size(data, size // MOST_COMPRESSION)
        try:
            raw = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(
                data.read_bytes()[header.end + max(skipped, 0) :], size
            )
        except zlib.error:
            raw = b""
        if len(raw) < size:
            raise InputError(f"the compressed data in {data.name} are damaged or cut short; copy or export it again")
        return np.frombuffer(raw, dtype).reshape(shape, order="F")
    offset = max(data.stat().st_size - size, 0) if skipped < 0 else header.end + skipped  # -1 puts the data at the end.
    check_size(data, offset + size)
    check_surplus(data, offset + size)
    return np.fromfile(data, dtype, math.prod(shape), offset=offset).reshape(shape, order="F")


def read(path: Path, scan: Scan | None) -> Image:
    header = _Header(path)
    if (count := header.numbers(1, "NDims")[0]) not in (2, 3, 4):
        raise InputError(f"it has {count:g} dimensions; give a slice, a volume or a series of volumes")
    axes, space = int(count), min(int(count), 3)
    values = as_volume(_values(header, header.numbers(axes, "DimSize").astype(int).tolist()))
    sides = header.numbers(axes, "ElementSpacing", "ElementSize")
    turn = header.numbers(axes**2, "TransformMatrix", "Orientation", "Rotation", default=np.eye(axes)).reshape(
        axes, axes
    )
    affine = np.eye(4)
    affine[:space, :space] = (turn.T * sides)[:space, :space]
    affine[:space, 3] = header.numbers(axes, "Offset", "Position", "Origin", default=np.zeros(axes))[:space]
    return placed_image(
        path, values, affine, scan, header.text(_NOTE, default=""), frames_from(header.text(_FRAMES, default=""))
    )


def _files(path: Path) -> list[Path]:
    return [path.with_suffix(".raw"), path] if suffix_of(path) == ".mhd" else [path]


def write(path: Path, image: Image) -> None:
    affine, axes, files = patient_affine(image), image.values.ndim, _files(path)
    if re.search(r"[\n\r%]|^\s|^(LIST|LOCAL)", path.name, re.IGNORECASE) and len(files) > 1:
        raise InputError("a MetaImage header cannot name such a data file; choose another name, or write .mha")

    def listed(values: object) -> str:
        return " ".join(f"{value:.15g}" for value in np.ravel(np.array(values, float)))

    keys = dict(
        ObjectType="Image",
        NDims=axes,
        BinaryData=True,
        BinaryDataByteOrderMSB=False,
        CompressedData=False,
        TransformMatrix=listed(np.diag(np.sign(np.diag(affine))[:axes])),
        Offset=listed([*affine[:3, 3], 0][:axes]),
        ElementSpacing=listed([*image.grid.voxel_size, 1][:axes]),
        **{_NOTE: note_of(image)} | ({_FRAMES: frames_text(image)} if image.frames else {}),
        DimSize=listed(image.values.shape),
        ElementType="MET_FLOAT",
        ElementDataFile=files[0].name if len(files) > 1 else "LOCAL",
    )
    with written_whole(*files) as opened:
        opened[-1].write("".join(f"{key} = {value}\n" for key, value in keys.items()).encode(errors="replace"))
        opened[0].writelines(in_file_order(image.values))


FORMAT = Format(
    "a MetaImage",
    lambda source: source.suffix in (".mha", ".mhd"),
    read_image=lambda source, scan: read(source.path, scan),
    files=lambda source: list(dict.fromkeys([source.path, _Header(source.path).data_file()])),
    image_outputs={".mha": alone, ".mhd": _files},
    write_image=write,
    holds_series=True,
)
