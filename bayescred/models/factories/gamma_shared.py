"""Average claim costs with an effect shared by each risk's rows."""

from functools import partial

import pymc as pm
from pytensor.tensor import TensorVariable

from bayescred.data.portfolio import Portfolio
from bayescred.data.rows import Rows
from bayescred.likelihoods.families.amounts.likelihood import GammaLikelihood
from bayescred.models.factories.amounts import amounts_to_fit
from bayescred.models.log_link import Variables, log_link_model
from bayescred.models.model import CredibilityModel, Priors
from bayescred.models.risk_effect import latent_effects, other_prior_names, spread_variables


def gamma_shared(
    book: Portfolio,
    effect: str | None = "inverse_gamma",
    *,
    calendar: str | None = None,
    priors: Priors | None = None,
    latent: bool = False,
) -> pm.Model:
    """Average claim costs, with an effect shared by each risk's rows.

        Y_it | theta_i ~ Gamma(mean mu_it theta_i, variance dispersion mean^2 / claims_it)
        theta_i ~ InverseGamma(shared_shape, shared_shape - 1)

    Pass the result as `severity=` to a count model's `money_premiums`, `loaded_premiums` or
    `total_claims`.

    Parameters
    ----------
    book
        The response is the average cost, and `weight=` the number of claims; rows with none are
        not read. Put that column in the formula too, and the cost depends on the claim count.
        `manual_rate=` is your own tariff's cost per claim.
    effect
        The law of theta_i: `"inverse_gamma"`, or `None` for the GLM.
    calendar
        An effect that all risks share in a period, such as claims inflation: `"independent"` from
        period to period, or a `"random_walk"` whose shocks last.
    priors
        PreliZ distributions for `beta`, `dispersion` and `shared_shape`.
        `beta` takes one distribution, or `{term: distribution}`.
    latent
        Build the textbook model with explicit effects, instead of integrating them out.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter",
    ...                     risk="state", period="quarter", weight="claims")
    >>> result = bc.classical.empirical_bayes(bc.gamma_shared(book))
    >>> result.premiums()["relativity"].round(2).tolist()
    [1.22, 0.9, 1.07, 0.84, 0.96]
    """
    likelihood = GammaLikelihood(amounts_to_fit(book, "gamma_shared", effect), effect, calendar)

    def special(model: CredibilityModel, priors: Priors) -> Variables:
        return spread_variables(model, effect, priors)

    return log_link_model(
        likelihood,
        priors,
        latent=partial(_observe_latent, effect) if latent else None,
        special=special,
        special_names=other_prior_names(effect),
    )


def _observe_latent(
    effect: str | None,
    model: CredibilityModel,
    variables: Variables,
    rows: Rows,
    mean: TensorVariable,
    name: str,
) -> None:
    if effect:
        mean *= latent_effects(model, effect)[rows.risk]
    shape = rows.volume / variables["dispersion"]
    pm.Gamma(name, shape, shape / mean, observed=rows.response, dims="row")
