"""The sizes, dates and hashes of files."""

import functools
import hashlib
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from ...files import about

_LARGE = 1 << 24  # bytes

Fingerprint = dict[str, str | int]


@functools.lru_cache(maxsize=256)
def sha256(path: Path, *state: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def state_of(path: Path) -> dict[str, int]:
    status = path.stat()
    return dict(bytes=status.st_size, changed_ns=max(status.st_mtime_ns, status.st_ctime_ns))


class Fingerprints(Mapping[str, Fingerprint]):
    """By path. Large files are hashed while the job goes on, and asking for one waits for that."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self.states: dict[str, dict[str, int]] = {}
        self.hashes: dict[str, str] = {}
        self.hashing: dict[str, threading.Thread] = {}
        for path in paths:
            if (name := str(path.resolve())) in self.states:
                continue
            with about(path):
                self.states[name] = state_of(path)
                if self.states[name]["bytes"] < _LARGE:
                    self._hash(name)
            if name not in self.hashes:
                self.hashing[name] = threading.Thread(target=self._try_to_hash, args=[name], daemon=True)
                self.hashing[name].start()

    def _hash(self, name: str) -> None:
        self.hashes[name] = sha256(Path(name), *self.states[name].values())

    def _try_to_hash(self, name: str) -> None:
        with suppress(OSError):  # It is tried again, and reported, when it is asked for.
            self._hash(name)

    def __getitem__(self, name: str) -> Fingerprint:
        if name in self.hashing:
            self.hashing[name].join()
        if name not in self.hashes:
            with about(name):
                self._hash(name)
        return dict(sha256=self.hashes[name], **self.states[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.states)

    def __len__(self) -> int:
        return len(self.states)
