"""Full Bayes: choose a sampler, run it, and check it."""

import time
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np

from bayescred.bayes import metropolis, nuts
from bayescred.bayes.posterior import Posterior
from bayescred.bayes.result import BayesFit
from bayescred.data import checks
from bayescred.errors import ConvergenceWarning, warn
from bayescred.likelihoods.base import Likelihood, likelihood_of
from bayescred.likelihoods.threads import single_blas
from bayescred.models.model import CredibilityModel
from bayescred.results import draws as labelled

_MOST_METROPOLIS_PARAMETERS = 1_100


def fit(
    model: Any,
    *,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    sampler: str = "auto",
    progressbar: bool = True,
    tune: int = 600,
    target_accept: float = 0.9,
    client: Any = None,
) -> BayesFit:
    """Sample the posterior of a model from one of the factories.

    Parameters
    ----------
    draws, chains
        Draws kept per chain, and the number of chains.
    seed
        The same seed gives the same draws. If omitted, one is chosen and kept in `.seed`.
    sampler
        `"metropolis"` is independence Metropolis from the mode; `"nuts"` is nutpie's NUTS. `"auto"`
        runs the first when its diagnostics show that the proposal fits, and otherwise the second.
    tune, target_accept
        For NUTS: warm-up steps per chain, and the acceptance that sets the step size.
    client
        A `dask.distributed.Client` whose workers hold the book and evaluate a count model's
        likelihood for Metropolis.

    Warns
    -----
    ConvergenceWarning
        If R-hat is above 1.01, an effective sample size is below 100 per chain, or NUTS diverged.
    """
    likelihood = likelihood_of(model, "fit")
    checks.choice("sampler", sampler, ["auto", "metropolis", "nuts"])
    checks.probability("target_accept", target_accept)
    for name, value, least in (("draws", draws, 4), ("chains", chains, 1), ("tune", tune, 1)):
        checks.at_least(name, value, least)
    seed = int(np.random.SeedSequence().entropy % 2**32) if seed is None else seed  # type: ignore[operator]
    checks.at_least("seed", seed, 0)
    if model.discrete_value_vars or not model.free_RVs:
        raise ValueError("fit needs continuous free variables. For discrete ones, use pymc.sample.")
    rows = likelihood.experience.rows
    width = likelihood.size + model.latent * int(rows.risk_copies.sum())
    checks.room(draws * chains, width, "Keeping the draws", "Use fewer draws, or latent=False.")
    if client is not None and (sampler == "nuts" or model.needs_nuts):
        raise ValueError("client= speeds up batches of Metropolis proposals; this fit needs NUTS.")
    facts: dict[str, Any] = {"method": "Full Bayes", "seed": int(seed), "priors": _priors(model)}
    began, found = time.perf_counter(), None
    if sampler == "metropolis" or (sampler == "auto" and not model.needs_nuts):
        try:
            with likelihood.on_cluster(client) as evaluator:
                found = _metropolis(model, evaluator, draws, chains, progressbar, sampler, facts)
        except metropolis.PoorProposal as error:
            if sampler == "metropolis":
                raise ValueError(f"Metropolis cannot start: {error}. Use sampler='nuts'.") from None
            facts["sampler_note"] = f"Metropolis was set aside: {error}."
    if found is None:
        rng = np.random.default_rng([seed, 1])
        run = nuts.sample(model, draws, tune, chains, target_accept, rng, progressbar)
        found = _result(model, *run, facts | {"sampler": "nuts"})
    found._facts["seconds"] = time.perf_counter() - began
    _warn_unless_converged(found, chains)
    return found


def _priors(model: CredibilityModel) -> dict[str, str]:
    extras = {v.name: "an added potential" for v in model.potentials}
    return model.prior_notes | extras


def _metropolis(
    model: CredibilityModel,
    likelihood: Likelihood,
    draws: int,
    chains: int,
    progressbar: bool,
    sampler: str,
    facts: dict[str, Any],
) -> BayesFit:
    posterior, insist = Posterior(model, likelihood), sampler == "metropolis"
    if len(posterior.start) > _MOST_METROPOLIS_PARAMETERS:
        raise metropolis.PoorProposal(f"{len(posterior.start):,} parameters are too many for it")
    rng = np.random.default_rng([facts["seed"], 0])
    runs = metropolis.sample(posterior, likelihood.work, draws, chains, rng, progressbar, insist)
    with single_blas(), closing(runs):
        for run in islice(runs, 3):  # even the third costs less than NUTS
            variables, structures = posterior.variables(run.points.reshape(chains * draws, -1))
            own = {"sampler": "metropolis", "acceptance": run.acceptance, "thinning": run.thinning}
            found = _result(model, variables, structures, {"lp": run.logp}, facts | own)
            if not (fault := _fault(found, run.heaviest, draws * chains)):
                return found
    if insist:
        return found
    raise metropolis.PoorProposal(fault)


def _fault(found: BayesFit, heaviest: float, total: int) -> str:
    """With few draws these statistics are noisy whichever sampler runs, so the limits ease."""
    state = found.diagnostics
    if total < 400:
        return ""
    if heaviest > max(0.01, 20 / total):
        return f"one proposal held {heaviest:.1%} of the weight"
    if state["r_hat"] > 1 + max(0.01, 40 / total) or state["ess"] < min(400, 0.1 * total):
        return f"R-hat was {state['r_hat']:.3f} and ESS {state['ess']:.0f}"
    return ""


def _result(
    model: CredibilityModel,
    variables: dict[str, np.ndarray],
    structures: np.ndarray,
    stats: dict[str, np.ndarray],
    facts: dict[str, Any],
) -> BayesFit:
    likelihood, shape = model.likelihood, stats["lp"].shape
    named = likelihood.parameters(structures)
    extras = {n: v for n, v in variables.items() if n not in named and n not in model.helpers}
    dims = {name: list(model.named_vars_to_dims.get(name, ())) for name in extras}
    coords = {name: list(values) for name, values in model.coords.items() if values is not None}
    idata = labelled.tree(
        named | extras, shape, likelihood.coords | coords, dims, "posterior", stats
    )
    facts = facts | {"latent": model.latent, "chains": shape[0]}
    return BayesFit(likelihood, structures, facts, idata)


def _warn_unless_converged(found: BayesFit, chains: int) -> None:
    state, faults = found.diagnostics, []
    if state["divergences"]:
        faults.append(
            f"{state['divergences']} transitions diverged: raise target_accept towards 0.99"
        )
    if state["r_hat"] > 1.01:
        faults.append(f"R-hat is {state['r_hat']:.3f}, above 1.01")
    if not state["ess"] >= 100 * chains:
        faults.append(f"the effective sample size is {state['ess']:.0f}, below {100 * chains}")
    if faults:
        other = "try sampler='nuts'" if found.sampler == "metropolis" else "tighten the priors"
        message = f"The premiums may be unreliable: {'; '.join(faults)}. Raise draws, or {other}."
        found._facts["notes"] = [message]
        warn(message, ConvergenceWarning)
