"""The timed jobs of `benchmarks.speed.groups`, one per process. Each prints a line of JSON."""

import json
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayescred as bc
from benchmarks import common
from benchmarks.books import crossed_table
from benchmarks.jobs import fits

BELGIAN = "nclaims ~ coverage + fuel + log(ageph) + bm"
# Policies, and the levels of the two factors.
CROSSED = {
    "crossed": (20_000, 500, 200),
    "tenth": (20_000, 1_000, 200),
    "large": (200_000, 10_000, 2_000),
}
_FEWEST_DRAWS = 20  # of a chain, for an effective sample size


def belgian(tiny: bool) -> pd.DataFrame:
    data = pd.read_csv(Path(os.environ["BAYESCRED_DATA"]) / "belgian_motor.csv.gz")
    data = data[["nclaims", "expo", "coverage", "fuel", "ageph", "bm", "postcode"]]
    return data.head(5000) if tiny else data


def _builder(book: str, tiny: bool) -> Callable[..., Any]:
    """Reads or simulates the table now, and builds the model when it is called."""
    if book == "postcodes":
        data, formula = belgian(tiny), f"{BELGIAN} + (1 | postcode)"
        return lambda **options: bc.poisson_shared(
            bc.Portfolio(data, formula, exposure="expo"), None, **options
        )
    if book in CROSSED:
        data = crossed_table(*(size // (100 if tiny else 1) for size in CROSSED[book]))
        formula, roles = "n ~ x + g + (1 | a) + (1 | b)", {"risk": "policy", "period": "year"}
    else:
        data, formula, roles = common.table_of("LGPIF" if book == "cells" else book)
        if tiny:
            data = data[data[roles["risk"]].isin(data[roles["risk"]].unique()[::20][:200])]
            formula = formula.partition("+")[0]  # so few risks cannot tell the factors apart
    if book == "cells":
        cell = fits.CELLS[roles["risk"]]
        return lambda **options: bc.tomberlin(bc.Portfolio(data, formula, **roles), cell, **options)
    return lambda **options: bc.poisson_shared(bc.Portfolio(data, formula, **roles), **options)


def _structural(model: Any) -> list[str]:
    """Coefficients and variances, without the levels' effects."""
    return [name for name in model.likelihood.layout.shown if not name.endswith("_effect")]


def _mixing(draws: Any) -> dict[str, float]:
    import arviz as az

    summary = az.summary(draws, kind="diagnostics", round_to="none")
    return {"ess": summary.ess_bulk.min(), "r_hat": summary.r_hat.max()}


def full_bayes(book: str, tiny: bool, calendar: str | None = None) -> dict[str, Any]:
    build, draws = _builder(book, tiny), {"draws": 50} if tiny else {}
    small = _builder(book if book != "large" else "crossed", True)
    bc.fit(small(calendar=calendar), draws=20, tune=20, seed=0, progressbar=False)
    began = time.perf_counter()
    model = build(calendar=calendar)
    fit = bc.fit(model, seed=1, progressbar=False, **draws)
    seconds = time.perf_counter() - began
    return fit.diagnostics | {
        "seconds": seconds,
        "ess": _mixing(fit.idata.posterior.to_dataset()[_structural(model)])["ess"],
        "sampler": fit.sampler,
        "group_sigma": list(fit.params.get("group_sigma", [])),
    }


def empirical_bayes(book: str, tiny: bool, calendar: str | None = None) -> dict[str, Any]:
    """The median of three fits, or one of the French book."""
    build = _builder(book, tiny)
    bc.classical.empirical_bayes(_builder(book, True)(calendar=calendar))
    seconds, result = fits._median_time(
        lambda: bc.classical.empirical_bayes(build(calendar=calendar)), 1 if book == "French" else 3
    )
    sigmas = list(result.params.get("group_sigma", []))
    return {"seconds": seconds, "converged": bool(result.converged), "group_sigma": sigmas}


def gpboost(book: str, tiny: bool) -> dict[str, Any]:
    """The median of three fits, with its defaults. Its design matrix is not timed."""
    from gpboost import GPModel

    data = belgian(tiny)
    factors = pd.get_dummies(data[["coverage", "fuel"]], drop_first=True)
    design = np.column_stack([np.ones(len(data)), factors, np.log(data.ageph), data.bm])

    def fit() -> Any:
        model = GPModel(group_data=data.postcode.to_numpy(), likelihood="poisson")
        model.fit(data.nclaims.to_numpy(), design, offset=np.log(data.expo.to_numpy()))
        return model

    seconds, model = fits._median_time(fit, 3)
    return {"seconds": seconds, "sigma": np.sqrt(np.ravel(model.get_cov_pars())[0])}


def latent(book: str, tiny: bool, tune: int, draws: int, limit: float) -> dict[str, Any]:
    """nutpie with a chain per core, stopped at `limit`. Compiling and warm-up are not timed."""
    import nutpie

    model, cores = _builder(book, tiny)(latent=True), common.cores()
    names = _structural(model)
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    options = {"chains": cores, "cores": cores, "seed": 1, "progress_bar": False}
    began = time.perf_counter()
    sampler = nutpie.sample(compiled, draws=draws, tune=tune, blocking=False, **options)
    trace = None
    with suppress(TimeoutError):
        trace = sampler.wait(timeout=limit)
    seconds = time.perf_counter() - began
    trace = sampler.abort() if trace is None else trace
    kept = trace.posterior.to_dataset()[names].dropna("draw")
    warming = np.nan_to_num(trace.warmup_sample_stats.n_steps.values)
    if kept.sizes["draw"] < _FEWEST_DRAWS:
        return {"seconds": seconds, "iterations": int(np.count_nonzero(warming))}
    # Every leapfrog step takes the same time, so the steps say how much of it the draws took.
    steps = np.nan_to_num(trace.sample_stats.n_steps.values)
    share = steps[:, : kept.sizes["draw"]].sum() / (steps.sum() + warming.sum())
    return {"seconds": seconds * share, "draws": kept.sizes["draw"]} | _mixing(kept)


if __name__ == "__main__":
    found = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print(json.dumps({"gib": fits._peak_gib()} | found, default=float))
