"""A run's whole state in one file: a zip of `state.json` and a .npy for each array (see docs/batches.md)."""

import dataclasses
import hashlib
import json
import logging
import math
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, TYPE_CHECKING, SupportsFloat, cast

import numpy as np

from .._arrays import on_host
from .._version import __version__
from ..backends import Array, Backend, on_gpu
from ..backends.storage import ImageStore, Source, batches, views_of
from ..errors import InputError
from ..files import PathLike, about, check_writable, remove_leftovers, written_whole
from ..geometry._values import at_added_default
from ..objectives.priors import PairPrior
from ..objectives.workspace import Workspace
from .interface import Notes
from .stopping import HeldSignals, Stopped, stop_wanted

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

FORMAT = 1
_WORK_PER_SAVE = 10  # Saving takes at most about a tenth of a run.

State = dict[str, Array | ImageStore]


def _hashed_fields(instance: DataclassInstance) -> dict[str, object]:
    """A dataclass's fields, less those that were added later and are at their default.

    A new field of a geometry, a prior or Settings must not change the hashes in stored checkpoints. One whose default
    is None needs nothing. Declare any other as `width: float = added_field(0.0)`, from geometry/_values.py, with the
    default that behaves as before.
    """
    values = {}
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if not at_added_default(field, value):
            values[field.name] = value
    return values


def _digest(backend: Backend, value: object) -> object:
    """`value` as JSON, with arrays replaced by their hashes as float32. Unset options are left out."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = _hashed_fields(value)
    if isinstance(value, dict):
        return {key: _digest(backend, own) for key, own in value.items() if own is not None}
    if isinstance(value, list | tuple | range):
        return [_digest(backend, own) for own in value]
    if hasattr(value, "toarray"):
        value = value.toarray()
    if getattr(value, "shape", ()) != ():
        return _array_hash(backend, cast(Source, value))
    return value if value is None or isinstance(value, str) else float(cast(SupportsFloat, value))


def _array_hash(backend: Backend, source: Source) -> str:
    hashed = hashlib.blake2b(digest_size=16)
    for some in batches(source.shape[0], 4 * math.prod(source.shape[1:])):
        piece = views_of(source, some)
        piece = backend.download(backend.upload(piece)) if on_gpu(piece) else on_host(piece)
        hashed.update(np.ascontiguousarray(piece, "<f4").data)
    return hashed.hexdigest()


def name_of(code: object) -> str:
    """Of a caller's function, or of the class of their object."""
    return str(getattr(code, "__qualname__", type(code).__qualname__))


def _described_prior(work: Workspace) -> object:
    """A caller's own is known by its name, and by its value at one image to as many digits as any backend agrees on."""
    prior, terms = work.problem.prior, work.problem.terms
    if prior is None or isinstance(prior, PairPrior):
        return terms.prior_origin or (prior and (prior.name, prior))
    probe = work.backend.upload(1 + np.random.default_rng(0).random(work.shape, np.float32))
    return name_of(prior), f"{float(prior.value(work.backend.hand_over(probe, terms.like))):.4e}"


def fingerprint(work: Workspace, method: object) -> dict[str, str]:
    """Hashes of all that decides a run's course, and of nothing that depends on the backend or its memory."""
    problem, projector = work.problem, work.problem.projector
    model = {
        key: value
        for key, value in _hashed_fields(projector.system.settings).items()
        if key not in ("backend", "memory_limit", "deterministic")
    }
    parts = dict(
        problem.terms.inputs,
        geometry=projector.geometry,
        grid=projector.grid,
        model=model,
        prior=_described_prior(work),
        method=method,
    )
    texts = {
        name: json.dumps(_digest(work.backend, part), sort_keys=True)
        for name, part in parts.items()
        if part is not None
    }
    return {name: hashlib.blake2b(text.encode(), digest_size=16).hexdigest() for name, text in texts.items()}


def parts_of(value: Array | ImageStore) -> tuple[list[Array] | ImageStore, tuple[int, ...]]:
    """An image or a store as a list of arrays, and their joint shape, which does not depend on the memory plan."""
    return (value, value.whole_shape) if isinstance(value, ImageStore) else ([value], value.shape)


