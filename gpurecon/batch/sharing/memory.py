"""Images that other processes of the same machine can map. They have no name in a folder, so none is left behind."""

import ctypes
import math
import mmap
import os
import secrets
import weakref
from contextlib import suppress

import numpy as np

_CLOSE_ON_EXEC = 1
Place = tuple[str, str]  # the path by which another process opens it, and the name that proves which it is


def _mapped(descriptor: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.frombuffer(mmap.mmap(descriptor, 4 * math.prod(shape)), np.float32).reshape(shape)


def offered(shape: tuple[int, ...]) -> tuple[np.ndarray, Place | None]:
    """Zeros, and their place if this system can share them, as Linux can."""
    name = f"gpurecon-{secrets.token_hex(16)}"
    with suppress(AttributeError, OSError):
        # A Python that was built for old systems has no os.memfd_create, so the C library is asked.
        descriptor = ctypes.CDLL(None).memfd_create(name.encode(), _CLOSE_ON_EXEC)
        os.ftruncate(descriptor, 4 * math.prod(shape))  # This raises if that gave -1.
        array = _mapped(descriptor, shape)
        weakref.finalize(array, os.close, descriptor)
        return array, (f"/proc/{os.getpid()}/fd/{descriptor}", name)
    return np.zeros(shape, np.float32), None


def taken(place: Place | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """None if it is on another machine, in another container or another user's."""
    with suppress(OSError):
        if place and os.readlink(place[0]).startswith(f"/memfd:{place[1]}"):
            with open(place[0], "r+b") as file:
                return _mapped(file.fileno(), shape)
    return None
