"""Risk loadings, by the classical premium principles."""

import numpy as np

from bayescred.data import checks
from bayescred.errors import ApproximationWarning, warn
from bayescred.numerics.infinite import times
from bayescred.numerics.resampling import Seed
from bayescred.results.money.costs import Money

PRINCIPLES = ["expected_value", "variance", "standard_deviation", "quantile"]


def loaded(
    money: Money, principle: str, loading: float, draws: int, seed: Seed
) -> dict[str, np.ndarray]:
    """The columns of `loaded_premiums`."""
    mean = money.mean
    if principle == "quantile":
        checks.probability("loading", loading)
        premium = np.empty(len(mean))
        for rows, outcomes in money.blocks(draws, seed):
            premium[rows] = np.quantile(outcomes, loading, axis=0, method="inverted_cdf")
        margin = premium - mean
    elif principle == "expected_value":
        margin = times(loading, mean)
        premium = mean + margin
    else:
        margin = times(loading, money.variance ** (1 if principle == "variance" else 0.5))
        premium = mean + margin
        if endless := int(np.isinf(margin).sum()):
            warn(
                f"{endless:,} of these {len(margin):,} rows have an infinite variance, and so "
                "an infinite loading. Use the 'quantile' or 'expected_value' principle.",
                ApproximationWarning,
            )
    return {"pure_premium": mean, "loading": margin, "premium": premium}
