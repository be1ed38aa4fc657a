"""Checks that a file's arrays, groups and facts agree with its header and with each other.

Each raises ValueError with a phrase that the loader completes.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayescred.data.experience import Experience
from bayescred.likelihoods.base import Likelihood, Rater
from bayescred.likelihoods.labelled import STRUCTURES
from bayescred.results.facts import Facts


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def check_options(options: Mapping[str, object], experience: Experience) -> None:
    """Those that a model takes on trust, and would first use in pricing."""
    for name in ("weighted", "individual"):
        require(isinstance(options.get(name, True), bool), f"its option {name} is no yes or no")
    if options.get("criterion") == "M":
        weights = np.array(options["weights"], dtype=float)
        shape = (experience.rows.risks, len(experience.design.terms))
        whole = weights.shape == shape and np.isfinite(weights).all()
        require(whole, "some of its credibility weights are missing")


def check_structures(rater: Rater, structures: np.ndarray) -> None:
    size = rater.layout.size
    require(
        structures.ndim == 2 and len(structures) and structures.shape[1] == size,
        f"its parameters have the shape {structures.shape}, where the model has {size} of them",
    )
    require(structures.dtype == float, "its parameters are not real numbers")
    faults = rater.layout.faults(structures)
    require(not faults, f"its parameters {faults} are missing or out of range")


def check_draws(rater: Rater, idata: xr.DataTree) -> None:
    """Every result has draws of each parameter that it shows."""
    require("posterior" in idata.children, "it has no draws")
    posterior, layout = idata["posterior"], rater.layout
    for attribute in ("draws_from", "inference_library_version"):
        require(isinstance(posterior.attrs.get(attribute), str), f"its draws lack {attribute}")
    for name, parameter in layout.shown.items():
        require(name in posterior.data_vars, f"it has no draws of {name}")
        values = posterior[name]
        fits = values.dims == ("chain", "draw", *parameter.dims) and values.dtype == float
        fits = fits and values.size and values.shape[2:] == layout.shape(parameter)
        require(fits, f"its draws of {name} have the wrong shape")


def check_posterior(rater: Rater, structures: np.ndarray, facts: Facts, idata: xr.DataTree) -> None:
    """A Bayesian fit holds its posterior twice, for premiums and for ArviZ."""
    if not isinstance(rater, Likelihood):
        raise ValueError("its model has no likelihood")
    posterior = idata["posterior"]
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    require(chains == facts.chains and chains * draws == len(structures), "draws are missing")
    for name, values in rater.layout.named(structures).items():
        stored = posterior[name].values.reshape(values.shape)
        scale = np.abs(values).max(axis=0, initial=0, where=np.isfinite(values))
        agree = np.isclose(stored, values, rtol=1e-9, atol=1e-9 * scale).all()
        require(agree, f"its two copies of {name} differ")
    require("sample_stats" in idata.children and facts.sampler, "it lacks the sampler's record")
    require(facts.sampler != "metropolis" or facts.acceptance is not None, "it lacks acceptance")
    require(set(facts.fixed) <= set(facts.priors), "it does not say how its parameters were fixed")
    _check_prior(rater, idata)
    if facts.latent:
        require(rater.effect_name in posterior.data_vars, "it lacks the risks' effects")
        effects = posterior[rater.effect_name].values
        risks = int(rater.experience.rows.risk_copies.sum())
        whole = effects.shape[:3] == (chains, draws, risks) and np.isfinite(effects).all()
        require(whole, "some of the risks' effects are missing")


def _check_prior(rater: Rater, idata: xr.DataTree) -> None:
    """A file may have neither group, and either is empty if the model could not give it."""
    sizes = idata["posterior"].sizes
    if "log_prior" in idata.children:
        for name, density in idata["log_prior"].data_vars.items():
            whole = density.shape[:2] == (sizes["chain"], sizes["draw"])
            require(whole and not density.isnull().any(), f"its prior density of {name} has gaps")
    if "prior" in idata.children and STRUCTURES in idata["prior"].data_vars:
        shape = idata["prior"][STRUCTURES].shape
        require(shape[2:] == (rater.layout.size,), "its prior's draws have the wrong shape")
