"""Projections of gamma cameras, and 2D parallel-beam sinograms."""

from dataclasses import dataclass

import numpy as np

from .._arrays import GivenArray
from ..errors import InputError, finite, positive, whole
from ._values import DECIMALS, Floats, ViewChoice, float_array, float_tuple, set_fields, sin_cos, view_list
from .catalogue import CATALOGUE, INTRINSIC_FWHM, known_name
from .first_materials import FIRST_KEV, first_attenuation_of
from .flight import FWHM_PER_SIGMA
from .grid import MAX_SIDE
from .lines import Lines
from .materials import attenuation_of

# Lines cross the whole grid, however large, so they end this far from the axis (mm).
_HALF_LENGTH = 1e4
_POSE = "shift along the bins, shift along z, swivel, tilt, roll"
_STEEPEST_TILT = 60


@dataclass(frozen=True)
class Collimator:
    """Gaussian blur whose standard deviation, in mm, is `slope * distance to the head + sigma0`.

    `intrinsic` is the detector's own standard deviation, which adds in quadrature.
    """

    slope: float
    sigma0: float
    intrinsic: float = 0.0

    @classmethod
    def from_holes(
        cls, diameter: float, length: float, intrinsic_fwhm: float = 0.0, energy: float = 140.5
    ) -> Collimator:
        """A lead collimator, from its holes in mm and the photons' energy in keV, at which they shorten the septa."""
        lead = first_attenuation_of if FIRST_KEV[0] <= finite("the energy", energy) <= FIRST_KEV[-1] else attenuation_of
        effective = positive("the holes' length", length) - 20 / lead("lead", energy)
        if effective <= positive("the holes' diameter", diameter):
            raise InputError(
                f"holes {diameter:g} mm wide and {length:g} mm long collimate nothing at {energy:g} keV; give "
                "the diameter first, in mm"
            )
        return cls(
            diameter / effective / FWHM_PER_SIGMA,
            diameter / FWHM_PER_SIGMA,
            finite("intrinsic_fwhm", intrinsic_fwhm, 0) / FWHM_PER_SIGMA,
        )

    @classmethod
    def from_name(cls, name: str, energy: float = 140.5, intrinsic_fwhm: float = INTRINSIC_FWHM) -> Collimator:
        """A maker's collimator, such as "siemens-lehr" or "ge-megp", at the photons' energy in keV."""
        holes = CATALOGUE[known_name(name)]
        return cls.from_holes(holes.diameter, holes.length, intrinsic_fwhm, energy)

    def __post_init__(self) -> None:
        set_fields(
            self, slope=finite("collimator slope", self.slope, 0), sigma0=finite("collimator sigma0", self.sigma0, 0)
        )
        set_fields(self, intrinsic=finite("collimator intrinsic", self.intrinsic, 0))
        if self.slope > 1:
            raise InputError(f"a collimator slope is about 0.01 to 0.05, got {self.slope:g}: give slope before sigma0")


