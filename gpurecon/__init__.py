"""Fast iterative PET, SPECT and transmission reconstruction.

Lengths are in mm, angles in degrees and attenuation in 1/cm. Images are `[x, y, z]`, sinograms `[view, radial, plane]`.
"""

from ._version import __version__
from .algorithms import bsrem, cosem, map_em, mlem, osem
from .backends import default_backend
from .errors import BackendError, GpureconError, InputError
from .geometry import Collimator, Image, ImageGrid, ParallelGeometry, RayGeometry, RingGeometry
from .io import Scan, read_geometry, read_image, read_scan, write_image, write_scan
from .objectives import EmissionProblem, HuberPrior, LogCoshPrior, QuadraticPrior, RelativeDifferencePrior
from .projectors import Projector
