"""Class and driver credibility in one model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescred.data.grouping import distinct
from bayescred.data.portfolio import Portfolio, counts_of
from bayescred.errors import DataError, IdentifiabilityWarning, warn
from bayescred.likelihoods.cells import CellLikelihood
from bayescred.models import priors as prior
from bayescred.models.counts import observe_counts, shared_variance
from bayescred.models.model import CredibilityModel, checked_priors


def tomberlin(
    book: Portfolio,
    cell: str | Sequence[str],
    individual: bool = True,
    *,
    priors: Mapping[str, Any] | None = None,
    latent: bool = False,
) -> pm.Model:
    """Tomberlin's (1985) nested log-normal model.

        N_it ~ Poisson(lambda_it * cell_effect[c] * theta_i)

    Both effects are log-normal with mean 1. Cell effects are sampled, and individual effects
    integrated out. A driver who changes cell keeps their own effect.

    Parameters
    ----------
    cell
        The columns whose combinations are the cells. Main effects come from the formula.
    individual
        True for Model III, from individual records. False for Model II, from records or totals.
    priors
        PreliZ distributions for `beta`, `cell_sigma` and `shared_var` (or `shared_sigma`).
    latent
        Sample the individual effects too.
    """
    if not len(cell):
        raise DataError("cell= needs at least one column, such as cell=['territory', 'class'].")
    experience = counts_of(book, "tomberlin", cell)
    experience.warn_of_empty_levels()
    rows, likelihood = experience.rows, CellLikelihood(experience, bool(individual))
    drivers = rows.copies[distinct([rows.risk, rows.cell], len(rows))[1]].sum()
    if individual and drivers == likelihood.cells:
        warn(
            "Each cell holds one risk, so cell and individual effects cannot be told apart. "
            "For cell totals, pass individual=False.",
            IdentifiabilityWarning,
        )
    names = ["beta", "cell_sigma", *["shared_var", "shared_sigma"] * bool(individual)]
    priors = checked_priors(priors, names)
    with CredibilityModel.start(likelihood, latent) as model:
        model.many_effects = True
        beta = prior.rate_coefficients(model, likelihood, priors)
        sigma = prior.standard_deviation(model, "cell_sigma", priors)
        # A cell with many claims pins its own effect, and one with few leaves it to the prior.
        # Scaling by the conditional spread keeps both kinds free of a funnel.
        claims = np.bincount(rows.cell, rows.response * rows.copies)
        scale = sigma / pt.sqrt(1 + claims * sigma**2)
        scaled = model.helper(pm.Normal("cell_scaled", 0, sigma / scale, dims="cell"))
        log_effects = scale * scaled - sigma**2 / 2
        model.report("cell_effect", pt.exp(log_effects))
        variances = [shared_variance(model, likelihood.effect, priors), 0.0, 0.0]
        model.structure = pt.concatenate([beta, log_effects, pt.stack([sigma, *variances])])
        observe_counts(model, likelihood, beta, log_effects, variances, latent)
    return model
