"""The face that each crystal turns to the field of view, and the solid angle between two."""

import weakref
from dataclasses import dataclass

import numpy as np

from ._values import Floats
from .detectors import Detectors, stated_efficiency

_NEIGHBOURS = 24
_SAME_PLACE = 0.02  # mm


@dataclass(frozen=True, eq=False)
class Columns:
    """Crystals that stand in columns along z, all with the same rings."""

    crystals: np.ndarray  # [ring, column], by ascending z
    z: Floats  # of each ring


@dataclass(frozen=True, eq=False)
class Faces:
    """Each is a parallelogram through its crystal's centre."""

    table: np.ndarray  # float32 [crystal, its centre and two edges, xyz]; the second edge is the one nearer to z
    normals: np.ndarray  # float32 [xyz, crystal], as long as the face's area over the usual one
    depths: np.ndarray | None
    diameter: float
    pitch: tuple[float, float]  # mm between neighbours, across z and along it
    columns: Columns | None


_known: weakref.WeakKeyDictionary[Detectors, Faces] = weakref.WeakKeyDictionary()


def faces_of(detectors: Detectors) -> Faces:
    if detectors not in _known:
        _known[detectors] = _faces(detectors)
    return _known[detectors]


def _faces(detectors: Detectors) -> Faces:
    positions, columns = detectors.positions, _columns(detectors.positions)
    outward = (positions - (positions.min(axis=0) + positions.max(axis=0)) / 2) * [1, 1, 0.1]
    radii = np.linalg.norm(outward, axis=1)
    outward = outward / np.maximum(radii, 1e-9)[:, None]
    spans = _to_neighbours(positions, outward, columns)
    sides, depths = spans, None
    if detectors.edges is not None and np.linalg.norm(detectors.edges, axis=2).min() > 0:
        sides, depths = _without_depth(detectors.edges, outward)
    if columns is not None and not _upright(sides, columns):
        columns = None
    normals = np.cross(sides[:, 0], sides[:, 1])
    normals /= np.median(np.linalg.norm(normals, axis=1))
    if sides is spans and np.ptp(positions[:, 2]) < _SAME_PLACE:  # A 2D scanner's rays stay in its slice, however thin.
        sides = sides * [[1], [1e-3]]
    across, along = np.median(np.linalg.norm(spans, axis=2), axis=0).tolist()
    return Faces(
        np.concatenate([positions[:, None], sides], axis=1, dtype=np.float32),
        np.ascontiguousarray(normals.T, np.float32),
        depths,
        2 * float(np.median(radii)),
        (across, along),
        columns,
    )


def _levels(values: Floats) -> np.ndarray:
    """Number the distinct values, which a file may have rounded."""
    order = np.argsort(values)
    levels = np.empty(len(values), np.int64)
    levels[order] = np.cumsum(np.diff(values[order], prepend=values[order[0]]) > _SAME_PLACE)
    return levels


def _columns(positions: Floats) -> Columns | None:
    x, y, rings = (_levels(own) for own in positions.T)
    columns = np.unique(x * (y.max() + 1) + y, return_inverse=True)[1]
    shape = rings.max() + 1, columns.max() + 1
    if shape[0] * shape[1] != len(positions) or shape[1] < 2:
        return None
    crystals = np.full(shape, -1, np.int32)
    crystals[rings, columns] = np.arange(len(positions))
    return Columns(crystals, positions[crystals[:, 0], 2]) if crystals.min() >= 0 else None


def _upright(sides: Floats, columns: Columns) -> bool:
    """Whether each face has one level edge, the same all along its column, and one edge along z, the same in all."""
    level, upward = sides[columns.crystals, 0], np.abs(sides[:, 1])
    turned = np.minimum(np.abs(level - level[0]).max(axis=2), np.abs(level + level[0]).max(axis=2))
    return max(turned.max(), np.abs(level[..., 2]).max(), upward[:, :2].max(), np.ptp(upward[:, 2])) < _SAME_PLACE


def _level_first(sides: Floats) -> Floats:
    steepness = np.abs(sides[..., 2]) / np.linalg.norm(sides, axis=2)
    return np.where((steepness[:, 0] > steepness[:, 1])[:, None, None], sides[:, ::-1], sides)


def _without_depth(edges: Floats, outward: Floats) -> tuple[Floats, np.ndarray]:
    """The depth is the edge that points outwards, with a preference for one whose length stands out."""
    lengths = np.linalg.norm(edges, axis=2)
    oddness = np.abs(np.log(lengths / np.median(lengths, axis=1, keepdims=True)))
    stands_out = (oddness == oddness.max(axis=1, keepdims=True)) & (oddness > 0.2)
    depth = np.argmax(np.abs(np.einsum("nkx,nx->nk", edges, outward)) / lengths * (1 + 3 * stands_out), axis=1)
    rows = np.arange(len(edges))
    return _level_first(edges[rows[:, None], (depth[:, None] + [1, 2]) % 3]), lengths[rows, depth].astype(np.float32)


