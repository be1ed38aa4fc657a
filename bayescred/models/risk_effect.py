"""A risk's own effect in a PyMC model, as its law declares it."""

from dataclasses import replace

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayescred.likelihoods.families.effects import LAWS
from bayescred.likelihoods.parameters import POSITIVE, Parameter
from bayescred.models.model import CredibilityModel, Priors
from bayescred.models.priors import declared


def other_prior_names(effect: str | None) -> tuple[str, ...]:
    """What `priors` may hold for this law, besides its spread."""
    scale = LAWS[effect].other_scale if effect else None
    return (scale.shown.name,) if scale else ()


def spread_variables(
    model: CredibilityModel, effect: str | None, priors: Priors
) -> dict[str, TensorVariable]:
    """The law's spread, by name, if it has another scale. Otherwise it needs no special prior."""
    if effect is None or (scale := LAWS[effect].other_scale) is None:
        return {}
    spread, name = LAWS[effect].spread, scale.shown.name
    if name in priors and spread.name in priors:
        raise ValueError(
            f"{spread.name} and {name} are one parameter: give a prior for one of them."
        )
    if name in priors or (scale.prior and spread.name not in priors):
        other = Parameter(name, constraint=replace(POSITIVE, low=scale.least), prior=scale.prior)
        variable = scale.to_spread(pt, declared(model, other, priors))
        return {spread.name: model.report(spread.name, variable) if spread.meaning else variable}
    variable = declared(model, spread, priors)
    shown = model.report(name, scale.from_spread(pt, variable))
    if spread.meaning:
        return {spread.name: variable}
    model.helper(variable)
    del model.prior_notes[spread.name]
    model.prior_notes[name] = scale.implied_prior
    # The likelihood reads it through the shown variable, so that pm.do on that reaches the claims.
    return {spread.name: scale.to_spread(pt, shown)}


def latent_effects(model: CredibilityModel, effect: str) -> TensorVariable:
    """`shared_effect`, with an entry for each risk."""
    law, name = LAWS[effect], "shared_effect"
    if law.latent is None:
        raise ValueError(f"effect={effect!r} has no latent form. Leave latent out.")
    parameter = model[law.other_scale.shown.name if law.other_scale else law.spread.name]
    distribution = getattr(pm, law.latent.distribution)
    arguments = law.latent.arguments(parameter)
    if law.latent.to_effect is None:
        return distribution(name, **arguments, dims="risk")
    standard = model.helper(distribution(f"{name}_z", **arguments, dims="risk"))
    return pm.Deterministic(name, law.latent.to_effect(pt, standard, parameter), dims="risk")
