"""Time of flight."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, positive, whole
from ._values import Floats, set_fields

MM_PER_PS = 0.149896229  # Half the speed of light.
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_REACH = 4  # standard deviations; 3e-5 of the response lies beyond on each side


@dataclass(frozen=True)
class TimeOfFlight:
    """`bins` bins, each `bin_size` mm along a ray, centred on its middle and ascending from its start to its end.

    `resolution` is the coincidence timing's FWHM in ps; 1 ps is 0.15 mm.
    """

    bins: int
    bin_size: float
    resolution: float

    def __post_init__(self) -> None:
        set_fields(
            self,
            bins=whole("the number of time-of-flight bins", self.bins, most=4096),
            bin_size=positive("a time-of-flight bin's size", self.bin_size),
            resolution=positive("the timing resolution", self.resolution),
        )
        if min(self.bin_size, self.resolution) < 1e-3 or max(self.bin_size, self.resolution) > 1e5:
            raise InputError(
                f"time-of-flight bins are in mm and the resolution in ps, got {self.bin_size:g} and {self.resolution:g}"
            )


def flight_centres(tof: TimeOfFlight) -> Floats:
    return (np.arange(tof.bins) - (tof.bins - 1) / 2) * tof.bin_size


def flight_sigma(tof: TimeOfFlight) -> float:
    return tof.resolution * MM_PER_PS / FWHM_PER_SIGMA


def flight_reach(tof: TimeOfFlight) -> float:
    return tof.bin_size / 2 + _REACH * flight_sigma(tof)


def response_below(tof: TimeOfFlight, distance: Floats) -> Floats:
    """The integral of a bin's response up to this distance from its centre. The response ends at `flight_reach`."""
    from scipy.special import ndtr

    u = (
        np.clip(distance, -flight_reach(tof), flight_reach(tof))
        + np.reshape([0.5, -0.5], (2,) + (1,) * distance.ndim) * tof.bin_size
    ) / flight_sigma(tof)
    ramps = flight_sigma(tof) * (u * ndtr(u) + np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi))
    return ramps[0] - ramps[1]


def checked_flight(tof: object) -> TimeOfFlight | None:
    if tof is not None and not isinstance(tof, TimeOfFlight):
        raise InputError(f"tof must be a TimeOfFlight(bins, bin_size, resolution), got {tof!r:.60}")
    return tof


def without_flight[Geometry](geometry: Geometry) -> Geometry:
    """The same rays, with no time of flight."""
    plain = copy.copy(geometry)
    set_fields(plain, **{name: None for name in ("tof", "tof_bins") if hasattr(plain, name)})
    return plain
