"""The simulation studies of Lee, Kim and Ahn."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

import bayescred as bc
from benchmarks.common import quick_fit, study

FORMULA = "n ~ x1 + x2"


def _simulated(risks: int, seed: int, **variances: float) -> pd.DataFrame:
    """Their design (10), over five periods."""
    risk = np.repeat(np.arange(risks), 5)
    rows = pd.DataFrame({"risk": risk, "x1": 1 + risk % 6 // 2, "x2": 1 + risk % 2})
    return bc.simulate.nb_saturated(
        rows, FORMULA, beta=[-0.5, 0.5, 0.5], risk="risk", seed=seed, **variances
    )


def _false_variance(seed: int, variance: float, risks: int, bayes: bool) -> list[dict[str, Any]]:
    data = _simulated(risks, seed, shared_var=0, overdispersion=variance, saturated_var=0)
    model = bc.poisson_shared(bc.Portfolio(data, FORMULA, risk="risk"))
    result = quick_fit(model, seed) if bayes else bc.classical.empirical_bayes(model)
    return [{"Var θit": variance, "estimate": result.params["shared_var"]}]


def table_1(effort: float) -> pd.DataFrame:
    """The paper states 30 risks here, and 120 in its other studies."""
    columns = {}
    for name, risks, bayes, runs in [
        ("30 risks", 30, False, 200),
        ("30 risks, full Bayes", 30, True, 30),
        ("120 risks", 120, False, 200),
    ]:
        settings = itertools.product(np.arange(4) / 6, [risks], [bayes])
        found = study(_false_variance, settings, runs * effort).groupby("Var θit").estimate
        columns[name] = found.mean().map("{:.4f}".format) + found.std().map(" ({:.4f})".format)
    table = pd.DataFrame(columns)
    printed = ["0.0009 (0.0019)", "0.0268 (0.0119)", "0.0656 (0.0248)", "0.0989 (0.0357)"]
    table.insert(0, "Printed", printed)
    return table


def _rejections(seed: int, alpha: float, variance: float) -> list[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"risk": np.repeat(np.arange(100), 5), "x": rng.random(500)})
    data = bc.simulate.nb_shared(
        rows,
        "n ~ x",
        beta=[0, 1],
        shared_var=variance,
        overdispersion=alpha,
        effect="gamma",
        risk="risk",
        seed=rng,
    )
    book = bc.Portfolio(data, "n ~ x", risk="risk")
    tests = {"NB": bc.classical.nb_score_test, "Pinquet": bc.classical.pinquet_test}
    return [
        {"Test": name, "α": alpha, "variance": variance, "rejected": test(book).pvalue < 0.05}
        for name, test in tests.items()
    ]


def size_and_power(effort: float) -> pd.DataFrame:
    alphas = (0.2, 0.5, 1.0)
    size = study(_rejections, itertools.product(alphas, [0.0]), 1000 * effort)
    power = study(_rejections, itertools.product(alphas, np.arange(1, 11) / 10), 50 * effort)
    return pd.concat([size, power]).pivot_table("rejected", ["Test", "α"], "variance")


def _estimates(seed: int, saturated: bool, sigma2: float, a: float) -> list[dict[str, Any]]:
    """The paper leaves alpha unstated in Study II; here it is 1/3."""
    truth = {
        "shared_var": np.expm1(sigma2),
        "overdispersion": 1 / 3 if saturated else a,
        "saturated_var": a * saturated,
    }
    data = _simulated(120, seed, **truth)
    book, risks = bc.Portfolio(data, FORMULA, risk="risk"), data.drop_duplicates("risk")
    model = bc.nb_shared(book)
    results = {
        "Poisson": bc.classical.buhlmann(bc.poisson_shared(book, "lognormal")),
        "NB": bc.classical.buhlmann(model),
        "NB Bayes": quick_fit(model, seed),
    }
    if saturated:
        results["Saturated"] = bc.classical.buhlmann(bc.nb_saturated(book))
    rate = np.exp(-0.5 + (risks.x1 + risks.x2).to_numpy() / 2)
    z = bc.classical.buhlmann_z(np.repeat(rate[:, None], 5, axis=1), **truth)
    premiums = {"True": (sigma2, z, rate + z * (data.groupby("risk").n.mean().to_numpy() - rate))}
    for name, result in results.items():
        table = result.premiums()
        premiums[name] = (
            np.log1p(result.params["shared_var"]),
            table.credibility,
            table.premium.to_numpy(),
        )
    return [
        {
            "σ²": sigma2,
            "a": a,
            "method": name,
            "variance": s,
            "Z": np.mean(z),
            "error": np.mean((p - risks.true_mean) ** 2),
        }
        for name, (s, z, p) in premiums.items()
    ]


def _study(saturated: bool, effort: float) -> pd.DataFrame:
    runs = study(
        _estimates, itertools.product([saturated], np.arange(4) / 6, np.arange(4) / 3), 15 * effort
    )
    table = runs.pivot_table(["variance", "Z", "error"], ["σ²", "a"], "method", sort=False).round(3)
    return table[["variance", "Z", "error"]].drop(columns=("variance", "True"))


def study_1(effort: float) -> pd.DataFrame:
    return _study(False, effort)


def study_2(effort: float) -> pd.DataFrame:
    return _study(True, effort)


TABLES = [table_1, size_and_power, study_1, study_2]
