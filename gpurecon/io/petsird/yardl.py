"""Yardl's two encodings, read by the schema that each file carries, so that one reader serves every version.

Values come as NDJSON has them: a record is a dict, and a union's case `{tag: value}`. From a binary file, vectors of
numbers are arrays, and a vector of records of unsigned numbers, such as events, is one array with a row for each.
"""

import json
import math
import struct
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from .cursor import Cursor

type Value = Any  # of JSON
type _Reader = Callable[[Cursor], Value]

MAGIC = b"yardl"
_PIECE_ROWS = 1 << 18
_FIXED = {"float32": "<f", "float64": "<d", "int8": "<b", "uint8": "<B", "bool": "<?"}
_UNSIGNED = ("uint16", "uint32", "uint64", "size")
_SIGNED = ("int16", "int32", "int64", "date", "time", "datetime")


def _signed(value: Value) -> Value:
    return (value >> 1) ^ -(value & 1)


@dataclass(frozen=True)
class LongRows:
    """A vector that is left in the file, to be read in pieces."""

    file: BinaryIO
    place: int
    count: int
    width: int

    def __len__(self) -> int:
        return self.count

    def pieces(self, cursor: Cursor | None = None) -> Iterator[np.ndarray]:
        cursor = cursor or Cursor(self.file, self.place)
        for at in range(0, self.count, _PIECE_ROWS):
            yield cursor.numbers(min(_PIECE_ROWS, self.count - at) * self.width).reshape(-1, self.width)


class _Schema:
    def __init__(self, schema: Value) -> None:
        self.named = {own["name"]: own for own in schema["types"]}

    def plain(self, kind: Value, given: dict[str, Value]) -> Value:
        """The type with no names of other types left in it. `given` are the types of its parameters."""
        if isinstance(kind, list):
            return [self.plain(case, given) for case in kind]
        if isinstance(kind, str):
            return self.plain({"name": kind}, given) if "." in kind else given.get(kind, kind)
        if kind is None or "values" in kind:
            return kind
        if "fields" in kind:
            return {"fields": [self.plain(field, given) for field in kind["fields"]]}
        if "type" in kind:
            return kind | {"type": self.plain(kind["type"], given)}
        if "name" in kind:
            named = self.named[kind["name"].rpartition(".")[2]]
            arguments = [self.plain(own, given) for own in kind.get("typeArguments", ())]
            inner = dict(zip(named.get("typeParameters", ()), arguments, strict=True))
            return self.plain(named.get("type", named), inner)
        ((container, about),) = kind.items()
        return {container: about | {"items": self.plain(about["items"], given)}}


def _width(kind: Value) -> int:
    """How many unsigned numbers it is made of, or 0 if it holds anything else."""
    if not isinstance(kind, dict):
        return int(kind in _UNSIGNED)
    if "fields" in kind:
        widths = [_width(field["type"]) for field in kind["fields"]]
        return sum(widths) * all(widths)
    return kind["vector"].get("length", 0) * _width(kind["vector"]["items"]) if "vector" in kind else 0


def _several(kind: Value) -> Callable[[Cursor, int], Value]:
    """Reads a given number of them, just after their count."""
    if isinstance(kind, str) and kind in _FIXED:
        stored = np.dtype(_FIXED[kind])
        return lambda cursor, count: np.frombuffer(cursor.take(count * stored.itemsize), stored)
    if kind in _UNSIGNED:
        return Cursor.numbers
    if kind in _SIGNED:
        return lambda cursor, count: _signed(cursor.numbers(count))
    one, width = _reader(kind), _width(kind)

    def each(cursor: Cursor, count: int) -> Value:
        cursor.require(count)
        return [one(cursor) for _ in range(count)]

    def rows(cursor: Cursor, count: int) -> Value:
        if count <= _PIECE_ROWS:
            return cursor.numbers(count * width).reshape(count, width) if count else []
        long = LongRows(cursor.file, cursor.place, count, width)
        for _ in long.pieces(cursor):
            pass
        return long

    return rows if width else each


