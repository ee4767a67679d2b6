"""The text of Interfile headers: keys, as programs and makers write them."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import overload

import numpy as np

from ...errors import InputError, whole
from ...files import MAX_TEXT_BYTES, decode, first_bytes
from ...scans.image import PATIENT_SIGNS
from ..raw import find_beside

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,2})?", re.IGNORECASE | re.ASCII)
_MARK = re.compile(r"(?i)(interfile|name.{0,3}of.{0,3}data.{0,3}file)[\s_]{0,80}:=")
_SIZES = {"shortfloat": 4, "longfloat": 8, "double": 8}
_KINDS = {
    "float": "f",
    "double": "f",
    "shortfloat": "f",
    "longfloat": "f",
    "signedinteger": "i",
    "unsignedinteger": "u",
}


def plain(text: str) -> str:
    """Keys and words ignore case, blanks, `_`, `!` and Siemens' `%`."""
    return re.sub(r"[\s_!%#]", "", text).lower()


def _entries(text: str) -> Iterator[tuple[str, str]]:
    lines = [line.split(";", 1)[0].strip(" \t\0\x1a\xa0") for line in text.split("\n")]
    key = ""
    parts: list[str] = []
    for line in [*lines, ":="]:
        if ":=" in line:
            if key:
                yield key, " ".join(part.removesuffix("\\") for part in parts).strip()
            name, value = line.split(":=", 1)
            key, parts = plain(name), [value.strip()]
        elif parts and (parts[-1].endswith("\\") or (parts[0].startswith("{") and not parts[-1].endswith("}"))):
            parts.append(line)


def _header_bytes(path: Path) -> bytes:
    raw = first_bytes(path, MAX_TEXT_BYTES + 1)
    end = re.search(rb"(?im)^[ \t!]*end of interfile", raw)  # The data may follow in the same file.
    return raw[: end.start()] if end else raw


def _header_text(path: Path) -> str:
    if not _MARK.search(text := decode(raw := _header_bytes(path))):
        raise InputError("this is not an Interfile header; check the path")
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"a header may take at most {MAX_TEXT_BYTES:,} bytes, and this is larger")
    return text


def is_header(path: Path) -> bool:
    return bool(_MARK.search(decode(_header_bytes(path))))


