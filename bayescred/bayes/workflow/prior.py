"""The prior of a user's model: draws from it, and its density at the posterior's draws.

Added observations and potentials are knowledge from outside the book, so they count as prior.
"""

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable

from bayescred.bayes.density.model_graph import ModelGraph, Values
from bayescred.bayes.workflow.arviz_draws import FAULT, PRIOR_DRAWS
from bayescred.likelihoods.labelled import STRUCTURES
from bayescred.likelihoods.parameters import Parameter
from bayescred.models.graphs import parents
from bayescred.numerics.resampling import systematic

_PRIOR_CELLS, _FEWEST_DRAWS = 500_000, 200  # a model with many effects keeps fewer draws
# Candidates that are weighed by what was added. Those with parents are drawn one by one.
_CANDIDATE_CELLS, _MOST_CANDIDATES, _MOST_SLOW_CANDIDATES = 10_000_000, 200_000, 20_000
_ENOUGH_CANDIDATES = 100  # effective ones; fewer give a ragged picture of the prior


def _is_effect(graph: ModelGraph, variable: TensorVariable) -> bool:
    """Whether it is the effect of a risk, row or level. Their law is the model's structure, which
    the data estimate, and not a belief to be weakened (Kallioinen and others, 2024)."""
    model = graph.model
    if variable.name not in model.built.variables:
        return False
    of_parameters = {"random_term"} | {
        dim
        for parameter in model.likelihood.layout.shown.values()
        if isinstance(parameter, Parameter)
        for dim in parameter.dims
    }
    dims = set(model.named_vars_to_dims.get(variable.name, ()))
    return bool(dims - of_parameters or parents(variable, model.free_RVs))


def log_prior(graph: ModelGraph, posterior: xr.Dataset) -> xr.Dataset:
    model, shape = graph.model, (posterior.sizes["chain"], posterior.sizes["draw"])
    values = {}
    for variable in model.free_RVs:
        draws = posterior[variable.name].values
        values[variable.name] = draws.reshape(-1, *draws.shape[2:])
    unused = model.built.unused(model)
    beliefs = [v for v in model.free_RVs if v.name not in unused and not _is_effect(graph, v)]
    densities = graph.log_densities(beliefs, values)
    for term in graph.additions:
        densities[term.name] = graph.log_total([term], values)
    return graph.labelled(densities, shape, "posterior")["posterior"].to_dataset()


def _weighed(graph: ModelGraph, count: int, rng: np.random.Generator) -> tuple[Values, float]:
    """Draws of the variables that the additions bear on, and their effective number."""
    variables = graph.behind(graph.additions)
    if not variables:
        return {}, np.inf
    width = sum(value.size for value in graph.draw(variables, {}, 1, rng).values())
    slow = any(parents(variable, graph.model.free_RVs) for variable in variables)
    most = _MOST_SLOW_CANDIDATES if slow else _MOST_CANDIDATES
    offered = max(count, min(most, _CANDIDATE_CELLS // width))
    candidates = graph.draw(variables, {}, offered, rng)
    log_weights = graph.log_total(graph.additions, candidates)
    if not np.isfinite(log_weights.max()):
        raise ValueError(f"none of {offered:,} draws satisfied what was added to the model")
    weights = np.exp(log_weights - log_weights.max())
    kept = rng.permutation(systematic(weights, count))
    effective = weights.sum() ** 2 / (weights @ weights)
    return {name: values[kept] for name, values in candidates.items()}, effective


def prior_draws(graph: ModelGraph, count: int, rng: np.random.Generator) -> xr.Dataset:
    """The variables of the posterior, and the structures, in one chain."""
    given, effective = _weighed(graph, count, rng)
    variables, structures = graph.complete(graph.draw(graph.model.free_RVs, given, count, rng))
    with np.errstate(all="ignore"):
        variables = graph.with_parameters(variables, structures) | {STRUCTURES: structures}
    prior = graph.labelled(variables, (1, count), "prior")["posterior"].to_dataset()
    if effective < _ENOUGH_CANDIDATES:
        prior.attrs[FAULT] = (
            "What was added to the model is so much tighter than its own priors that the prior's "
            f"draws are worth only {effective:.0f} independent ones. State such knowledge with "
            "priors= instead. The posterior is not affected."
        )
    return prior


def prior_groups(graph: ModelGraph, posterior: xr.Dataset, seed: int) -> dict[str, xr.Dataset]:
    """`prior` and `log_prior`. One that cannot be had is empty, and says why."""
    width = sum(values[0, 0].size for values in posterior.data_vars.values())
    count = int(np.clip(_PRIOR_CELLS // width, _FEWEST_DRAWS, PRIOR_DRAWS))
    jobs = {
        "prior": lambda: prior_draws(graph, count, np.random.default_rng([seed, 2])),
        "log_prior": lambda: log_prior(graph, posterior),
    }
    groups = {}
    for name, job in jobs.items():
        try:
            groups[name] = job()
        except Exception as error:  # a user's variable can fail in any way, and save must not
            reason = str(error).strip().split("\n")[0].rstrip(".")
            groups[name] = xr.Dataset(attrs={FAULT: f"The model gives no {name}: {reason}."})
    return groups
