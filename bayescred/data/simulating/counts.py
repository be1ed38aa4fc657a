"""Simulated claim counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescred.data.rows import Table
from bayescred.data.simulating.effects import drifting_claims, lasting_effects
from bayescred.data.simulating.frame import Beta, Frame
from bayescred.numerics.resampling import Seed


def nb_saturated(
    data: Table,
    formula: str,
    *,
    beta: Beta,
    shared_var: float | None,
    overdispersion: float,
    saturated_var: float,
    effect: str | None = "lognormal",
    shared_shape: float | None = None,
    risk: str | None = None,
    exposure: str | None = None,
    manual_rate: str | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Counts from `bayescred.nb_saturated`.

    With `effect="inverse_gamma"`, give `shared_var`, or `shared_shape` and `shared_var=None`.

    Parameters
    ----------
    data
        The rows to simulate a response for, with their rating factors.
    formula
        The response's name and the rating factors, as in a `Portfolio`.
    beta
        The true coefficients, in the order of the formula's terms.
    overdispersion
        Each row's variance beyond Poisson, as a multiple of its squared mean.
    saturated_var
        The variance of the saturated model's further effect in each row.
    risk
        The column that says whose row it is.
    exposure
        The column of each row's exposure.
    manual_rate
        A column that multiplies each row's mean.
    seed
        The same seed gives the same random draws.

    Examples
    --------
    >>> import bayescred as bc
    >>> rows = bc.datasets.motor(50)
    >>> truth = {"shared_var": 0.5, "overdispersion": 0.3, "saturated_var": 0.2}
    >>> data = bc.simulate.nb_saturated(rows, "n ~ 1", beta=[-2.0], risk="policy", **truth)
    """
    frame = Frame(data, formula, beta, True, risk=risk, exposure=exposure, manual_rate=manual_rate)
    rows, rng = frame.rows, np.random.default_rng(seed)
    theta = lasting_effects(effect, shared_var, rows.risks, rng, shared_shape)
    mean = np.exp(frame.linear) * rows.offset * theta[rows.risk]
    noise = lasting_effects("gamma", overdispersion, len(rows), rng)
    noise *= lasting_effects("gamma", saturated_var, len(rows), rng)
    return frame.with_response(rng.poisson(mean * noise), mean)


def nb_shared(
    data: Table, formula: str, *, overdispersion: float, **arguments: Any
) -> pd.DataFrame:
    """Counts from `bayescred.nb_shared`: the arguments of `nb_saturated`, less `saturated_var`.

    Parameters
    ----------
    data
        The rows to simulate a response for, with their rating factors.
    formula
        The response's name and the rating factors, as in a `Portfolio`.
    overdispersion
        Each row's variance beyond Poisson, as a multiple of its squared mean.
    arguments
        The true parameters and the columns' roles, as in `nb_saturated`.

    Examples
    --------
    >>> import bayescred as bc
    >>> rows = bc.datasets.motor(50)
    >>> truth = {"beta": [-2.0], "shared_var": 0.5, "overdispersion": 0.3}
    >>> data = bc.simulate.nb_shared(rows, "n ~ 1", risk="policy", seed=1, **truth)
    """
    arguments.setdefault("shared_var", None)  # shared_shape may take its place
    return nb_saturated(
        data, formula, overdispersion=overdispersion, saturated_var=0.0, **arguments
    )


def poisson_shared(
    data: Table,
    formula: str,
    *,
    effect: str | None = "gamma",
    persistence: float | None = None,
    period: str | None = None,
    **arguments: Any,
) -> pd.DataFrame:
    """Counts from `bayescred.poisson_shared`: the arguments of `nb_shared`, less `overdispersion`.

    With `persistence` and `period`, the gamma effect drifts, as under `drift=True`.

    Parameters
    ----------
    data
        The rows to simulate a response for, with their rating factors.
    formula
        The response's name and the rating factors, as in a `Portfolio`.
    effect
        The law of the risks' effects.
    arguments
        The true parameters and the columns' roles, as in `nb_saturated`.

    Examples
    --------
    >>> rows = pd.DataFrame({"policy": [1, 1, 2, 2]})
    >>> list(poisson_shared(rows, "claims ~ 1", beta=[0.0], shared_var=0.5, risk="policy"))
    ['policy', 'claims', 'true_mean']
    """
    if persistence is None:
        return nb_shared(data, formula, overdispersion=0.0, effect=effect, **arguments)
    if effect != "gamma" or period is None:
        raise ValueError("persistence needs period= and effect='gamma'.")
    return _drifting(data, formula, persistence=persistence, period=period, **arguments)


def _drifting(
    data: Table,
    formula: str,
    *,
    beta: Beta,
    shared_var: float,
    persistence: float,
    period: str,
    risk: str | None = None,
    exposure: str | None = None,
    manual_rate: str | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    roles = {"risk": risk, "period": period, "exposure": exposure, "manual_rate": manual_rate}
    frame = Frame(data, formula, beta, True, (), **roles)
    manual, rng = np.exp(frame.linear) * frame.rows.offset, np.random.default_rng(seed)
    return frame.with_response(*drifting_claims(frame.rows, manual, shared_var, persistence, rng))


def tomberlin(
    data: Table,
    formula: str,
    *,
    cell: str | Sequence[str],
    beta: Beta,
    cell_sigma: float,
    shared_sigma: float = 0.0,
    risk: str | None = None,
    exposure: str | None = None,
    manual_rate: str | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Counts from `bayescred.tomberlin`. The sigmas are s.d.s of log effects; effects have mean
    1.

    Parameters
    ----------
    data
        The rows to simulate a response for, with their rating factors.
    formula
        The response's name and the rating factors, as in a `Portfolio`.
    cell
        The columns whose combinations are the cells.
    beta
        The true coefficients, in the order of the formula's terms.
    cell_sigma
        The s.d. of a cell's log effect.
    shared_sigma
        The s.d. of a risk's log effect.
    risk
        The column that says whose row it is.
    exposure
        The column of each row's exposure.
    manual_rate
        A column that multiplies each row's mean.
    seed
        The same seed gives the same random draws.

    Examples
    --------
    >>> import bayescred as bc
    >>> rows = bc.datasets.motor(50)
    >>> truth = {"beta": [-2.0], "cell_sigma": 0.2, "shared_sigma": 0.5}
    >>> data = bc.simulate.tomberlin(rows, "n ~ 1", cell=["area"], risk="policy", **truth)
    """
    cell = [cell] if isinstance(cell, str) else cell
    frame = Frame(
        data, formula, beta, True, cell, risk=risk, exposure=exposure, manual_rate=manual_rate
    )
    rows, rng = frame.rows, np.random.default_rng(seed)
    mean = np.exp(frame.linear) * rows.offset
    for sigma, codes in ((cell_sigma, rows.cell), (shared_sigma, rows.risk)):
        mean *= rng.lognormal(-(sigma**2) / 2, sigma, codes.max() + 1)[codes]
    return frame.with_response(rng.poisson(mean), mean)
