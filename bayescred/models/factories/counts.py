"""What the count factories share."""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayescred.data import checks
from bayescred.data.design.sparse_levels import warn_of_empty_levels
from bayescred.data.portfolio import Portfolio, counts_of
from bayescred.data.rows import Rows
from bayescred.errors import IdentifiabilityWarning, warn
from bayescred.likelihoods.families.counts.drift.likelihood import DriftLikelihood
from bayescred.likelihoods.families.counts.family import OVERDISPERSION, SATURATED_VAR, CountFamily
from bayescred.likelihoods.families.counts.integrals import Noise
from bayescred.likelihoods.families.counts.likelihood import CountLikelihood
from bayescred.likelihoods.families.effect_law import ClosedForm
from bayescred.likelihoods.families.effects import LAWS, law_of
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.models.log_link import Variables, log_link_model
from bayescred.models.model import CredibilityModel, Priors
from bayescred.models.priors import declared
from bayescred.models.risk_effect import latent_effects, other_prior_names, spread_variables


def count_model(
    book: Portfolio,
    method: str,
    effect: str | None,
    noise: Noise,
    priors: Priors | None,
    latent: bool,
    calendar: str | None,
) -> CredibilityModel:
    checks.choice("effect", effect, [*LAWS, None])
    experience = counts_of(book, method, groups=True)
    warn_of_empty_levels(experience)
    if effect and np.bincount(experience.rows.risk).max() < 2:
        warn(
            "Each risk has one row, so a shared effect cannot be told from overdispersion, and the "
            "experience rating rests on assumption alone. Name risk= and give several periods per "
            "risk, or use effect=None.",
            IdentifiabilityWarning,
        )
    return model_of_counts(CountLikelihood(experience, effect, noise, calendar), priors, latent)


def drift_model(
    book: Portfolio, effect: str | None, priors: Priors | None, latent: bool, calendar: str | None
) -> CredibilityModel:
    if effect != (needed := law_of(ClosedForm.DRIFT)):
        raise ValueError(f"drift=True needs effect={needed!r}, the default; got {effect!r}.")
    if latent:
        raise ValueError(
            "drift=True has no latent form: each step of the effect depends on the claims seen so "
            "far, so the effects have no prior of their own. Leave latent out; the likelihood is "
            "exact without it."
        )
    experience = counts_of(book, "poisson_shared", groups=True)
    warn_of_empty_levels(experience)
    likelihood = DriftLikelihood(experience, calendar)
    lags = likelihood.family.lags
    if not lags.share @ lags.periods:
        warn(
            "No risk is seen in more than one period, so the book says nothing of persistence, and "
            "the experience rating rests on assumption alone. Name risk= and give several periods "
            "per risk.",
            IdentifiabilityWarning,
        )
    return log_link_model(likelihood, priors)


def model_of_counts(
    likelihood: LogLinkLikelihood[CountFamily],
    priors: Priors | None,
    latent: bool,
) -> CredibilityModel:
    family = likelihood.family

    def special(model: CredibilityModel, priors: Priors) -> Variables:
        variables = spread_variables(model, family.effect, priors)
        if family.row_noise == "saturated":
            variables |= _saturated_variances(model, priors)
        return variables

    return log_link_model(
        likelihood,
        priors,
        latent=partial(_observe_latent, family) if latent else None,
        special=special,
        special_names=other_prior_names(family.effect),
    )


def _saturated_variances(model: CredibilityModel, priors: Priors) -> Variables:
    if OVERDISPERSION.name in priors or SATURATED_VAR.name in priors:
        alpha, b = declared(model, OVERDISPERSION, priors), declared(model, SATURATED_VAR, priors)
        model.report("total_overdispersion", alpha + b + alpha * b)
        return {"overdispersion": alpha, "saturated_var": b}
    # The data fix the total and say little of its split, so sample those two and not the parts.
    total = declared(model, replace(OVERDISPERSION, name="total_overdispersion"), {})
    share = model.helper(pm.Beta("overdispersion_share", 1, 1))
    model.prior_notes["overdispersion"] = "a uniform share of log(1 + total_overdispersion)"
    shares = {"overdispersion": share, "saturated_var": 1 - share}
    return {
        name: model.report(name, pt.expm1(own * pt.log1p(total))) for name, own in shares.items()
    }


def _observe_latent(
    family: CountFamily,
    model: CredibilityModel,
    variables: Variables,
    rows: Rows,
    mean: TensorVariable,
    name: str,
) -> None:
    if family.effect:
        mean *= latent_effects(model, family.effect)[rows.risk]
    if family.row_noise == "saturated":
        shape = 1 / variables["saturated_var"]
        mean *= model.helper(pm.Gamma("saturated_effect", shape, shape, dims="row"))
    observed = {"observed": rows.response.astype(np.int64), "dims": "row"}
    if family.row_noise == "poisson":
        pm.Poisson(name, mean, **observed)
    else:
        pm.NegativeBinomial(name, mu=mean, alpha=1 / variables["overdispersion"], **observed)
