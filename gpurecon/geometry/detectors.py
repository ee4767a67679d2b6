"""The crystals of any PET scanner, and how well each pair of them detects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import GivenArray, on_host
from ..errors import InputError
from ._values import Floats, float_array, set_fields
from .ring import RingGeometry

# From two arrays of crystal numbers to each pair's efficiency, which is 0 if it cannot coincide. It must give the
# same for either order.
type PairEfficiency = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, init=False, eq=False)
class Detectors:
    """Crystals at `positions`, an `(n, 3)` array in mm along the scanner's axes. Each is known by its row, from 0.

    edges: `(n, 3, 3)`, each crystal's box as three edge vectors in mm, in any order and sense. Without them a crystal
        reaches half way to its nearest neighbours.
    modules: each crystal's module, from 0. Without `pairs`, two crystals of one module do not coincide.
    efficiencies: of each crystal; 0 for one that is dead.
    pairs: a function from two arrays of crystal numbers to a further efficiency of each pair, the same in either
        order, and 0 for those that cannot coincide.
    solid_angle: whether a pair's efficiency is also weighed by the solid angle between its crystals. Turn it off if
        `pairs` is a measured normalisation, which holds that already.

    The rest are for readers, and are not part of the public interface.
    absorption: the crystals' attenuation of 511 keV in 1/mm (0.087 for LSO). With `edges` and `solid_angle`, a slanted
        ray is then stopped more often than a straight one. None stops all.
    kinds: each crystal's type of module, from 0, where timing differs between types.
    ring: for a plain ring, its sinogram at span 1. Crystal `c` of ring `r` is then number `r * ring.crystals + c`.
    """

    positions: Floats
    edges: Floats | None
    modules: np.ndarray | None
    efficiencies: Floats | None
    pairs: PairEfficiency | None
    solid_angle: bool
    absorption: float | None
    kinds: np.ndarray | None
    ring: RingGeometry | None

    def __init__(
        self,
        positions: GivenArray,
        *,
        edges: GivenArray | None = None,
        modules: GivenArray | None = None,
        efficiencies: GivenArray | None = None,
        pairs: PairEfficiency | None = None,
        solid_angle: bool = True,
        absorption: float | None = None,
        kinds: GivenArray | None = None,
        ring: RingGeometry | None = None,
    ) -> None:
        places = float_array("the crystals' positions", positions)
        if places.ndim != 2 or places.shape[1] != 3 or len(places) < 2:
            raise InputError(f"the crystals' positions must have shape (n, 3) with n of 2 or more, got {places.shape}")
        if not 1 <= (size := np.ptp(places, axis=0).max()) <= 1e5:
            raise InputError(f"the crystals' positions must be in mm, but they span {size:.3g}")
        if pairs is not None and not callable(pairs):
            raise InputError(f"pairs must be a function of two arrays of crystal numbers, got {pairs!r:.60}")
        count = len(places)
        weights = _for_each("efficiencies", efficiencies, (count,))
        if weights is not None and (weights.min() < 0 or weights.max() == 0):
            raise InputError("the crystals' efficiencies must not be negative, nor all zero")
        set_fields(
            self,
            positions=places,
            edges=_for_each("edges", edges, (count, 3, 3)),
            modules=_labels("modules", modules, count),
            efficiencies=weights,
            pairs=pairs,
            solid_angle=bool(solid_angle),
            absorption=absorption,
            kinds=_labels("kinds", kinds, count),
            ring=ring,
        )

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"<Detectors: {len(self)} crystals>"


def _for_each(name: str, values: GivenArray | None, shape: tuple[int, ...]) -> Floats | None:
    if values is None:
        return None
    array = float_array(f"the crystals' {name}", values)
    if array.shape != shape:
        raise InputError(f"the crystals' {name} must have shape {shape}, got {array.shape}")
    return array


def _labels(name: str, values: GivenArray | None, count: int) -> np.ndarray | None:
    if values is None:
        return None
    array = on_host(values)
    if array.shape != (count,) or array.dtype.kind not in "iu" or not 0 <= array.min() <= array.max() < 2**31:
        raise InputError(f"{name} must be {count} whole numbers from 0, one a crystal; got {array.dtype} {array.shape}")
    return array.astype(np.int32)


def changed(detectors: Detectors, **fields: object) -> Detectors:
    """As `dataclasses.replace`, for fields that are checked already."""
    other = object.__new__(Detectors)
    set_fields(other, **(vars(detectors) | fields))
    return other


def can_coincide(detectors: Detectors, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each pair's own efficiency, without those of its two crystals."""
    if detectors.pairs is not None:
        return np.asarray(detectors.pairs(first, second), np.float32) * (first != second)
    if detectors.modules is not None:
        return (detectors.modules[first] != detectors.modules[second]).astype(np.float32)
    return (first != second).astype(np.float32)


def stated_efficiency(detectors: Detectors, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of each pair, without its solid angle."""
    values = can_coincide(detectors, first, second)
    if detectors.efficiencies is not None:
        values *= detectors.efficiencies[first] * detectors.efficiencies[second]
    return values


@dataclass(frozen=True, eq=False)
class ModulePairs:
    """A `PairEfficiency` for pairs of modules that fall into groups of like pairs, each with one table.

    modules, elements: each crystal's module, and its place within that.
    groups: `[module, module]`, the group of each pair, or -1 if they do not coincide. Of `[a, b]` and `[b, a]` one is
        enough: the other may be -1.
    tables: `[group, element of a, element of b]`, padded where modules differ in size; None if all pairs are alike.
    """

    modules: np.ndarray
    elements: np.ndarray
    groups: np.ndarray
    tables: np.ndarray | None = None

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        high, low = np.maximum(first, second), np.minimum(first, second)
        turned = self.groups[self.modules[high], self.modules[low]] < 0
        one, other = np.where(turned, low, high), np.where(turned, high, low)
        group = self.groups[self.modules[one], self.modules[other]]
        if self.tables is None:
            return (group >= 0).astype(np.float32)
        return self.tables[group, self.elements[one], self.elements[other]] * (group >= 0)
