"""What surrounds every algorithm's update: its start, progress, history, stopping and checkpoints."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import cast

from .._arrays import CallersArray
from ..backends import Array
from ..backends.inputs import as_array, non_negative
from ..backends.storage import ImageStore
from ..backends.team import current_team
from ..errors import InputError, one_of, positive
from ..geometry._values import Views
from ..objectives.penalties import receive
from ..objectives.priors import PairPrior
from ..objectives.shared import SharedWorkspace
from ..objectives.sparse.workspace import Use, workspace_for
from ..projectors.smoothing import checked_fwhm
from .analytic import filtered_back_projection
from .call import Call
from .checkpoint import Checkpoint, State, fingerprint, name_of, stop_requests
from .interface import Entry, Notes, Record, Result
from .pairings import IN_SLABS, USES
from .shared_state import SharedCheckpoint, SpareCopies

_log = logging.getLogger("gpurecon")

_OWN_PRIOR_IMAGES = 3  # the copy that it is shown, what it returns, and the end of a direction


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


class Run:
    """It holds the image `x` and a zeroed image `back`. `room` is as for a Workspace, less these and a prior's."""

    level = 0.0  # of a uniform image that fits the data, more or less
    extrapolates = False  # whether the tolerance is tighter while the image converges slowly
    prior_images = 2  # its gradient and its curvature

    def __init__(self, call: Call, subsets: Sequence[Views], images: int, **room: int) -> None:
        problem, options = call.problem, call.options
        projector = problem.projector
        self.call, self.problem, self.backend = call, problem, projector.system.backend
        self.tolerance = None if options.get("tolerance") is None else positive("tolerance", options["tolerance"])
        self.post_filter = checked_fwhm("post_filter", 0 if (widths := options.get("post_filter")) is None else widths)
        self.denoiser = options.get("denoiser")
        self.from_fbp = isinstance(call.initial, str) and bool(one_of("start", call.initial, ["fbp"]))
        initial = None
        if call.initial is not None and not self.from_fbp:
            initial = as_array("initial", call.initial, projector.grid.shape, self.backend, broadcast=True)
            non_negative("initial", initial)

        where = f"on the {projector.backend} backend ({projector.device})"
        passes = "at most " * bool(self.tolerance) + _counted(call.iterations, "iteration")
        _log.info("%s, %s of %s, %s", call.name, passes, _counted(len(subsets), "subset"), where)
        if self.from_fbp:
            self.x = filtered_back_projection(problem, "hann", 1)
            self.backend.run("clip_below", self.x, 0)
        images += 2 + self.prior_images * (problem.prior is not None)
        images += 0 if problem.prior is None or isinstance(problem.prior, PairPrior) else _OWN_PRIOR_IMAGES
        images += bool(self.tolerance) + bool(call.callback or self.post_filter.any() or self.denoiser)
        use = USES.get(call.name, Use.EVERY_BIN)
        self.work = (
            SharedWorkspace(team, IN_SLABS[call.name], use, problem, subsets, images, **room)
            if (team := current_team())
            else workspace_for(use, problem, subsets, images, **room)
        )
        if not self.from_fbp:
            self.x = self.work.start_image()
        if initial is not None:
            self.backend.assign(self.x, self.work.part(cast(Array, initial)))
        self.back = self.work.back_image()

        # What a checkpoint holds: arrays and stores, and plain numbers.
        self.state: State = {"x": self.x}
        self.notes: Notes = {"iteration": 0, "visit": 0, "seconds": 0.0, "history": []}
        self.checkpoint: Checkpoint | None = None
        if path := options.get("checkpoint"):
            start = call.initial if self.from_fbp else initial
            described = call.name, call.settings, subsets, start, self.tolerance, bool(options.get("objective"))
            denoiser = [] if self.denoiser is None else [name_of(self.denoiser)]
            self.checkpoint = (
                SharedCheckpoint(self.work, path, (*described, *denoiser))
                if isinstance(self.work, SharedWorkspace)
                else Checkpoint(path, fingerprint(self.work, (*described, *denoiser)))
            )
        self.copies = SpareCopies(self.work) if isinstance(self.work, SharedWorkspace) and not path else None
        self.resumed = any(saved and saved.notes for saved in (self.checkpoint, self.copies))

    def kept[Kept: Array | ImageStore](self, name: str, array: Kept) -> Kept:
        """Make an image or a store part of the state."""
        self.state[name] = array
        return array

    def counted(self, stage: str, steps: int) -> Iterator[int]:
        """`range(steps)`, reported as progress."""
        for step in range(steps):
            self._report(stage, step, steps)
            yield step
        self._report(stage, steps, steps)

    def _report(self, stage: str, done: int, total: int) -> None:
        if progress := self.call.options.get("progress"):
            progress(stage, done, total)

    def iterate(
        self,
        update: Callable[[int, int], None],
        visits: Callable[[int], Sequence[int]] | None = None,
        after: Callable[[int], None] | None = None,
        denoise: Callable[[], None] | None = None,
    ) -> None:
        """Call `update(iteration, subset)`, both from 0, and `after(iteration)`. `visits` lists the subsets of each.

        `denoise` takes the place of that method, for an algorithm whose state depends on the image.
        """
        visits, notes, iterations = (
            visits or (lambda iteration: range(self.work.subsets)),
            self.notes,
            self.call.iterations,
        )
        previous = self.kept("previous", self.backend.copy(self.x)) if self.tolerance else None
        if self.resumed:
            self._resume()
        sizes = [len(visits(iteration)) for iteration in range(iterations)]
        total, done = sum(sizes), sum(sizes[: notes["iteration"]]) + notes["visit"]
        started, finished = time.perf_counter() - notes["seconds"], self.converged()

        with stop_requests(self.checkpoint) as stop_if_asked:
            while notes["iteration"] < iterations and not finished:
                iteration = notes["iteration"]
                for subset in visits(iteration)[notes["visit"] :]:
                    self._report(self.call.name, done, total)
                    stop_if_asked(self.backend, self.state, notes)
                    update(iteration, subset)
                    if self.denoiser is not None:
                        (denoise or self.denoise)()
                    done, notes["visit"] = done + 1, notes["visit"] + 1
                if after:
                    after(iteration)
                entry = self._measure(iteration + 1, previous)
                entry["seconds"] = time.perf_counter() - started
                notes.update({"iteration": iteration + 1, "visit": 0, "seconds": entry["seconds"]})
                notes["history"].append(entry)
                finished = self._called_off() or self.converged()
                if self.checkpoint and (finished or iteration + 1 == iterations or self.checkpoint.due()):
                    self.checkpoint.save(self.backend, self.state, notes)
                if self.copies and not finished and iteration + 1 < iterations:
                    self.copies.save_if_due(self.state, notes)
        self._report(self.call.name, done, done)

    def denoise(self, image: Array | None = None) -> None:
        """Apply the caller's denoiser to an image, by default x."""
        assert self.denoiser is not None
        image = self.x if image is None else image
        receive(self.backend, image, "the denoiser's result", self.denoiser(self._shown(image)))
        self.work.run("clip_below", image, 0)
        self.confine(image)

    def confine(self, image: Array) -> None:
        """Zero an image where the result must be zero."""

    def _shown(self, image: Array) -> CallersArray:
        return self.backend.hand_over(self.backend.copy(image), self.problem.terms.like)

    def _resume(self) -> None:
        if self.checkpoint:
            self.notes.update(self.checkpoint.restore(self.backend, self.state, self.call.iterations))
        elif self.copies:
            self.notes.update(self.copies.restore(self.state))

    def _measure(self, iteration: int, previous: Array | None) -> Entry:
        entry: Entry = {"iteration": iteration, "seconds": 0.0}
        if self.call.options.get("objective"):
            entry["objective"], entry["deviance"] = objective, deviance = self.costs()
            misfit = "" if deviance is None else f", deviance {deviance:.12g}"
            _log.info("iteration %d: objective %.12g%s", iteration, objective, misfit)
        if previous is not None:
            self.work.run("combine", previous, 1, self.x, -1, previous)
            moved, size = self.work.dots((previous, previous), (self.x, self.x))
            entry["change"] = math.sqrt(moved / size) if size else float(moved > 0)
            self.backend.assign(previous, self.x)
        if entry.keys() == {"iteration", "seconds"}:
            self.backend.wait()
        return entry

    def costs(self) -> tuple[float, float | None]:
        return self.work.costs(self.x, deviance=True)

    def converged(self) -> bool:
        if not self.tolerance or not self.notes["history"]:
            return False
        changes = [entry["change"] for entry in self.notes["history"][-3:]]
        if self.extrapolates:  # Changes that shrink slowly add up to far more than the last one.
            shrinking = 1 - changes[-1] / changes[0] if changes[0] else 1
            return changes[-1] < self.tolerance * max(min(2 * shrinking, 1), 0.01)
        return changes[-1] < self.tolerance

    def _called_off(self) -> bool:
        if self.call.callback:
            try:
                self.call.callback(self.notes["iteration"], self._shown(self.x))
            except StopIteration:
                return True
        return False

    @contextmanager
    def watching_for_divergence(self, watch: bool) -> Iterator[None]:
        """A step that is too long need not overflow, but it ends above both the start and a uniform image."""
        if not watch:
            yield
            return
        self.backend.fill(self.back, self.level)
        bound = max(self.work.costs(self.x)[0], self.work.costs(self.back)[0])
        self.backend.fill(self.back, 0)
        yield
        (total,), (objective, _) = self.work.dots((self.x, None)), self.work.costs(self.x)
        if not objective <= bound + 1e-6 * abs(bound) or (total == 0 and self.level > 0):
            raise self._diverged("its objective ended above the start's")

    def _diverged(self, sign: str) -> InputError:
        return InputError(f"{self.call.name} diverged: {sign}. Use a smaller step, or the default one")

    def result(self) -> Result:
        if not math.isfinite(self.work.dots((self.x, None))[0]):
            raise self._diverged("the image is not finite")
        image = self.x
        if self.post_filter.any():
            image = self.work.image()
            self.work.smoother(self.post_filter)(image, self.x, self.back)
        history = [Record(**record) for record in self.notes["history"]]
        return Result(
            self.backend.hand_over(self.work.collected(image), self.problem.terms.like),
            history,
            self.backend.name,
            self.backend.device,
            self.work.subsets,
        )
