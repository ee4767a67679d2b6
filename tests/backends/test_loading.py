"""Sinograms that are made in a backend's memory, against sums and transposes written out."""

import itertools

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.backends import get_backend
from gpurecon.backends.storage import assign_views, untimed
from gpurecon.corrections.delayed import expected_randoms
from gpurecon.corrections.efficiencies import Efficiencies
from gpurecon.io.interfile.pet import segment_blocks
from gpurecon.io.raw import RawSinogram
from gpurecon.scans.derived import clipped, product, total, weighted
from gpurecon.scans.normalisation import Normalisation

VIEWS = np.array([2, 0, 1, 2])
LAYOUTS = [
    dict(span=1),
    dict(span=2, views=3),
    dict(span=5, max_ring_difference=9, tof=gr.TimeOfFlight(3, 14, 90)),
    dict(span=3, ring_positions=np.arange(30)),
    dict(segments=[(-7, -3, 9), (-2, -2, 4), (0, 0, 15), (1, 2, 6), (3, 40)]),
]


def ring(**changes):
    return gr.RingGeometry(**dict(crystals=12, radius=45, bins=8, ring_positions=np.arange(11)) | changes)


def made(name, source, dtype=np.float32):
    backend = get_backend(name)
    out = backend.upload(np.full((len(VIEWS), *source.shape[1:]), 99, dtype))
    assign_views(backend, out, source, VIEWS)
    return backend.download(out)


def pair_by_pair(geometry, parts):
    rings, mash, sums = len(parts.crystals), 6 // geometry.views, np.zeros(geometry.shape[:3])
    planes = [(own, total) for own in geometry.segments for total in own.ring_sums(rings)]
    view, radial = np.arange(6)[:, None], np.arange(8) - 4
    one, other = (view + radial // 2) % 12, (view - (radial + 1) // 2 + 6) % 12
    for (plane, (segment, both)), near in itertools.product(enumerate(planes), range(rings)):
        if (far := both - near) in range(rings) and segment.low <= far - near <= segment.high:
            pairs = parts.crystals[near, one] * parts.crystals[int(far), other] * parts.ring_pairs[near, int(far)]
            pairs *= parts.interference[5 + radial, view % 4] * parts.geometric[int(both), 5 + radial]
            sums[..., plane] += pairs.reshape(-1, mash, 8).sum(axis=1)
    return np.broadcast_to(sums[..., None] if geometry.tof else sums, geometry.shape)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_efficiencies_sum_their_pairs_to_the_same_bits_everywhere(backend, layout):
    geometry, random = ring(**layout), np.random.default_rng(0)
    rings = len(geometry.ring_positions)
    shapes = (rings, 12), (rings, rings), (2 * rings - 1, 11), (11, 4)
    parts = Normalisation(*(random.random(shape, np.float32) for shape in shapes))
    found = made(backend, factors := Efficiencies(geometry, parts))
    np.testing.assert_allclose(found, pair_by_pair(geometry, parts)[VIEWS], rtol=1e-6, equal_nan=False)
    assert np.array_equal(found, made("numpy", factors)) and np.array_equal(found, factors[VIEWS])


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0), (0, 2, 1)])
@pytest.mark.parametrize(("stored", "offset"), [("<f4", 8), ("u1", 3), ("<i2", 2), ("<i2", 1), (">f4", 0), ("<f8", 0)])
def test_a_file_s_blocks_reach_their_places(backend, tmp_path, axes, stored, offset):
    geometry, timings = ring(**LAYOUTS[2]), [1, 2, 0]
    values = np.random.default_rng(0).integers(200, size=geometry.shape).astype(stored)
    parts = np.split(values, np.cumsum([own.planes for own in geometry.segments])[:-1], axis=2)
    content = [part[..., timing].transpose(np.argsort(axes)).tobytes() for timing in timings for part in parts[::-1]]
    (path := tmp_path / "scan.s").write_bytes(bytes(offset) + b"".join(content))
    order = [own.low for own in geometry.segments[::-1]]
    blocks = segment_blocks(geometry, order, axes, offset, values.itemsize, timings)
    source = RawSinogram(path, values.dtype, geometry.shape, blocks)
    for dtype in source.dtype, np.float32:
        assert np.array_equal(made(backend, source, dtype), values[VIEWS])


def test_efficiencies_and_randoms_say_that_their_timing_bins_are_alike():
    geometry, random = ring(**LAYOUTS[2]), np.random.default_rng(0)
    factors = Efficiencies(geometry, Normalisation(random.random((11, 12), np.float32)))
    for source in factors, expected_randoms(random.poisson(1, geometry.shape[:3]), geometry.shape):
        assert np.array_equal(untimed(source)[VIEWS], source[VIEWS][..., 1])


def test_sums_and_products_are_made_in_place(backend):
    a, b, c = np.random.default_rng(0).normal(size=(3, 3, 4, 5)).astype(np.float32)
    whole, each = np.arange(60, dtype=np.int16).reshape(3, 4, 5), np.broadcast_to(c[:, :1, :1], c.shape)
    found = made(backend, total(weighted(product(a, each), whole), clipped(total(b, c))))
    assert np.array_equal(found, (a * each * whole + (b + c).clip(0))[VIEWS])
