"""Full Bayes: run a sampler, and check what it found."""

import inspect
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from bayescred.bayes import choice
from bayescred.bayes.choice import ESS_PER_CHAIN, MOST_R_HAT
from bayescred.bayes.density.model_graph import ModelGraph
from bayescred.bayes.density.start import make_start_valid
from bayescred.bayes.result import BayesFit
from bayescred.bayes.routes import NUTS
from bayescred.bayes.run import Run
from bayescred.bayes.samplers.interface import Settings
from bayescred.bayes.trace import run_of
from bayescred.bayes.workflow.prior import prior_groups
from bayescred.data import checks
from bayescred.errors import BayescredWarning, ConvergenceWarning, warn
from bayescred.likelihoods.findings import Note
from bayescred.models.model import with_book
from bayescred.numerics.running.cluster import Client
from bayescred.results.audit.premiums import warn_if_unusable
from bayescred.results.core import fitted_of
from bayescred.results.facts import Facts

_SECOND_MODE = (
    "That happens when the book contradicts a prior. Check the prior against the book, and widen it"
)


def fit(
    model: pm.Model,
    *,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    sampler: str = "auto",
    progressbar: bool = True,
    tune: int = 600,
    target_accept: float = 0.9,
    client: Client | None = None,
    trace: xr.DataTree | None = None,
) -> BayesFit:
    """Sample the posterior of a model from one of the factories.

    Parameters
    ----------
    model
        It may have been extended, or copied by `model.copy()` or `pymc.do`.
    draws, chains
        Draws kept per chain, and the number of chains.
    seed
        The same seed gives the same draws. If omitted, one is chosen and kept in `.seed`.
    sampler
        `"metropolis"` is independence Metropolis from the mode, on the exact likelihood.
        `"hamiltonian"` is Hamiltonian Monte Carlo for models with group or calendar effects, or
        with a wide tariff. `"nuts"` is nutpie's NUTS. `"auto"` tries them in that order, where
        they suit the model, and keeps the first whose diagnostics pass. On a large book it first
        tries Metropolis on a polynomial stand-in for the likelihood, which it keeps only if exact
        evaluations agree.
    progressbar
        Whether to show progress.
    tune, target_accept
        For NUTS and the Hamiltonian sampler: the most warm-up steps per chain, and the acceptance
        that sets the step size.
    client
        A `dask.distributed.Client` whose workers hold the book and evaluate its likelihood. NUTS
        cannot use one.
    trace
        What `pymc.sample` returned for this model, by any sampler. Its draws are checked and
        priced, and nothing is sampled.

    Warns
    -----
    ConvergenceWarning
        If R-hat is above 1.01, an effective sample size is below 100 per chain, or a step diverged.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.motor(500), "claims ~ area", risk="policy", period="year")
    >>> premiums = bc.fit(bc.poisson_shared(book), seed=1, progressbar=False).premiums()
    """
    model = with_book(model, "fit")
    likelihood, graph = model.likelihood, ModelGraph(model)
    checks.choice("sampler", sampler, choice.NAMES)
    checks.probability("target_accept", target_accept)
    for name, value, least in (("draws", draws, 4), ("chains", chains, 1), ("tune", tune, 1)):
        checks.at_least(name, value, least)
    seed = int(np.random.SeedSequence().entropy % 2**32) if seed is None else seed  # type: ignore[operator]
    checks.at_least("seed", seed, 0)
    facts = Facts(
        "Full Bayes",
        int(seed),
        priors=model.priors,
        fixed=list(graph.fixed),
        response=model.response,
        latent=model.latent,
    )
    if trace is not None:
        if sampler != "auto" or client is not None:
            raise ValueError("With trace= nothing is sampled, so leave sampler= and client= out.")
        if idle := _given(draws=draws, chains=chains, tune=tune, target_accept=target_accept):
            warn(
                f"With trace= nothing is sampled, so the fit did not use {idle}.", BayescredWarning
            )
        return _from_trace(graph, trace, facts)
    if model.discrete_value_vars or not model.free_RVs:
        raise ValueError(
            "fit needs continuous free variables. For discrete ones, use pymc.sample, and pass "
            "its result as trace=."
        )
    rows = likelihood.experience.rows
    width = likelihood.layout.size + model.latent * int(rows.risk_copies.sum())
    checks.room(draws * chains, width, "Keeping the draws", "Use fewer draws, or latent=False.")
    insist = sampler != "auto"
    settings = Settings(draws, chains, tune, target_accept, progressbar, int(seed), insist)
    began = time.perf_counter()
    make_start_valid(graph, int(seed))
    found, route, missed = choice.sample(
        model, sampler, settings, client, lambda run: _result(graph, run, facts)
    )
    facts = fitted_of(found).facts
    facts.seconds = time.perf_counter() - began
    if not route.warms_up and (idle := _given(tune=tune, target_accept=target_accept)):
        unused = f"{found.sampler.capitalize()} does not use {idle}."
        facts.sampler_note = f"{facts.sampler_note} {unused}".strip()
    _warn_unless_converged(found, chains, route.remedy)
    if missed:
        other = ", or use sampler='metropolis', which moves between modes"
        remedy = _SECOND_MODE if route.weighs_modes else _SECOND_MODE + other
        _doubt(found, f"The premiums may be wrong: {missed}. {remedy}.")
    warn_if_unusable(fitted_of(found))
    return found


