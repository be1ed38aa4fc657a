"""Draws that another sampler made, checked against the model that they are said to come from."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayescred.bayes.density.model_graph import ModelGraph, Values
from bayescred.bayes.run import Run
from bayescred.bayes.samplers.interface import Report
from bayescred.bayes.workflow.arviz_book import group_of
from bayescred.data import checks

SAMPLER = "trace"
_REMEDY = "Pass the trace that pymc.sample returned for this very model."
_NO_RECORD = (
    "The premiums may be unreliable: the trace has no sampler's record in `sample_stats`, so its "
    "draws cannot be checked. Those of an approximation, such as pymc.fit's, pass R-hat and the "
    f"effective sample size however far they are from the posterior. {_REMEDY}"
)
_CHECKED_DRAWS = 12
_MOST_DISAGREEMENT = 0.01  # in the log density, between draws; rounding gives far less
# Statistics of PyMC's other step methods. Beside one of them, NUTS's density is of half a step.
_OTHER_STEPS = {"accept", "nstep_out", "p_jump", "scaling"}


def run_of(graph: ModelGraph, trace: object) -> tuple[Run, str]:
    """The draws, and a warning if they seem to be of another posterior or cannot be checked."""
    model = graph.model
    if isinstance(trace, pm.backends.base.MultiTrace):
        trace = pm.to_inference_data(trace, model=model)
    if not isinstance(trace, xr.DataTree) or "posterior" not in trace.children:
        raise TypeError(f"trace= needs draws with a `posterior` group. {_REMEDY}")
    posterior = trace["posterior"].to_dataset()
    if not {"chain", "draw"} <= set(posterior.dims) or posterior.sizes["draw"] < 4:
        raise ValueError("trace= needs the dims chain and draw, with at least 4 draws in a chain.")
    posterior = posterior.transpose("chain", "draw", ...)
    _refuse_other_data(graph, trace)
    free = _free_values(graph, posterior)
    variables, structures = graph.complete(free)
    for name in variables.keys() & posterior.data_vars.keys():
        given, own = _flat(posterior[name]), variables[name]
        scale = np.abs(own).max(initial=0, where=np.isfinite(own))
        if given.shape != own.shape or not np.allclose(given, own, 1e-5, 1e-7 * scale, True):
            raise ValueError(f"The trace's {name!r} is not what this model computes. {_REMEDY}")
    if faults := model.likelihood.layout.faults(structures):
        raise ValueError(f"The trace puts {checks.listed(faults)} out of range. {_REMEDY}")
    stats, shape = _stats(trace, posterior), (posterior.sizes["chain"], posterior.sizes["draw"])
    if "lp" in stats and posterior.attrs.get("inference_library") == "numpyro":
        stats["lp"] = -stats["lp"]  # PyMC stores its potential energy under this name
    doubt = _doubt(graph, trace, stats, free, structures)
    if "lp" not in stats:
        stats["lp"] = _log_density(graph, free, structures).reshape(shape)
    library = str(posterior.attrs.get("inference_library", "another sampler"))
    return Run(SAMPLER, variables, structures, Report(stats), note=f"a trace from {library}"), doubt


def _flat(draws: xr.DataArray) -> np.ndarray:
    return draws.values.reshape(-1, *draws.shape[2:])


def _refuse_other_data(graph: ModelGraph, trace: xr.DataTree) -> None:
    for group, own in (("observed_data", graph.observed), ("constant_data", graph.data)):
        given = group_of(trace, group)
        for name in own.keys() & given.data_vars.keys():
            if not np.array_equal(given[name].values.ravel(), own[name].ravel(), equal_nan=True):
                raise ValueError(f"The trace was sampled with other values of {name!r}. {_REMEDY}")


def _free_values(graph: ModelGraph, posterior: xr.Dataset) -> Values:
    model = graph.model
    if missing := [v.name for v in model.free_RVs if v.name not in posterior]:
        raise ValueError(
            f"The trace lacks {checks.listed(missing)}. {_REMEDY} Leave var_names= out there."
        )
    for dim in posterior.coords.keys() & model.coords.keys():
        own, given = model.coords[dim], posterior[dim].values
        if own is not None and list(pd.Index(own).astype(str)) != list(pd.Index(given).astype(str)):
            raise ValueError(f"The trace has other labels along {dim!r}. {_REMEDY}")
    free = {}
    for variable in model.free_RVs:
        values = free[variable.name] = _flat(posterior[variable.name]).copy()
        lengths = zip(variable.type.shape, values.shape[1:])
        if values.ndim != variable.ndim + 1 or any(a not in (None, b) for a, b in lengths):
            raise ValueError(f"The trace's {variable.name!r} has another shape. {_REMEDY}")
        if not np.isfinite(values).all():
            raise ValueError(
                f"The trace's {variable.name!r} has missing values, as after an interrupted run. "
                "Sample again, or keep the whole draws with trace.isel(draw=slice(n))."
            )
    return free


def _stats(trace: xr.DataTree, posterior: xr.Dataset) -> Values:
    """Those with one number for each draw. A compound step has a flag for each of its parts."""
    stats, shape = {}, (posterior.sizes["chain"], posterior.sizes["draw"])
    for name, array in group_of(trace, "sample_stats").data_vars.items():
        if array.dims[:2] != ("chain", "draw") or array.shape[:2] != shape:
            continue
        if name == "diverging":
            stats[name] = array.values.reshape(*shape, -1).any(axis=-1)
        elif array.ndim == 2 and array.dtype.kind in "biuf":
            stats["lp" if name == "logp" else name] = array.values.copy()
    return stats


def _log_density(graph: ModelGraph, free: Values, structures: np.ndarray) -> np.ndarray:
    """As PyMC's samplers record it."""
    model = graph.model
    terms = [v for v in (*model.basic_RVs, *model.potentials) if v is not model.integrated]
    total = graph.log_total(terms, free) + graph.log_jacobian(free)
    return total if model.integrated is None else total + model.likelihood.loglik(structures)


def _doubt(
    graph: ModelGraph, trace: xr.DataTree, stats: Values, free: Values, structures: np.ndarray
) -> str:
    model, posterior = graph.model, trace["posterior"]
    known = model.named_vars.keys() | model.likelihood.layout.shown.keys()
    strangers = [n for n in posterior.data_vars if n not in known and not n.endswith("__")]
    by_nuts = {"lp", "energy"} <= stats.keys() and not _OTHER_STEPS & set(trace["sample_stats"])
    by_nuts &= not model.discrete_value_vars  # their steps may record nothing
    if by_nuts and posterior.attrs.get("inference_library") != "bayescred":
        some = np.linspace(0, len(structures) - 1, _CHECKED_DRAWS).astype(int)
        own = _log_density(graph, {n: v[some] for n, v in free.items()}, structures[some])
        recorded = stats["lp"].ravel()[some]
        # Either sign will do: a trace that has lost its attributes may still be NumPyro's.
        if min(np.ptp(own - recorded), np.ptp(own + recorded)) < _MOST_DISAGREEMENT:
            return ""
        sign = "its log density is not this model's"
    elif strangers:
        sign = f"this model has no {checks.listed(strangers)}"
    else:
        return "" if group_of(trace, "sample_stats").data_vars else _NO_RECORD
    return f"The trace seems to be of another model, and the premiums wrong: {sign}. {_REMEDY}"
