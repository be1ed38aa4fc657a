"""Simulated books whose curves and interactions are known."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bayescred as bc

VALUES, PERIODS, USES = 25, 3, ["farm", "home", "work"]
FAMILIES = ["poisson", "nb", "gamma", "tweedie"]
POWER = 1.5
_PLACES = np.linspace(0, 1, VALUES)
# Each is the log effect of the column of that name, by its value.
TRUTHS = {
    "wiggly": 0.8 * np.exp(-8 * _PLACES) + 0.2 * np.sin(9 * _PLACES),
    "straight": 0.6 * _PLACES,
    "flat": 0 * _PLACES,
    "stepped": 0.5 * (_PLACES > 0.6),
    "levelling": 0.8 * (1 - np.exp(-4 * _PLACES)),
}
CROSSED = 0.2 * np.outer(np.tanh(5 * _PLACES - 2), [1, 0, -1])  # of `straight` and `use`
FREE = ["wiggly", "straight", "flat"]
RISING = ["levelling", "straight", "stepped", "flat"]
CURVES = "y ~ " + " + ".join(f"s({column})" for column in FREE)
INTERACTION = CURVES + " + use + ti(straight, use)"
MONOTONE = "y ~ " + " + ".join(f"s({column}, monotone='increasing')" for column in RISING)

_FAMILIES: dict[str, tuple[dict[str, float], dict[str, float]]] = {  # the noise, and the effect
    "poisson": ({}, {"shared_var": 0.4}),
    "nb": ({"overdispersion": 0.3}, {"shared_var": 0.4}),
    "gamma": ({"dispersion": 1.0}, {"shared_shape": 5}),
    "tweedie": ({"dispersion": 2.0, "power": POWER}, {"shared_sigma": 0.6}),
}


def rating_factors(risks: int, rng: np.random.Generator) -> pd.DataFrame:
    """A risk keeps its factors, which its own effect can then mimic. High values are rarer."""
    odds = np.exp(-1.5 * _PLACES)
    data = pd.DataFrame({name: rng.choice(VALUES, risks, p=odds / odds.sum()) for name in TRUTHS})
    data["use"] = rng.choice(USES, risks)
    data = data.loc[data.index.repeat(PERIODS)].reset_index(names="risk")
    return data.assign(t=data.index % PERIODS, w=1.0)


def with_claims(
    rows: pd.DataFrame, log_rate: Any, family: str, effect: bool, rng: np.random.Generator
) -> pd.DataFrame:
    noise, spread = _FAMILIES[family]
    rows = rows.assign(rate=np.exp(log_rate))
    none = {"gamma": {}, "tweedie": {"shared_sigma": 0.0}}.get(family, {"shared_var": 0.0})
    given = noise | (spread if effect else none)
    simulate: Callable[..., pd.DataFrame] = getattr(bc.simulate, f"{family}_shared")
    return simulate(rows, "y ~ 1", beta=[0], risk="risk", manual_rate="rate", seed=rng, **given)


def simulated(formula: str, family: str, effect: bool, risks: int, seed: int) -> pd.DataFrame:
    """The truth has the terms of one of the formulas above."""
    rng = np.random.default_rng([seed, 25])
    rows = rating_factors(risks, rng)
    log_rate = sum(truth[rows[name]] for name, truth in TRUTHS.items() if f"s({name}" in formula)
    if "ti(" in formula:
        log_rate += CROSSED[rows.straight, pd.Index(USES).get_indexer(rows.use)]
    return with_claims(rows, log_rate - log_rate.mean() - 0.5, family, effect, rng)


def model_of(data: pd.DataFrame, formula: str, family: str, effect: bool, **options: Any) -> Any:
    roles = {"weight": "w"} if family in ("gamma", "tweedie") else {}
    book = bc.Portfolio(data, formula, risk="risk", period="t", **roles)
    return getattr(bc, f"{family}_shared")(book, **options, **({} if effect else {"effect": None}))


def log_effects(result: bc.Result, kind: str, term: str) -> np.ndarray:
    """Draws by the entries of the term whose name begins so."""
    effects = result.idata["posterior"][f"{kind}_effect"]
    labels = effects.coords[effects.dims[-1]].values
    own = [label.startswith(term) for label in labels]
    return np.log(effects.values.reshape(-1, len(labels))[:, own])


def centred(values: np.ndarray, column: pd.Series) -> np.ndarray:
    """Less their mean over the book, as a curve is."""
    return values - values[column].mean()