def _given(**options: float) -> str:
    """In words, those of `fit`'s options that are not at their defaults."""
    own = inspect.signature(fit).parameters
    return " or ".join(f"{name}=" for name, value in options.items() if value != own[name].default)


def _from_trace(graph: ModelGraph, trace: xr.DataTree, facts: Facts) -> BayesFit:
    run, doubt = run_of(graph, trace)
    found = _result(graph, run, facts)
    _warn_unless_converged(found, len(run.report.stats["lp"]), NUTS.remedy)
    if doubt:
        _doubt(found, doubt)
    warn_if_unusable(fitted_of(found))
    return found


def _doubt(found: BayesFit, note: str) -> None:
    facts = fitted_of(found).facts
    facts.notes = [Note("convergence", note), *facts.notes]
    warn(note, ConvergenceWarning)


def _result(graph: ModelGraph, run: Run, facts: Facts) -> BayesFit:
    shape = run.report.stats["lp"].shape
    variables = graph.with_parameters(run.variables, run.structures)
    idata = graph.labelled(variables, shape, "posterior", run.report.stats)
    for name, group in graph.data_groups().items():
        idata[name] = group
    prior = partial(prior_groups, graph, idata["posterior"].to_dataset(), facts.seed)
    facts = replace(
        facts,
        chains=shape[0],
        sampler=run.sampler,
        sampler_note=run.note,
        acceptance=run.report.acceptance,
        thinning=run.report.thinning,
        stand_in_error=run.stand_in_error,
    )
    return BayesFit(graph.model.likelihood, run.structures, facts, idata, prior)


def _warn_unless_converged(found: BayesFit, chains: int, remedy: str) -> None:
    state, faults = found.diagnostics, []
    if state["divergences"]:
        faults.append(
            f"{state['divergences']} transitions diverged: raise target_accept towards 0.99"
        )
    if state["r_hat"] > MOST_R_HAT:
        faults.append(f"R-hat is {state['r_hat']:.3f}, above {MOST_R_HAT}")
    if not state["ess"] >= ESS_PER_CHAIN * chains:
        faults.append(
            f"the effective sample size is {state['ess']:.0f}, below {ESS_PER_CHAIN * chains}"
        )
    if faults:
        message = f"The premiums may be unreliable: {'; '.join(faults)}. Raise draws, or {remedy}."
        fitted_of(found).facts.notes = [Note("convergence", message)]
        warn(message, ConvergenceWarning)
