"""Small simulated books of amounts, and their densities written out with SciPy."""

import numpy as np
from scipy import special, stats

import bayescred as bc
from support.books import AVERAGES, panel


def cost_data(risks=60, periods=4, seed=0, formula="y ~ x", **parameters):
    rows = panel(risks, periods, seed).assign(w=lambda d: np.ceil(d.w / 12))
    parameters = {"beta": [7, 0.3], "dispersion": 1.2, "shared_shape": 5} | parameters
    return bc.simulate.gamma_shared(
        rows, formula, risk="risk", weight="w", seed=seed + 1, **parameters
    )


def loss_data(risks=60, periods=4, seed=0, formula="y ~ x", **parameters):
    defaults = {"beta": [5, 0.3], "dispersion": 300, "power": 1.5, "shared_sigma": 0.6}
    rows = panel(risks, periods, seed)
    return bc.simulate.tweedie_shared(
        rows, formula, risk="risk", weight="w", seed=seed + 1, **defaults | parameters
    )


def book_of(data, formula="y ~ x", **roles):
    return bc.Portfolio(data, formula, **AVERAGES | roles)


def log_density(y, mean, dispersion, power):
    """Of one amount, at each of many means."""
    if power == 2:
        return stats.gamma.logpdf(y, 1 / dispersion, scale=mean * dispersion)
    frequency = mean ** (2 - power) / (dispersion * (2 - power))
    if y == 0:
        return -frequency
    # Summed over the claims at a mean of y, and moved to the others by the unit deviance.
    shape, peak = (2 - power) / (power - 1), y ** (2 - power) / (dispersion * (2 - power))
    claims = np.arange(1, 2 * peak + 60)
    costs = stats.gamma.logpdf(y, claims * shape, scale=y / (peak * shape))
    at_y = special.logsumexp(stats.poisson.logpmf(claims, peak) + costs)
    return at_y + peak - frequency + peak * shape * (1 - (mean / y) ** (1 - power))
