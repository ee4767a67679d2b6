"""Priors on the differences d = x_j - x_k between neighbouring voxels.

Each adds `beta * sum of w kappa_j kappa_k psi` to the objective, counting every pair of neighbours once. w is the x
voxel size over the distance between the two.

neighbors: 6 (faces) or 26 (the whole cube).
kappa: an optional image of weights.
anatomy: an MR or CT, as an array on the grid or an `Image` on any grid. As in Bowsher's prior, each voxel then chooses
    from the whole cube the neighbours that are most like it there. A pair counts if either has chosen the other.
alike: how many each voxel chooses. The default is 6, or 3 in a single slice.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np

from .._arrays import CallersArray, GivenArray
from ..backends.base import Struct
from ..errors import InputError, finite, positive, whole
from ..geometry import ImageGrid
from ..scans import Image

# The x that a GPU's thread marches through. It also reads one beyond each end.
_MARCH = 16


def prior_threads(shape: tuple[int, int, int]) -> int:
    """The work items of a kernel that computes a prior's terms."""
    return -(-shape[0] // _MARCH) * shape[1] * shape[2]


def no_prior(grid: ImageGrid) -> Struct:
    """For a kernel that takes a prior."""
    return dict(prior_struct(QuadraticPrior(0), grid), reach=0)


@runtime_checkable
class OwnPrior(Protocol):
    """A caller's prior, beta included. Each method gets an image, as the kind of array that the counts are.

    Most algorithms also need `curvature(x)`: the diagonal of the Hessian, as an image or one number.
    """

    def value(self, x: CallersArray, /) -> float: ...
    def gradient(self, x: CallersArray, /) -> GivenArray: ...


class _Declared:
    """Each kind of prior declares these itself, as its own parameters come between them."""

    name: ClassVar[str]
    beta: float
    neighbors: int


@dataclass(frozen=True, eq=False, kw_only=True)
class PairPrior(_Declared):
    kappa: GivenArray | None = field(default=None, repr=False)
    anatomy: GivenArray | Image | None = field(default=None, repr=False)
    alike: int | None = None

    def __post_init__(self) -> None:
        finite("beta", self.beta, 0)
        if self.neighbors not in (6, 26):
            raise InputError(f"neighbors must be 6 (faces) or 26 (the whole cube), also in 2D; got {self.neighbors!r}")
        if isinstance(self.kappa, str):
            raise InputError("kappa must be an image; for even resolution, use tune_prior(problem)")
        if self.alike is not None:
            if self.anatomy is None:
                raise InputError("alike is the number of neighbours that the anatomy chooses, so it needs an anatomy")
            whole("alike", self.alike, 1, 25)
        _parameters(self)


type Prior = PairPrior | OwnPrior


@dataclass(frozen=True, eq=False)
class QuadraticPrior(PairPrior):
    """psi = d^2 / 2."""

    name = "quadratic"
    beta: float
    neighbors: int = 6


@dataclass(frozen=True, eq=False)
class HuberPrior(PairPrior):
    """psi = d^2 / 2 up to `delta`, in the image's unit, and linear beyond, which keeps edges."""

    name = "huber"
    beta: float
    delta: float
    neighbors: int = 6


@dataclass(frozen=True, eq=False)
class LogCoshPrior(PairPrior):
    """psi = log cosh(d / sigma), with `sigma` in the image's unit."""

    name = "log-cosh"
    beta: float
    sigma: float
    neighbors: int = 6


@dataclass(frozen=True, eq=False)
class RelativeDifferencePrior(PairPrior):
    """psi = d^2 / (x_j + x_k + gamma |d| + epsilon). A larger `gamma` keeps edges more."""

    name = "relative-difference"
    beta: float
    gamma: float = 2.0
    epsilon: float = 0.0
    neighbors: int = 6


@dataclass(frozen=True, eq=False)
class TotalVariationPrior(PairPrior):
    """psi = sqrt(d^2 + epsilon^2) - epsilon: abs(d), rounded off within `epsilon`, in the image's unit."""

    name = "total-variation"
    beta: float
    epsilon: float
    neighbors: int = 6


# In the order of PriorKind in the kernels.
PRIORS: dict[str, type[PairPrior]] = {
    kind.name: kind for kind in (QuadraticPrior, HuberPrior, LogCoshPrior, RelativeDifferencePrior, TotalVariationPrior)
}


def is_fused(prior: Prior | None) -> bool:
    """Whether an update can compute its terms as it goes."""
    return prior is None or (isinstance(prior, PairPrior) and prior.anatomy is None)


def _parameters(prior: PairPrior) -> tuple[float, float]:
    """The potential's two parameters, checked."""
    match prior:
        case HuberPrior():
            return positive("delta", prior.delta), 0.0
        case LogCoshPrior():
            return positive("sigma", prior.sigma), 0.0
        case RelativeDifferencePrior():
            return finite("gamma", prior.gamma, 0), finite("epsilon", prior.epsilon, 0)
        case TotalVariationPrior():
            return positive("epsilon", prior.epsilon), 0.0
    return 0.0, 0.0


def flat_curvature(prior: PairPrior, image: np.ndarray) -> np.ndarray | float:
    """psi'' between two voxels that both have the image's value."""
    match prior:
        case LogCoshPrior():
            return prior.sigma**-2
        case RelativeDifferencePrior():
            return 2 / (2 * image + prior.epsilon)
        case TotalVariationPrior():
            return 1 / prior.epsilon
    return 1.0


def prior_struct(prior: PairPrior, grid: ImageGrid) -> Struct:
    (nx, ny, nz), (scale, epsilon) = grid.shape, _parameters(prior)
    layout = dict(nx=nx, ny=ny, nz=nz, reach=1 if prior.neighbors == 6 and prior.anatomy is None else 3)
    sides, directions = dict(zip("xyz", grid.voxel_size, strict=True)), ("y", "z", "xy", "xz", "yz", "xyz")
    weights = {f"w_{axes}": sides["x"] / math.hypot(*(sides[axis] for axis in axes)) for axes in directions}
    return dict(
        layout | weights, kind=list(PRIORS).index(prior.name), beta=float(prior.beta), scale=scale, epsilon=epsilon
    )
