"""What surrounds every algorithm's update: its start, progress, history and stopping."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

from ..backends import Array
from ..backends.inputs import as_array, non_negative
from ..errors import InputError, one_of, positive, whole
from ..geometry._values import Views
from ..objectives.problem import Problem
from ..objectives.workspace import Workspace

_log = logging.getLogger("gpurecon")

# Called with the iteration's number, from 1, and a copy of the image. Raising StopIteration ends the run there.
Callback = Callable[[int, Any], object]


class Options(TypedDict, total=False):
    """The keywords that every iterative algorithm takes.

    objective: record the objective and the deviance after each iteration, at the cost of a forward projection.
    tolerance: stop once an iteration changes the image by less than this share of its norm.
    progress: called with the name of a stage, its steps done and its steps in all.
    """

    objective: bool
    tolerance: float | None
    progress: Callable[[str, int, int], object] | None


@dataclass(frozen=True)
class Record:
    """One iteration. `seconds` count from the first update; the rest is None unless it was asked for."""

    iteration: int
    seconds: float
    objective: float | None = None
    deviance: float | None = None
    change: float | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """The image, float32 `[x, y, z]` and the same kind of array as the counts, and one Record an iteration."""

    image: Any
    history: list[Record]
    backend: str
    device: str


class Run:
    """One call of an algorithm. It holds the image `x`, and `images - 1` more images and `stores` stores may be made."""

    def __init__(
        self,
        name: str,
        problem: Problem,
        iterations: int,
        subsets: Sequence[Views],
        initial: Any,
        callback: Callback | None,
        options: Options,
        images: int,
        stores: int = 0,
    ) -> None:
        for key in options:
            one_of(f"option of {name}", key, Options.__annotations__)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function of (iteration, image), got {callback!r:.60}")
        self.name, self.problem, self.callback, self.options = name, problem, callback, options
        self.iterations = whole("iterations", iterations, 0)
        self.tolerance = options.get("tolerance") and positive("tolerance", options["tolerance"])
        projector = problem.projector
        self.backend = projector._backend
        if initial is not None:
            initial = as_array("initial", initial, projector.grid.shape, self.backend, broadcast=True)
            non_negative("initial", initial)

        _log.info(
            "%s, %d iterations of %d subsets, on the %s backend (%s)",
            name,
            iterations,
            len(subsets),
            projector.backend,
            projector.device,
        )
        self.work = Workspace(problem, subsets, images + bool(self.tolerance) + bool(callback), stores)
        self.has_start = initial is not None
        self.x = self.work.image() if initial is None else self.backend.copy(initial)
        self.history: list[Record] = []

    def counted(self, stage: str, steps: int) -> Iterator[int]:
        """`range(steps)`, reported as progress."""
        for step in range(steps):
            self._report(stage, step, steps)
            yield step
        self._report(stage, steps, steps)

    def _report(self, stage: str, done: int, total: int) -> None:
        if progress := self.options.get("progress"):
            progress(stage, done, total)

    def steps(self, visits: Callable[[int], Sequence[int]] | None = None) -> Iterator[tuple[int, int]]:
        """(iteration from 0, subset) for each update. `visits` gives an iteration's subsets, if not all in order."""
        visits = visits or (lambda iteration: range(self.work.subsets))
        previous = self.backend.copy(self.x) if self.tolerance else None
        total, done, started = sum(len(visits(n)) for n in range(self.iterations)), 0, time.perf_counter()
        for iteration in range(self.iterations):
            for subset in visits(iteration):
                self._report(self.name, done, total)
                yield iteration, subset
                done += 1
            if self._close_iteration(iteration + 1, started, previous):
                break
        self._report(self.name, done, done)

    def _close_iteration(self, iteration: int, started: float, previous: Array) -> bool:
        """Record it, and say whether to stop."""
        measures: dict[str, float] = {}
        if self.options.get("objective"):
            measures["objective"], measures["deviance"] = self.work.costs(self.x, deviance=True)
        if previous is not None:
            self.work.run("combine", previous, 1, self.x, -1, previous)
            moved, size = (self.backend.add_up("dot", image, image) for image in (previous, self.x))
            measures["change"] = math.sqrt(moved / size) if size else float(moved > 0)
            self.backend.assign(previous, self.x)
        if not measures:
            self.backend.wait()
        self.history.append(Record(iteration, time.perf_counter() - started, **measures))
        if self.callback:
            try:
                self.callback(iteration, self.backend.hand_over(self.backend.copy(self.x), self.problem._like))
            except StopIteration:
                return True
        return bool(self.tolerance and measures["change"] < self.tolerance)

    def result(self) -> Result:
        if not math.isfinite(self.backend.add_up("dot", self.x, None)):
            raise InputError(
                f"{self.name} diverged: the image is not finite. Use a smaller step, or more modest values"
            )
        image = self.backend.hand_over(self.x, self.problem._like)
        return Result(image, self.history, self.backend.name, self.backend.device)
