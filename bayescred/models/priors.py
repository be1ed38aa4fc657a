"""Default priors, and their replacement by the user's PreliZ distributions."""

import re
from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayescred.data import checks
from bayescred.likelihoods.parameters import Parameter
from bayescred.models.model import CredibilityModel, Priors


@runtime_checkable
class _PreliZ(Protocol):
    """What we use of a PreliZ distribution; importing its class would take a second."""

    is_frozen: bool
    kind: str
    support: tuple[float, float]
    params_dict: dict[str, np.ndarray]


def _has_point_mass(prior: object) -> bool:
    """PreliZ calls a hurdle or a censored law continuous, and also any mixture of them."""
    inner = getattr(prior, "dist", [])
    parts = inner if isinstance(inner, list | tuple) else [inner]
    kind, given = type(prior).__name__, vars(prior)
    if kind == "Hurdle" and np.any(given["psi"] < 1):
        return True
    if kind == "Censored":
        low, high = parts[0].support
        if np.any(given["lower"] > low) or np.any(given["upper"] < high):
            return True
    return any(_has_point_mass(part) for part in parts)


def _in_pymc(prior: _PreliZ) -> tuple[type[pm.Distribution], dict[str, object]]:
    """PyMC's family and arguments for the same law. PreliZ's `to_pymc` passes parameters on by
    name, whatever they mean there, and cannot nest one law in another more than once."""

    def unnamed(part: _PreliZ) -> TensorVariable:
        family, arguments = _in_pymc(part)
        return family.dist(**arguments)

    kind, own = type(prior).__name__, vars(prior)
    if kind in ("Hurdle", "Censored"):  # with no point mass, these change nothing
        return _in_pymc(own["dist"])
    if kind == "Mixture":
        return pm.Mixture, {"w": own["weights"], "comp_dists": list(map(unnamed, own["dist"]))}
    if kind == "Truncated":
        ends = [None if np.isinf(end).all() else end for end in prior.support]
        return pm.Truncated, {"dist": unnamed(own["dist"]), "lower": ends[0], "upper": ends[1]}
    if kind == "AsymmetricLaplace":  # PreliZ's b is a scale, and PyMC's a rate
        return pm.AsymmetricLaplace, {"kappa": own["kappa"], "mu": own["mu"], "b": 1 / own["b"]}
    return getattr(pm, kind), dict(prior.params_dict)


def replaced(
    model: CredibilityModel,
    name: str,
    prior: object,
    bounds: tuple[float, float] = (0, np.inf),
    dims: str | tuple[str, ...] | None = None,
) -> TensorVariable:
    if not isinstance(prior, _PreliZ) or not prior.is_frozen:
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
    if _has_point_mass(prior):
        raise ValueError(
            f"The prior for {name!r} puts probability on a single value, which no sampler here "
            "would visit. Choose a continuous prior, with preliz.Truncated for limits, or fix the "
            f"value with pymc.do(model, {{{name!r}: value}})."
        )
    model.prior_notes[name] = re.sub(r"\x1b\[\d+m", "", str(prior))
    try:
        family, arguments = _in_pymc(prior)
        variable = family(name, **arguments, dims=dims)
        pm.logp(variable, variable.type())  # truncation needs a distribution function
    except (AttributeError, TypeError, NotImplementedError):
        raise ValueError(
            f"PyMC has no {model.prior_notes[name]}; choose another prior for {name!r}."
        ) from None
    if variable.ndim and not dims:
        raise ValueError(f"{name!r} is one number, so each parameter of its prior must be too.")
    model.replaced.add(name)
    return variable


def declared(model: CredibilityModel, parameter: Parameter, priors: Priors) -> TensorVariable:
    """The parameter's variable, under the user's prior or else the one that it declares."""
    name, default, dims = parameter.name, parameter.prior, parameter.dims or None
    if name in priors:
        limits = parameter.constraint
        return replaced(model, name, priors[name], (limits.low, limits.high), dims=dims)
    assert default is not None
    model.prior_notes[name] = str(default)
    law = getattr(pm, default.law)
    if not default.on_root:
        return law(name, *default.arguments, dims=dims)
    root = model.helper(law(f"{name}_root", *default.arguments, dims=dims))
    return model.report(name, root**2)


def coefficients(
    model: CredibilityModel,
    priors: Priors,
    mean: np.ndarray,
    root: np.ndarray,
    note: str,
) -> TensorVariable:
    """beta ~ Normal(mean, root root'), sampled as standard normals, unless it is replaced."""
    terms, chosen = model.likelihood.experience.design.terms, priors.get("beta", {})
    if not terms:
        if "beta" in model.stated:
            raise ValueError("The formula has no terms, so there is no 'beta' to give a prior.")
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
        model.noted[f"beta[{terms[j]}]"] = f"beta_{j}"
    if own:
        # The other terms keep their default prior, conditional on the replaced ones.
        axes = np.linalg.svd(root[own] / np.linalg.norm(root[own], axis=1, keepdims=True))[2]
        beta += pt.dot(root @ np.linalg.pinv(root[own]), pt.stack(given) - mean[own])
        root = root @ axes[len(own) :].T
    if root.shape[1]:
        model.prior_notes["beta"] = note
        beta += pt.dot(root, model.helper(pm.Normal("beta_scaled", shape=root.shape[1])))
    return model.report("beta", beta)
