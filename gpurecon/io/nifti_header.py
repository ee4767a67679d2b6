"""The header of a NIfTI-1 file. Importing nibabel takes longer than writing an image, so usual files go without it."""

import numpy as np

# The fields that we use, at their offsets. A header is followed by four bytes that say whether extensions follow.
_FIELDS = dict(
    sizeof_hdr=("<i4", 0),
    dim=(("<i2", 8), 40),
    datatype=("<i2", 70),
    bitpix=("<i2", 72),
    pixdim=(("<f4", 8), 76),
    vox_offset=("<f4", 108),
    scl_slope=("<f4", 112),
    scl_inter=("<f4", 116),
    xyzt_units=("u1", 123),
    toffset=("<f4", 136),
    descrip=("S80", 148),
    qform_code=("<i2", 252),
    sform_code=("<i2", 254),
    quatern=(("<f4", 3), 256),
    qoffset=(("<f4", 3), 268),
    srow=(("<f4", (3, 4)), 280),
    magic=("S4", 344),
    extended=("<i4", 348),
)
HEADER = np.dtype(_FIELDS)  # type: ignore[call-overload]
COMMENT = 6  # the code of such an extension
_SIZE, _MAGIC, _FLOAT, _MM_AND_S, _SCANNER = 348, b"n+1", 16, 10, 1
_TYPES = {2: "u1", 4: "<i2", 8: "<i4", _FLOAT: "<f4", 64: "<f8", 512: "<u2"}


def _quaternion(turn: np.ndarray) -> np.ndarray:
    """Of a rotation, with a first part that is not negative. `products` is four times its outer square."""
    products, skew = np.empty((4, 4)), turn - turn.T
    products[0, 0], products[1:, 1:] = 1 + turn.trace(), turn + turn.T + (1 - turn.trace()) * np.eye(3)
    products[0, 1:] = products[1:, 0] = skew[2, 1], skew[0, 2], skew[1, 0]
    row = products[products.diagonal().argmax()]
    return row / np.linalg.norm(row) * (-1 if row[0] < 0 else 1)


def header_bytes(
    shape: tuple[int, ...], affine: np.ndarray, note: str, start: float = 0, step: float = 1, comment: bytes = b""
) -> bytes:
    """All that comes before float32 voxels. `start` and `step` are the times of a series."""
    room = -(-(len(comment) + 8) // 16) * 16
    extension = (np.array([room, COMMENT], "<i4").tobytes() + comment).ljust(room, b"\0") if comment else b""
    sides = np.linalg.norm(affine[:3, :3], axis=0)
    hand = np.sign(np.linalg.det(affine[:3, :3]))
    fields = dict(
        sizeof_hdr=_SIZE,
        dim=(len(shape), *shape, 1, 1, 1, 1)[:8],
        datatype=_FLOAT,
        bitpix=32,
        pixdim=(hand, *sides, step, 1, 1, 1),
        vox_offset=HEADER.itemsize + len(extension),
        scl_slope=1,
        xyzt_units=_MM_AND_S,
        toffset=start,
        descrip=note,
        qform_code=_SCANNER,
        sform_code=_SCANNER,
        quatern=_quaternion(affine[:3, :3] / sides * [1, 1, hand])[1:] + 0.0,
        qoffset=affine[:3, 3],
        srow=affine[:3],
        magic=_MAGIC,
        extended=bool(comment),
    )
    header = np.zeros((), HEADER)
    for name, value in fields.items():
        header[name] = value
    return header.tobytes() + extension


def plain_layout(header: np.ndarray) -> tuple[tuple[int, ...], np.dtype] | None:
    """The shape and type of unscaled, little-endian voxels that follow the header at once and are placed by its sform.

    None for any other file.
    """
    axes, *sides = header["dim"].tolist()
    slope, shift = np.nan_to_num([header["scl_slope"], header["scl_inter"]])
    plain = (
        header[["sizeof_hdr", "magic", "vox_offset"]].item() == (_SIZE, _MAGIC, HEADER.itemsize)
        and 1 <= header["sform_code"] <= 5
        and 3 <= axes <= 4
        and min(sides[:axes]) > 1
        and int(header["datatype"]) in _TYPES
        and (slope, shift) in ((0, 0), (1, 0))
        and not header["extended"]
    )
    return (tuple(sides[:axes]), np.dtype(_TYPES[int(header["datatype"])])) if plain else None
