"""Choosing coincidences by what the simulation knows of them."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..listing import LABELS, not_chosen
from .trees import Columns, Pair, Tree

# GATE 10's counters are named by the user.
_COUNTERS = r"(?!.*(crystal|detector|name|unscatter|position|last)).*(compt|rayl|scatter).*"


class Label(NamedTuple):
    branches: Sequence[str]
    holds: Callable[[Columns], np.ndarray]

    def opposite(self) -> Label:
        return Label(self.branches, lambda columns: ~self.holds(columns))


class Rule(NamedTuple):
    reason: str  # as in `Dropped`
    rejected: Label


def any_count(counters: Sequence[Pair]) -> Label:
    names = [name for pair in counters for name in pair]
    return Label(names, lambda columns: np.any([columns[name] > 0 for name in names], axis=0))


def unequal(pair: Pair) -> Label:
    return Label(pair, lambda columns: columns[pair[0]] != columns[pair[1]])


def scatter_of(tree: Tree) -> Label | None:
    """Randoms may have scattered too. UnscatteredPrimaryFlag is of no use: it is 0 in every hit."""
    return any_count(counters) if (counters := tree.pairs_like(_COUNTERS)) else None


def label_rules(tree: Tree, wanted: Sequence[str]) -> list[Rule]:
    trues, scatter, randoms = (not wanted or name in wanted for name in LABELS)
    if trues and scatter and randoms:
        return []
    if not tree.decays:
        raise InputError("it has no EventID, which tells randoms apart; record that, or leave --coincidences out")
    random = unequal(tree.decays)
    rules = [] if randoms else [Rule(not_chosen("randoms"), random)]
    if trues == scatter:
        return rules if trues else [Rule(not_chosen("trues or scatter"), random.opposite())]
    if (scattered := scatter_of(tree)) is None:
        raise InputError(
            "it has no label of scatter; record a ProcessDefinedStepInVolumeAttribute for `compt` in the phantom, "
            "with Compton in its name, or choose trues and scatter together"
        )
    logging.getLogger("gpurecon").info("scatter is known by %s", ", ".join(scattered.branches))
    rejected = Label(
        [*random.branches, *scattered.branches],
        lambda columns: ~random.holds(columns) & (scattered.holds(columns) == trues),
    )
    return [*rules, Rule(not_chosen("scatter" if trues else "trues"), rejected)]


def label_counts(tree: Tree) -> dict[str, int]:
    """Of as many kinds as it tells apart."""
    if not tree.decays:
        return {}
    random, scattered, counts = unequal(tree.decays), scatter_of(tree), np.zeros(len(LABELS), int)
    for columns in tree.columns([*random.branches, *(scattered.branches if scattered else ())]):
        labels = np.where(random.holds(columns), 2, scattered.holds(columns) if scattered else 0)
        counts += np.bincount(labels, minlength=len(LABELS))
    return dict(list(zip(LABELS, counts.tolist(), strict=True))[0 if scattered else 2 :])
