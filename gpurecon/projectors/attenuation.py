"""Checking an attenuation map, and bringing it into the backend's memory."""

import numpy as np

from .._arrays import GivenArray, on_gpu, on_host
from ..backends import Array, Backend
from ..backends.inputs import as_array, summarise
from ..errors import InputError
from ..geometry import ImageGrid
from ..geometry.grid import resample
from ..scans import Image

MM_PER_CM = 10
_SAMPLED = 20_000  # voxels that are enough to tell a map's unit


def _typical(values: np.ndarray) -> float:
    """The median in the body, which is whatever has a tenth of the 99th percentile."""
    body = values[values > 0]
    body = np.sort(body[:: len(body) // _SAMPLED | 1].astype(np.float32))
    body = body[body >= 0.1 * body[round(0.99 * (len(body) - 1))]]
    return float(body[len(body) // 2])


def check_map(values: np.ndarray) -> float:
    """Return the largest value. Water is 0.096/cm at 511 keV and 0.15 at 140; far from both is another unit."""
    least, most, *_ = summarise("attenuation", values)
    typical = _typical(values) if most > 0 else most
    if least < -50:
        likely = "Hounsfield units; give the CT as a DICOM series, or convert it"
    elif typical > 50:
        likely = "units of 0.0001/cm; divide it by 10000"
    elif typical > 2:
        likely = "1/m; divide it by 100"
    elif 0 < typical < 0.02 and most < 0.05:
        likely = "1/mm; multiply it by 10"
    elif least < -0.5 * max(most, 0.1):
        raise InputError(f"an attenuation map cannot be negative, but this one goes down to {least:g}")
    else:
        return most
    raise InputError(
        f"attenuation must be in 1/cm, where water is 0.096 to 0.15, but this map runs from {least:g} to {most:g}: "
        f"it is probably in {likely}"
    )


def load_map(
    attenuation: GivenArray | Image, grid: ImageGrid, backend: Backend, own_grid: bool
) -> tuple[ImageGrid, Array, float]:
    """The map's grid, its values in 1/mm, and the largest. It is resampled to `grid` unless it may keep its own."""
    source = attenuation.grid if isinstance(attenuation, Image) else grid
    values = as_array(
        "attenuation", attenuation.values if isinstance(attenuation, Image) else attenuation, source.shape, backend
    )
    host = backend.download(backend.adopt(values)) if on_gpu(values) else on_host(values)
    most = check_map(host)
    if not own_grid and source != grid:
        source, values = grid, resample(host.astype(np.float32), source, grid)
    mu = backend.copy(values)
    backend.run("combine", mu, 1 / MM_PER_CM, mu, 0, None)
    backend.run("clip_below", mu, 0)  # Noise in a measured map.
    return source, mu, max(most, 0) / MM_PER_CM
