"""The evidence for a variance component, from its scores at zero.

Along directions with information l and standardised scores t, a variance v raises the log marginal
likelihood by  sum (t^2 v l / (1 + v l) - log(1 + v l)) / 2. The *gain* is its maximum over v. Its
law when v is zero is found by simulation, as in Crainiceanu and Ruppert (2004).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_GRID = np.geomspace(1e-9, 1, 91)  # of the greatest variance that is tried
_DRAWS, _BINS_A_DECADE = 4000, 6
_TAIL = 40  # draws; beyond the last of these, the chance falls as exp(-gain)


def _gains(information: np.ndarray, squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """At each of the grid's variances. Each of `squares` sums `counts` directions."""
    odds = np.outer(information, _GRID)
    return (squares @ (odds / (1 + odds)) - counts @ np.log1p(odds)) / 2


@dataclass(frozen=True)
class VarianceScores:
    information: np.ndarray
    squares: np.ndarray  # t^2
    most: float  # the greatest variance that the quadratic can be trusted for
    kurtosis: np.ndarray  # the excess of each t, for scores that rest on few claims

    @property
    def _by_variance(self) -> np.ndarray:
        return _gains(self.most * self.information, self.squares, np.ones(len(self.squares)))

    @property
    def gain(self) -> float:
        return max(float(self._by_variance.max()), 0.0)

    @property
    def variance(self) -> float:
        """At which the gain is found."""
        return self.most * float(_GRID[self._by_variance.argmax()]) if self.gain else 0.0

    def null_gains(self, rng: np.random.Generator) -> np.ndarray:
        """Directions of like information are drawn together."""
        decades = np.round(_BINS_A_DECADE * np.log10(self.information))
        _, place, counts = np.unique(decades, return_inverse=True, return_counts=True)
        spread = np.bincount(place, 2 + self.kurtosis) / counts
        squares = spread * rng.standard_gamma(counts / spread, (_DRAWS, len(counts)))
        information = self.most * np.bincount(place, self.information) / counts
        return np.maximum(_gains(information, squares, counts).max(axis=1), 0)


def p_value(parts: Sequence[VarianceScores]) -> float:
    """Of the total gain of independent components."""
    gain, rng = sum(own.gain for own in parts), np.random.default_rng(0)
    if not gain:
        return 1.0
    null = np.sort(np.sum([own.null_gains(rng) for own in parts if len(own.squares)], axis=0))
    if gain <= null[-_TAIL]:
        return float((null >= gain).mean())
    # A heavy tail among the draws is carried on.
    scale = max(1.0, float(null[-_TAIL:].mean() - null[-_TAIL]))
    return _TAIL / _DRAWS * float(np.exp((null[-_TAIL] - gain) / scale))
