"""The real books and the simulated ones. Only the public API is used, so any release will do."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import bayescred as bc

REAL = {
    "LGPIF": (
        "lgpif.csv",
        "Freq ~ LnCoverage + lnDeduct + EntityType",
        {"risk": "PolicyNum", "period": "Year"},
    ),
    "French": (
        "french_motor.csv.gz",
        "NbClaim ~ Usage + VehType + VehPower",
        {"risk": "IDpol", "period": "Year", "exposure": "Expo"},
    ),
}
BELGIAN = (
    "belgian_motor.csv.gz",
    "nclaims ~ coverage + fuel + log(ageph) + bm",
    {"risk": "postcode", "exposure": "expo"},
)
MOTOR = "claims ~ age_band + area + log(mileage)"
ROLES = {"risk": "policy", "period": "year", "exposure": "exposure"}
FACTORS, LEVELS = 9, 14  # 118 columns
AMOUNTS = "y ~ age_band + area"


def read(file: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["BAYESCRED_DATA"]) / file)


def table_of(name: str, risks: int = 0) -> tuple[pd.DataFrame, str, dict[str, str]]:
    """The table, formula and roles of a real book, or of a simulated one with that many risks."""
    if name in REAL:
        file, formula, roles = REAL[name]
        return read(file), formula, roles
    if name == "Belgian":
        file, formula, roles = BELGIAN
        return read(file), formula, roles
    data, rng = bc.datasets.motor(risks, turnover=0), np.random.default_rng(0)
    if name == "covariate":
        return data.assign(x=rng.normal(size=len(data))), MOTOR + " + x", ROLES
    if name == "wide":
        factors = [f"factor_{number}" for number in range(FACTORS)]
        for factor in factors:
            level = rng.choice(LEVELS, risks, p=rng.dirichlet(np.full(LEVELS, 3)))
            data[factor] = pd.Categorical(level[data.policy - 1])
        return data, "claims ~ " + " + ".join(factors), ROLES
    return data, MOTOR, ROLES


def crossed_table(policies: int, first: int, second: int) -> pd.DataFrame:
    """Five simulated years of Poisson-gamma claims, with two factors of very unequal levels."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=policies), "g": rng.choice(list("abcd"), policies)})
    data["mean"] = 0.15 * np.exp(0.2 * data.x) * rng.gamma(2, 0.5, policies)
    for name, count, sigma in (("a", first, 0.3), ("b", second, 0.2)):
        sizes = rng.lognormal(0, 1.2, count)
        data[name] = rng.choice(count, policies, p=sizes / sizes.sum())
        data["mean"] *= rng.lognormal(0, sigma, count)[data[name]]
    data = data.loc[data.index.repeat(5)].reset_index(names="policy")
    return data.assign(year=data.index % 5, n=rng.poisson(data["mean"]))


def trends(risks: int) -> pd.DataFrame:
    rows = pd.DataFrame(
        {"risk": np.repeat(np.arange(risks), 10), "t": np.tile(np.arange(1, 11), risks)}
    )
    rows["w"] = np.random.default_rng(0).uniform(5, 100, len(rows))
    truth = {"beta": [100, 5], "between_cov": [[100, 5], [5, 4]], "within_var": 4000}
    return bc.simulate.hachemeister(rows, "y ~ t", risk="risk", weight="w", seed=1, **truth)


def amounts_book(family: str, risks: int) -> bc.Portfolio:
    """For costs, every row has claims. For pure premiums, about one in six has."""
    rows = bc.datasets.motor(risks, years=5, turnover=0)
    rows = rows[["policy", "year", "age_band", "area", "exposure"]]
    rng = np.random.default_rng(0)
    terms = bc.Portfolio(rows.assign(y=1.0), AMOUNTS).terms
    slopes, roles = rng.normal(0, 0.2, len(terms) - 1), {"risk": "policy", "weight": "w"}
    if family == "gamma_shared":
        rows = rows.assign(w=1 + rng.poisson(0.5, len(rows)))
        truth = {"beta": [8, *slopes], "dispersion": 1.5, "shared_shape": 5}
    else:
        rows = rows.assign(w=rows.exposure)
        truth = {"beta": [6.5, *slopes], "dispersion": 250, "power": 1.5, "shared_sigma": 0.7}
    data = getattr(bc.simulate, family)(rows, AMOUNTS, seed=rng, **truth, **roles)
    return bc.Portfolio(data, AMOUNTS, period="year", **roles)