def _to_neighbours(positions: Floats, outward: Floats, columns: Columns | None) -> Floats:
    """`[crystal, two directions, xyz]`: the steps to the nearest crystals beside it."""
    spans = np.zeros((len(positions), 2, 3))
    if columns is not None:
        ring = columns.crystals[0]
        steps = _step_to_nearest(positions[ring], [outward[ring]], 0.9)
        spans[columns.crystals, 0] = steps
        rises = np.diff(columns.z) if len(columns.z) > 1 else np.linalg.norm(steps, axis=1)
        spans[:, 1, 2] = np.median(rises[rises < 1.05 * rises.min()])
        return spans
    spans[:, 0] = _step_to_nearest(positions, [outward], 0.9)
    first = spans[:, 0] / np.linalg.norm(spans[:, :1], axis=2)
    spans[:, 1] = _step_to_nearest(positions, [first, outward], 0.6)
    return _level_first(spans)


def _step_to_nearest(points: Floats, shunned: list[Floats], most_cosine: float) -> Floats:
    """From each point to the nearest that does not lie along a shunned direction, as another layer would."""
    from scipy.spatial import KDTree

    distances, found = KDTree(points).query(points, min(_NEIGHBOURS, len(points)))
    steps = (points[found] - points[:, None]).astype(np.float32)
    usable = distances > _SAME_PLACE
    for direction, most in zip(shunned, (most_cosine, 0.9), strict=False):
        usable &= np.abs(np.einsum("nkx,nx->nk", steps, direction)) < most * distances
    rows, nearest = np.arange(len(points)), np.argmax(usable, axis=1)
    step, length = steps[rows, nearest], distances[rows, nearest, None]
    # On a curve, the chord between the two neighbours is the tangent.
    misses = np.linalg.norm(steps + step[:, None], axis=2)
    opposite = steps[rows, misses.argmin(axis=1)]
    even = np.abs(np.linalg.norm(opposite, axis=1, keepdims=True) - length) < 0.002 * length
    step = np.where(even & (misses.min(axis=1, keepdims=True) < 0.5 * length), (step - opposite) / 2, step)
    sideways = np.cross(shunned[0], shunned[1] if len(shunned) > 1 else [0, 0, 1]) + 1e-6
    usual = np.median(distances[:, 1]) or 1
    return np.where(usable.any(axis=1)[:, None], step, usual * sideways / np.linalg.norm(sideways, axis=1)[:, None])


def stopped_share(detectors: Detectors, depths: np.ndarray | float, cosines: np.ndarray) -> np.ndarray:
    """The photons that a layer of crystal stops at this angle, over those that it stops head on."""
    assert detectors.absorption
    return np.expm1(-detectors.absorption * depths / np.maximum(cosines, 1e-6)) / np.expm1(
        -detectors.absorption * depths
    )


def solid_angle(detectors: Detectors, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of each pair, over that of two usual crystals that face each other across the scanner."""
    if not detectors.solid_angle:
        return np.ones(len(first), np.float32)
    faces = faces_of(detectors)
    apart = [(own := np.ascontiguousarray(faces.table[:, 0, k])).take(second) - own.take(first) for k in range(3)]
    inverse = 1 / np.maximum(apart[0] ** 2 + apart[1] ** 2 + apart[2] ** 2, np.float32(faces.pitch[0] ** 2))
    weights = np.float32(faces.diameter**2) * inverse**2
    for ends in first, second:
        seen = np.abs(sum(faces.normals[k].take(ends) * apart[k] for k in range(3)))
        weights *= seen
        if detectors.absorption and faces.depths is not None:
            cosines = seen * np.sqrt(inverse) / np.linalg.norm(faces.normals, axis=0).take(ends)
            weights *= stopped_share(detectors, faces.depths.take(ends), cosines)
    return weights


def pair_efficiency(detectors: Detectors, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """What multiplies each pair's line integral, attenuation aside."""
    return stated_efficiency(detectors, first, second) * solid_angle(detectors, first, second)


def within_detectors(detectors: Detectors, x: Floats, y: Floats, share: float = 1) -> np.ndarray:
    """Whether points lie within the outline of the crystals, seen along z and shrunk to `share` about its middle."""
    places = np.unique(detectors.positions[:, :2].round(2), axis=0)
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    inside = np.ones(np.broadcast_shapes(x.shape, y.shape), bool)
    for angle in np.linspace(0, 2 * np.pi, 96, endpoint=False):
        cos, sin = np.cos(angle), np.sin(angle)
        inside &= (x - middle[0]) * cos + (y - middle[1]) * sin <= share * ((places - middle) @ [cos, sin]).max()
    return inside
