"""One family of algorithms a file. Each knows neither the device nor the scanner."""

from collections.abc import Callable

from .cosem import cosem
from .em import mlem, osem
from .map_em import map_em
from .relaxed import bsrem
from .run import Result

ALGORITHMS: dict[str, Callable[..., Result]] = {
    function.__name__: function for function in (mlem, osem, cosem, map_em, bsrem)
}

__all__ = ["ALGORITHMS", "Result", "bsrem", "cosem", "map_em", "mlem", "osem"]
