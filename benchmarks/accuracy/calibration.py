"""Simulation-based calibration (Talts and others, 2018), and the coverage of premium intervals."""

from typing import Any

import numpy as np
import pandas as pd
import preliz as pz
from scipy import special, stats

import bayescred as bc
from bayescred.results.core import fitted_of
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
    "nb_shared, inverse gamma": {"shared_shape": pz.Uniform(1.2, 6), "overdispersion": VARIANCE},
    "poisson_shared, drift": {"shared_var": VARIANCE, "persistence": pz.Beta(2, 1)},
}
# For the factory, and for its simulator.
VARIANTS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "": ({}, {}),
    "inverse gamma": ({"effect": "inverse_gamma"}, {"effect": "inverse_gamma"}),
    "drift": ({"drift": True}, {"period": "t"}),
}
COUNT_TRUTHS: dict[str, dict[str, float]] = {
    "poisson_shared": {"shared_var": 0.6},
    "poisson_shared, drift": {"shared_var": 0.6, "persistence": 0.7},
    "nb_shared": {"shared_var": 0.6, "overdispersion": 0.4},
    "nb_shared, inverse gamma": {"shared_shape": 1.8, "overdispersion": 0.4},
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
    factory, _, variant = family.partition(", ")
    options, given = dict(VARIANTS[variant][0]), VARIANTS[variant][1] | truth
    if family == "tomberlin":
        given["cell"] = options["cell"] = "c"
    elif family == "hachemeister":
        given |= {"between_cov": np.diag([truth["between_cov"], 0]), "period": "t"}
        options = {"random": "Intercept", "errors": "ma1"}
    data = getattr(bc.simulate, factory)(
        _rows(20, rng), "y ~ x", beta=beta, risk="risk", seed=rng, **given
    )
    book = bc.Portfolio(data, "y ~ x", risk="risk", period="t")
    fit = quick_fit(
        getattr(bc, factory)(book, priors=PRIORS[family] | {"beta": BETA}, **options), seed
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


def _count_data(family: str, rows: pd.DataFrame, mean: float, seed: int) -> pd.DataFrame:
    """`rows` has a column `rate`, which the fitted model does not see."""
    factory, _, variant = family.partition(", ")
    given = VARIANTS[variant][1] | COUNT_TRUTHS[family] | {"beta": [np.log(mean), 0.3]}
    simulate = getattr(bc.simulate, factory)
    return simulate(rows, "y ~ x", risk="risk", manual_rate="rate", seed=seed, **given)


def _count_model(family: str, data: pd.DataFrame, formula: str = "y ~ x") -> Any:
    factory, _, variant = family.partition(", ")
    book = bc.Portfolio(data, formula, risk="risk", period="t")
    return getattr(bc, factory)(book, **VARIANTS[variant][0])


def _laplace(seed: int, family: str, each: int) -> list[dict[str, Any]]:
    rng, levels = np.random.default_rng([seed, each]), 50
    rows = _rows(levels * each, rng).assign(area=lambda d: d.risk % levels)
    rows["rate"] = rng.lognormal(-0.125, 0.5, levels)[rows.area]
    data = _count_data(family, rows, 1.0, seed)
    result = bc.classical.empirical_bayes(_count_model(family, data, "y ~ x + (1 | area)"))
    # No risk changes its area, so each area's effect is a one-dimensional integral.
    plain, fitted = _count_model(family, data).likelihood, fitted_of(result)
    at, [sigma] = fitted.rater.read(fitted.structures[0]), result.params["group_sigma"]
    z = np.linspace(-6, 6, 121)
    log_effect = sigma * z - sigma**2 / 2
    nodes = plain.layout.join(len(z), **{name: getattr(at, name) for name in plain.layout.stored})
    nodes[:, 0] += log_effect
    by_area = plain.pointwise(nodes, lambda block: block).reshape(len(z), each, levels).sum(axis=1)
    by_area += special.log_softmax(-(z**2) / 2)[:, None]
    exact = np.exp(log_effect) @ special.softmax(by_area, axis=0)
    error = result.group_table().relativity.to_numpy() / exact - 1
    record = {
        "Log-likelihood error": result.loglik - special.logsumexp(by_area, axis=0).sum(),
        "Mean relativity error, %": 100 * error.mean(),
        "Largest relativity error, %": 100 * np.abs(error).max(),
    }
    return [{"Family": family, "Risks in a level": each} | record]


def laplace_by_family(effort: float) -> pd.DataFrame:
    settings = [(family, each) for family in COUNT_TRUTHS for each in (3, 20)]
    return study(_laplace, settings, 10 * effort).groupby(["Family", "Risks in a level"]).mean()


TABLES = [rank_uniformity, premium_coverage, laplace_by_family]
