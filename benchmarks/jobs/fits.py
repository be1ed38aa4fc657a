"""One timed job per process, so that memory and caches are its own. Prints a line of JSON."""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bayescred as bc
from benchmarks import common
from benchmarks.books import trends

CELLS = {"policy": ["age_band", "area"], "PolicyNum": ["EntityType", "Year"]}  # by risk column
MODELS: dict[str, Callable[..., Any]] = {
    "poisson_shared": bc.poisson_shared,
    "poisson_shared, log-normal": lambda book, latent=False: bc.poisson_shared(
        book, "lognormal", latent=latent
    ),
    "nb_shared": lambda book, latent=False: bc.nb_shared(book, latent=latent),
    "nb_saturated": lambda book, latent=False: bc.nb_saturated(book, latent=latent),
    "tomberlin III": lambda book, latent=False: bc.tomberlin(book, CELLS[book.risk], latent=latent),
}


def _described(summary: pd.DataFrame, seconds: float) -> dict[str, Any]:
    return {
        "seconds": seconds,
        "ess": summary.ess_bulk.min(),
        "r_hat": summary.r_hat.max(),
        "mean": summary.estimate.to_dict(),
        "sd": summary.sd.to_dict(),
    }


def full_bayes(name: str, model: str, repeats: int) -> dict[str, Any]:
    """From the frame to premiums with intervals: the run of median time."""
    data, formula, roles = common.table_of(name)
    warm = bc.nb_shared(common.book_of("300"))
    common.quick_fit(warm, 0).premiums()
    runs = []
    for seed in range(repeats):
        began = time.perf_counter()
        built = MODELS[model](bc.Portfolio(data, formula, **roles))
        sampling = time.perf_counter()
        fit = bc.fit(built, seed=seed, progressbar=False)
        sampled = time.perf_counter()
        premiums = fit.premiums()
        runs.append(
            _described(fit.summary(), sampled - sampling) | {"total": time.perf_counter() - began}
        )
    peak = _peak_gib()
    # The exact answer of a large book is close to the maximum of its likelihood.
    plug_in = bc.classical.empirical_bayes(built).premiums()
    gap = (premiums.premium / plug_in.premium - 1).abs().mean()
    median = sorted(runs, key=lambda run: run["total"])[repeats // 2]
    worst = max(run["r_hat"] for run in runs)
    return median | {"r_hat": worst, "gap": gap, "sampler": fit.sampler, "gib": peak}


def _peer(draws: Any, seconds: float) -> dict[str, Any]:
    import arviz as az

    found = {"seconds": seconds, "draws": draws.sizes["draw"]}
    if found["draws"] < 20:
        return found
    summary = az.summary(draws, round_to="none").rename(columns={"mean": "estimate"})
    return found | _described(summary, seconds)


def latent(name: str, model: str, limit: float) -> dict[str, Any]:
    """nutpie's defaults, a chain per core, stopped at `limit`. Compiling is not timed."""
    import nutpie

    built = MODELS[model](common.book_of(name), latent=True)
    names = list(built.likelihood.layout.shown)
    compiled = nutpie.compile_pymc_model(built, var_names=names)
    began, cores = time.perf_counter(), common.cores()
    sampler = nutpie.sample(
        compiled,
        chains=cores,
        cores=cores,
        seed=1,
        progress_bar=False,
        blocking=False,
        save_warmup=False,
    )
    try:
        trace = sampler.wait(timeout=limit)
    except TimeoutError:
        trace = sampler.abort()
    seconds = time.perf_counter() - began
    return _peer(trace.posterior.to_dataset()[names].dropna("draw"), seconds)


def bambi(name: str) -> dict[str, Any]:
    """Bambi's defaults, a chain per core. Building and compiling are not timed."""
    import bambi

    formula = "claims ~ age_band + area + log(mileage) + offset(log(exposure)) + (1 | policy)"
    model = bambi.Model(formula, common.table_of(name)[0], family="poisson")
    cores = common.cores()
    posterior = model.fit(chains=cores, cores=cores, random_seed=1, progressbar=False).posterior
    found = _peer(posterior.to_dataset().drop_vars("1|policy"), posterior.attrs["sampling_time"])
    # Under our names. Its intercept is another parameter, since its effects do not have mean 1.
    means = found["mean"]
    del means["Intercept"]
    renamed = {"shared_sigma": means.pop("1|policy_sigma")}
    renamed |= {f"beta[{term.replace('[', '[T.')}]": mean for term, mean in means.items()}
    return found | {"mean": renamed}


def _median_time(job: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        found = job()
        times.append(time.perf_counter() - began)
    return float(np.median(times)), found


def empirical_bayes(name: str) -> dict[str, Any]:
    data, formula, roles = common.table_of(name)
    seconds, result = _median_time(
        lambda: bc.classical.empirical_bayes(bc.nb_shared(bc.Portfolio(data, formula, **roles)))
    )
    return {
        "seconds": seconds,
        "converged": result.converged,
        "overdispersion": result.params["overdispersion"],
    }


def averages(risks: int, method: str, repeats: int) -> dict[str, Any]:
    data = trends(risks)

    formula = "y ~ 1" if method == "unbiased" else "y ~ t"
    estimator = (
        bc.classical.buhlmann_straub
        if method == "unbiased"
        else bc.classical.regression_credibility
    )
    building, book = _median_time(
        lambda: bc.Portfolio(data, formula, risk="risk", period="t", weight="w"), repeats
    )
    fitting, result = _median_time(lambda: estimator(book, method), repeats)
    pricing, table = _median_time(result.premiums, repeats)
    return {
        "seconds": fitting,
        "total": building + fitting + pricing,
        "converged": result.converged,
        "first": table.premium.iloc[0],
    }


def drivers(times: int) -> dict[str, Any]:
    model = bc.tomberlin(common.californian_drivers(times, 1), common.CELL)
    seconds, fit = _median_time(lambda: bc.fit(model, seed=1, progressbar=False), 1)
    intervals = {
        name: "{:.4f} ({:.4f} to {:.4f})".format(
            *np.quantile(fit.idata.posterior[name] ** 2, [0.5, 0.05, 0.95])
        )
        for name in ("cell_sigma", "shared_sigma")
    }
    return {
        "seconds": seconds,
        "patterns": sum(map(len, model.likelihood.parts)),
        **fit.diagnostics,
        **intervals,
    }


def _peak_gib() -> float:
    if sys.platform == "linux":  # ru_maxrss there would include the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


if __name__ == "__main__":
    found = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print(json.dumps({"gib": _peak_gib()} | found, default=float))
