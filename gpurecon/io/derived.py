"""Sinograms computed, view by view, from others."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..backends.storage import LazyViews


class Derived(LazyViews):
    """`function` of a list of the sources' values, bin by bin."""

    def __init__(self, function: Callable[[Sequence[Any]], Any], *sources: LazyViews) -> None:
        self.function, self.sources = function, sources
        self.shape, self.slow = sources[0].shape, any(source.slow for source in sources)
        self.dtype = function([np.ones(1, source.dtype) for source in sources]).dtype

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        return self.function([source[views] for source in self.sources])

    def pieces(self) -> Iterator[np.ndarray]:
        if len(self.sources) > 1:
            return iter(())  # Each source was checked on its own.
        return (self.function([piece]) for piece in self.sources[0].pieces())


def clipped(source: LazyViews) -> LazyViews:
    """Negative values set to zero. NaN stays, to be reported."""
    return Derived(lambda values: np.maximum(values[0], values[0].dtype.type(0)), source)