class Header:
    """Look keys up by their usual spelling. One with no value counts as absent, and `key[1]` stands in for `key`."""

    def __init__(self, path: Path, text: str | None = None) -> None:
        """`text` stands for the file's, for formats that are near enough to Interfile."""
        self.path, text = path, _header_text(path) if text is None else text
        self.values: dict[str, list[str]] = {}
        for key, value in _entries(text):
            self.values.setdefault(key, []).append(value)
        remarks = (line.partition(":=") for line in text.split("\n") if line.lstrip().startswith(";"))
        self.remarks = {plain(key).lstrip(";"): value.split(";")[0].strip() for key, _, value in remarks}

    def take_remarks(self, *keys: str) -> None:
        """Let the comments that give these keys stand for them."""
        for key in keys:
            if key not in self and (value := self.remarks.get(plain(key)) or self.remarks.get(plain(key) + "[1]")):
                self.values[plain(key)] = [value]

    def first_of(self, *keys: str) -> str:
        """The first of several spellings that the header has, or else the very first."""
        return next((key for key in keys if key in self), keys[0])

    def every(self, key: str) -> list[str]:
        """The values of a key that may be repeated, in order."""
        found = self.values.get(plain(key), []) + self.values.get(plain(key) + "[1]", [])
        return [value for value in found if value]

    def __contains__(self, key: str) -> bool:
        return bool(self.every(key))

    @overload
    def text(self, key: str) -> str: ...
    @overload
    def text[Default](self, key: str, default: Default) -> str | Default: ...
    def text(self, key: str, default: object = ...) -> object:
        """Without a default, the key is required."""
        values = self.every(key)
        if len({plain(value) for value in values}) > 1:
            raise InputError(f"`{key}` is given more than once, as {values[0]!r:.40} and {values[-1]!r:.40}; keep one")
        if not values and default is ...:
            raise InputError(f"the header has no `{key}`; add it")
        return values[0] if values else default

    def word(self, key: str, default: str | None = None) -> str:
        return plain(self.text(key) if default is None else self.text(key, default))

    def numbers(self, key: str) -> list[float]:
        return parse_numbers(key, self.text(key))

    @overload
    def number(self, key: str) -> float: ...
    @overload
    def number[Default](self, key: str, default: Default) -> float | Default: ...
    def number(self, key: str, default: object = ...) -> object:
        return default if key not in self and default is not ... else parse_number(key, self.text(key))

    def integers(self, key: str, least: int = 1, most: int = 2**31 - 1) -> list[int]:
        return [whole(f"`{key}`", int(v) if v.is_integer() else v, least, most) for v in self.numbers(key)]

    def integer(self, key: str, default: int | None = None, least: int = 1, most: int = 2**31 - 1) -> int:
        if key not in self and default is not None:
            return default
        self.number(key)
        return self.integers(key, least, most)[0]

    def require_one(self, *keys: str) -> None:
        """Refuse a file with several of what these keys count."""
        for key in keys:
            if self.integer(key, 1, least=0) > 1:
                raise InputError(f"`{key}` is {self.integer(key)}, and only 1 is supported; split the file")

    def dtype(self) -> np.dtype:
        for key in "data compression", "data encode":
            if self.word(key, "none") != "none":
                raise InputError(f"`{key}` is {self.text(key)!r:.40}, which is not read; export the data plain")
        kind = self.word("number format")
        size = self.integer("number of bytes per pixel", _SIZES.get(kind))
        if kind not in _KINDS or size not in ((4, 8) if _KINDS[kind] == "f" else (1, 2, 4, 8)):
            raise InputError(
                f"the number format {self.text('number format')!r:.40} of {size} bytes is not supported; "
                "use float, signed integer or unsigned integer"
            )
        order = self.word("imagedata byte order", "bigendian").replace("-", "")
        if order not in ("bigendian", "littleendian"):
            raise InputError(f"`imagedata byte order` must be LITTLEENDIAN or BIGENDIAN, got {order!r:.40}")
        return np.dtype(f"{'>' if order == 'bigendian' else '<'}{_KINDS[kind]}{size}")

    def offset(self) -> int:
        blocks = self.integer("data starting block", 0, least=0)
        return self.integer("data offset in bytes", 0, least=0, most=2**53) or 2048 * blocks

    def scaling(self) -> tuple[list[float], float]:
        """The slope, or one for each slice, and the intercept that turn what is stored into values."""
        slope = self.first_of("image scaling factor", "NUD/rescale slope", "image slope", "data rescale slope")
        intercept = self.number(self.first_of("NUD/rescale intercept", "image intercept", "data rescale offset"), 0.0)
        if slope in self and self.numbers(slope) != [1]:
            return self.numbers(slope), intercept
        unit = self.text("quantification units", "")  # Some writers put the slope here, and others a word.
        return (
            self.numbers("quantification units") if _NUMBER.fullmatch(unit) and float(unit) > 0 else [1.0]
        ), intercept

    def one_slope(self) -> float:
        """That of a file of counts."""
        slopes, intercept = self.scaling()
        if len(set(slopes)) > 1 or intercept:
            raise InputError("its counts have an intercept, or several scaling factors; export them as floats")
        return slopes[0]

    def data_file(self) -> Path:
        return self.find_file(self.text("name of data file"), "its data file")

    def find_file(self, given: str, what: str) -> Path:
        return find_beside(self.path, given, what)

    def modality(self) -> str | None:
        names = {"pt": "PT", "pet": "PT", "nm": "NM", "nucmed": "NM", "spect": "NM"}
        return names.get(self.word("imaging modality", ""))

    def position(self) -> str:
        """Head first and supine, unless the header says otherwise."""
        first, lying = self.word("patient orientation", "unknown"), self.word("patient rotation", "unknown")
        if first.upper() in PATIENT_SIGNS:
            return first.upper()
        if first not in ("headin", "feetin", "other", "unknown") or lying not in (
            "supine",
            "prone",
            "other",
            "unknown",
        ):
            raise InputError(
                f"the patient position {first!r:.20}, {lying!r:.20} is not supported; use head_in or feet_in, "
                "and supine or prone"
            )
        return ("FF" if first == "feetin" else "HF") + ("P" if lying == "prone" else "S")


def parse_numbers(key: str, text: str) -> list[float]:
    try:
        values = [float(word) for word in re.split(r"[\s,{}]+", text) if word]
    except ValueError:
        values = []
    if not values or not all(math.isfinite(value) and abs(value) < 1e18 for value in values):
        raise InputError(f"`{key}` must hold numbers, got {text!r:.60}")
    return values


def parse_number(key: str, text: str) -> float:
    if len(values := parse_numbers(key, text)) != 1:
        raise InputError(f"`{key}` must be one number, with a point for decimals; got {text!r:.40}")
    return values[0]
