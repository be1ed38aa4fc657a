"""Do a book's largest risks lie further out than the law of its effect allows?

A risk's *rarity* is the chance that a risk with its manual rates has at least its claims. In a book
of n risks, about n times that many should be as rare. The few rarest are held against that count.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayescred.data.rows import Rows
from bayescred.likelihoods.families.effects import LAWS, SMALLEST_VARIANCE

_SCREENED = 200  # risks, picked by a normal approximation, whose rarity is then integrated
_RAREST = 5
_LEVEL = 0.02  # of the test over them all, were the parameters known; fitting them makes it lower
_NODES = 400
_REACH = 12.0  # standard deviations of the log effect, on each side


class Outliers(NamedTuple):
    risks: int
    largest_ratio: float  # of actual to manual claims, among them
    pvalue: float


def _effect_grid(law: str, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Values of theta, and their probabilities. What lies left of them would cause no claims."""
    x = np.linspace(-_REACH, _REACH, _NODES) * np.sqrt(np.log1p(spread))
    density = LAWS[law].log_density(np.array(spread))
    return np.exp(x), np.exp(density.constant + density.log_kernel(x)) * (x[1] - x[0])


def outliers(
    rows: Rows, mean: np.ndarray, law: str, spread: float, overdispersion: float
) -> Outliers | None:
    """`mean` is each row's, before the risk's effect. None if the largest risks are ordinary."""
    claims, expected = rows.by_risk(rows.response), rows.by_risk(mean)
    # Given theta, a risk's total is close to the negative binomial with this overdispersion.
    noise = np.maximum(overdispersion * rows.by_risk(mean**2) / expected**2, 1e-9)
    variance = np.log1p(spread) + noise + 1 / (claims + 1)
    score = np.where(claims > expected, np.log((claims + 0.5) / expected) / variance**0.5, 0)
    top = np.argsort(-score, kind="stable")[: min(_SCREENED, np.count_nonzero(score))]
    if not len(top):
        return None
    theta, chance = _effect_grid(law, max(spread, SMALLEST_VARIANCE))
    odds = np.outer(noise[top] * expected[top], theta)
    rarity = special.betainc(claims[top, None], 1 / noise[top, None], odds / (1 + odds)) @ chance
    order = np.argsort(rarity)[:_RAREST]
    found = np.cumsum(rows.risk_copies[top[order]])
    pvalues = _RAREST * special.gammainc(found, rarity[order] * rows.risk_copies.sum())
    best = int(np.argmin(pvalues))
    if pvalues[best] > _LEVEL:
        return None
    among = top[order[: best + 1]]
    return Outliers(int(found[best]), float((claims / expected)[among].max()), float(pvalues[best]))
