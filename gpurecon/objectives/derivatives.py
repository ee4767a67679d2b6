"""An objective's value and derivatives, at images that may have leading batch axes."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import CallersArray, GivenArray
from ..backends import Array
from ..backends.batches import Batch
from ..backends.inputs import summarise
from .sparse.workspace import Use, workspace_for
from .workspace import ALL, Workspace

if TYPE_CHECKING:
    from .problem import Problem


def _images(problem: Problem, x: GivenArray) -> Batch:
    return Batch("the image", x, problem.projector.grid.shape, problem.projector.system.backend)


def _loaded(work: Workspace, images: Batch, at: int) -> Array:
    summarise("the image", images[at])
    return work.backend.upload(images[at], np.float32)


def values(problem: Problem, x: GivenArray) -> np.ndarray:
    images = _images(problem, x)
    # A bin whose expectation is negative costs nothing, which the sensitivity cannot tell.
    linear = problem.terms.sparse and all(summarise("the image", images[at]).least >= 0 for at in range(len(images)))
    work = workspace_for(Use.RATIOS if linear else Use.EVERY_BIN, problem, [], images=1)
    return np.reshape([work.costs(_loaded(work, images, at))[0] for at in range(len(images))], images.axes)


def _each(work: Workspace, images: Batch, add: Callable[[Array, int], None]) -> CallersArray:
    """The batch of images that `add(a zeroed image, its number)` makes."""
    results = images.results(work.shape)
    for at in range(len(images)):
        with results.summing(at) as out:
            add(out, at)
    return results.handed_over()


def gradients(problem: Problem, x: GivenArray) -> CallersArray:
    images, work = _images(problem, x), workspace_for(Use.RATIOS, problem, [], images=3)
    prior_terms = work.prior_terms(curvature=False)

    def add(out: Array, at: int) -> None:
        image = _loaded(work, images, at)
        work.add_descent(out, image, ALL)
        work.run("combine", out, -1, out, 1, prior_terms(image)[0])

    return _each(work, images, add)


def hessian_products(problem: Problem, x: GivenArray, direction: GivenArray) -> CallersArray:
    images, directions = _images(problem, x), _images(problem, direction)
    work = Workspace(problem, [], images=3, view_bytes=4 * problem.projector.system.view_size)
    room = work.spare_chunk()

    def add(out: Array, at: int) -> None:
        image, along = _loaded(work, images, at), work.backend.upload(directions[at], np.float32)
        for chunk, views, arguments in work.chunks(ALL, image):
            work.tracer.forward(room[: len(chunk)], along, views)
            if problem.terms.kind == "transmission":
                work.run("transmission_hessian", *arguments, room[: len(chunk)])
            else:
                work.run("emission_hessian", *arguments, room[: len(chunk)], False)
            work.tracer.back(out, chunk, views)
        if work.penalty:
            work.penalty.add_hessian(out, image, along)

    return _each(work, images, add)
