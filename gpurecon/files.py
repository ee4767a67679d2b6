"""Opening and writing files so that every failure names its file, and no output is left half written."""

import codecs
import errno
import glob
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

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
    return path.with_name(f".{path.name[:100]}.{os.urandom(4).hex()}.part")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not os.path.lexists(path.parent):
            raise FileError(f"{path}: the folder {path.parent} does not exist; create it first") from None
        full = error.errno in (None, errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # NumPy gives none for a short write.
        fix = "free some space" if full else "choose a place that you can write to"
        raise FileError(f"{path}: cannot be written: {error.strerror or error}; {fix}") from None


def _check_series(path: Path) -> None:
    if path.exists() and not (path.is_dir() and all(entry.match("slice????*.dcm") for entry in path.iterdir())):
        raise FileError(
            f"{path}: this exists and is not an earlier output of this kind; remove it, or choose another name"
        )


def check_writable(path: Path) -> None:
    with _writing(path):
        if path.is_dir() and suffix_of(path) == ".dcm":
            _check_series(path)
        elif path.exists() and not path.is_file():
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


@contextmanager
def folder_written_whole(path: Path) -> Iterator[Path]:
    """A new folder that takes the name `path` once complete. It replaces only a DICOM series that we wrote."""
    temporary, old = _temporary(path), _temporary(path)
    try:
        with _writing(path):
            _check_series(path)
            temporary.mkdir()
            yield temporary
            if path.exists():
                path.rename(old)
            temporary.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        for folder in temporary, old:
            shutil.rmtree(folder, ignore_errors=True)


def remove_leftovers(path: Path) -> None:
    """What a process that was killed while writing `path` left behind."""
    for leftover in path.parent.glob(f".{glob.escape(path.name[:100])}.????????.part"):
        with suppress(OSError):
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()


def read_toml(path: Path) -> dict[str, Any]:
    import tomllib

    raw = first_bytes(path, MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"a TOML file may take at most {MAX_TEXT_BYTES:,} bytes, and this is larger")
    try:
        return tomllib.loads(decode(raw).rstrip("\x1a\0"))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid TOML: {error}; put text in straight quotes, and Windows paths in 'single' ones"
        ) from None
