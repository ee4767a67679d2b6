"""What emission and transmission problems share."""

from functools import partial
from typing import TYPE_CHECKING

from .._arrays import CallersArray, GivenArray, is_tensor
from ..backends.storage import Source
from ..errors import InputError
from ..projectors import Projector
from . import derivatives
from .penalties import load_prior
from .priors import OwnPrior, PairPrior, Prior
from .terms import terms_of

if TYPE_CHECKING:
    from ..projectors.tensors import Derivatives


class Problem:
    """Poisson counts, two more sinograms that give their expectation, and a prior.

    `terms` is what algorithms read. It is not part of the public interface.
    """

    _kind: str

    def __init__(
        self, projector: Projector, counts: GivenArray, others: dict[str, GivenArray | None], prior: Prior | None
    ) -> None:
        if not isinstance(projector, Projector):
            raise InputError(f"the first argument must be a Projector, got {type(projector).__name__}")
        if prior is not None and not isinstance(prior, PairPrior | OwnPrior):
            raise InputError(
                "prior must be one such as QuadraticPrior(beta), or your own with the methods value(x) and gradient(x);"
                f" got {prior!r:.60}"
            )
        self.projector, self.prior = projector, prior
        self.terms = terms_of(self._kind, projector.system, counts, others, self._prepared)
        if isinstance(prior, PairPrior):
            load_prior(prior, projector.system, self.terms)

    def _prepared(self, factors: Source | None) -> Source | None:
        return factors

    def objective(self, x: GivenArray) -> CallersArray:
        """The negative log-likelihood of an image, without its constant, plus the prior. Summed in float64.

        It is a float, or with leading batch axes an array. A tensor gives a tensor that can be differentiated twice.
        """
        if is_tensor(x):
            from ..projectors.tensors import Value

            return Value.apply(x, self._derivatives())
        values = derivatives.values(self, x)
        return values if values.ndim else float(values)

    def gradient(self, x: GivenArray) -> CallersArray:
        """The objective's, at an image or a batch of them. A tensor gives a tensor that can be differentiated."""
        if is_tensor(x):
            from ..projectors.tensors import Gradient

            return Gradient.apply(x, self._derivatives())
        return derivatives.gradients(self, x)

    def _derivatives(self) -> Derivatives:
        from ..projectors.tensors import Derivatives, on_tensors

        functions = derivatives.values, derivatives.gradients, derivatives.hessian_products
        return Derivatives(*(on_tensors(self.projector.system.backend, partial(own, self)) for own in functions))
