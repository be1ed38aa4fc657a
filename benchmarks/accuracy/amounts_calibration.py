"""Simulation-based calibration of the models of amounts, and the coverage of money totals."""

import numpy as np
import pandas as pd
import preliz as pz
from scipy import stats

import bayescred as bc
from benchmarks.common import quick_fit, study

type Records = list[dict[str, str | float]]

# The default priors are centred on the data, and calibration needs ones that are fixed beforehand.
BETA = pz.Normal(0, 0.5)
PRIORS = {
    "gamma_shared": {"dispersion": pz.Gamma(4, 4), "shared_shape": pz.Uniform(1.5, 8)},
    "tweedie_shared": {
        "dispersion": pz.Gamma(4, 2),
        "power": pz.Uniform(1.2, 1.8),
        "shared_sigma": pz.HalfNormal(0.6),
    },
}
RISKS, PERIODS = 20, 4


def _ranks(seed: int, family: str) -> Records:
    rng = np.random.default_rng(seed)
    truth = {name: float(prior.rvs(random_state=rng)) for name, prior in PRIORS[family].items()}
    beta, risk = BETA.rvs(2, random_state=rng), np.repeat(np.arange(RISKS), PERIODS)
    rows = pd.DataFrame({"risk": risk, "x": rng.normal(size=len(risk))})
    rows["w"], roles = rng.integers(1, 5, len(risk)), {"risk": "risk", "weight": "w"}
    data = getattr(bc.simulate, family)(rows, "y ~ x", beta=beta, seed=rng, **truth, **roles)
    book = bc.Portfolio(data, "y ~ x", **roles)
    fit = quick_fit(getattr(bc, family)(book, priors=PRIORS[family] | {"beta": BETA}), seed)
    draws, table = fit.idata.posterior, fit.premiums(data)
    ranks = {name: float((draws[name] < value).mean()) for name, value in truth.items()}
    ranks |= {f"beta[{j}]": float((draws["beta"][..., j] < beta[j]).mean()) for j in (0, 1)}
    covered = data.true_mean.between(table.lower, table.upper).mean()
    return [
        {"Family": family, "name": name, "rank": rank, "covered": covered}
        for name, rank in ranks.items()
    ]


def rank_uniformity(effort: float) -> pd.DataFrame:
    runs = study(_ranks, [(family,) for family in PRIORS], 100 * effort)
    by_parameter = runs.groupby(["Family", "name"])["rank"]
    pvalues = by_parameter.apply(lambda ranks: stats.kstest(ranks, "uniform").pvalue)
    columns = {
        "Parameters": pvalues.groupby("Family").size(),
        "Smallest KS p-value": pvalues.groupby("Family").min(),
        "Inside 50% interval": runs["rank"].between(0.25, 0.75).groupby(runs.Family).mean(),
        "Inside 90% interval": runs["rank"].between(0.05, 0.95).groupby(runs.Family).mean(),
        "True means inside 90% interval": runs.groupby("Family")["covered"].mean(),
    }
    return pd.DataFrame(columns)


def _totals(seed: int, cap: float) -> Records:
    """The last year of simulated listings, from the years before."""
    policies, claims = bc.datasets.motor_listings(1000, seed=seed)
    data = bc.join_claims(policies, claims, "policy", period="year", amount="paid", cap=cap)
    past, held = data.query("year < 2024"), data.query("year == 2024")
    roles = {"risk": "policy", "period": "year"}
    counts = bc.Portfolio(past, "claims ~ age_band", exposure="exposure", **roles)
    costs = bc.Portfolio(past, "severity ~ 1", weight="claims", **roles)
    frequency, severity = (
        quick_fit(model, seed) for model in (bc.poisson_shared(counts), bc.gamma_shared(costs))
    )
    tail = bc.large_losses(claims.query("year < 2024"), "paid", cap)
    out: Records = []
    for name, excess, actual in (
        ("Capped", None, held["loss"].sum()),
        ("With the excess", tail, (held["loss"] + held["excess"]).sum()),
    ):
        total = frequency.total_claims(held, severity=severity, excess=excess, draws=500, seed=seed)
        lower, upper = total.interval()
        out.append({"Total": name, "covered": lower <= actual <= upper})
    return out


def total_coverage(effort: float) -> pd.DataFrame:
    covered = study(_totals, [(25_000,)], 100 * effort).groupby("Total")["covered"]
    columns = {"Books": "size", "Inside 90% interval": "mean", "Its s.e.": "sem"}
    return pd.DataFrame({name: covered.agg(how) for name, how in columns.items()})


TABLES = [rank_uniformity, total_coverage]
