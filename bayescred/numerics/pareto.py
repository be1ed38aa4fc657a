"""The generalised Pareto law, P(X > x) = (1 + shape x / scale)^(-1 / shape), and its posterior."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayescred.numerics.running.threads import slices

_SEARCH_NODES, _NODES = 32, 128  # on each axis: while closing in on the posterior, and then
_SEARCHES = 3
_DEPTH = 14.0  # the grid covers log densities down to this far below the highest
_LOG_SCALE_REACH = 8.0  # either side of the median, at first
_CELLS = 2_000_000  # grid points times values at once


@dataclass(frozen=True)
class ShapePrior:
    """Beta(a, b), stretched from `low` to `high`."""

    low: float
    high: float
    a: float
    b: float

    def log_density(self, shape: np.ndarray) -> np.ndarray:
        return (self.a - 1) * np.log(shape - self.low) + (self.b - 1) * np.log(self.high - shape)


@dataclass(frozen=True)
class TailPosterior:
    """Points of a grid, and their probabilities."""

    scale: np.ndarray
    shape: np.ndarray
    weight: np.ndarray


def log_survival(x: np.ndarray | float, scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
    shape = np.where(shape == 0, 1e-12, shape)
    with np.errstate(divide="ignore"):
        return -np.log1p(np.maximum(shape * x / scale, -1)) / shape


def limited_moment(scale: np.ndarray, shape: np.ndarray, limit: float, order: int) -> np.ndarray:
    """The mean of min(X, limit)^order, for an order of 1 or 2."""
    # With t = -log P(X > x), x is scale (e^(shape t) - 1) / shape, and t is exponential.
    shape = np.where(np.abs(shape) < 1e-6, 1e-6, shape)
    end = -log_survival(limit, scale, shape)
    bounded = np.isfinite(end)
    end = np.where(bounded, end, 0)

    def integral(rate: np.ndarray) -> np.ndarray:
        """Of e^(-rate t), up to the end."""
        endless = np.divide(1, rate, out=np.full(rate.shape, np.inf), where=rate > 0)
        return np.where(bounded, end * special.exprel(-rate * end), endless)

    first = integral(1 - shape)
    if order == 1:
        return scale * first
    return 2 * scale**2 * (integral(1 - 2 * shape) - np.where(np.isinf(first), 0, first)) / shape


def posterior(values: np.ndarray, limit: float, prior: ShapePrior) -> TailPosterior:
    """Values at or above `limit` are known only to be so. The log scale has a flat prior."""
    exact, censored = values[values < limit], int((values >= limit).sum())

    def log_density(scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
        pieces = slices(len(exact), _CELLS // scale.size)
        sums = (log_survival(exact[own, None, None], scale, shape).sum(axis=0) for own in pieces)
        out = (1 + shape) * sum(sums) - len(exact) * np.log(scale) + prior.log_density(shape)
        return out + censored * log_survival(limit, scale, shape) if censored else out

    centre = np.log(np.median(exact))
    low = np.array([centre - _LOG_SCALE_REACH, prior.low])
    high = np.array([centre + _LOG_SCALE_REACH, prior.high])
    for nodes in [_SEARCH_NODES] * _SEARCHES + [_NODES]:
        edges = np.linspace(low, high, nodes + 1)
        log_scale, shape = np.meshgrid(*((edges[1:] + edges[:-1]) / 2).T, indexing="ij")
        found = log_density(np.exp(log_scale), shape)
        kept = found > found.max() - _DEPTH
        places, axes = np.argwhere(kept), [0, 1]
        low = edges[np.maximum(places.min(axis=0) - 2, 0), axes]
        high = edges[np.minimum(places.max(axis=0) + 3, nodes), axes]
    return TailPosterior(np.exp(log_scale[kept]), shape[kept], special.softmax(found[kept]))
