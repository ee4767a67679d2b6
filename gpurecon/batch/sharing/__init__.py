"""One scan on many workers. Dask starts and watches them, and images travel straight from worker to worker."""

from collections.abc import Sequence
from typing import NamedTuple

from ...scans import Image
from ...scans.regions import RegionTotal


class Done(NamedTuple):
    """What is left of a job whose files have been written. Workers send the image only if it is asked for."""

    regions: Sequence[RegionTotal]
    image: Image | None