def _container(about: Value, is_vector: bool) -> _Reader:
    several, axes = _several(about["items"]), about.get("dimensions")
    if is_vector and "length" not in about:
        return lambda cursor: several(cursor, cursor.number())
    if is_vector or (isinstance(axes, list) and all("length" in axis for axis in axes)):
        count = about["length"] if is_vector else math.prod(axis["length"] for axis in axes)
        if isinstance(about["items"], str) and about["items"] in _FIXED:
            return lambda cursor: several(cursor, count)
        one = _reader(about["items"])
        return lambda cursor: [one(cursor) for _ in range(count)]

    def array(cursor: Cursor) -> Value:
        rank = cursor.number() if axes is None else axes if isinstance(axes, int) else len(axes)
        shape = [cursor.number() for _ in range(rank)]
        return {"shape": shape, "data": several(cursor, math.prod(shape))}

    return array


def _case(kind: Value) -> _Reader:
    if not isinstance(kind, dict) or "type" not in kind:
        return _reader(kind)
    tag, read = kind.get("tag") or kind["label"], _reader(kind["type"])
    return lambda cursor: {tag: read(cursor)}


def _reader(kind: Value) -> _Reader:
    if kind is None:
        return lambda cursor: None
    if isinstance(kind, list):
        cases = [_case(own) for own in kind]
        return lambda cursor: cases[cursor.number()](cursor)
    if kind == "string":
        return lambda cursor: cursor.take(cursor.number()).decode(errors="replace")
    if kind in _UNSIGNED:
        return Cursor.number
    if kind in _SIGNED:
        return lambda cursor: _signed(cursor.number())
    if isinstance(kind, str):
        layout = struct.Struct(_FIXED[kind])
        return lambda cursor: layout.unpack(cursor.take(layout.size))[0]
    if "fields" in kind:
        fields = [(field["name"], _reader(field["type"])) for field in kind["fields"]]
        return lambda cursor: {name: read(cursor) for name, read in fields}
    if "values" in kind:
        base, symbols = _reader(kind.get("base", "int32")), {own["value"]: own["symbol"] for own in kind["values"]}
        return lambda cursor: symbols.get(base(cursor))
    return _container(kind.get("vector") or kind["array"], "vector" in kind)


def _binary(file: BinaryIO) -> Iterator[Value]:
    cursor = Cursor(file, len(MAGIC))
    if (version := int.from_bytes(cursor.take(4), "little")) != 1:
        raise InputError(f"it is in version {version} of yardl's encoding, and only 1 is read; write it as NDJSON")
    yield (schema := json.loads(cursor.take(cursor.number())))
    for step in schema["protocol"]["sequence"]:
        kind = _Schema(schema).plain(step["type"], {})
        if "stream" not in kind:
            yield _reader(kind)(cursor)
            continue
        read = _reader(kind["stream"]["items"])
        while count := cursor.number():
            for _ in range(count):
                yield read(cursor)
    if cursor.place < cursor.size:
        raise InputError(
            f"it ends at byte {cursor.place:,} of {cursor.size:,}, so it is damaged or several files were joined; "
            "copy or write it again"
        )


def _lines(path: Path, encoding: str) -> Iterator[Value]:
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(file, 1):
            if line.strip():
                try:
                    ((name, value),) = json.loads(line).items()
                except ValueError:
                    raise InputError(f"it is cut short or damaged in line {number}; copy or write it again") from None
                yield value["schema"] if name == "yardl" else value


def values_of(path: Path) -> Generator[Value]:
    """The schema, and then the value of each step, or each item of a step that is a stream."""
    with path.open("rb") as file:
        if (head := file.read(len(MAGIC))) == MAGIC:
            yield from _binary(file)
        else:  # PowerShell's `>` writes UTF-16.
            yield from _lines(path, "utf-16" if b"\0" in head else "utf-8-sig")


def array_of(value: Value, dtype: type = np.float32) -> np.ndarray:
    """A vector, an array or an absent one, from either encoding."""
    if isinstance(value, dict):
        return np.reshape(np.asarray(value["data"], dtype), value["shape"])
    return np.asarray([] if value is None else value, dtype)
