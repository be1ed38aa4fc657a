"""Pure premiums or loss ratios with an effect shared by each risk's rows."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from bayescred.data.design.sparse_levels import warn_of_empty_levels
from bayescred.data.portfolio import Portfolio
from bayescred.data.rows import Rows
from bayescred.likelihoods.families.amounts.likelihood import TweedieLikelihood
from bayescred.likelihoods.families.amounts.noise import draw_amounts
from bayescred.likelihoods.families.amounts.tweedie import POWER, RELATIVE_DISPERSION, TweedieFamily
from bayescred.models.factories.amounts import amounts_to_fit
from bayescred.models.log_link import Variables, log_link_model
from bayescred.models.model import CredibilityModel, Priors
from bayescred.models.priors import declared, replaced
from bayescred.models.risk_effect import latent_effects, other_prior_names, spread_variables

_HALF_WINDOW = 12  # terms each side of the largest, which reach six standard deviations or more


def tweedie_shared(
    book: Portfolio,
    power: float | None = None,
    *,
    effect: str | None = "lognormal",
    calendar: str | None = None,
    priors: Priors | None = None,
    latent: bool = False,
) -> pm.Model:
    """Pure premiums or loss ratios, with an effect shared by each risk's rows.

        Y_it | theta_i ~ Tweedie(mean mu_it theta_i, variance dispersion mean^power / weight_it)
        log theta_i ~ Normal(-shared_sigma^2 / 2, shared_sigma)

    A Tweedie amount is the sum of a Poisson number of gamma claims, so it can be zero.

    Parameters
    ----------
    book
        The response is the loss per unit of exposure or premium, and `weight=` is that exposure
        or premium. `manual_rate=` is your own tariff's loss per unit of it.
    power
        Between 1 and 2. By default it is estimated.
    effect
        The law of theta_i: `"lognormal"`, or `None` for the GLM.
    calendar
        An effect that all risks share in a period, such as a bad winter: `"independent"` from
        period to period, or a `"random_walk"` whose shocks last.
    priors
        PreliZ distributions for `beta`, `dispersion`, `power` and `shared_sigma` (or
        `shared_var`). `beta` takes one distribution, or `{term: distribution}`.
    latent
        Build the textbook model with explicit effects, instead of integrating them out.

    Examples
    --------
    >>> import bayescred as bc
    >>> ships = bc.datasets.ships().eval("rate = incidents / service")
    >>> book = bc.Portfolio(ships, "rate ~ C(year)", risk="type", weight="service")
    >>> bc.classical.empirical_bayes(bc.tweedie_shared(book, power=1.2)).params["power"]
    1.2
    """
    experience = amounts_to_fit(book, "tweedie_shared", effect)
    likelihood = TweedieLikelihood(experience, effect, power, calendar)
    warn_of_empty_levels(experience)
    return log_link_model(
        likelihood,
        priors,
        latent=partial(_observe_latent, effect) if latent else None,
        special=partial(_parameters, likelihood.family),
        special_names=("dispersion", *other_prior_names(effect)),
    )


def _parameters(family: TweedieFamily, model: CredibilityModel, priors: Priors) -> Variables:
    variables = spread_variables(model, family.effect, priors)
    if family.given_power is not None:
        power = model.report("power", pt.as_tensor(np.float64(family.given_power)))
    else:
        power = variables["power"] = declared(model, POWER, priors)
    unit = family.units.of_dispersion(power)
    if "dispersion" in priors:
        relative = replaced(model, "dispersion", priors["dispersion"]) / unit
    else:
        relative = model.helper(declared(model, RELATIVE_DISPERSION, {}))
        model.prior_notes["dispersion"] = (
            f"{model.prior_notes.pop(RELATIVE_DISPERSION.name)} on the squared coefficient of "
            "variation of a row with the book's mean response and weight"
        )
        model.report("dispersion", relative * unit)
    return variables | {RELATIVE_DISPERSION.name: relative}


def _log_density(
    y: TensorVariable, mean: TensorVariable, dispersion: TensorVariable, power: TensorVariable
) -> TensorVariable:
    """A sum over the number of claims, in a window around its likeliest value."""
    power = power.flatten()[0]
    expected = mean ** (2 - power) / (dispersion * (2 - power))
    scale, shape = dispersion * (power - 1) * mean ** (power - 1), (2 - power) / (power - 1)
    [claimed] = pt.nonzero(y > 0)
    amount = y[claimed]
    peak = disconnected_grad(amount ** (2 - power) / (dispersion[claimed] * (2 - power)))
    stride = disconnected_grad(pt.maximum(1, pt.floor(pt.sqrt(peak * (power - 1)))))
    first = pt.maximum(1, pt.floor(peak) - _HALF_WINDOW * stride)
    j = first[:, None] + stride[:, None] * np.arange(2 * _HALF_WINDOW + 1)
    per_claim = pt.log(expected[claimed]) + shape * pt.log(amount / scale[claimed])
    terms = j * per_claim[:, None] - pt.gammaln(j + 1) - pt.gammaln(j * shape)
    series = pt.logsumexp(terms, axis=1) + pt.log(stride / amount)
    return pt.switch(y < 0, -np.inf, (-expected - y / scale)[claimed].inc(series))


def _draw(
    mean: np.ndarray,
    dispersion: np.ndarray,
    power: np.ndarray,
    rng: np.random.Generator,
    size: tuple[int, ...] | None,
) -> np.ndarray:
    means = mean if size is None else np.broadcast_to(mean, size)
    return draw_amounts(means, dispersion, power, rng)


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
    parameters = mean, model["dispersion"] / rows.volume, model["power"]
    observed = {"observed": rows.response, "dims": "row"}
    pm.CustomDist(name, *parameters, logp=_log_density, random=_draw, **observed)
