"""How well premiums matched held-out claims, under any weighting of the rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayescred.likelihoods.families.amounts.noise import tweedie_deviance

METRICS = [
    "deviance",
    "squared_error",
    "log_score",
    "coverage",
    "actual_over_expected",
    "lift",
    "gini",
]


@dataclass(frozen=True)
class HeldOut:
    """One method's forecasts. `volume` turns a response into an amount: 1 for counts."""

    counts: bool
    actual: np.ndarray
    volume: np.ndarray
    manual: np.ndarray
    premium: np.ndarray
    log_score: np.ndarray
    covered: np.ndarray
    exposure: np.ndarray | float = 1.0  # what a premium is proportional to
    power: float | None = None  # of the Tweedie deviance of amounts; None for squared errors

    @cached_property
    def _losses(self) -> np.ndarray:
        squares = self.volume * (self.actual - self.premium) ** 2
        deviance = 2 * special.kl_div(self.actual, self.premium) if self.counts else squares
        if self.power is not None:
            deviance = self.volume * tweedie_deviance(self.actual, self.premium, self.power)
        return np.array([deviance, squares, self.log_score, self.covered])

    @cached_property
    def _rank(self) -> np.ndarray:
        # Rounded, so that rounding error does not order equal relativities.
        return np.unique(np.round(self.premium / self.manual, 10), return_inverse=True)[1]

    def lorenz(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shares of manual premium and of claims, taking rows from the lowest relativity up."""
        manual, actual = (
            np.append(0, np.cumsum(np.bincount(self._rank, weight * self.volume * values)))
            for values in (self.manual, self.actual)
        )
        return manual / manual[-1], actual / actual[-1]

    def metrics(self, weight: np.ndarray) -> np.ndarray:
        amount = weight * self.volume
        with np.errstate(all="ignore"):
            rows = weight.sum()
            of_deviance = rows if self.power is None else amount.sum()
            means = self._losses @ weight / [of_deviance, amount.sum(), rows, rows]
            manual, actual = self.lorenz(weight)
            best, all_but_worst = np.interp([0.2, 0.8], manual, actual)
            ratios = [amount @ self.actual / (amount @ self.premium), (1 - all_but_worst) / best]
            return np.r_[means, ratios, 1 - 2 * np.trapezoid(actual, manual)]


def covered(draws: np.ndarray, actual: np.ndarray, prob: float) -> np.ndarray:
    """Whether each outcome lies in the central predictive interval. A count on its edge is inside
    by the share of its probability that is, so that a right model scores exactly `prob`."""
    size = len(draws) + 1
    low, high = (draws < actual).sum(axis=0) / size, ((draws <= actual).sum(axis=0) + 1) / size
    inside = np.minimum(high, (1 + prob) / 2) - np.maximum(low, (1 - prob) / 2)
    return np.maximum(inside, 0) / (high - low)
