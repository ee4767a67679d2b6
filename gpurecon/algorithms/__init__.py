"""One family of algorithms a file. Each knows neither the device nor the scanner."""

from collections.abc import Callable

from .analytic import fbp
from .cosem import cosem, ecosem
from .em import mlem, osem, osl
from .interface import Result
from .map_em import map_aem, map_em
from .online import OnlineOSEM
from .pairings import TAKES
from .relaxed import bsrem, os_sps, ramla
from .svrg import svrg
from .transmission import qs_pcg, qs_psd

__all__ = [
    "ALGORITHMS",
    "OnlineOSEM",
    "Result",
    "bsrem",
    "cosem",
    "ecosem",
    "fbp",
    "map_aem",
    "map_em",
    "mlem",
    "os_sps",
    "osem",
    "osl",
    "qs_pcg",
    "qs_psd",
    "ramla",
    "svrg",
]

ALGORITHMS: dict[str, Callable[..., Result]] = {name: globals()[name] for name in TAKES}
