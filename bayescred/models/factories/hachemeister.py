"""Regression credibility: each risk has its own coefficients, drawn around the collective's."""

from collections.abc import Sequence
from dataclasses import astuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayescred.data import checks
from bayescred.data.design.matrix import Design
from bayescred.data.portfolio import Portfolio, averages_of
from bayescred.likelihoods.families.regression.likelihood import RegressionLikelihood
from bayescred.likelihoods.families.regression.random_terms import default_random
from bayescred.models import priors as prior
from bayescred.models.integrated import observe_integrated
from bayescred.models.model import CredibilityModel, Priors, checked_priors
from bayescred.numerics.linear.matrices import orthonormaliser

_LKJ_ETA = 2.0
_MOST_CONDITION = 1e4  # its square, times the rounding error, leaves eight digits


def hachemeister(
    book: Portfolio,
    random: str | Sequence[str] | None = None,
    covariance: str = "full",
    errors: str = "independent",
    *,
    priors: Priors | None = None,
    latent: bool = False,
) -> pm.Model:
    """Hachemeister's (1975) regression for averages. `y ~ 1` is Bayesian Bühlmann-Straub.

        y_it = x_it' beta_i + e_it,   beta_i ~ Normal(beta, between_cov),
        Var e_it = within_var / weight_it

    Parameters
    ----------
    book
        The portfolio of averages.
    random
        The terms that vary by risk, such as `["Intercept"]`. By default, all but those that
        never vary within a risk.
    covariance
        `"full"`, or `"diagonal"`: independent once the terms are made orthogonal over the book,
        which puts the intercept at the centre of gravity of time.
    errors
        `"independent"`, or `"ma1"`: errors in adjacent periods have correlation `rho`.
    priors
        PreliZ distributions for `beta`, `within_var`, `rho`, and `between_sd`, the standard
        deviation of each orthogonal term in the response's units. With one random term,
        `between_cov` takes a prior on that variance.
    latent
        Sample each risk's coefficients, instead of integrating them out.

    Examples
    --------
    >>> import bayescred as bc
    >>> roles = {"risk": "state", "period": "quarter", "weight": "claims"}
    >>> book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter", **roles)
    >>> model = bc.hachemeister(book)
    """
    experience = averages_of(book, "hachemeister")
    if random is None and experience.book.writes_risk_effect:
        random = "Intercept"
    if random is None:
        columns = default_random(experience, "Name them in random= to confirm or change this.")
    else:
        columns = _random_columns(experience.design, random)
    likelihood = RegressionLikelihood(experience, columns, covariance, errors)
    likelihood.warn_unless_identified()
    names = ["beta", "within_var", "between_sd", *["rho"] * likelihood.ma1]
    priors = checked_priors(priors, names + ["between_cov"] * (likelihood.q == 1))
    mean, spread, unit_spread = astuple(likelihood.scales)
    design, weight = experience.rows.design, likelihood.design_weight
    basis = orthonormaliser(design, weight)
    centre = mean * basis @ (weight @ design @ basis) / weight.sum()
    with CredibilityModel.start(likelihood, latent, priors) as model:
        note = f"Normal around the mean response, s.d. {5 * spread:.4g} for each orthogonal term"
        beta = prior.coefficients(model, priors, centre, 5 * spread * basis, note)
        factor = _between_factor(model, likelihood, priors)
        between, factor = _reported_between(model, likelihood, factor)
        if "within_var" in priors:
            within = prior.replaced(model, "within_var", priors["within_var"])
        else:
            model.prior_notes["within_var"] = (
                f"HalfNormal({2 * unit_spread:.4g}) on its square root"
            )
            root = unit_spread * model.helper(pm.HalfNormal("within_scaled", 2.0))
            within = model.report("within_var", root**2)
        rho = _rho(model, priors) if likelihood.ma1 else pt.zeros(())
        model.assemble({"beta": beta, "between": between, "within_var": within, "rho": rho})
        if latent:
            _observe_latent(model, likelihood, beta, factor, within, rho)
        else:
            observe_integrated(model)
    return model


def _random_columns(design: Design, random: str | Sequence[str]) -> list[int]:
    known = {name: [j] for j, name in enumerate(design.terms)}
    known |= {name: list(map(int, columns)) for name, columns, _ in design.blocks()}
    names = [random] if isinstance(random, str) else list(random)
    for name in names:
        checks.choice("A term in random=", name, known)
    return sorted({j for name in names for j in known[name]})


