"""Negative binomial counts with an effect shared by each risk's rows."""

import pymc as pm

from bayescred.data.portfolio import Portfolio
from bayescred.models.factories.counts import count_model
from bayescred.models.model import Priors


def nb_shared(
    book: Portfolio,
    effect: str | None = "lognormal",
    *,
    calendar: str | None = None,
    priors: Priors | None = None,
    latent: bool = False,
) -> pm.Model:
    """Negative binomial counts with an effect shared by each risk's rows.

        N_it | theta_i ~ NB(mean m = lambda_it theta_i, variance m + overdispersion m^2)

    Model 3 of Lee, Kim and Ahn. Overdispersion absorbs what varies from year to year, so that
    only lasting differences between risks reach the premium.

    Parameters
    ----------
    book
        The portfolio to fit.
    effect
        The law of theta_i: `"lognormal"`, `"gamma"`, `"inverse_gaussian"`, `"inverse_gamma"`, or
        `None` for the GLM. The inverse gamma has the heaviest tail; its parameter is
        `shared_shape`.
    calendar
        An effect that all risks share in a period, such as a bad winter. It is `"independent"` from
        period to period, or a `"random_walk"` whose shocks last. `calendar_sigma` is their size.
    priors
        PreliZ distributions for `beta`, `shared_var` (or `shared_sigma`, or `shared_shape`) and
        `overdispersion`.
        `beta` takes one distribution, or `{term: distribution}`.
    latent
        Build the textbook model with explicit effects, instead of integrating them out.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> model = bc.nb_shared(book, calendar="random_walk")
    """
    return count_model(book, "nb_shared", effect, "nb", priors, latent, calendar)
