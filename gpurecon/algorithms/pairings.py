"""Which algorithm takes which problem and which prior."""

from ..errors import InputError
from ..objectives.priors import PairPrior, Prior
from ..objectives.problem import Problem
from ..objectives.sparse.workspace import Use

_OWN = "user's own"
_BOUNDED = ("quadratic", "huber", "log-cosh", "total-variation", _OWN)  # Those with a quadratic surrogate.
_ANY = (*_BOUNDED, "relative-difference")
_EVENTS = ("emission", "list-mode")
_NEED_NO_CURVATURE = ("pcg", "osl")

# The kinds of data, and the priors.
TAKES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "mlem": (_EVENTS, ()),
    "osem": (_EVENTS, ()),
    "osl": (_EVENTS, _ANY),
    "cosem": (_EVENTS, _BOUNDED),
    "ecosem": (_EVENTS, _BOUNDED),
    "map_em": (_EVENTS, _BOUNDED),
    "map_aem": (_EVENTS, _BOUNDED),
    "ramla": (("emission",), ()),
    "bsrem": (("emission",), _ANY),
    "os_sps": (("emission", "transmission"), _BOUNDED),
    "svrg": (_EVENTS, _ANY),
    "saga": (_EVENTS, _ANY),
    "pcg": (_EVENTS, _ANY),
    "kernel_em": (_EVENTS, ()),
    "mlaa": (("emission",), ()),
    "qs_psd": (("transmission",), _BOUNDED),
    "qs_pcg": (("transmission",), _BOUNDED),
    "coordinate_ascent": (("transmission",), _BOUNDED),
    "sirt": (("emission", "transmission"), ()),
    "mart": (("emission", "transmission"), ()),
    "fbp": (("emission", "transmission"), ()),
}

# Those that need only sums over a subset's bins, and so can run in a team; and whether each member can then update a
# slab alone, as a voxel's update reads no further than its neighbours.
IN_SLABS = dict.fromkeys(
    ("mlem", "osem", "osl", "cosem", "map_em", "map_aem", "ramla", "bsrem", "os_sps", "svrg", "saga"), True
) | dict.fromkeys(("ecosem", "kernel_em", "sirt", "mart"), False)

# Those that can do without the bins that hold no counts.
USES = dict.fromkeys(
    ("mlem", "osem", "osl", "cosem", "ecosem", "map_em", "map_aem", "kernel_em"), Use.RATIOS
) | dict.fromkeys(("ramla", "bsrem", "svrg", "saga"), Use.GRADIENTS)


def check_choice(algorithm: str, kind: str, prior: Prior | None) -> None:
    kinds, priors = TAKES[algorithm]
    suited = {name: own_priors for name, (own_kinds, own_priors) in TAKES.items() if kind in own_kinds}
    if kind not in kinds:
        raise InputError(f"{algorithm} is for {' and '.join(kinds)} data; {kind} data work with {', '.join(suited)}")
    if prior is None:
        return
    prior_name = prior.name if isinstance(prior, PairPrior) else _OWN
    if prior_name not in priors:
        takes = f"takes the priors {', '.join(priors)}" if priors else "takes no prior"
        others = ", ".join(name for name, own in suited.items() if prior_name in own) or f"no {kind} algorithm"
        raise InputError(f"{algorithm} {takes}; the {prior_name} prior works with {others}")
    if lacks_curvature(prior) and algorithm not in _NEED_NO_CURVATURE:
        raise InputError(
            f"{algorithm} sizes its steps by the prior's curvature. Give {type(prior).__name__} a method curvature(x), "
            "which returns the diagonal of its Hessian, or one number at least as large"
            + f"; or use {' or '.join(_NEED_NO_CURVATURE)}"
            * (kind != "transmission")
        )


def lacks_curvature(prior: Prior) -> bool:
    return not isinstance(prior, PairPrior) and not hasattr(prior, "curvature")


def check_pairing(algorithm: str, problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"{algorithm} takes a problem, such as an EmissionProblem, not {type(problem).__name__}")
    check_choice(algorithm, problem.terms.kind, None if algorithm == "fbp" else problem.prior)
