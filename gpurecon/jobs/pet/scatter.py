"""A job's PET scatter. Its model is imported only by the jobs that use it."""

import functools
import logging
from dataclasses import replace
from typing import TYPE_CHECKING

from ...errors import InputError
from ...geometry import ImageGrid, ParallelGeometry, RingGeometry
from ...io import write_scan
from ...scans import Image, Scan
from ...scans.acquisition import Sinogram
from ...scans.derived import Derived, SpreadOverFlight, terms_of, total
from ...scans.events import changed_events
from ...scans.scan import events_of
from ..job import Job, given
from ..model import job_backend
from ..settings.flags import dashed

if TYPE_CHECKING:
    from ...corrections.scatter import EventScatter, Fit, SinogramScatter

_log = logging.getLogger("gpurecon")


def check_scatter(job: Job, scan: Scan, frames: int) -> None:
    """Before any computing."""
    if not job.estimate_scatter:
        shapes = any(map(_untimed, terms_of(scan.background))) and job.attenuation is not None
        for name in given(job).keys() & {"save_scatter", *["photopeak", "energy_resolution"] * (not shapes)}:
            raise InputError(f"{dashed(name)} needs --estimate-scatter")
    elif job.attenuation is None:
        raise InputError("--estimate-scatter needs the body's map; give it with --attenuation")
    elif job.scatter is not None:
        raise InputError("--estimate-scatter and --scatter cannot go together; leave one out")
    elif not isinstance(scan.geometry, RingGeometry | ParallelGeometry) and scan.events is None:
        raise InputError(f"--estimate-scatter needs a scanner's sinogram or events, but this scan is {scan.geometry}")
    elif job.save_scatter and not isinstance(scan.geometry, RingGeometry | ParallelGeometry):
        raise InputError("--save-scatter writes a sinogram, and these events have none; leave it out")
    elif job.save_scatter and (frames > 1 or job.beds):
        raise InputError("--save-scatter writes one sinogram, but each frame, gate or bed has its own; leave it out")


class _Untimed(SpreadOverFlight):
    """What `flag` gave, even in time until there is a map to shape it with."""

    slow = True  # So it is not read ahead.

    def __init__(self, source: Sinogram, bins: int, flag: str) -> None:
        super().__init__(source, bins, 1 / bins)
        self.flag = flag


def shaped_in_time(job: Job, scan: Scan, flag: str, values: Sinogram) -> Sinogram:
    """A part of the background that has no time of flight, for a scan that has. This is called as files are opened."""
    bins = scan.geometry.shape[-1]
    if flag != "scatter" and (job.scatter is not None or job.estimate_scatter):  # Then it is randoms, which are even.
        return SpreadOverFlight(values, bins, 1 / bins)
    return _Untimed(values, bins, flag)


def _untimed(term: Sinogram) -> str | None:
    """The flag that gave it, if that was without time of flight."""
    if isinstance(term, Derived):
        return next(filter(None, map(_untimed, term.sources)), None)
    return term.flag if isinstance(term, _Untimed) else None


class Scatter:
    """That of one bed. `attenuation` is its map in 1/cm, on any grid, in the bed's own axes.

    `fit` is that of the last estimate.
    """

    def __init__(self, job: Job, grid: ImageGrid, attenuation: Image | None) -> None:
        self.job, self.attenuation = job, attenuation
        self.fit: Fit | None = None
        self._kept: tuple[Image, SinogramScatter | EventScatter] | None = None

    def added(self, frame: Scan) -> Scan:
        """One time frame, which has its factors and its other background, with the scatter as well."""
        if not self.job.estimate_scatter:
            terms = terms_of(frame.background)
            if not any(map(_untimed, terms)):
                return frame
            return replace(frame, background=functools.reduce(total, (self._shaped(frame, term) for term in terms)))
        delayed = frame.acquisition.randoms is not None or (frame.events is not None and frame.events.survey.delayeds)
        if delayed and not self.job.randoms and frame.background is None and self.fit is None:
            _log.warning("the randoms will be taken for scatter, which spoils its estimate; add --randoms")
        from ...corrections.scatter import EventScatter

        _log.info("estimating scatter")
        estimator = self._estimator(frame)
        if isinstance(estimator, EventScatter):
            of_events, self.fit = estimator.estimate(events_of(frame))
            frame = replace(frame, events=changed_events(events_of(frame), scatter=of_events))
        else:
            scatter, self.fit = estimator.estimate(frame.counts, frame.factors, frame.background)
            if self.job.save_scatter:
                write_scan(self.job.save_scatter, Scan(frame.geometry, scatter, position=frame.position))
            frame = replace(frame, background=total(frame.background, scatter))
        self.fit.log()
        return frame

    def _shaped(self, frame: Scan, term: Sinogram) -> Sinogram:
        if (flag := _untimed(term)) is None:
            return term
        if self.attenuation is None:
            _log.warning(
                "%s has no time of flight, so it is spread evenly over the timing bins. That is right for randoms, but "
                "scatter so spread leaves the image too high: give it with time of flight, or give --attenuation, "
                "from which its shape is simulated",
                dashed(flag),
            )
            return term
        from ...corrections.scatter import SinogramScatter

        _log.info("%s has no time of flight: simulating the shape of its scatter in time", dashed(flag))
        estimator = self._estimator(frame)
        assert isinstance(estimator, SinogramScatter)
        return estimator.shaped(frame.counts, frame.factors, frame.background, term, pure=flag == "scatter")

    def _estimator(self, frame: Scan) -> SinogramScatter | EventScatter:
        """The last frame's, unless the patient has moved."""
        from ...corrections.scatter import EventScatter, Machine, SinogramScatter, map_during, photopeak_of

        job = self.job
        assert self.attenuation is not None
        attenuation = self.attenuation if frame.events is None else map_during(frame.events, self.attenuation)
        if self._kept is None or self._kept[0] is not attenuation:
            machine = Machine(job_backend(job), job.memory_limit, job.deterministic)
            model = attenuation, photopeak_of(frame, job.photopeak, job.energy_resolution), machine
            if isinstance(frame.geometry, RingGeometry):
                self._kept = attenuation, SinogramScatter(frame.geometry, *model)
            else:
                self._kept = attenuation, EventScatter(events_of(frame), *model)
        return self._kept[1]
