"""Arguments in, a job out."""

import argparse
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import GpureconError
from ..jobs.demo import demo
from ..jobs.describe import describe
from ..jobs.job import Job
from ..jobs.project import project
from ..jobs.reconstruct import Progress, reconstruct
from ..jobs.setting_up import job_backend
from .arguments import parse
from .console import console, printable

_UNITS = dict.fromkeys(("voxel_size", "center", "radius", "ring_spacing", "bin_size", "row_size", "offset"), " mm")
_UNITS |= dict.fromkeys(("angles", "view_offset"), " degrees")


def _job(arguments: argparse.Namespace, **fixed: Any) -> Job:
    given = {name: value for name, value in vars(arguments).items() if name in Job.__dataclass_fields__} | fixed
    fields: dict[str, Any] = {name: tuple(value) if isinstance(value, list) else value for name, value in given.items()}
    return Job(**fields)


def _shown(value: Any) -> str:
    if isinstance(value, tuple | list):
        words = [_shown(item) for item in value]
        return ", ".join(words if len(words) <= 6 else [*words[:3], "...", words[-1]])
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _print_facts(facts: dict[str, Any], as_json: bool) -> None:
    if as_json:
        return print(json.dumps(facts, indent=2))
    for name, value in facts.items():
        if value is not None:
            print(printable(f"{name.replace('_', ' '):<21}{_shown(value)}{_UNITS.get(name, '')}"))


def _dispatch(arguments: argparse.Namespace, progress: Progress | None) -> int:
    match arguments.command:
        case "demo":
            demo(arguments.output, job_backend(_job(arguments, scan=Path(), output=())), progress)
        case "reconstruct":
            reconstruct(_job(arguments), progress)
        case "project":
            project(arguments.image, _job(arguments), arguments.counts, arguments.seed)
        case "info":
            _print_facts(describe(arguments.file), arguments.json)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    try:
        with console(arguments.quiet) as progress:
            status = _dispatch(arguments, progress)
        sys.stdout.flush()
        return status
    except GpureconError as error:
        message, status = str(error), 1
    except MemoryError:
        message, status = "the machine ran out of memory; set a --memory-limit, or use fewer voxels", 1
    except KeyboardInterrupt:
        message, status = "interrupted", 130
    except BrokenPipeError:  # As when piped into `head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    print(f"gpurecon: error: {printable(message)}", file=sys.stderr)
    return status
