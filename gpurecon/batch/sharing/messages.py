"""A job on its way to the workers, and an image on its way back. All that files and flags can say travels as JSON."""

import dataclasses
import json
import os
import pickle
from pathlib import Path

import numpy as np

from ...backends.memory import describe_bytes
from ...errors import InputError
from ...geometry import ImageGrid
from ...jobs.job import Job, given, is_word
from ...jobs.keywords import checked, job_of
from ...scans import Image
from ...scans.regions import RegionTotal

_MOST_BYTES = 256_000_000  # of one object, which every worker gets whole


def _plain(name: str, value: object) -> object:
    """None for an object that only Python can give. The workers have other working folders."""
    if isinstance(value, tuple):
        values = [_plain(name, own) for own in value]
        return None if None in values else values
    if isinstance(value, Path):
        return str(value if is_word(name, value) else value.absolute())
    return value if isinstance(value, str | int | float) else None


def _pickled(name: str, value: object) -> bytes:
    import cloudpickle

    fix = "write it to a file that the workers see, and give its path"
    if isinstance(value, tuple):
        value = tuple(Path(os.path.abspath(own)) if isinstance(own, Path) else own for own in value)
    try:
        text = cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(f"`{name}` cannot be sent to the workers ({error}); {fix}") from None
    if len(text) > _MOST_BYTES:
        raise InputError(f"`{name}` takes {describe_bytes(len(text))}, of which each worker would get all; {fix}")
    return text


def packed_job(job: Job) -> tuple[str, dict[str, bytes]]:
    values = {name: own for name, own in given(job).items() if not (isinstance(own, tuple) and not own)}
    keys = {name: _plain(name, own) for name, own in values.items()}
    return json.dumps(keys), {name: _pickled(name, values[name]) for name, own in keys.items() if own is None}


def unpacked_job(keys: str, objects: dict[str, bytes]) -> Job:
    return job_of(checked(json.loads(keys)) | {name: pickle.loads(own) for name, own in objects.items()})


def _as_json(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def packed_image(image: Image) -> tuple[str, bytes]:
    facts = vars(image) | dict(grid=dataclasses.asdict(image.grid), values=image.values.shape)
    return json.dumps(facts, default=_as_json), np.ascontiguousarray(image.values, "<f4").tobytes()


def unpacked_image(text: str, values: bytes) -> Image:
    facts = json.loads(text)
    facts |= dict(
        grid=ImageGrid(**facts["grid"]),
        values=np.frombuffer(values, "<f4").reshape(facts["values"]).astype(np.float32),
        origin=tuple(facts["origin"]),
        frames=tuple(map(tuple, facts["frames"])),
        regions=tuple(RegionTotal(*own) for own in facts["regions"]),
    )
    return Image(**facts)
