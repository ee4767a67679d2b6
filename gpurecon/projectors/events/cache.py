"""Sensitivity images that took long, kept on disk for later jobs. Failing to keep or to find one is never an error."""

import dataclasses
import hashlib
import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..._version import __version__
from ...errors import InputError
from ...files import written_whole

_METHOD = 3  # Raise it with any change to the images that are computed.
WORTH_KEEPING = 3.0  # s
_MOST_BYTES = 2 << 30


def digest(*parts: object) -> str | None:
    """Of arrays, plain values, and collections and dataclasses of those. None if there is anything else, such as a
    function, whose results cannot be known.
    """
    hashed = hashlib.blake2b(digest_size=20)

    def add(value: object) -> bool:
        hashed.update(type(value).__name__.encode())
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith("gpurecon."):
            value = [getattr(value, own.name) for own in dataclasses.fields(value)]
        if isinstance(value, dict):
            value = list(value.items())
        if isinstance(value, list | tuple):
            hashed.update(b"%d:" % len(value))
            return all(map(add, value))
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            hashed.update(f"{value.dtype}{value.shape}".encode())
            hashed.update(np.ascontiguousarray(value).data)
            return True
        hashed.update(repr(value).encode())
        return value is None or isinstance(value, str | int | float | np.number)

    return hashed.hexdigest() if add((__version__, _METHOD, parts)) else None


def _folder() -> Path | None:
    if (chosen := os.environ.get("GPURECON_CACHE")) is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "gpurecon"


def cached(key: str | None, compute: Callable[[], np.ndarray]) -> np.ndarray:
    if key is None or (folder := _folder()) is None:
        return compute()
    path = folder / f"sensitivity-{key}.npy"
    with suppress(OSError, ValueError, EOFError):
        image = np.load(path)
        os.utime(path)
        logging.getLogger("gpurecon").info("the sensitivity is that of an earlier job, from %s", folder)
        return image
    started = time.perf_counter()
    image = compute()
    if time.perf_counter() - started >= WORTH_KEEPING and image.nbytes < _MOST_BYTES:
        with suppress(OSError, InputError):
            folder.mkdir(parents=True, exist_ok=True)
            room = _MOST_BYTES - image.nbytes
            for old in sorted(folder.glob("sensitivity-*.npy"), key=os.path.getmtime, reverse=True):
                if (room := room - old.stat().st_size) < 0:
                    old.unlink()
            with written_whole(path) as (file,):
                np.save(file, image)
    return image
