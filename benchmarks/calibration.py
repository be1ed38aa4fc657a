"""Simulation-based calibration (Talts and others, 2018), and the coverage of premium intervals."""

from typing import Any

import numpy as np
import pandas as pd
import preliz as pz
from scipy import stats

import bayescred as bc
from benchmarks.common import quick_fit, study

# The default priors are centred on the data, and calibration needs ones that are fixed beforehand.
BETA, VARIANCE = pz.Normal(0, 0.5), pz.Gamma(1.5, 4)
PRIORS = {
    "poisson_shared": {"shared_var": VARIANCE},
    "nb_shared": {"shared_var": VARIANCE, "overdispersion": VARIANCE},
    "nb_saturated": {"shared_var": VARIANCE, "overdispersion": VARIANCE, "saturated_var": VARIANCE},
    "tomberlin": {"cell_sigma": pz.HalfNormal(0.4), "shared_sigma": pz.HalfNormal(0.6)},
    "hachemeister": {
        "between_cov": VARIANCE,
        "within_var": pz.Gamma(3, 3),
        "rho": pz.Uniform(-0.5, 0.5),
    },
}


def _rows(risks: int, rng: np.random.Generator) -> pd.DataFrame:
    risk = np.repeat(np.arange(risks), 4)
    return pd.DataFrame(
        {
            "risk": risk,
            "t": np.tile(range(4), risks),
            "x": rng.normal(size=len(risk)),
            "c": risk % 4,
        }
    )


def _ranks(seed: int, family: str) -> list[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    truth = {name: float(prior.rvs(random_state=rng)) for name, prior in PRIORS[family].items()}
    beta = BETA.rvs(2, random_state=rng)
    given: dict[str, Any] = dict(truth)
    options: dict[str, Any] = {}
    if family == "tomberlin":
        given["cell"] = options["cell"] = "c"
    elif family == "hachemeister":
        given |= {"between_cov": np.diag([truth["between_cov"], 0]), "period": "t"}
        options = {"random": "Intercept", "errors": "ma1"}
    data = getattr(bc.simulate, family)(
        _rows(20, rng), "y ~ x", beta=beta, risk="risk", seed=rng, **given
    )
    book = bc.Portfolio(data, "y ~ x", risk="risk", period="t")
    fit = quick_fit(
        getattr(bc, family)(book, priors=PRIORS[family] | {"beta": BETA}, **options), seed
    )
    draws = fit.idata.posterior
    ranks = {name: float((draws[name] < value).mean()) for name, value in truth.items()}
    ranks |= {f"beta[{j}]": float((draws["beta"][..., j] < beta[j]).mean()) for j in (0, 1)}
    return [{"Family": family, "name": name, "rank": rank} for name, rank in ranks.items()]


def rank_uniformity(effort: float) -> pd.DataFrame:
    ranks = study(_ranks, [(family,) for family in PRIORS], 100 * effort)
    pvalues = ranks.groupby(["Family", "name"])["rank"].apply(
        lambda r: stats.kstest(r, "uniform").pvalue
    )
    inside = {
        p: ranks["rank"].between((1 - p) / 2, (1 + p) / 2).groupby(ranks.Family).mean()
        for p in (0.5, 0.9)
    }
    columns = {
        "Parameters": pvalues.groupby("Family").size(),
        "Smallest KS p-value": pvalues.groupby("Family").min(),
    }
    return pd.DataFrame(
        columns | {f"Inside {p:.0%} interval": share for p, share in inside.items()}
    )


def _coverage(seed: int, risks: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng([seed, risks])
    truth = {"beta": [0, 0.3], "shared_var": 0.4, "overdispersion": 0.3}
    data = bc.simulate.nb_shared(_rows(risks, rng), "y ~ x", risk="risk", seed=rng, **truth)
    model = bc.nb_shared(bc.Portfolio(data[data.t < 3], "y ~ x", risk="risk"))
    new = data[data.t == 3]
    out = []
    for name, result in (
        ("Full Bayes", quick_fit(model, seed)),
        ("Empirical Bayes", bc.classical.empirical_bayes(model)),
    ):
        table = result.premiums(new)
        out.append(
            {
                "Risks": risks,
                "Method": name,
                "covered": new.true_mean.between(table.lower, table.upper).mean(),
                "width": (table.upper - table.lower).mean(),
            }
        )
    return out


def premium_coverage(effort: float) -> pd.DataFrame:
    runs = pd.concat(
        study(_coverage, [(n,)], books * effort) for n, books in ((10, 150), (100, 50), (1000, 20))
    )
    return runs.groupby(["Risks", "Method"]).agg(
        **{
            "Books": ("covered", "size"),
            "Coverage": ("covered", "mean"),
            "Its s.e.": ("covered", "sem"),
            "Mean width": ("width", "mean"),
        }
    )


TABLES = [rank_uniformity, premium_coverage]
