"""The problem of each of a job's frames."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from ..algorithms.interface import Progress
from ..backends.team import within
from ..files import about
from ..io import files_read
from ..objectives import EmissionProblem, TransmissionProblem
from ..objectives.problem import Problem
from ..projectors import Projector
from ..projectors.joint import JointProjector
from ..scans import Image, Scan
from ..scans.derived import Stacked
from .events.first_layout import FirstEventProblems, has_first_layout
from .events.problems import EventProblems
from .frames import Frame, bed_weights, frames_of, wants_rate
from .grids import start_support
from .guides import job_prior
from .inputs import Inputs
from .job import FLAGS, given, paths
from .model import job_projector
from .pet.scatter import Scatter
from .settings.scatter import ScatterSettings
from .spect.scatter import CameraScatter
from .studies.beds import Bed, Study
from .studies.maps import peak_maps

_OF_ONE_SCAN = {"background", "scatter", "additive", "randoms", "scatter_windows", "geometry", "checkpoint"}
_OF_ONE_SCAN |= ScatterSettings.__dataclass_fields__.keys()


@dataclasses.dataclass
class Shared:
    """The last job's problem. The next takes over its projector, factors and sensitivities if its model is the same."""

    key: object = None
    problem: EmissionProblem | None = None
    maps: Sequence[Image | None] = ()


def _model_key(inputs: Inputs) -> object:
    """Equal for two jobs that may share their model."""
    job, study, scan = inputs.job, inputs.study, inputs.study.scan
    flags = {
        name: value
        for name, value in given(job).items()
        if name in FLAGS and FLAGS[name].group not in ("method", "output") and name not in _OF_ONE_SCAN
    }
    in_memory = isinstance(job.scan, Scan) or any(isinstance(own, np.ndarray | Image | Scan) for own in flags.values())
    if in_memory or study.beds[1:] or inputs.method.kind != "emission" or not inputs.checksums:
        return object()
    files = [
        inputs.checksums[str(file.resolve())]["sha256"]
        for name, path in paths(job)
        if name in flags
        for file in files_read(path)
    ]
    camera = None
    if scan.modality == "NM":  # Its factors come from its own counts and times.
        mask = scan.factors[np.zeros(1, int)].tobytes() if scan.factors is not None else None
        known = scan.acquisition
        holes = known.collimator, known.collimator_kind, known.focal_distance, scan.study.get("Manufacturer")
        camera = mask, holes, known.view_seconds, wants_rate(job), job.half_life or scan.half_life
    return (
        scan.geometry,
        study.working_grid,
        scan.position,
        scan.origin,
        scan.energy,
        scan.factors is None,
        camera,
        flags,
        files,
    )


class Problems:
    """`planning` leaves out the work that does not bear on the memory needed."""

    def __init__(
        self, inputs: Inputs, shared: Shared, planning: bool = False, progress: Progress | None = None
    ) -> None:
        job, study, key = inputs.job, inputs.study, _model_key(inputs)
        self.inputs, self.shared, self.planning, self.progress = inputs, shared, planning, progress
        if shared.key != key or shared.problem is None:
            shared.key, shared.problem, shared.maps = key, None, ()
            shared.maps = peak_maps(job, study)
        self.attenuation = shared.maps[study.beds[0].peak]
        self.projector = shared.problem.projector if shared.problem else self._projector(study)
        self.scatters = [Scatter(bed.job, bed.grid, bed.local(shared.maps[bed.peak])) for bed in study.beds]
        parts = self.projector.parts if isinstance(self.projector, JointProjector) else [self.projector]
        self.camera_scatter = CameraScatter(job, study, parts, shared.maps)
        self.scans: list[Scan] = []  # Each bed's part of the frame that was last given.
        self.prior = job_prior(job, inputs.method, study)

    def _projector(self, study: Study) -> Projector:
        maps = [study.continued(own) for own in self.shared.maps]
        parts = [job_projector(bed.job, bed.scan, bed.grid, bed.local(maps[bed.peak])) for bed in study.beds]
        if len(parts) == 1:
            return parts[0]
        slices = [bed.slices for bed in study.beds]
        return JointProjector(parts, slices, study.working_grid, [maps[bed.peak] for bed in study.beds])

    def _frames(self, bed: Bed, scatter: Scatter) -> Iterator[Frame]:
        with about(bed.name):
            for frame in frames_of(bed.job, bed.scan, wants_rate(bed.job)):
                with within(None):  # Each member of a team estimates scatter alone.
                    scan = frame.scan if self.planning or bed.scan.modality == "NM" else scatter.added(frame.scan)
                yield frame._replace(scan=scan)

    def _joined(self, frames: Sequence[Frame]) -> Scan:
        """The sinograms of all beds as one. Each bed's factors make up for its own duration and decay."""
        if len(frames) == 1:
            return frames[0].scan
        shape, scans = self.projector.geometry.shape, [frame.scan for frame in frames]
        weights = bed_weights(self.inputs.job, frames)
        backgrounds = [scan.background for scan in scans]
        return dataclasses.replace(
            scans[0],
            geometry=self.projector.geometry,
            counts=Stacked([scan.counts for scan in scans], shape),
            factors=Stacked([scan.factors for scan in scans], shape, 1, weights),
            background=None if all(own is None for own in backgrounds) else Stacked(backgrounds, shape),
        )

    def _event_problems(self) -> EventProblems | FirstEventProblems:
        job, scan = self.inputs.job, self.inputs.study.scan
        if job.first_model and has_first_layout(scan):
            return FirstEventProblems(scan, self.projector)
        return EventProblems(job, scan, self.projector, self.planning, self.progress)

    def __iter__(self) -> Iterator[tuple[Frame, Problem | None]]:
        """None stands for a frame with no event."""
        job, study, shared, kind = self.inputs.job, self.inputs.study, self.shared, self.inputs.method.kind
        events = self._event_problems() if kind == "list-mode" else None
        for frames in zip(*map(self._frames, study.beds, self.scatters, strict=True), strict=True):
            frame, scan = frames[0], self._joined(frames)
            self.scans = [own.scan for own in frames]
            with within(None):
                scan = scan if self.planning else self.camera_scatter.added(scan, self.projector)
            problem: Problem | None
            if events:
                problem = events.of(scan, self.prior)
            elif kind == "transmission":
                problem = TransmissionProblem(self.projector, scan.counts, scan.factors, scan.background, self.prior)
            elif frame.scan.modality == "PT" and frame.scan.factors is not study.beds[0].scan.factors:
                # They hold this frame's own dead time, so they are not shared.
                problem = EmissionProblem(self.projector, scan.counts, scan.factors, scan.background, self.prior)
            elif shared.problem:
                problem = shared.problem = shared.problem.with_counts(scan.counts, scan.background)
            else:
                problem = shared.problem = EmissionProblem(
                    self.projector, scan.counts, scan.factors, scan.background, self.prior
                )
            if isinstance(problem, EmissionProblem):
                problem.terms.support = start_support(job, study.scan.geometry, study.working_grid)
            yield frame, problem
