"""Events of a level cylinder of water, from photons that fly into a scanner. No projector is used."""

from pathlib import Path

import numpy as np

import gpurecon as gr
from gpurecon.geometry.flight import FWHM_PER_SIGMA, MM_PER_PS

RADIUS, WATER = 100, 0.096  # mm, and 1/cm
_DECAYS = 1 << 15
# CASToR's rows, which are YRT-PET's but for their order.
ROW = np.dtype([("time", "<u4"), ("difference", "<f4"), ("first", "<u4"), ("second", "<u4")])
_HEADER = """Data filename: {name}.cdf
Number of events: {count}
Data mode: list-mode
Data type: PET
Start time (s): 0
Duration (s): 60
Scanner name: simulated
TOF information flag: 1
TOF resolution (ps): {resolution}
"""


class Scanner:
    """The crystals of a ring's geometry; or as many in flat modules, `across` by `along`, with gaps of `gap` mm."""

    def __init__(self, ring, across=1, along=1, gap=0):
        self.radius, self.across, self.sides, self.columns = ring.radius, across, ring.crystals // across, ring.crystals
        self.resolution, self.turn = ring.tof.resolution, 2 * np.pi / self.sides
        self.width = (2 * self.radius * np.tan(self.turn / 2) - gap) / across
        self.z, self.height = np.array(ring.ring_positions), np.diff(ring.ring_positions).min() - gap / along
        self.z -= (np.arange(len(self.z)) % along - (along - 1) / 2) * gap / along
        self.length = np.ptp(self.z) + self.height
        offsets = (np.arange(across) - (across - 1) / 2) * self.width
        places = np.outer(np.exp(1j * self.turn * np.arange(self.sides)), self.radius + 1j * offsets).ravel()
        places = np.tile(places, len(self.z))
        self.positions = np.column_stack([places.real, places.imag, self.z.repeat(self.columns)])

    def water(self):
        grid = gr.ImageGrid((104, 104, 1), (RADIUS / 50, RADIUS / 50, 1.1 * self.length))
        return gr.Image(grid, (WATER * (np.hypot(*grid.coordinates()[:2]) < RADIUS)).astype(np.float32))

    def _hit(self, place, heading, z, slope):
        """The crystal that each photon meets, or -1, and its way there. Places and headings are x + iy."""
        local = place * heading.conj()
        way = np.sqrt(self.radius**2 - local.imag**2) - local.real
        for _ in range(2):  # Near a module's edge, the circle within the modules may point to its neighbour.
            side = np.rint(np.angle(place + way * heading) / self.turn)
            undo = np.exp(-1j * self.turn * side)
            way = (self.radius - (place * undo).real) / (heading * undo).real
        column = np.floor(((place + way * heading) * undo).imag / self.width + self.across / 2)
        ring = np.searchsorted((self.z[1:] + self.z[:-1]) / 2, z := z + way * slope)
        met = (column >= 0) & (column < self.across) & (np.abs(z - self.z[ring]) < self.height / 2)
        return np.where(met, ring * self.columns + side % self.sides * self.across + column, -1), way

    def _detect(self, random):
        steepest = np.sin(np.arctan(self.length / (2 * np.sqrt(self.radius**2 - RADIUS**2))))
        far, angle, rise, luck = random.random((4, _DECAYS), np.float32)
        local = RADIUS * np.sqrt(far) * (np.cos(2 * np.pi * angle) + 1j * np.sin(2 * np.pi * angle))
        rise = np.float32(steepest) * (2 * rise - 1)
        level = np.sqrt(1 - rise**2)
        leave = luck < np.exp(-WATER / 10 * 2 * np.sqrt(np.maximum(RADIUS**2 - local.imag**2, 0)) / level)
        local, slope, level = local[leave], (rise / level)[leave], level[leave]
        heading, z = np.exp(2j * np.pi * random.random(len(local))), (random.random(len(local)) - 0.5) * self.length
        (first, there), (second, back) = (self._hit(local * heading, s * heading, z, s * slope) for s in (1, -1))
        rows = np.zeros(len(z), ROW)
        rows["first"], rows["second"] = first.clip(0), second.clip(0)
        rows["difference"] = random.normal((there - back) / level / (2 * MM_PER_PS), self.resolution / FWHM_PER_SIGMA)
        return rows[(first >= 0) & (second >= 0)]

    def events(self, count, flown=2_000_000):
        """Batches of rows, `count` in all. To save time, those after the first `flown` are the same ones turned about
        the axis by whole modules.
        """
        random, parts, flown = np.random.default_rng(0), [], min(flown, count)
        while sum(map(len, parts)) < flown:
            parts.append(self._detect(random))
        rows = np.concatenate(parts)[:flown]
        for turn, done in enumerate(range(0, count, flown)):
            turned = rows[: count - done].copy()
            for end in "first", "second":
                ring, column = np.divmod(turned[end], self.columns)
                turned[end] = ring * self.columns + (column + 7 * turn * self.across) % self.columns
            yield turned

    def write_castor(self, name, count):
        with open(f"{name}.cdf", "wb") as file:
            for rows in self.events(count):
                rows.tofile(file)
        Path(f"{name}.cdh").write_text(_HEADER.format(name=name, count=count, resolution=self.resolution))


def unevenness(image, slabs, rings):
    """The most by which the mean of a slab along z, or of a ring, departs from that of the cylinder's inner 80 %."""
    far = np.hypot(*image.grid.coordinates()[:2])[..., 0] / (0.8 * RADIUS)
    along = [own.mean() for own in np.array_split(image.values[far < 1], slabs, axis=1)]
    across = [image.values[(far**2 * rings).astype(int) == ring].mean() for ring in range(rings)]
    return float(np.abs(np.divide(along + across, image.values[far < 1].mean()) - 1).max())
