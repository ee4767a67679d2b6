"""Sinograms computed, view by view, from others."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..backends.base import Array, Backend
from ..backends.storage import LazyViews, assign_views, batches, untimed
from .acquisition import Sinogram


def pieces_of(source: Sinogram) -> Iterator[np.ndarray]:
    if isinstance(source, LazyViews):
        return source.pieces()
    return (source[some] for some in batches(len(source), 4 * math.prod(source.shape[1:])))


def whole_array(source: Sinogram) -> np.ndarray:
    return source.load() if isinstance(source, LazyViews) else source


class Derived(LazyViews):
    """`function` of a list of the sources' values, bin by bin."""

    def __init__(self, function: Callable[[Sequence[np.ndarray]], ArrayLike], *sources: Sinogram) -> None:
        self.function, self.sources = function, sources
        self.shape, self.slow = sources[0].shape, any(getattr(source, "slow", False) for source in sources)
        self.dtype = np.asarray(function([np.ones(1, source.dtype) for source in sources])).dtype

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        return np.asarray(self.function([source[views] for source in self.sources]))

    def write_into(self, backend: Backend, out: Array, views: np.ndarray) -> None:
        """Kernels make sums and products."""
        if self.function not in (sum, math.prod, _weigh) or out.dtype != np.float32:
            return super().write_into(backend, out, views)
        first, second = self.sources
        assign_views(backend, out, first, views)
        other = backend.gather(second, views, np.float32)
        if self.function is sum:
            backend.run("combine", out, 1, out, 1, other)
        else:
            backend.run("multiply", out, out, other)

    def gathered(self, backend: Backend, views: np.ndarray, dtype: DTypeLike) -> Array:
        self.write_into(backend, out := backend.empty((len(views), *self.shape[1:]), dtype), views)
        return out

    def pieces(self) -> Iterator[np.ndarray]:
        if self.function is math.prod:
            return iter(())  # Each source was checked on its own, and nothing uses a product's sum.
        if len(self.sources) > 1:
            return super().pieces()
        return (np.asarray(self.function([piece])) for piece in pieces_of(self.sources[0]))

    def untimed(self) -> LazyViews | None:
        sources = [own for source in self.sources if (own := untimed(source)) is not None]
        return Derived(self.function, *sources) if len(sources) == len(self.sources) else None

    def share_of_pieces(self, rank: int, size: int) -> Iterator[np.ndarray]:
        if self.function is math.prod or len(self.sources) == 1:
            return super().share_of_pieces(rank, size)
        return self.in_batches(np.arange(rank, self.shape[0], size))


class SpreadOverFlight(LazyViews):
    """A sinogram with no time of flight, times `share` in each of `bins` bins."""

    def __init__(self, source: Sinogram, bins: int, share: float) -> None:
        self.source, self.share = source, np.float32(share)
        self.shape, self.dtype = (*source.shape, bins), np.dtype(np.float32)

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        return (self.source[views].astype(np.float32) * self.share)[..., None].repeat(self.shape[-1], axis=-1)

    def untimed(self) -> Sinogram:
        return (
            self.source if self.share == 1 else Derived(lambda own: own[0].astype(np.float32) * self.share, self.source)
        )

    def pieces(self) -> Iterator[np.ndarray]:
        """The sum is right, and the extremes have the right sign."""
        return (piece * (self.share * self.shape[-1]) for piece in pieces_of(self.source))


def clipped(source: Sinogram) -> Sinogram:
    """Negative values set to zero. NaN stays, to be reported."""
    if isinstance(source, np.ndarray):
        return np.maximum(source, 0)
    return Derived(lambda values: np.maximum(values[0], values[0].dtype.type(0)), source)


def product(first: Sinogram | None, second: Sinogram) -> Sinogram:
    return second if first is None else Derived(math.prod, first, second)


def total(first: Sinogram | None, second: Sinogram) -> Sinogram:
    return second if first is None else Derived(sum, first, second)


def terms_of(background: Sinogram | None) -> list[Sinogram]:
    """Those that add up to it."""
    if isinstance(background, Derived) and background.function is sum:
        return [term for source in background.sources for term in terms_of(source)]
    return [] if background is None else [background]


def reciprocal(source: Sinogram) -> Sinogram:
    """Zeros stay zeros: they mark bins that are not to be used."""

    def invert(values: Sequence[np.ndarray]) -> np.ndarray:
        return np.divide(np.float32(1), values[0], out=np.zeros(values[0].shape, np.float32), where=values[0] != 0)

    return Derived(invert, source)


def _weigh(both: Sequence[np.ndarray]) -> np.ndarray:
    return both[0] * both[1]


def weighted(factors: Sinogram | None, values: Sinogram) -> Sinogram:
    """A product that is part of a background, whose sum is needed."""
    return values if factors is None else Derived(_weigh, factors, values)


class Stacked(LazyViews):
    """Sinograms of one shape as `[view, scan, ...]`, each times its weight. `fill` stands for one that is None."""

    def __init__(
        self,
        sources: Sequence[Sinogram | None],
        shape: tuple[int, ...],
        fill: float = 0,
        weights: Sequence[float] | None = None,
    ) -> None:
        self.sources, self.fill, self.weights = sources, fill, weights
        self.shape, self.slow = shape, any(getattr(source, "slow", False) for source in sources)
        given = [source.dtype for source in sources if source is not None]
        self.dtype = np.result_type(*given) if len(given) == len(sources) and not weights else np.dtype(np.float32)

    def __getitem__(self, views: np.ndarray) -> np.ndarray:
        out = np.empty((len(views), *self.shape[1:]), self.dtype)
        for at, source in enumerate(self.sources):
            out[:, at] = self.fill if source is None else source[views]
            if self.weights:
                out[:, at] *= self.weights[at]
        return out

    def pieces(self) -> Iterator[np.ndarray]:
        for source, weight in zip(self.sources, self.weights or [1] * len(self.sources), strict=True):
            pieces = [np.full(1, self.fill)] if source is None else pieces_of(source)
            yield from (piece * weight for piece in pieces)