def _write_array(entry: IO[bytes], backend: Backend, value: Array | ImageStore) -> None:
    parts, shape = parts_of(value)
    np.lib.format.write_array_header_1_0(entry, dict(descr="<f4", fortran_order=False, shape=shape))
    for at in range(len(parts)):
        values = backend.download(parts[at]).reshape(-1)
        entry.write(values[: math.prod(shape) - at * values.size].data)


def _read_array(entry: IO[bytes], backend: Backend, value: Array | ImageStore) -> None:
    parts, shape = parts_of(value)
    np.lib.format.read_magic(entry)
    if np.lib.format.read_array_header_1_0(entry) != (shape, False, np.dtype("<f4")):
        raise ValueError("another shape")
    for at in range(len(parts)):
        array = parts[at]
        flat = array.reshape((-1,))[: math.prod(shape) - at * array.size]
        for some in batches(flat.size, 4):
            backend.assign(flat[some], np.frombuffer(entry.read(4 * (some.stop - some.start)), "<f4"))
        parts[at] = array


class Checkpoint:
    def __init__(self, path: PathLike, inputs: dict[str, str], writes: bool = True) -> None:
        self.path, self.inputs, self.next_save = Path(path), inputs, 0.0
        self.notes: Notes | None = None
        if writes:
            check_writable(self.path)
            remove_leftovers(self.path)
        if not self.path.exists():
            return
        with self._opened() as file:
            saved = json.loads(file.read("state.json"))
            if saved["format"] != FORMAT:
                raise InputError(
                    f"it has format {saved['format']!r:.20}, and this gpurecon reads format {FORMAT}; upgrade gpurecon"
                )
            if changed := sorted(
                name for name in inputs | saved["inputs"] if inputs.get(name) != saved["inputs"].get(name)
            ):
                raise InputError(
                    f"it was saved by a run with other {', '.join(changed)}; restore those, or delete it to start anew"
                )
            self.notes = saved["notes"]

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        with about(self.path):
            try:
                with zipfile.ZipFile(self.path) as file:
                    yield file
            except InputError:
                raise
            except zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, RuntimeError:
                raise InputError(
                    "this is not a whole checkpoint; delete it to start anew, or name another file"
                ) from None

    def restore(self, backend: Backend, state: State, iterations: int) -> Notes:
        assert self.notes
        with self._opened() as file:
            if (begun := self.notes["iteration"] + (self.notes["visit"] > 0)) > iterations:
                raise InputError(
                    f"it is at iteration {begun}, past the {iterations} asked for; ask for more, or delete it"
                )
            for name, value in state.items():
                with file.open(f"{name}.npy") as entry:
                    _read_array(entry, backend, value)
        logging.getLogger("gpurecon").info("resuming from %s, after %d iterations", self.path, self.notes["iteration"])
        return self.notes

    def due(self) -> bool:
        return time.monotonic() >= self.next_save

    def save(self, backend: Backend, state: State, notes: Notes) -> None:
        started = time.monotonic()
        with written_whole(self.path) as (out,), zipfile.ZipFile(out, "w") as file:
            file.writestr(
                "state.json", json.dumps(dict(format=FORMAT, gpurecon=__version__, inputs=self.inputs, notes=notes))
            )
            for name, value in state.items():
                with file.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    _write_array(entry, backend, value)
        self.next_save = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - started)


@contextmanager
def stop_requests(checkpoint: Checkpoint | None) -> Iterator[Callable[..., None]]:
    """Hold Ctrl-C and SIGTERM back until the function given is called, which then saves and lets them through.

    That function also saves and raises `Stopped` once `stop_wanted` says so.
    """
    wanted = stop_wanted.get()

    def stop_if_asked(backend: Backend, state: State, notes: Notes) -> None:
        stopping = wanted is not None and wanted()
        if checkpoint and (stopping or signals.received):
            checkpoint.save(backend, state, notes)
            logging.getLogger("gpurecon").warning("saved %s; run the same command again to go on", checkpoint.path)
            signals.release()
        if stopping:
            raise Stopped

    signals = HeldSignals()
    with signals if checkpoint else nullcontext():
        yield stop_if_asked
