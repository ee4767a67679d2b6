"""Sinograms that are made in the backend's memory, for the selftest."""

from typing import cast

import numpy as np

from ...backends import get_backend
from ...corrections.efficiencies import Efficiencies
from ...geometry import RingGeometry, TimeOfFlight
from ...scans.normalisation import Normalisation
from .parts import noise


def loading_case(backend: str) -> list[np.ndarray]:
    own, views, made = get_backend(backend), np.array([3, 0, 2]), []
    parts = Normalisation(noise((7, 16)), noise((7, 7), 1), noise((13, 11), 2), noise((11, 4), 3))
    for span, tof, given in (3, None, parts), (1, TimeOfFlight(3, 14, 90), Normalisation(parts.crystals)):
        ring = RingGeometry(crystals=16, radius=45, bins=9, ring_positions=np.arange(7), views=4, span=span, tof=tof)
        made.append(own.gather(Efficiencies(ring, given), views, np.float32))
    block, out = own.upload(100 * noise((5, 4, 3)), np.int16), own.zeros((3, 3, 14), np.int16)
    place = dict(bins=3, planes=5, line=14, first=3, step=2)
    own.run("place_block", out, block, own.upload(views, np.int32), place, 3, 1, 12, count=45)
    own.fill(large := own.empty((1 << 18,)), 3)
    tall, slices = own.upload(noise((32, 64, 133))), own.empty((32, 64, 128))
    own.assign(slices, cast(np.ndarray, tall)[:, :, 3:131])
    part, room = cast(np.ndarray, tall)[:, :, 4:132], own.empty(slices.shape)
    own.add_through(part, room, lambda into: own.run("combine", into, 1, into, 2, slices))
    return [own.download(values) for values in (*made, out, large, slices, tall) if values is not None]
