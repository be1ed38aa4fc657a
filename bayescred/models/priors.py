"""Default priors, and their replacement by the user's PreliZ distributions."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescred.data import checks
from bayescred.data.matrices import orthonormaliser
from bayescred.likelihoods.counts import CountLikelihood
from bayescred.likelihoods.glm import poisson_glm
from bayescred.models.model import CredibilityModel

LEVEL_SD, SLOPE_SD, BASE_SD = 1.5, 2.5, 2.5  # on the log of the rate


def replaced(
    model: CredibilityModel,
    name: str,
    prior: Any,
    bounds: tuple[float, float] = (0, np.inf),
    **options: Any,
) -> Any:
    if not hasattr(prior, "to_pymc") or not getattr(prior, "is_frozen", False):
        raise TypeError(
            f"The prior for {name!r} must be a PreliZ distribution with its parameters given, "
            f"such as preliz.Gamma(2, 4); got {prior!r}."
        )
    low, high = prior.support
    if prior.kind != "continuous" or np.min(low) < bounds[0] or np.max(high) > bounds[1]:
        raise ValueError(
            f"The prior for {name!r} must be continuous and lie within {bounds}. Choose another "
            "family, or wrap it in preliz.Truncated."
        )
    model.prior_notes[name] = re.sub(r"\x1b\[\d+m", "", str(prior))
    try:
        return prior.to_pymc(name, **options)
    except (AttributeError, TypeError):
        raise ValueError(
            f"PyMC has no {type(prior).__name__}; choose another prior for {name!r}."
        ) from None


def standard_deviation(model: CredibilityModel, name: str, priors: Mapping[str, Any]) -> Any:
    if name in priors:
        return replaced(model, name, priors[name])
    model.prior_notes[name] = "HalfNormal(1)"
    return pm.HalfNormal(name, 1.0)


def variance(model: CredibilityModel, name: str, priors: Mapping[str, Any]) -> Any:
    """Half-normal on the square root, which keeps mass near zero."""
    if name in priors:
        return replaced(model, name, priors[name])
    model.prior_notes[name] = "HalfNormal(1) on its square root"
    return model.report(name, model.helper(pm.HalfNormal(f"{name}_root", 1.0)) ** 2)


def coefficients(
    model: CredibilityModel,
    priors: Mapping[str, Any],
    mean: np.ndarray,
    root: np.ndarray,
    note: str,
) -> Any:
    """beta ~ Normal(mean, root root'), sampled as standard normals, unless it is replaced."""
    terms, chosen = model.likelihood.experience.design.terms, priors.get("beta", {})
    if not terms:
        return pt.zeros(0)
    if not isinstance(chosen, Mapping):
        if any(np.size(value) not in (1, len(terms)) for value in getattr(chosen, "params", ())):
            raise ValueError(f"The prior for 'beta' needs one value, or one for each of {terms}.")
        return replaced(model, "beta", chosen, (-np.inf, np.inf), dims="term")
    for term in chosen:
        checks.choice("A term in priors['beta']", term, terms)
    own = [terms.index(term) for term in chosen]
    beta, given = pt.as_tensor(mean), []
    for j, prior in zip(own, chosen.values()):
        given.append(model.helper(replaced(model, f"beta_{j}", prior, (-np.inf, np.inf))))
        model.prior_notes[f"beta[{terms[j]}]"] = model.prior_notes.pop(f"beta_{j}")
    if own:
        # The other terms keep their default prior, conditional on the replaced ones.
        axes = np.linalg.svd(root[own] / np.linalg.norm(root[own], axis=1, keepdims=True))[2]
        beta += pt.dot(root @ np.linalg.pinv(root[own]), pt.stack(given) - mean[own])
        root = root @ axes[len(own) :].T
    if root.shape[1]:
        model.prior_notes["beta"] = note
        beta += pt.dot(root, model.helper(pm.Normal("beta_scaled", shape=root.shape[1])))
    return model.report("beta", beta)


def rate_coefficients(model: CredibilityModel, likelihood: CountLikelihood, priors: Any) -> Any:
    note = (
        f"Normal on log rates: s.d. {BASE_SD} around the book's mean rate, {LEVEL_SD} for each "
        f"level, {SLOPE_SD} over each covariate's spread"
    )
    mean, root = _rate_prior(likelihood)
    if model.many_effects and len(mean):
        # A rotation leaves the prior as it is. This one decorrelates the posterior, for NUTS.
        design, _, exposure = likelihood.pooled
        x = design @ root
        root = (
            root
            @ np.linalg.eigh(
                (x.T * (exposure * np.exp(design @ poisson_glm(*likelihood.pooled)))) @ x
            )[1]
        )
    return coefficients(model, priors, mean, root, note)


def _rate_prior(likelihood: CountLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a square root of the covariance that no change of units, origin or a main
    effect's base level alters, as a prior on rates."""
    design, claims, weight = likelihood.pooled
    p, share = design.shape[1], weight / weight.sum()
    if not p:
        return np.zeros(0), np.zeros((0, 0))
    root = np.zeros((p, p))
    levels: list[int] = []
    slopes: list[int] = []
    blocks = likelihood.experience.design.blocks()
    for name, columns, all_levels in blocks:
        (levels if all_levels or name == "1" else slopes).extend(columns)
        if all_levels:
            block = design[:, columns]
            root[columns, columns] = LEVEL_SD
            if ":" not in name and np.isin(block, (0, 1)).all() and not block.any(axis=1).all():
                # The base level gets an effect of its own, like the rest.
                root[np.ix_(columns, columns)] += (
                    LEVEL_SD * ((len(columns) + 1) ** 0.5 - 1) / len(columns)
                )
    # A covariate is scaled after removing what the levels and earlier covariates explain.
    order = levels + slopes
    basis = np.eye(p)[:, order] @ orthonormaliser(design[:, order], weight)
    for place, column in enumerate(slopes, len(levels)):
        spread = np.sqrt(
            share @ (design @ basis[:, place]) ** 4
        )  # about 1.7 s.d., or a flag's step
        root[:, column] = basis[:, place] * SLOPE_SD / spread
    constant = basis @ (share @ design @ basis)
    mean = constant * np.log(claims.sum() / weight.sum())
    if np.abs(design @ constant - 1).max() > 1e-6:
        return mean, root
    root -= np.outer(constant, share @ design @ root)
    # Centring leaves one direction empty, and the book's mean rate takes it.
    empty = np.linalg.svd(np.linalg.solve(basis, root))[2][-1]
    return mean, root + BASE_SD * np.outer(constant, empty * np.sign(empty[np.abs(empty).argmax()]))
