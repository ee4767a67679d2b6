"""Choosing a SPECT file's energy window, and estimating scatter from those beside it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.inputs import non_negative
from ..errors import InputError, whole
from ..geometry import ParallelGeometry
from ..geometry.flight import FWHM_PER_SIGMA

_SMOOTHING = 20  # mm FWHM: side windows hold few counts

Limits = Sequence[tuple[float, float] | None]


@dataclass(frozen=True)
class Windows:
    """The caller's choice, counted from 1 as the files count."""

    peak: int | None = None
    sides: Sequence[int] = ()

    def chosen(self, limits: Limits) -> int:
        """The index of the window to reconstruct."""
        listed = ", ".join(
            f"{at} ({own[0]:g} to {own[1]:g} keV)" if own else str(at) for at, own in enumerate(limits, 1)
        )
        if self.peak is None and len(limits) > 1:
            raise InputError(f"it has the energy windows {listed}; choose one with --energy-window")
        numbers = [whole("an energy window", number) for number in (1 if self.peak is None else self.peak, *self.sides)]
        if max(numbers) > len(limits) or len(set(numbers)) < len(numbers) or len(numbers) > 3:
            raise InputError(
                f"give one energy window and at most two others for scatter, from those that it has: {listed}"
            )
        return numbers[0] - 1

    def fields(self, limits: Limits, geometry: ParallelGeometry, read: Callable[[int], Any]) -> dict[str, Any]:
        """The counts, background and energy of a Scan. `read` gives the counts of the window at an index."""
        peak = limits[at := self.chosen(limits)]
        fields = dict(counts=read(at), energy=peak and sum(peak) / 2)
        if not self.sides:
            return fields
        from scipy import ndimage

        density = np.zeros(geometry.shape, np.float32)
        for number in self.sides:
            if (side := limits[number - 1]) is None or peak is None:
                raise InputError("scatter needs the windows' widths, but the file does not give their limits; add them")
            non_negative(f"the counts of window {number}", counts := read(number - 1))
            density += counts[np.arange(geometry.shape[0])] * np.float32((peak[1] - peak[0]) / (side[1] - side[0]) / 2)
        sigmas = [0, *(min(_SMOOTHING / FWHM_PER_SIGMA / size, 50) for size in (geometry.bin_size, geometry.row_size))]
        return fields | dict(background=ndimage.gaussian_filter(density, sigmas))
