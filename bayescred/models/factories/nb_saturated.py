"""Negative binomial counts with a shared effect, and a gamma effect for every row."""

import pymc as pm

from bayescred.data.portfolio import Portfolio
from bayescred.models.factories.counts import count_model
from bayescred.models.model import Priors


def nb_saturated(
    book: Portfolio,
    effect: str | None = "lognormal",
    *,
    calendar: str | None = None,
    priors: Priors | None = None,
    latent: bool = False,
) -> pm.Model:
    """Negative binomial counts with a shared effect, and a gamma effect for every row.

        N_it | theta_i, theta_it ~ NB(lambda_it theta_i theta_it, overdispersion)

    Alternative Model 2 of Lee, Kim and Ahn, with Var theta_it = saturated_var. The likelihood is
    symmetric in alpha = overdispersion and b = saturated_var, and only `total_overdispersion`,
    alpha + b + alpha b, is well identified.

    Parameters
    ----------
    book
        The portfolio to fit.
    effect
        The law of theta_i: `"lognormal"`, `"gamma"`, `"inverse_gaussian"`, `"inverse_gamma"`, or
        `None` for none. The inverse gamma has the heaviest tail; its parameter is `shared_shape`.
    calendar
        An effect that all risks share in a period, such as a bad winter. It is `"independent"` from
        period to period, or a `"random_walk"` whose shocks last. `calendar_sigma` is their size.
    priors
        PreliZ distributions for `beta`, `shared_var` (or `shared_sigma`, or `shared_shape`),
        `overdispersion` and `saturated_var`.
        `beta` takes one distribution, or `{term: distribution}`.
    latent
        Build the textbook model with explicit effects, instead of integrating them out.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> model = bc.nb_saturated(book)
    """
    return count_model(book, "nb_saturated", effect, "saturated", priors, latent, calendar)
