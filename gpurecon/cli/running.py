"""Arguments in, a job out."""

import argparse
import io
import json
import os
import signal
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..algorithms.interface import Progress
from ..batch.reconstruct import run_command
from ..errors import GpureconError
from ..jobs.job import KEYS, Job
from ..jobs.keywords import checked, job_of
from ..jobs.model import job_backend
from ..jobs.pet.normalise import normalise
from ..jobs.results.regions import titled
from .arguments import parse
from .console import console, printable
from .printing import batch_lines, fact_lines, selftest_lines


def _keywords(arguments: argparse.Namespace) -> dict[str, object]:
    return {name: value for name, value in vars(arguments).items() if name in KEYS}


def _print(report: object, lines: Iterable[str], as_json: bool) -> None:
    print(json.dumps(report, indent=2) if as_json else printable("\n".join(lines)))


def _backend(arguments: argparse.Namespace) -> str | None:
    return job_backend(Job(scan=Path(), backend=vars(arguments).get("backend"), device=vars(arguments).get("device")))


def _dispatch(arguments: argparse.Namespace, progress: Progress | None) -> int:
    """What only one command needs is imported for it alone."""
    match arguments.command:
        case "demo":
            from .demo import demo

            demo(arguments.output, _backend(arguments), progress)
        case "reconstruct":
            regions = run_command(arguments.scans, _keywords(arguments), progress, arguments.scheduler)
            for title, total in titled(regions).items():
                print(printable(f"{title}: {total}"))
        case "project":
            from ..jobs.project import project

            project(arguments.image, job_of(checked(_keywords(arguments))), arguments.counts, arguments.seed)
        case "normalise":
            normalise(
                arguments.cylinder,
                arguments.normalisation,
                diameter=arguments.diameter,
                mu=arguments.mu,
                concentration=arguments.concentration,
                **_keywords(arguments),
            )
        case "info":
            from ..jobs.describe import describe

            _print(facts := describe(arguments.file), fact_lines(facts), arguments.json)
        case "batch":
            from ..batch.run import run_batch

            summary = arguments.summary or arguments.jobs.with_suffix(".summary.json")
            results = run_batch(
                arguments.jobs,
                scheduler=arguments.scheduler,
                dry_run=arguments.dry_run,
                summary=summary,
                progress=progress,
            )
            print(printable("\n".join(batch_lines(results))))
            if failed := sum(result["status"] == "failed" for result in results):
                raise GpureconError(
                    f"{failed} of {len(results)} jobs failed; mend them and run it again, which redoes only those"
                )
        case "selftest":
            from .selftest.checks import selftest

            report = selftest(_backend(arguments))
            _print(report, selftest_lines(report), arguments.json)
            return int(not report["passed"])
    return 0


def run(argv: Sequence[str]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A header's text may not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parse(argv)
    usual = signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # Unwinding removes partial files.
    try:
        with console(arguments.quiet or arguments.command == "selftest") as progress:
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
    finally:
        signal.signal(signal.SIGTERM, usual)
    print(f"gpurecon: error: {printable(message)}", file=sys.stderr)
    return status
