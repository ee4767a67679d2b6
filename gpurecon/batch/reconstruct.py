"""One job: in this process, or shared among workers."""

import dataclasses
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from ..algorithms.interface import Progress
from ..algorithms.pairings import IN_SLABS
from ..algorithms.stopping import HeldSignals
from ..errors import BackendError, GpureconError, InputError
from ..files import PathLike, about, check_writable
from ..jobs.inputs import output_files, read_inputs
from ..jobs.job import Job, is_word
from ..jobs.keywords import checked, job_of
from ..jobs.method import job_method
from ..jobs.model import job_backend
from ..jobs.reconstruct import compute
from ..scans import Image, Scan
from ..scans.events import Events
from ..scans.listed import listed_scan
from ..scans.regions import RegionTotal
from .sharing import Done


def reconstruct(
    scan: PathLike | Scan | Events | Sequence[PathLike | Scan],
    *,
    progress: Progress | None = None,
    scheduler: object = None,
    **flags: object,
) -> Image:
    """Do what `gpurecon reconstruct` does, with its flags as keywords, and return the image.

    scan: a file, a `Scan` or `Events`; or a list of scans, which are the beds or photopeaks of one study.
    progress: a function of (stage, steps done, steps in all).
    scheduler: the address of a Dask scheduler, or a client or cluster, whose workers then share the scan.
        `device="all"` shares it among this machine's GPUs.

    A `Scan`, an `Image` or an array may stand for a file, and a prior or a `Collimator` for its flags. Files are
    written only if `output` names one or several. Warnings go to the logger "gpurecon".
    """
    image = _run(scan, flags, progress, scheduler, fetch=True).image
    assert image
    return image


def run_command(
    scans: Sequence[PathLike], flags: dict[str, object], progress: Progress | None, scheduler: object
) -> Sequence[RegionTotal]:
    """The same for the command, which only prints the regions' totals, and so needs no image from the workers."""
    return _run(scans, flags, progress, scheduler, fetch=False).regions


def _run(scan: object, flags: dict[str, object], progress: Progress | None, scheduler: object, fetch: bool) -> Done:
    first, *others = scan if isinstance(scan, list | tuple) and scan else [scan]
    first = listed_scan(first) if isinstance(first, Events) else first
    if all_cards := isinstance(device := flags.get("device"), str) and device == "all":
        flags = flags | dict(device=None)
    job = job_of(checked(dict(beds=others or None) | flags | dict(scan="" if first is None else first)))
    if all_cards:
        job, scheduler = _on_all_cards(job, scheduler)
    if scheduler is not None:
        return _shared(job, scheduler, progress, fetch)
    computed = compute(read_inputs(job), progress)
    computed.write()
    return Done(computed.image.regions, computed.image)


def _on_all_cards(job: Job, scheduler: object) -> tuple[Job, list[str] | None]:
    """One card needs no worker."""
    from .cluster import visible_cards

    if scheduler is not None:
        raise InputError("--device all starts workers on this machine, and --scheduler has its own; leave one out")
    if job.backend not in (None, "cuda"):
        raise InputError(f"--device all is for GPUs, and the {job.backend} backend uses every core; leave one out")
    if not (cards := visible_cards()):
        raise BackendError(
            "--device all finds no GPU here; leave it out to use the cores, or see `gpurecon selftest` for the cause"
        )
    return dataclasses.replace(job, backend="cuda"), cards if cards[1:] else None


def _check_sharing(job: Job) -> None:
    """What can be told before any worker is asked."""
    name, alone = job_method(job).name, "or run it with neither --scheduler nor --device all"
    for wanted, flag, fix in (
        (job.blank is not None, "--blank", "give an emission scan"),
        (name not in IN_SLABS, name, f"use one of {', '.join(IN_SLABS)}"),
        (is_word("initial", job.initial), "--initial fbp", "give a start image or none"),
        (is_word("kappa", job.kappa), "--kappa auto", "give an image of weights or none"),
        (job.target_resolution is not None, "--target-resolution", "give --beta"),
    ):
        if wanted:
            raise InputError(f"{flag} cannot be shared among workers; {fix}, {alone}")
    job_backend(job)
    if isinstance(job.scan, Path):
        with about(job.scan):
            job.scan.stat()
    for file in output_files(job):
        check_writable(file)


def _shared(job: Job, scheduler: object, progress: Progress | None, fetch: bool) -> Done:
    """With a checkpoint, Ctrl-C and SIGTERM take effect once it has been saved."""
    from .cluster import connected
    from .sharing.attempt import Relay
    from .sharing.client import Coordinator

    _check_sharing(job)
    signals, relay = HeldSignals(), Relay(progress, job)
    with ExitStack() as last, connected(scheduler) as client:
        if job.checkpoint:
            last.enter_context(signals)
        done = Coordinator(client, job, relay, lambda: bool(signals.received)).run(fetch)
    if done is None:  # The caller's handler of the signal raised nothing.
        raise GpureconError("a signal stopped the job; run it again to go on")
    return done
