"""Grids, scanners and subsets: frozen, validated, picklable, and holding no device memory."""

from .flight import TimeOfFlight
from .grid import ImageGrid
from .image import Image
from .parallel import Collimator, ParallelGeometry
from .rays import RayGeometry
from .ring import RingGeometry

Geometry = RingGeometry | ParallelGeometry | RayGeometry

__all__ = [
    "Collimator",
    "Geometry",
    "Image",
    "ImageGrid",
    "ParallelGeometry",
    "RayGeometry",
    "RingGeometry",
    "TimeOfFlight",
]
