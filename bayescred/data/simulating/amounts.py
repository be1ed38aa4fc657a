"""Simulated claim costs, pure premiums and other averages."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescred.data.rows import Table
from bayescred.data.simulating.frame import Beta, Frame
from bayescred.numerics.resampling import Seed


def gamma_shared(
    data: Table,
    formula: str,
    *,
    beta: Beta,
    dispersion: float,
    shared_shape: float | None = None,
    risk: str | None = None,
    weight: str | None = None,
    manual_rate: str | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Average costs from `bayescred.gamma_shared`. `weight` names the claim counts, which must be
    above zero. Without `shared_shape`, risks have no effect of their own.

    Parameters
    ----------
    data
        The rows to simulate a response for, with their rating factors.
    formula
        The response's name and the rating factors, as in a `Portfolio`.
    beta
        The true coefficients, in the order of the formula's terms.
    dispersion
        The variance parameter of a row of weight 1.
    risk
        The column that says whose row it is.
    manual_rate
        A column that multiplies each row's mean.
    seed
        The same seed gives the same random draws.

    Examples
    --------
    >>> rows = pd.DataFrame({"policy": [1, 1, 2], "claims": [1, 3, 2]})
    >>> list(gamma_shared(rows, "cost ~ 1", beta=[8], dispersion=1.5, weight="claims"))
    ['policy', 'claims', 'cost', 'true_mean']
    """
    if not (dispersion > 0 and (shared_shape is None or shared_shape > 1)):
        raise ValueError("Need dispersion > 0, and shared_shape > 1 or None.")
    frame = Frame(data, formula, beta, False, risk=risk, weight=weight, manual_rate=manual_rate)
    rows, rng = frame.rows, np.random.default_rng(seed)
    mean = np.exp(frame.linear) * rows.manual_rate
    if shared_shape is not None:
        mean *= (shared_shape - 1) / rng.gamma(shared_shape, size=rows.risks)[rows.risk]
    shape = rows.volume / dispersion
    return frame.with_response(rng.gamma(shape, mean / shape), mean)


def tweedie_shared(
    data: Table,
    formula: str,
    *,
    beta: Beta,
    dispersion: float,
    power: float,
    shared_sigma: float = 0.0,
    risk: str | None = None,
    weight: str | None = None,
    manual_rate: str | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Pure premiums from `bayescred.tweedie_shared`. `weight` names the exposure.

    Parameters
    ----------
    data
        The rows to simulate a response for, with their rating factors.
    formula
        The response's name and the rating factors, as in a `Portfolio`.
    beta
        The true coefficients, in the order of the formula's terms.
    dispersion
        The variance parameter of a row of weight 1.
    power
        The Tweedie power, between 1 and 2.
    shared_sigma
        The s.d. of a risk's log effect.
    risk
        The column that says whose row it is.
    manual_rate
        A column that multiplies each row's mean.
    seed
        The same seed gives the same random draws.

    Examples
    --------
    >>> rows = pd.DataFrame({"policy": [1, 1, 2]})
    >>> list(tweedie_shared(rows, "loss ~ 1", beta=[6], dispersion=50, power=1.5))
    ['policy', 'loss', 'true_mean']
    """
    if not (dispersion > 0 and 1 < power < 2 and shared_sigma >= 0):
        raise ValueError("Need dispersion > 0, 1 < power < 2 and shared_sigma >= 0.")
    frame = Frame(data, formula, beta, False, risk=risk, weight=weight, manual_rate=manual_rate)
    rows, rng = frame.rows, np.random.default_rng(seed)
    effects = rng.lognormal(-(shared_sigma**2) / 2, shared_sigma, rows.risks)
    mean = np.exp(frame.linear) * rows.manual_rate * effects[rows.risk]
    frequency = rows.volume * mean ** (2 - power) / (dispersion * (2 - power))
    shape = (2 - power) / (power - 1)  # of one claim
    response = rng.gamma(shape * rng.poisson(frequency), mean / (frequency * shape))
    return frame.with_response(response, mean)


def hachemeister(
    data: Table,
    formula: str,
    *,
    beta: Beta,
    between_cov: ArrayLike,
    within_var: float,
    rho: float = 0.0,
    risk: str | None = None,
    period: str | None = None,
    weight: str | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Averages from `bayescred.hachemeister`. `between_cov` covers every term, with zeros for those
    that do not vary. `rho` needs `period`.

    Parameters
    ----------
    data
        The rows to simulate a response for, with their rating factors.
    formula
        The response's name and the rating factors, as in a `Portfolio`.
    beta
        The true coefficients, in the order of the formula's terms.
    within_var
        The variance of a row of weight 1 about its risk's own mean.
    risk
        The column that says whose row it is.
    weight
        The column of each row's weight.
    seed
        The same seed gives the same random draws.

    Examples
    --------
    >>> import bayescred as bc
    >>> rows = bc.datasets.motor(50)
    >>> truth = {"beta": [100.0], "between_cov": [[25.0]], "within_var": 400.0}
    >>> data = bc.simulate.hachemeister(rows, "y ~ 1", risk="policy", **truth)
    """
    frame = Frame(data, formula, beta, False, risk=risk, period=period, weight=weight)
    rows, rng, terms = frame.rows, np.random.default_rng(seed), len(frame.terms)
    if np.shape(np.atleast_2d(between_cov)) != (terms, terms):
        raise ValueError(f"between_cov needs a row and a column for each of {frame.terms}.")
    if not (abs(rho) <= 0.5 and within_var >= 0) or (rho and not period):
        raise ValueError("Need within_var >= 0 and |rho| <= 0.5; a rho other than 0 needs period=.")
    own = rng.multivariate_normal(np.zeros(terms), np.atleast_2d(between_cov), rows.risks, "raise")
    mean = frame.linear + (rows.x * own[rows.risk]).sum(axis=1)
    errors = rng.standard_normal(len(rows))
    if rho:  # each error mixes its period's shock with the one before
        keys = np.column_stack([np.tile(rows.risk, 2), np.r_[rows.step, rows.step - 1]])
        shock = np.unique(keys, axis=0, return_inverse=True)[1].reshape(2, -1)
        angle = np.arcsin(2 * rho) / 2
        errors = (
            np.array([np.cos(angle), np.sin(angle)]) @ rng.standard_normal(shock.max() + 1)[shock]
        )
    return frame.with_response(mean + errors * np.sqrt(within_var / rows.volume), mean)
