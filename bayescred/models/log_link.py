"""What the factories of every log-link family share. Priors follow from the declarations."""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg

from bayescred.data.rows import Rows
from bayescred.errors import IdentifiabilityWarning, warn
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.likelihoods.terms.placed import Alike, Placed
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
    _warn_of_idle_terms(likelihood)
    stored = likelihood.layout.stored.values()
    with_prior = [parameter for parameter in stored if parameter.prior and not parameter.unused]
    names = ["beta", *(parameter.name for parameter in with_prior if parameter.meaning)]
    priors = checked_priors(priors, [*names, *special_names])
    with CredibilityModel.start(likelihood, latent is not None, priors) as model:
        model.many_effects |= bool(likelihood.predictor.terms)
        variables = {"beta": rate_coefficients(model, likelihood, priors)}
        if special:
            variables |= special(model, priors)
        for parameter in with_prior:
            if parameter.name not in variables:
                variables[parameter.name] = declared(model, parameter, priors)
        for alike in likelihood.predictor.kinds:
            sigma = variables[alike.sigma.name]
            variables[alike.coefficients.name] = _term_coefficients(model, alike, sigma)
        model.assemble(variables)
        if latent is None:
            observe_integrated(model)
        else:
            rows, name = model.rows(latent=True)
            log_rate = _log_rates(likelihood, rows, variables)
            latent(model, variables, rows, likelihood.family.offset(rows) * pt.exp(log_rate), name)
    return model


def _warn_of_idle_terms(likelihood: LogLinkLikelihood) -> None:
    setting = likelihood.setting
    for own in likelihood.predictor.terms:
        if message := own.term.idleness(own.codes(setting.rows), setting):
            warn(message, IdentifiabilityWarning)


def _term_coefficients(
    model: CredibilityModel, alike: Alike, sigma: TensorVariable
) -> TensorVariable:
    """For all the terms of one kind. This is the textbook form; `fit` samples it in coordinates of
    its own."""
    normals = model.helper(pm.Normal(alike.normals, dims=alike.coefficients.dims))
    if sigma.ndim:
        # A sum of products, because the gradient of indexing is slow for a batch of chains.
        counts = [component.count for component in alike.components]
        sigma = (sigma[:, None] * np.repeat(np.eye(len(counts)), counts, axis=1)).sum(axis=0)
    walks = [own.term.walk for own in alike.terms if own.term.walk is not None]
    if alike.kind.positive:
        shares = np.concatenate([component.log_shares for component in alike.components])
        coefficients = sigma * pt.exp(shares + pt.dot(linalg.block_diag(*walks), normals))
    else:
        coefficients = sigma * normals - sigma**2 / 2 if alike.kind.mean_one else sigma * normals
        coefficients = pt.dot(linalg.block_diag(*walks), coefficients) if walks else coefficients
    if alike.has_basis:
        tables = [_table(alike, own, coefficients) for own in alike.terms]
        model.report(alike.effect.name, pt.exp(pt.concatenate(tables)))
        return coefficients
    # The likelihood reads them through the effects, so that pm.do on those reaches the claims.
    return pt.log(model.report(alike.effect.name, pt.exp(coefficients)))


def _table(alike: Alike, own: Placed, coefficients: TensorVariable) -> TensorVariable:
    table = coefficients[own.columns.start - alike.first : own.columns.stop - alike.first]
    return table if own.term.basis is None else pt.dot(own.term.basis, table)


def _log_rates(
    likelihood: LogLinkLikelihood, rows: Rows, variables: Mapping[str, TensorVariable]
) -> TensorVariable:
    log_rate = pt.zeros(len(rows))
    if likelihood.predictor.coefficients:
        log_rate = pt.dot(rows.design, variables["beta"])[rows.pattern]
    for alike in likelihood.predictor.kinds:
        for own in alike.terms:
            table = _table(alike, own, variables[alike.coefficients.name])
            lookup = own.lookup(own.codes(rows))
            for place, entries in enumerate(lookup.entries):
                share = 1 if lookup.shares is None else lookup.shares[place]
                log_rate += table[entries] * share
    return log_rate
