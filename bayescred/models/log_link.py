"""What the factories of every log-link family share. Priors follow from the declarations."""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayescred.data.design.groups import warn_of_idle_groups
from bayescred.data.rows import Rows
from bayescred.errors import IdentifiabilityWarning, warn
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.likelihoods.terms.levels import Kind
from bayescred.models.integrated import observe_integrated
from bayescred.models.model import CredibilityModel, Priors, checked_priors
from bayescred.models.priors import declared
from bayescred.models.rate_prior import rate_coefficients

type Variables = dict[str, TensorVariable]  # by the name of a stored parameter
type SpecialPriors = Callable[[CredibilityModel, Priors], Variables]
# Given the rows, their means before any risk effect, and the observed variable's name.
type Latent = Callable[[CredibilityModel, Variables, Rows, TensorVariable, str], None]


def log_link_model(
    likelihood: LogLinkLikelihood,
    priors: Priors | None = None,
    *,
    latent: Latent | None = None,
    special: SpecialPriors | None = None,
    special_names: tuple[str, ...] = (),
) -> CredibilityModel:
    """`latent` writes out the textbook likelihood; without it the effects are integrated out.
    `special` gives the variables whose priors are not the declared ones, and may read the further
    `special_names` in `priors`."""
    experience, has_effect = likelihood.experience, likelihood.family.has_effect
    if experience.book.writes_risk_effect and not has_effect:
        raise ValueError(
            f"The formula's (1 | {experience.book.risk}) asks for the risk's own effect, but the "
            "model's arguments turn it off. Remove one or the other."
        )
    warn_of_idle_groups(experience.design, experience.groups, experience.rows, has_effect)
    _warn_of_idle_calendar(likelihood)
    stored = likelihood.layout.stored.values()
    with_prior = [parameter for parameter in stored if parameter.prior and not parameter.unused]
    names = ["beta", *(parameter.name for parameter in with_prior if parameter.meaning)]
    priors = checked_priors(priors, [*names, *special_names])
    with CredibilityModel.start(likelihood, latent is not None, priors) as model:
        model.many_effects |= bool(likelihood.predictor.levels)
        variables = {"beta": rate_coefficients(model, likelihood, priors)}
        if special:
            variables |= special(model, priors)
        for parameter in with_prior:
            if parameter.name not in variables:
                variables[parameter.name] = declared(model, parameter, priors)
        for kind in likelihood.predictor.kinds:
            sigma = variables[kind.sigma.name]
            variables[kind.log_effect.name] = _log_effects(model, likelihood, kind, sigma)
        model.assemble(variables)
        if latent is None:
            observe_integrated(model)
        else:
            rows, name = model.rows(latent=True)
            log_rate = _log_rates(likelihood, rows, variables)
            latent(model, variables, rows, likelihood.family.offset(rows) * pt.exp(log_rate), name)
    return model


def _warn_of_idle_calendar(likelihood: LogLinkLikelihood) -> None:
    experience = likelihood.experience
    if likelihood.predictor.periods and experience.book.period in experience.design.levels:
        warn(
            f"Column {experience.book.period!r} is also a rating factor, which leaves calendar= "
            "nothing to measure and cannot price a new period. Remove it from the formula.",
            IdentifiabilityWarning,
        )


def _log_effects(
    model: CredibilityModel, likelihood: LogLinkLikelihood, kind: Kind, sigma: TensorVariable
) -> TensorVariable:
    """sigma B z - sigma^2 d / 2, for all the sets of one kind. This is the textbook form; `fit`
    samples it in coordinates of its own."""
    sets = [levels for levels in likelihood.predictor.levels if levels.kind is kind]
    normals = model.helper(pm.Normal(kind.normals, dims=kind.log_effect.dims))
    if sigma.ndim:
        # A sum of products, because the gradient of indexing is slow for a batch of chains.
        is_member = np.repeat(np.eye(len(sets)), [levels.count for levels in sets], axis=1)
        sigma = (sigma[:, None] * is_member).sum(axis=0)
    if (walk := sets[0].walk) is not None:
        normals = pt.dot(walk, normals)
    variances = np.concatenate([levels.variances for levels in sets])
    effects = pt.exp(sigma * normals - sigma**2 * variances / 2)
    return pt.log(model.report(kind.effect.name, effects))


def _log_rates(
    likelihood: LogLinkLikelihood, rows: Rows, variables: Mapping[str, TensorVariable]
) -> TensorVariable:
    log_rate = pt.zeros(len(rows))
    if likelihood.predictor.terms:
        log_rate = pt.dot(rows.design, variables["beta"])[rows.pattern]
    for levels in likelihood.predictor.levels:
        name = levels.kind.log_effect.name
        first = levels.columns.start - likelihood.layout.columns[name].start
        log_rate += variables[name][first + levels.codes(rows)]
    return log_rate
