"""The JSON file beside each image: enough to run it again, and to tell whether that is needed."""

import dataclasses
import datetime
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._version import __version__
from ...algorithms import Result
from ...files import written_whole
from ...scans import Image
from ..job import Job, given, is_word
from ..settings.flags import dashed
from .checksums import Fingerprints, sha256, state_of
from .heart import heart_files
from .saving import image_files

Record = dict[str, Any]  # as JSON holds it

FORMAT = 1
_NO_EFFECT = "device", "memory_limit", "checkpoint"  # on the image


def provenance_path(image: Path) -> Path:
    return image.with_name(image.name + ".json")


def _plain(name: str, value: object) -> object:
    if isinstance(value, Path):
        return str(value if is_word(name, value) else value.resolve())
    if isinstance(value, tuple):
        return [_plain(name, own) for own in value]
    return value if isinstance(value, str | int | float) else f"<{type(value).__name__} given in Python>"


def job_keys(job: Job) -> Record:
    """As they would stand in a jobs file."""
    return {name: _plain(name, value) for name, value in given(job).items()}


def _command(keys: Record) -> list[str]:
    words = ["gpurecon", "reconstruct", keys["scan"], *keys.get("beds", ())]
    words += [word for path in keys["output"] for word in ("-o", path)]
    for name, value in keys.items():
        if name not in ("scan", "beds", "output"):
            words += [dashed(name), *map(str, value if isinstance(value, list) else [] if value is True else [value])]
    return words


def provenance(
    job: Job, checksums: Fingerprints, algorithm: str, settings: Mapping[str, object], image: Image, result: Result
) -> Record:
    method = {
        key: value
        for key, value in settings.items()
        if key not in ("initial", "checkpoint") and not isinstance(value, np.ndarray)
    }
    return dict(
        format=FORMAT,
        gpurecon=__version__,
        finished=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        backend=result.backend,
        device=result.device,
        command=_command(job_keys(job)),
        job=job_keys(job),
        method=method | dict(algorithm=algorithm, iterations=len(result.history), subsets=result.subsets),
        grid=dataclasses.asdict(image.grid),
        unit=image.unit,
        frames=image.frames,
        regions=[total._asdict() for total in image.regions],
        history=[dataclasses.asdict(record) for record in result.history],
        inputs=dict(checksums),
    )


def write_provenance(outputs: Iterable[Path], record: Record) -> None:
    for output in outputs:
        files = sorted(output.iterdir()) if output.is_dir() else image_files(output)
        with written_whole(provenance_path(output)) as (file,):
            file.write(json.dumps(record | dict(outputs=dict(Fingerprints(files))), indent=1).encode())


def is_finished(job: Job) -> bool:
    """Whether each output was made by this very job, from these very inputs, and is still as it was written."""
    keys = {name: value for name, value in job_keys(job).items() if name not in _NO_EFFECT}
    try:
        for output in job.output:
            record = json.loads(provenance_path(output).read_bytes())
            if keys != {name: value for name, value in record["job"].items() if name not in _NO_EFFECT}:
                return False
            for name, entry in (record["inputs"] | record["outputs"]).items():
                state = state_of(Path(name))
                if not state.items() <= entry.items() and sha256(Path(name), *state.values()) != entry["sha256"]:
                    return False
    except OSError, ValueError, KeyError, TypeError, AttributeError:
        return False
    return all(path.exists() for path in (job.report, *heart_files(job)) if path)
