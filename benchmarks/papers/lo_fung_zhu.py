"""Studies 1 to 3 of Lo, Fung and Zhu: the squared error of each risk's credibility coefficients."""

from typing import Any

import numpy as np
import pandas as pd

import bayescred as bc
from benchmarks.common import quick_fit, study

METHODS = {
    "GEE-I": "gee",
    "GEE-II": "gee_ma1",
    "Hachemeister-M": "modified",
    "Hachemeister": "hachemeister",
}
# Their Tables 1 to 6, by study and rho: a row per coefficient, a column per method.
PRINTED = {
    (1, 0.0): [[28.5, 33.0, 34.1, 34.6], [0.616, 0.639, 0.696, 0.725]],
    (1, 0.4): [[52.1, 55.7, 56.1, 56.4], [0.983, 0.963, 0.911, 0.915]],
    (2, 0.0): [[0.380, 0.387, 493, 523], [0.0279, 0.0286, 13.0, 16.1]],
    (2, 0.4): [[0.384, 0.322, 9.51, 9.89], [0.0262, 0.0194, 0.591, 0.618]],
    (3, 0.0): [[1.58, 1.71, 137, 165], [0.0575, 0.0604, 6.16, 6.46], [0.0530, 0.0554, 9.36, 9.68]],
    (3, 0.4): [[1.40, 1.32, 895, 927], [0.0650, 0.0627, 20.6, 23.7], [0.0382, 0.0330, 15.1, 19.5]],
}


def _design(
    number: int, spread: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, list[str], dict[str, Any]]:
    if number == 1:
        rows = bc.datasets.hachemeister().set_axis(["risk", "t", "y", "w"], axis=1)
        return (
            rows,
            ["t"],
            {"beta": [1400, 150], "between_cov": np.diag([100**2, 20**2]), "within_var": 300**2},
        )
    risk = np.repeat(np.arange(25), 5)
    x = rng.normal(rng.uniform(0, 10, 25)[risk] - 5 * (number == 2), spread)
    weight = np.maximum(rng.poisson(rng.uniform(5, 100, 25)[risk]), 1)
    rows = pd.DataFrame({"risk": risk, "t": np.tile(range(1, 6), 25), "x": x, "w": weight})
    if number == 2:
        return rows, ["x"], {"beta": [20, 10], "between_cov": [[9, 4], [4, 9]], "within_var": 16}
    return rows, ["t", "x"], {"beta": [20, 10, 10], "between_cov": 9 * np.eye(3), "within_var": 16}


def _errors(
    seed: int, number: int, rho: float, methods: list[str], spread: float = 1.0
) -> list[dict[str, Any]]:
    """The paper leaves unstated the covariate's `spread` around each risk's own level."""
    rng, roles = np.random.default_rng(seed), {"risk": "risk", "period": "t", "weight": "w"}
    rows, terms, truth = _design(number, spread, rng)
    formula = f"y ~ {' + '.join(terms)}"
    data = bc.simulate.hachemeister(rows, formula, rho=rho, seed=rng, **roles, **truth)
    x = (
        data.assign(one=1)[["one", *terms]]
        .to_numpy()
        .reshape(data.risk.nunique(), -1, len(terms) + 1)
    )
    actual = (np.linalg.pinv(x) @ data.true_mean.to_numpy().reshape(len(x), -1, 1))[..., 0]
    book = bc.Portfolio(data, formula, **roles)
    results = {
        name: bc.classical.regression_credibility(book, METHODS[name])
        if name in METHODS
        else quick_fit(bc.hachemeister(book, errors="ma1" if rho else "independent"), seed)
        for name in methods
    }
    return [
        {"Study": number, "ρ": rho, "Coefficient": j, "method": name, "error": error}
        for name, result in results.items()
        for j, error in enumerate(((result.coefficients() - actual) ** 2).mean(), 1)
    ]


def _mean_errors(settings: list[tuple[Any, ...]], runs: float) -> pd.DataFrame:
    found = study(_errors, settings, runs)
    return found.pivot_table("error", ["Study", "ρ", "Coefficient"], "method")


def coefficient_errors(effort: float) -> pd.DataFrame:
    ours = _mean_errors([(*key, list(METHODS)) for key in PRINTED], 200 * effort)
    paired = _mean_errors([(*key, ["GEE-I", "Bayes"]) for key in PRINTED], 25 * effort)
    printed = pd.DataFrame(np.vstack(list(PRINTED.values())), ours.index, list(METHODS))
    columns = {
        f"{m} (printed)": ours[m].map("{:.3g}".format) + printed[m].map(" ({:g})".format)
        for m in METHODS
    }
    return pd.DataFrame(columns | {"Full Bayes over GEE-I": paired["Bayes"] / paired["GEE-I"]})


def covariate_spread(effort: float) -> pd.DataFrame:
    """GEE-I's errors in Studies 2 and 3, at other values of the unstated spread."""
    keys = [(2, 0.0), (3, 0.0)]
    columns = {
        f"Spread {spread}": _mean_errors([(*key, ["GEE-I"], spread) for key in keys], 100 * effort)
        for spread in (2, 3)
    }
    table = pd.concat(columns, axis=1).droplevel(1, axis=1).droplevel("ρ")
    return table.assign(Printed=[row[0] for key in keys for row in PRINTED[key]])


TABLES = [coefficient_errors, covariate_spread]
