"""Opening and writing files so that every failure names its file, and no output is left half written."""

import codecs
import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import InputError

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 1 << 20


class FileError(InputError):
    """An InputError that already names its file."""


@contextmanager
def about(path: PathLike) -> Iterator[None]:
    """Name `path` in any error raised within."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise FileError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise FileError(f"{path}: there is no such file; check the path") from None
    except IsADirectoryError:
        raise FileError(f"{path}: this is a folder; name a file") from None
    except OSError as error:
        raise FileError(f"{path}: {error.strerror or error}; check the file and its permissions") from None


def first_bytes(path: Path, count: int) -> bytes:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError("this is a pipe or a device; save it as a file first")
    with path.open("rb") as file:
        return file.read(count)


def decode(raw: bytes) -> str:
    """Text as editors save it: UTF-8, UTF-16 or Windows' Latin-1, with or without a mark, and any line ending."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", "replace")
    elif len(raw) >= 8 and (not any(raw[1:8:2]) or not any(raw[0:8:2])):
        text = raw.decode("utf-16-be" if any(raw[1:8:2]) else "utf-16-le", "replace")
    else:
        raw = raw.removeprefix(codecs.BOM_UTF8)
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def suffix_of(path: PathLike) -> str:
    name = Path(path).name.lower()
    return ".nii.gz" if name.endswith(".nii.gz") else Path(name).suffix


def _temporary(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileError(f"{path}: the folder {path.parent} does not exist; create it first") from None
    except OSError as error:
        fix = "free some space" if error.errno in (28, 122) else "choose a place that you can write to"
        raise FileError(f"{path}: cannot be written: {error.strerror or error}; {fix}") from None


def check_writable(path: Path) -> None:
    with _writing(path):
        if path.exists() and not path.is_file():
            raise FileError(f"{path}: this is a folder or a device; name a file to write")
        probe = _temporary(path)
        probe.touch(exist_ok=False)
        probe.unlink()


@contextmanager
def written_whole(*paths: Path) -> Iterator[list[BinaryIO]]:
    """Files that take the names `paths`, in that order, only once all are complete and on the disk."""
    temporaries = [_temporary(path) for path in paths]
    try:
        with _writing(paths[-1]):
            with ExitStack() as stack:
                files: list[BinaryIO] = [stack.enter_context(path.open("xb")) for path in temporaries]
                yield files
                for file in files:
                    file.flush()
                    os.fsync(file.fileno())
            for temporary, path in zip(temporaries, paths, strict=True):
                temporary.replace(path)
    finally:
        for temporary in temporaries:
            with suppress(OSError):
                temporary.unlink()
