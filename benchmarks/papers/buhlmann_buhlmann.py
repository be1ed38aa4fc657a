"""Specifications M1 and M2 of Bühlmann and Bühlmann (1999), and their Table 6.1."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bayescred as bc
from benchmarks.common import study

NAMES = ["d1", "d2", "d3", "d4"]
FORMULA, AT = f"y ~ {' + '.join(NAMES)}", np.array([1, 1.5, -2.5, -3.5, 0.5])
SQUARED = "M2, s.d. 0.01"  # as if the printed variances had been used as standard deviations
SPECIFICATIONS = {
    "M1": (100, [1, 1, 0, 1, 0], "013"),
    "M2": (5, [1, 0.01, 0, 0.01, 0], "0"),
    SQUARED: (5, [1, 0.01**2, 0, 0.01**2, 0], "0"),
}
SHOWN = {"M1": ["013", "0123", "0134", "01234"]}
SHOWN["M2"] = SHOWN[SQUARED] = ["0", "01", "03", *SHOWN["M1"]]


def _losses(seed: int, name: str) -> list[dict[str, Any]]:
    risks, variances, _ = SPECIFICATIONS[name]
    q, r = np.linalg.qr(np.vander(np.arange(10) - 4.5, 5, increasing=True))
    design = np.column_stack([np.ones(10), 10 * (q * np.sign(np.diag(r)))[:, 1:]])  # their (6.1)
    rng = np.random.default_rng(seed)
    truth = rng.normal([1, 0, 0, 0, 0], np.sqrt(variances), (risks, 5))
    data = pd.DataFrame(np.tile(design[:, 1:], (risks, 1)), columns=NAMES)
    data = data.assign(risk=np.repeat(range(risks), 10), y=rng.normal(truth @ design.T).ravel())
    book, at = bc.Portfolio(data, FORMULA, risk="risk"), dict(zip(NAMES, AT[1:]))
    losses = {c: bc.classical.select_regression(book, at, c).losses for c in "LR"}
    out = []
    for terms in SHOWN[name]:
        label = " + ".join(["Intercept", *(f"d{j}" for j in terms[1:])])
        own = {c: table.xs(label, level="submodel") for c, table in losses.items()}
        actual = 1 + np.mean((own["L"].premium - truth @ AT) ** 2)
        out.append(
            {"seed": seed, "Specification": name, "Terms": terms, "Actual loss": actual}
            | {c: t.loss.iloc[0] for c, t in own.items()}
        )
    return out


@cache
def _runs(effort: float) -> pd.DataFrame:
    return study(_losses, [(name,) for name in SPECIFICATIONS], 400 * effort)


def expected_losses(effort: float) -> pd.DataFrame:
    means = (
        _runs(effort)
        .groupby(["Specification", "Terms"], sort=False)[["Actual loss", "L", "R"]]
        .mean()
    )
    return means.map("{:.3f}".format)


def table_6_1(effort: float) -> pd.DataFrame:
    printed, rows = {"M1": (0.48, 0.12), "M2": (0.68, 0.30), SQUARED: (0.68, 0.30)}, {}
    for name, (_, _, best) in SPECIFICATIONS.items():
        runs = (
            _runs(effort).query("Specification == @name").set_index(["Terms", "seed"])[["L", "R"]]
        )
        wrong = (runs.loc[best] > runs.loc["01234"]).mean()
        rows[name] = {
            "L": wrong["L"],
            "L printed": printed[name][0],
            "R": wrong["R"],
            "R printed": printed[name][1],
        }
    return pd.DataFrame(rows).T.rename_axis("Specification")


TABLES = [expected_losses, table_6_1]
