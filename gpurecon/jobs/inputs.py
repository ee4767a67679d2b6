"""Reading and checking a job's files, with no computing."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from ..backends.team import current_team
from ..errors import InputError
from ..files import about
from ..io import files_read, scan_files
from ..objectives.terms import check_counts
from .events.preparing import only_events
from .frames import frame_count
from .job import KEYS, Job, paths
from .method import Method, job_method
from .pet.scatter import check_scatter
from .quantity import check_unit
from .results.checksums import Fingerprints
from .results.heart import check_heart, heart_files
from .results.provenance import provenance_path
from .results.regions import Region, job_regions
from .results.saving import check_outputs, image_files
from .sinograms import with_sinograms
from .studies.beds import Study, study_of
from .studies.parts import Part, parts_of


@dataclasses.dataclass(frozen=True, eq=False)
class Inputs:
    job: Job
    method: Method
    study: Study
    checksums: Fingerprints
    regions: Sequence[Region] = ()
    files: Sequence[Path] = ()  # all that are read


def output_files(job: Job, frames: int = 1) -> list[Path]:
    frames = len(job.frames or ()) or frames
    images = [file for path in job.output for file in (*image_files(path, frames), provenance_path(path))]
    expanded = "output", "save_scatter", "heart_views"
    others = [path for name, path in paths(job) if KEYS[name].written and name not in expanded]
    return images + others + heart_files(job) + (scan_files(job.save_scatter) if job.save_scatter else [])


def _completed(part: Part, check: bool) -> Part:
    job, scan = part.job, with_sinograms(part.job, part.scan, check)
    with about(part.name):
        if scan.acquisition.divides:
            raise InputError("it holds correction factors, not counts; give it with --factors")
        if scan.acquisition.transmission and job.blank is None:
            raise InputError("it says that it is a transmission scan; give its blank scan with --blank")
        if check and not only_events(scan):
            check_counts(scan.counts)
    return part._replace(scan=scan)


def read_inputs(job: Job, check_values: bool = True) -> Inputs:
    job_method(job)  # Flags are checked before any file is opened.
    check_outputs(output_files(job) if check_values else [], [])
    parts = [_completed(part, check_values) for part in parts_of(job)]
    first = parts[0].scan
    method, study = job_method(job, events=only_events(first)), study_of(job, parts)
    check_scatter(job, first, frame_count(job, first))
    check_heart(job, study)
    check_unit(study.beds[0].job, study.scan)
    if not check_values:
        return Inputs(job, method, study, Fingerprints())
    files = [file for part in parts if isinstance(part.job.scan, Path) for file in part.scan.files]
    for name, path in paths(job):
        if not KEYS[name].written and name not in ("scan", "beds", "geometry") and path.exists():
            files += files_read(path)
    check_outputs(output_files(job, frame_count(job, first)), files)
    team = current_team()  # Its client hashes the files, as no member reads them whole. Only a report cannot wait.
    hashed = files if team is None or (job.report and team.rank == 0) else []
    return Inputs(job, method, study, Fingerprints(hashed), job_regions(job, study), files)
