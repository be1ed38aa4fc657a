"""How often the audit alarms on books that obey the fitted model, and on books that do not."""

from typing import Any

import numpy as np
import pandas as pd

import bayescred as bc
from benchmarks.common import study

# For each model: its factory, the factory's options and the true parameters.
MODELS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "Poisson GLM": ("poisson_shared", {"effect": None}, {"shared_var": 0.0}),
    "poisson_shared": ("poisson_shared", {}, {"shared_var": 0.6}),
    "nb_shared": ("nb_shared", {}, {"shared_var": 0.6, "overdispersion": 0.4}),
    "poisson_shared with drift": (
        "poisson_shared",
        {"drift": True},
        {"shared_var": 0.6, "persistence": 0.7, "period": "t"},
    ),
    "nb_shared with a heavy tail": (
        "nb_shared",
        {"effect": "inverse_gamma"},
        {"effect": "inverse_gamma", "shared_shape": 3, "overdispersion": 0.4},
    ),
    "gamma GLM": ("gamma_shared", {"effect": None}, {"dispersion": 1.5}),
    "gamma_shared": ("gamma_shared", {}, {"dispersion": 1.5, "shared_shape": 5}),
    "tweedie_shared": ("tweedie_shared", {}, {"dispersion": 3, "power": 1.5, "shared_sigma": 0.6}),
    "hachemeister": (
        "hachemeister",
        {"random": "Intercept"},
        {"between_cov": np.diag([1.0, 0]), "within_var": 2.0},
    ),
}
LEVELS = {"with groups": " + (1 | zone)", "with a calendar": ""}


def _rows(risks: int, rng: np.random.Generator) -> pd.DataFrame:
    risk = np.repeat(np.arange(risks), 4)
    size = rng.lognormal(0, 0.7, risks)[risk] * rng.uniform(0.5, 1, len(risk))
    columns = {"risk": risk, "t": np.tile(range(4), risks), "size": size, "zone": risk % 40}
    return pd.DataFrame(columns).assign(x=rng.normal(size=len(risk)), level=1.0)


def _verdicts(result: bc.Result, **labels: object) -> list[dict[str, Any]]:
    verdict = result.checks()["verdict"]
    alarms = {"Any failed": (verdict == "failed").any(), "Any note": bool(result.notes)}
    return [labels | alarms | (verdict == "failed").to_dict()]


def _sound(seed: int, name: str, method: str, risks: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    model, _, levels = name.partition(", ")
    factory, options, truth = MODELS[model]
    counts, rows = factory in ("poisson_shared", "nb_shared"), _rows(risks, rng)
    roles = {"risk": "risk", "exposure" if counts else "weight": "size"}
    if factory == "gamma_shared":
        rows["size"] = np.ceil(rows["size"])
    if levels == "with groups":
        rows["level"] = rng.lognormal(0, 0.4, 40)[rows.zone]
    elif levels:
        rows["level"] = rng.lognormal(0, 0.1, 4)[rows.t]
        options = options | {"calendar": "independent"}
    truth = truth | ({"manual_rate": "level"} if levels else {})
    beta = [10 if factory == "hachemeister" else -0.7, 0.3]
    data = getattr(bc.simulate, factory)(rows, "y ~ x", beta=beta, seed=rng, **roles, **truth)
    book = bc.Portfolio(data, "y ~ x" + LEVELS.get(levels, ""), period="t", **roles)
    made = getattr(bc, factory)(book, **options)
    if method == "Full Bayes":
        result = bc.fit(made, seed=seed, progressbar=False)
    else:
        result = bc.classical.empirical_bayes(made)
    return _verdicts(result, Model=name, Method=method, Risks=risks)


def _shares(found: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    grouped = found.groupby(by, sort=False)
    return (100 * grouped.mean(numeric_only=True)).assign(Books=grouped.size())


def false_alarms(effort: float) -> pd.DataFrame:
    """The percentage of fits in which each check fails."""
    names = [*MODELS, *(f"poisson_shared, {levels}" for levels in LEVELS)]
    plugged = [(name, "Empirical Bayes", risks) for name in names for risks in (300, 3000)]
    sampled = [(name, "Full Bayes", 300) for name in names]
    found = pd.concat([study(_sound, plugged, 100 * effort), study(_sound, sampled, 30 * effort)])
    found = found.drop(columns="Risks")
    return _shares(pd.concat([found, found.assign(Model="All", Method="")]), ["Model", "Method"])


def _unsound(seed: int, fault: str) -> list[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    rows = _rows(1000, rng)
    mean = np.exp(0.3 * rows.x) * rng.gamma(2, 0.5, 1000)[rows.risk]
    if fault.startswith("Log-normal"):
        data = rows.assign(y=mean * rng.lognormal(0, 1.3, len(rows)))
        model = bc.gamma_shared(bc.Portfolio(data, "y ~ x", risk="risk", period="t"))
    else:
        if fault.startswith("Overdispersion"):
            mean *= rng.gamma(2, 0.5, len(rows))
        else:
            mean *= rng.lognormal(0, 0.1, 4)[rows.t]
        data = rows.assign(y=rng.poisson(mean * rows["size"]))
        book = bc.Portfolio(data, "y ~ x", risk="risk", period="t", exposure="size")
        model = bc.poisson_shared(book)
    return _verdicts(bc.classical.empirical_bayes(model), Fault=fault)


def true_alarms(effort: float) -> pd.DataFrame:
    faults = [
        "Log-normal costs of log s.d. 1.3, under gamma_shared",
        "Overdispersion of 0.5, under poisson_shared",
        "Periods that vary by 10%, under poisson_shared",
    ]
    return _shares(study(_unsound, [(fault,) for fault in faults], 50 * effort), ["Fault"])


TABLES = [false_alarms, true_alarms]
