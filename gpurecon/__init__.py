"""Fast iterative PET, SPECT and transmission reconstruction.

Lengths are in mm, angles in degrees and attenuation in 1/cm. Images are `[x, y, z]`, sinograms `[view, radial, plane]`.
The names listed here are the public interface.
"""

import importlib
from typing import TYPE_CHECKING

from . import _idle_threads, measures  # noqa: F401
from ._version import __version__
from .algorithms import (
    OnlineOSEM,
    Result,
    bsrem,
    coordinate_ascent,
    cosem,
    ecosem,
    fbp,
    kernel_em,
    map_aem,
    map_em,
    mart,
    mlaa,
    mlem,
    os_sps,
    osem,
    osl,
    pcg,
    qs_pcg,
    qs_psd,
    ramla,
    saga,
    sirt,
    svrg,
    tune_prior,
)
from .backends import default_backend
from .errors import BackendError, GpureconError, InputError
from .geometry import (
    Collimator,
    FocusedCollimator,
    ImageGrid,
    MeasuredResponse,
    ParallelGeometry,
    Pinhole,
    PinholeCollimator,
    RayGeometry,
    RingGeometry,
    TimeOfFlight,
)
from .geometry.detectors import Detectors
from .objectives import (
    EmissionProblem,
    HuberPrior,
    ListModeProblem,
    LogCoshPrior,
    QuadraticPrior,
    RelativeDifferencePrior,
    TotalVariationPrior,
    TransmissionProblem,
)
from .projectors import Projector
from .scans import Image, Scan
from .scans.events import Events

if TYPE_CHECKING:
    from .batch.reconstruct import reconstruct
    from .batch.run import run_batch
    from .corrections.scatter import estimate_scatter
    from .io import read_image, write_scan
    from .jobs.pet.normalise import normalise
    from .jobs.reading import read_geometry, read_scan
    from .jobs.results.saving import write_image

__all__ = [
    "BackendError",
    "Collimator",
    "Detectors",
    "EmissionProblem",
    "Events",
    "FocusedCollimator",
    "GpureconError",
    "HuberPrior",
    "Image",
    "ImageGrid",
    "InputError",
    "ListModeProblem",
    "LogCoshPrior",
    "MeasuredResponse",
    "OnlineOSEM",
    "ParallelGeometry",
    "Pinhole",
    "PinholeCollimator",
    "Projector",
    "QuadraticPrior",
    "RayGeometry",
    "RelativeDifferencePrior",
    "Result",
    "RingGeometry",
    "Scan",
    "TimeOfFlight",
    "TotalVariationPrior",
    "TransmissionProblem",
    "__version__",
    "bsrem",
    "coordinate_ascent",
    "cosem",
    "default_backend",
    "ecosem",
    "estimate_scatter",
    "fbp",
    "kernel_em",
    "map_aem",
    "map_em",
    "mart",
    "measures",
    "mlaa",
    "mlem",
    "normalise",
    "os_sps",
    "osem",
    "osl",
    "pcg",
    "qs_pcg",
    "qs_psd",
    "ramla",
    "read_geometry",
    "read_image",
    "read_scan",
    "reconstruct",
    "run_batch",
    "saga",
    "sirt",
    "svrg",
    "tune_prior",
    "write_image",
    "write_scan",
]

# Files and jobs would take a third of the time of the import, so they wait for their first use.
_LATER = {
    "run_batch": ".batch.run",
    "estimate_scatter": ".corrections.scatter",
    "read_image": ".io",
    "write_scan": ".io",
    "normalise": ".jobs.pet.normalise",
    "read_geometry": ".jobs.reading",
    "read_scan": ".jobs.reading",
    "reconstruct": ".batch.reconstruct",
    "write_image": ".jobs.results.saving",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *_LATER})


if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        if name not in _LATER:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(_LATER[name], __name__), name)
        return globals()[name]
