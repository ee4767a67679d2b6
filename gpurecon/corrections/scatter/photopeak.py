"""Which scattered photons a scanner accepts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, positive
from ...geometry._values import float_array
from ...geometry.flight import FWHM_PER_SIGMA
from ...geometry.scanners import PHOTOPEAKS
from ...scans import Scan

KEV = 511.0
_USUAL = (430.0, 650.0), 0.12
_ENTRIES = 4096
_NEGLIGIBLE = 1e-3  # of the chance of a photon that is not turned
# Klein and Nishina's total cross-section at 511 keV, over half the square of the electron's radius.
_CROSS_SECTION = 4 * math.pi * (20 / 9 - 1.5 * math.log(3))


def _checked_window(window: Sequence[float]) -> tuple[float, float]:
    values = float_array("the photopeak", window)
    if values.shape != (2,) or not 0 <= values[0] < KEV < values[1]:
        raise InputError(f"the photopeak is a low and a high energy in keV around 511, such as 430 650; got {window!r}")
    return float(values[0]), float(values[1])


def _checked_resolution(resolution: float) -> float:
    if positive("the energy resolution", resolution) >= 1:
        raise InputError(f"the energy resolution is the FWHM as a share of 511 keV, such as 0.12; got {resolution:g}")
    return float(resolution)


@dataclass(frozen=True)
class Photopeak:
    """The energy window in keV, and the FWHM at 511 keV as a share of that. The FWHM grows as the energy's root."""

    window: tuple[float, float]
    resolution: float

    def accepted(self, energies: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        sigmas = self.resolution * np.sqrt(KEV * energies) / FWHM_PER_SIGMA
        return ndtr((self.window[1] - energies) / sigmas) - ndtr((self.window[0] - energies) / sigmas)

    def chances(self) -> np.ndarray:
        """By 1 - cos(angle), from 0 to 2: the chance a steradian that a scattered photon is turned so and accepted,
        over the chance that an unscattered one is accepted.
        """
        turns = np.linspace(0, 2, _ENTRIES)
        kept = 1 / (1 + turns)
        accepted = self.accepted(KEV * kept)
        chances = kept**2 * (kept + 1 / kept - turns * (2 - turns)) / _CROSS_SECTION * accepted / accepted[0]
        return np.where(chances > _NEGLIGIBLE * chances[0], chances, 0)

    def lowered(self, kev: float) -> Photopeak:
        """With the window's lower edge moved down."""
        return Photopeak((min(self.window[0] - kev, KEV), self.window[1]), self.resolution)

    def share(self) -> float:
        """Of scattered photons that are accepted."""
        return 4 * math.pi * float(self.chances().mean())

    def __str__(self) -> str:
        return f"{self.window[0]:g} to {self.window[1]:g} keV, at a resolution of {100 * self.resolution:g} %"


def photopeak_of(scan: Scan, window: Sequence[float] | None = None, resolution: float | None = None) -> Photopeak:
    """What is not given is the file's, or else the scanner's, or else that of a usual scanner of today."""
    usual_window, usual_resolution = PHOTOPEAKS.get(getattr(scan.geometry, "scanner", ""), _USUAL)
    known = scan.acquisition
    return Photopeak(
        _checked_window(known.window or usual_window if window is None else window),
        _checked_resolution(known.energy_resolution or usual_resolution if resolution is None else resolution),
    )