@dataclass(frozen=True, init=False)
class ParallelGeometry:
    """Projections `[view, bin, row]` along parallel lines. With `rows=1` this is a 2D problem.

    At angle t (degrees) the head is at `radius * (sin t, cos t)`, bins run along `(-cos t, sin t)` and rows along +z.
    Bin i is centred at `(i - (bins - 1) / 2) * bin_size + offset` mm. `row_size` defaults to `bin_size`.
    `radius` is one distance or one a view, and is needed only with a collimator.

    `poses`, `[view, 5]`, moves each head from there. It is shifted along its bins and along z (mm), and then turns
    about the middle of its face (degrees): a swivel, after which it faces as it would at t + swivel; a tilt towards
    +z; and a roll that turns its bins towards its rows.
    """

    angles: tuple[float, ...]
    bins: int
    bin_size: float
    rows: int
    row_size: float
    radius: float | tuple[float, ...] | None
    offset: float
    poses: tuple[tuple[float, ...], ...] | None = None

    def __init__(
        self,
        angles: GivenArray,
        bins: int,
        bin_size: float,
        rows: int = 1,
        row_size: float | None = None,
        radius: GivenArray | None = None,
        offset: float = 0.0,
        poses: GivenArray | None = None,
    ) -> None:
        angles = float_tuple("angles", angles)
        if radius is not None:
            radii = float_array("radius", radius)
            if radii.shape not in ((), (len(angles),)):
                raise InputError(f"radius must be one value or one a view ({len(angles)}), got shape {radii.shape}")
            smallest = positive("radius", radii.min())
            radius = smallest if smallest == radii.max() else float_tuple("radius", radii)
        set_fields(
            self,
            angles=angles,
            bins=whole("bins", bins, most=MAX_SIDE),
            bin_size=positive("bin_size", bin_size),
            rows=whole("rows", rows, most=MAX_SIDE),
            row_size=positive("row_size", bin_size if row_size is None else row_size),
            radius=radius,
            offset=finite("offset", offset),
            poses=None if poses is None else _checked_poses(poses, len(angles), radius is not None),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.angles), self.bins, self.rows

    def endpoints(self, views: ViewChoice = None) -> tuple[Floats, Floats]:
        """Both ends of each bin's central ray in mm, each `(len(views), bins, rows, 3)`; it starts past the head."""
        z, chosen = row_positions(self), view_list(views, len(self.angles))
        if self.poses is None:
            return camera_lines(self).endpoints(chosen, z, z)
        centres, upright = head_places(self)
        axes = np.array([turned_axes(*self.poses[view][3:]) @ upright[view] for view in chosen]).reshape(-1, 3, 1, 1, 3)
        across = camera_lines(self).offsets[:, None, None]
        pixels = centres[chosen, None, None] + across * axes[:, 0] + z[:, None] * axes[:, 1]
        return pixels - _HALF_LENGTH * axes[:, 2], pixels + _HALF_LENGTH * axes[:, 2]

    def __str__(self) -> str:
        return "camera, {} views x {} bins x {} rows".format(*self.shape)


def _checked_poses(poses: GivenArray, views: int, has_radius: bool) -> tuple[tuple[float, ...], ...] | None:
    table = float_array("poses", poses)
    if table.shape != (views, 5):
        raise InputError(f"poses must have a row ({_POSE}) for each of the {views} views, got shape {table.shape}")
    if np.abs(table[:, 3]).max() > _STEEPEST_TILT:
        raise InputError(f"a head may tilt by at most {_STEEPEST_TILT} degrees; the columns of poses are: {_POSE}")
    if not has_radius:
        raise InputError("poses move the heads from their orbit, so they need its radius; give one")
    return tuple(map(tuple, table.round(DECIMALS).tolist())) if table.any() else None


def head_places(geometry: ParallelGeometry) -> tuple[Floats, Floats]:
    """The middle of each head's face, `[view, xyz]`; and, before any tilt or roll, the directions of its bins, its rows
    and its depth, `[view, 3, xyz]`.
    """
    if geometry.radius is None:
        raise InputError("a collimator's response depends on the distance to the head: give the geometry a radius")
    angles, radius = np.array(geometry.angles), np.array(geometry.radius)
    across, along, swivel, *_ = np.array(geometry.poses or np.zeros((len(angles), 5))).T
    sin, cos = sin_cos(angles)
    centres = np.column_stack([radius * sin - across * cos, radius * cos + across * sin, along])
    (sin, cos), zero = sin_cos(angles + swivel), np.zeros(len(angles))
    return centres, np.array([[-cos, sin, zero], [zero, zero, zero + 1], [-sin, -cos, zero]]).transpose(2, 0, 1)


def turned_axes(tilt: float, roll: float) -> Floats:
    """The directions of a head's bins, rows and depth, in terms of those that it had before it tilted and rolled."""
    (sin_tilt, sin_roll), (cos_tilt, cos_roll) = sin_cos(np.array([tilt, roll]))
    tilted = np.array([[1, 0, 0], [0, cos_tilt, -sin_tilt], [0, sin_tilt, cos_tilt]])
    return np.array([[cos_roll, sin_roll, 0], [-sin_roll, cos_roll, 0], [0, 0, 1]]) @ tilted


def row_positions(geometry: ParallelGeometry) -> Floats:
    return (np.arange(geometry.rows) - (geometry.rows - 1) / 2) * geometry.row_size


def camera_lines(geometry: ParallelGeometry) -> Lines:
    sin, cos = sin_cos(np.array(geometry.angles))
    offsets = (np.arange(geometry.bins) - (geometry.bins - 1) / 2) * geometry.bin_size + geometry.offset
    widths, half_lengths = np.full(geometry.bins, geometry.bin_size), np.full(geometry.bins, _HALF_LENGTH)
    return Lines(np.stack([-cos, sin], 1), np.stack([-sin, -cos], 1), offsets, widths, half_lengths)
