"""Which algorithm takes which prior."""

from ..errors import InputError
from ..objectives import Prior

_BOUNDED = ("quadratic", "huber", "log-cosh")  # Those with a quadratic surrogate.
_ANY = (*_BOUNDED, "relative-difference")

PRIORS_OF = {
    "mlem": (),
    "osem": (),
    "cosem": _BOUNDED,
    "map_em": _BOUNDED,
    "bsrem": _ANY,
}


def check_pairing(algorithm: str, prior: Prior | None) -> None:
    if prior is None or prior.name in PRIORS_OF[algorithm]:
        return
    takes = f"takes the priors {', '.join(PRIORS_OF[algorithm])}" if PRIORS_OF[algorithm] else "takes no prior"
    others = ", ".join(name for name, priors in PRIORS_OF.items() if prior.name in priors)
    raise InputError(f"{algorithm} {takes}; the {prior.name} prior works with {others}")
