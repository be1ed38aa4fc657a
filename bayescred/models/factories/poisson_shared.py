"""Poisson counts with an effect shared by each risk's rows."""

import pymc as pm

from bayescred.data import checks
from bayescred.data.portfolio import Portfolio
from bayescred.models.factories.counts import count_model, drift_model
from bayescred.models.model import Priors


def poisson_shared(
    book: Portfolio,
    effect: str | None = "gamma",
    *,
    drift: bool = False,
    calendar: str | None = None,
    priors: Priors | None = None,
    latent: bool = False,
) -> pm.Model:
    """Poisson counts with an effect shared by each risk's rows.

        N_it | theta_i ~ Poisson(lambda_it theta_i),   E theta_i = 1,   Var theta_i = shared_var

    All variation beyond Poisson is credited to the risk. If years also vary on their own, this
    model rates experience too heavily: prefer `nb_shared`.

    Parameters
    ----------
    book
        The portfolio to fit.
    effect
        The law of theta_i: `"gamma"`, `"lognormal"`, `"inverse_gaussian"`, `"inverse_gamma"`, or
        `None` for the GLM. The inverse gamma has the heaviest tail; its parameter is
        `shared_shape`.
    drift
        Let a gamma effect revert to 1 as time passes, so that older claims count for less. The
        share of it that lasts from one period to the next is `persistence`. It needs `period=`.
    calendar
        An effect that all risks share in a period, such as a bad winter. It is `"independent"` from
        period to period, or a `"random_walk"` whose shocks last. `calendar_sigma` is their size.
    priors
        PreliZ distributions for `beta` and `shared_var` (or `shared_sigma`, or `shared_shape`),
        and for `persistence`.
        `beta` takes one distribution, or `{term: distribution}`.
    latent
        Build the textbook model with explicit effects, instead of integrating them out.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> model = bc.poisson_shared(book, "lognormal")
    """
    checks.choice("drift", drift, [False, True])
    if drift:
        return drift_model(book, effect, priors, latent, calendar)
    return count_model(book, "poisson_shared", effect, "poisson", priors, latent, calendar)
