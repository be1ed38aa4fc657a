"""How far the answers move when the prior is raised to a power (Kallioinen and others, 2024)."""

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.bayes.latent import LatentFitted
from bayescred.data.rows import Quote
from bayescred.errors import ApproximationWarning, warn
from bayescred.numerics.resampling import systematic
from bayescred.results.display import Displayed, Sections
from bayescred.results.fitted import Fitted

_MOST_PARETO_K = 0.7
_LEAST_EFFECTIVE_SHARE = 0.1  # of the draws; with fewer, a shift is mostly noise
_SHOWN_PREMIUMS = 5


class PriorSensitivity(Displayed):
    """What `BayesFit.prior_sensitivity` returns.

    Attributes
    ----------
    parameters
        Each parameter's `estimate`, the same under the `weaker` and the `stronger` prior, and
        `shift`: the larger of the two moves, in posterior standard deviations.
    premiums
        Each `premium`, the same under the `weaker` and the `stronger` prior, and `change`: the
        larger of the two moves, as a share of the premium.
    power
        The stronger prior is the prior to this power, and the weaker to its reciprocal.
    """

    def __init__(self, parameters: pd.DataFrame, premiums: pd.DataFrame, power: float) -> None:
        self.parameters, self.premiums, self.power = parameters, premiums, power

    def _sections(self) -> Sections:
        total, change = self.premiums.sum(), self.premiums["change"].to_numpy()
        moves = (
            f"{total[name] / total['premium'] - 1:+z.2%} under the {name} prior"
            for name in ("weaker", "stronger")
        )
        facts = {
            "Priors": f"raised to the powers {1 / self.power:.3g} and {self.power:.3g}",
            "Sum of the premiums": ", ".join(moves),
            "Change in a premium": f"median {np.median(change):.2%}, largest {change.max():.2%}",
        }
        most = self.premiums.iloc[np.argsort(-change, kind="stable")[:_SHOWN_PREMIUMS]]
        tables = {"Parameters": self.parameters, "The premiums that move most": most}
        return Sections("Prior sensitivity", facts, tables)


def _weights(log_prior: np.ndarray, power: float) -> np.ndarray:
    """Pareto-smoothed importance weights, which sum to 1."""
    from arviz_stats.base import array_stats

    log_ratios, count = (power - 1) * log_prior, len(log_prior)
    k = 0.0
    # A prior that is flat at its top leaves no tail to smooth.
    if np.quantile(log_ratios, 0.9) < log_ratios.max() - 1e-9:
        log_ratios, k = array_stats.psislw(-log_ratios)
    weights = np.exp(log_ratios - log_ratios.max())
    weights /= weights.sum()
    share = 1 / (count * weights @ weights)
    # The fitted tail means little where the weights are nearly equal.
    if (k > _MOST_PARETO_K and share < 0.9) or share < _LEAST_EFFECTIVE_SHARE:
        warn(
            f"The prior to the power {power:.3g} moves the fit too far to be followed by "
            f"reweighting its draws (Pareto k is {k:.2f}, and {share:.0%} of them count), so the "
            "true changes may be larger. Use a power nearer 1, or refit with other priors.",
            ApproximationWarning,
        )
    return weights


def _premiums(fitted: Fitted, quote: Quote, weights: np.ndarray) -> np.ndarray:
    # Taken in order of weight, the draws' counts err least in the direction that matters.
    order = np.argsort(weights, kind="stable")
    index = np.sort(order[systematic(weights[order], len(weights))])
    if isinstance(fitted, LatentFitted):
        return fitted.resampled(index).table(quote)["premium"].to_numpy()
    resampled = Fitted(fitted.rater, fitted.structures[index], fitted.facts)
    return resampled.table(quote)["premium"].to_numpy()


def _largest_move(table: pd.DataFrame, centre: str, unit: np.ndarray) -> np.ndarray:
    move = table[["weaker", "stronger"]].sub(table[centre], axis=0).abs().max(axis=1).to_numpy()
    return np.divide(move, unit, out=np.zeros(len(move)), where=unit > 0)


def prior_sensitivity(
    fitted: Fitted, draws: pd.DataFrame, log_prior: xr.Dataset, quote: Quote, power: float
) -> PriorSensitivity:
    """`draws` has a row for each parameter that a summary shows."""
    total = np.zeros(len(fitted.structures))
    for density in log_prior.data_vars.values():
        total += density.values.reshape(len(total), -1).sum(axis=1)
    parameters = draws.mean(axis=1).to_frame("estimate")
    premiums = fitted.table(quote)[["premium"]]
    for name, exponent in (("weaker", 1 / power), ("stronger", power)):
        weights = _weights(total, exponent)
        parameters[name] = draws.to_numpy() @ weights
        premiums[name] = _premiums(fitted, quote, weights)
    spread = draws.std(axis=1).to_numpy()
    varies = spread > 1e-12 * parameters["estimate"].abs().to_numpy()
    parameters["shift"] = _largest_move(parameters, "estimate", spread * varies)
    premiums["change"] = _largest_move(premiums, "premium", premiums["premium"].abs().to_numpy())
    return PriorSensitivity(parameters, premiums, power)
