"""Small books and checks that several test files use."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import bayescred as bc

MOTOR_FORMULA = "claims ~ area + log(mileage)"
MOTOR = {"risk": "policy", "period": "year", "exposure": "exposure"}
HACHEMEISTER = {"risk": "state", "period": "quarter", "weight": "claims"}
CELL = ["territory", "driver_class"]
COUNTS = {"risk": "risk", "period": "t", "exposure": "e"}
AVERAGES = {"risk": "risk", "period": "t", "weight": "w"}
eb = bc.classical.empirical_bayes


def fit(model, **options):
    return bc.fit(model, **{"seed": 1, "progressbar": False} | options)


@contextmanager
def ignoring(*categories):
    with warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield


def panel(risks, periods, seed=0):
    rng = np.random.default_rng(seed)
    n = risks * periods
    return pd.DataFrame(
        {
            "risk": np.repeat(np.arange(risks), periods),
            "t": np.tile(np.arange(1, periods + 1), risks),
            "x": rng.normal(size=n),
            "g": np.repeat(np.resize(list("abc"), risks), periods),
            "h": np.repeat(rng.choice(list("pqrs"), risks), periods),
            "e": rng.uniform(0.5, 1.5, n),
            "w": rng.uniform(5, 50, n),
        }
    )


def count_data(risks=60, periods=4, seed=0, **parameters):
    parameters = {"beta": [0.5, 0.3], "shared_var": 0.5, "overdispersion": 0.3} | parameters
    rows = panel(risks, periods, seed)
    return bc.simulate.nb_shared(
        rows, "n ~ x", risk="risk", exposure="e", seed=seed + 1, **parameters
    )


def count_book(*size, **parameters):
    return bc.Portfolio(count_data(*size, **parameters), "n ~ x", **COUNTS)


def trend_data(risks=30, periods=6, seed=0, **parameters):
    defaults = {"beta": [100, 5], "between_cov": [[100, 5], [5, 4]], "within_var": 400}
    return bc.simulate.hachemeister(
        panel(risks, periods, seed), "y ~ t", seed=seed + 1, **AVERAGES, **defaults | parameters
    )


def with_structures(model, *structures):
    """A result with made-up parameters, so that premium formulas are tested without a fit."""
    return bc.Result(model.likelihood, np.array(structures, dtype=float), {"method": "made up"})


def active(model):
    """Which of a count model's three variances it uses."""
    return np.array([not parameter.unused for parameter in model.likelihood.family.stored])


def assert_same_posterior(first, second, new=None):
    """Means within 4.5 Monte Carlo standard errors, and spreads within 20%."""
    a, b = first.summary(), second.summary()
    error = np.sqrt(a.sd**2 / a.ess_bulk + b.sd**2 / b.ess_bulk)
    assert ((a.estimate - b.estimate).abs() < 4.5 * error).all()
    np.testing.assert_allclose(a.upper - a.lower, b.upper - b.lower, rtol=0.2)
    p, q = first.premiums(new), second.premiums(new)
    ess = min(a.ess_bulk.min(), b.ess_bulk.min())
    assert ((p.premium - q.premium).abs() < 4.5 * p.premium_sd / np.sqrt(ess)).all()
    np.testing.assert_allclose(p.upper - p.lower, q.upper - q.lower, rtol=0.2)
