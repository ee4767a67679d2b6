"""What the tables of both directions share, for sinograms with time of flight."""

import math
from collections.abc import Iterator

import numpy as np

from ....geometry import TimeOfFlight
from ....geometry.flight import flight_reach, flight_sigma, response_below

_MOST_CUBICS = 2**19


def response_cubics(
    tof: TimeOfFlight, firsts: np.ndarray, length: float, origin: float = 0
) -> tuple[dict[str, float], np.ndarray, float]:
    """The Flight; cubics for the integral of each slot's response, `[row, slot, power]`; and the whole integral.

    Row 1 begins `firsts` from the slots' centres, and the rows go on for `length`. A row in which a response begins or
    ends continues the cubic of the nearest stretch within it. A cubic's variable is 0 at `origin` rows into its own.
    """
    reach, nodes = flight_reach(tof), np.linspace(0, 1, 4)
    cell = max(flight_sigma(tof) / 8, length * len(firsts) / _MOST_CUBICS)
    starts = np.arange(-1, math.ceil(length / cell) + 3)[:, None] * cell + firsts
    fitted = np.clip(starts, -reach, reach - cell)
    low, high = response_below(tof, np.array([-reach, reach]))
    values = (response_below(tof, fitted[..., None] + nodes * cell) - low) / (high - low)
    places = np.clip((fitted - starts) / cell, -1, 1)[..., None] + nodes - origin
    cubics = np.linalg.solve(places[..., None] ** np.arange(4), values[..., None])[..., 0]
    cubics[starts + cell <= -reach], cubics[starts >= reach] = 0, (1, 0, 0, 0)
    return dict(bins=tof.bins, bin_size=tof.bin_size, reach=reach, per_mm=1 / cell), cubics, float(high - low)


def hands_by_steepness(rises: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Each steepness, and its planes as `[hand, 4]`: two that rise and two that fall, or -1. Level ones are both."""
    steepness = np.where(rises == 0, 0, np.maximum(np.abs(rises).round(6), 1e-9))
    for rise in np.unique(steepness):
        planes = np.flatnonzero(steepness == rise)
        rising = rises[planes] > 0 if rise else np.arange(len(planes)) < (len(planes) + 1) // 2
        sides = planes[rising], planes[~rising]
        size = -(-max(map(len, sides)) // 2) * 2
        padded = [np.pad(side, (0, size - len(side)), constant_values=-1) for side in sides]
        yield rise, np.hstack([side.reshape(-1, 2) for side in padded])
