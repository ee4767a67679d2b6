"""Step sizes that a caller may give."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError, positive

# One number; one an iteration, the last repeating; or a function of the iteration, from 0.
Step = float | Sequence[float] | Callable[[int], float]


def step_sizes(step: Step | None, default: Callable[[int], float]) -> Callable[[int], float]:
    if step is None:
        return default
    if callable(step):
        return lambda iteration: positive("each step", step(iteration))
    sizes = [positive("each step", size) for size in np.ravel(step)]
    if not sizes:
        raise InputError("step must be a number, a list of them, or a function of the iteration")
    return lambda iteration: sizes[min(iteration, len(sizes) - 1)]


def described(step: Step | None) -> list[float] | None:
    """Enough of the steps to tell, on resuming, that they have changed."""
    return None if step is None else list(map(step_sizes(step, float), range(10)))