def _reported_between(
    model: CredibilityModel, likelihood: RegressionLikelihood, factor: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """The between covariance in the orthonormal basis, and its factor. Where it costs no accuracy
    they are read back from `between_cov`, so that `pymc.do` can fix that."""
    basis, between = likelihood.basis, factor @ factor.T
    reported = model.report("between_cov", basis @ between @ basis.T)
    if likelihood.q == 1:
        between = reported / basis[0, 0] ** 2
        return between, pt.sqrt(between)
    if likelihood.q and not model.latent:
        condition = np.linalg.cond(basis / np.linalg.norm(basis, axis=1, keepdims=True))
        if condition < _MOST_CONDITION:
            inverse = np.linalg.inv(basis)
            between = inverse @ reported @ inverse.T
    return between, factor


def _between_factor(
    model: CredibilityModel, likelihood: RegressionLikelihood, priors: Priors
) -> TensorVariable:
    """A Cholesky factor of the between covariance, in the orthonormal basis."""
    q, spread = likelihood.q, likelihood.scales.spread
    if "between_cov" in priors:
        if "between_sd" in priors:
            raise ValueError("between_cov and between_sd are one parameter: give a prior for one.")
        variance = model.helper(prior.replaced(model, "between_var", priors["between_cov"]))
        return (pt.sqrt(variance) / likelihood.basis[0, 0]).reshape((1, 1))
    if "between_sd" in priors:
        sd = prior.replaced(model, "between_sd", priors["between_sd"], dims="random_term")
    else:
        model.prior_notes["between_sd"] = f"HalfNormal({spread:.4g}) for each orthogonal term"
        model.noted["between_sd"] = "between_scaled"
        sd = spread * model.helper(pm.HalfNormal("between_scaled", 1.0, shape=q))
    if likelihood.diagonal or q == 1:
        return sd[:, None] * np.eye(q)
    # LKJ through its partial correlations (Lewandowski, Kurowicka and Joe, 2009), a graph that
    # can be evaluated for a whole batch of proposals at once.
    model.prior_notes["correlations"] = f"LKJ({_LKJ_ETA:g})"
    model.noted["correlations"] = "between_partial"
    i, j = np.tril_indices(q, -1)
    shape = _LKJ_ETA + (q - 2 - j) / 2
    partial = 2 * model.helper(pm.Beta("between_partial", shape, shape, shape=len(i))) - 1
    place = np.zeros((q, q, len(i)))
    place[i, j, np.arange(len(i))] = 1
    lower = (place * partial).sum(axis=-1)
    left = pt.exp(pt.log1p(-(lower**2)) @ np.triu(np.ones((q, q)), 1) / 2)
    return sd[:, None] * (lower + np.eye(q)) * left


def _rho(model: CredibilityModel, priors: Priors) -> TensorVariable:
    if "rho" in priors:
        return prior.replaced(model, "rho", priors["rho"], (-0.5, 0.5))
    model.prior_notes["rho"] = "Uniform(-0.5, 0.5)"
    return pm.Uniform("rho", -0.5, 0.5)


def _observe_latent(
    model: CredibilityModel,
    likelihood: RegressionLikelihood,
    beta: TensorVariable,
    factor: TensorVariable,
    within: TensorVariable,
    rho: TensorVariable,
) -> None:
    rows, name = model.rows(latent=True)
    dims = ("risk", "random_term")
    normals = model.helper(pm.Normal("risk_deviation_z", dims=dims))
    deviation = pm.Deterministic(
        "risk_deviation", normals @ (likelihood.basis @ factor).T, dims=dims
    )
    x, y, variance = rows.x, rows.response, within / rows.volume
    if likelihood.ma1:  # observed in the sine basis, where MA(1) errors are independent
        white = likelihood.white(rows)
        x, y, variance, name = white.x, white.y, within * (1 + rho * white.slope), f"{name}_rotated"
    mean = pt.dot(x, beta) + (x[:, likelihood.random] * deviation[rows.risk]).sum(axis=1)
    pm.Normal(name, mean, pt.sqrt(variance), observed=y, dims="row")
