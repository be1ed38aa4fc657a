"""The interval for a row's true mean in money: frequency times cost, plus a load for large losses.

The three are independent, and each is known by some of its quantiles. Nothing is drawn, so a row's
interval does not depend on what is priced with it.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayescred.data.rows import Quote
from bayescred.errors import BayescredWarning
from bayescred.numerics.quantile_curves import Lines, curve, known_scores
from bayescred.numerics.running.threads import slices, spread
from bayescred.results.fitted import Fitted
from bayescred.results.money.excess import Excess

_CELLS = 1_000_000  # rows times points at once
_EVEN_SCORES = special.ndtri((np.arange(1000) + 0.5) / 1000)
_MOMENT_NODES = 24

type Transform = Callable[[np.ndarray, slice], np.ndarray]  # of some rows' true frequencies


@dataclass(frozen=True)
class Quantiles:
    """Of each row's true mean, at `known_scores(prob)`."""

    known: np.ndarray
    prob: float
    positive: bool = True  # a normal model's may be negative

    @classmethod
    def of(cls, fitted: Fitted, quote: Quote, prob: float) -> "Quantiles":
        scores, idle = known_scores(prob), quote.new.volume == 0
        busy = replace(quote, new=replace(quote.new, volume=quote.new.volume + idle))
        with warnings.catch_warnings():  # these rows have been priced already
            warnings.simplefilter("ignore", BayescredWarning)
            known = fitted.quantiles(busy, special.ndtr(scores[scores > 0]), prob)
        known[idle] = 0
        return cls(known, prob, fitted.rater.multiplicative)

    def at(self, rows: slice, scores: np.ndarray) -> np.ndarray:
        return curve(self.known[rows], self.prob, scores, self.positive)

    def transformed(self, transform: Transform) -> "Quantiles":
        known, probs = np.empty_like(self.known), special.ndtr(known_scores(self.prob))
        for rows in slices(len(known), _CELLS // len(_EVEN_SCORES)):
            known[rows] = transform(self.known[rows], rows)
            # Where many claims cost less than a few, the quantiles change their order.
            if (falls := (np.diff(known[rows]) < 0).any(axis=1)).any():
                values = transform(self.at(rows, _EVEN_SCORES), rows)[falls]
                known[rows][falls] = np.quantile(values, probs, axis=1).T
        return Quantiles(known, self.prob, self.positive)

    def relative_variance(self) -> np.ndarray:
        scores, weight = special.roots_hermitenorm(_MOMENT_NODES)
        values = self.at(slice(None), scores)
        mean = np.average(values, axis=1, weights=weight)[:, None]
        relative = np.divide(values, mean, out=np.ones(values.shape), where=mean > 0)
        return np.average((relative - 1) ** 2, axis=1, weights=weight)


def money_interval(
    response: Quantiles, cost: Quantiles | np.ndarray, excess: Excess | None
) -> np.ndarray:
    """Both ends, by row. A `cost` that is an array is certain."""
    lines = Lines(2 + (isinstance(cost, Quantiles) and excess is not None), response.prob)
    positive = response.positive and (not isinstance(cost, Quantiles) or cost.positive)
    load = excess.load_at(lines.scores[-1]) if excess else None

    def block(rows: slice) -> np.ndarray:
        values = response.at(rows, lines.scores[0])
        if isinstance(cost, Quantiles):
            values *= cost.at(rows, lines.scores[1])
        else:
            values *= cost[rows, None, None]
        if excess:
            values += excess.manual[rows, None, None] * load
        return lines.interval(values if positive else np.sort(values), positive)

    return np.hstack(spread(block, slices(len(response.known), _CELLS // lines.scores[0].size)))
