"""Empirical Bayes where the maximum lies at, or beyond, the edge of a parameter's range."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support.amount_books import book_of, loss_data
from support.books import COUNTS, HACHEMEISTER, count_data, eb, fit, ignoring, panel

import bayescred as bc

MODELS = {
    "calendar": (lambda book: bc.poisson_shared(book, calendar="random_walk"), ""),
    "groups": (bc.nb_shared, " + (1 | zone)"),
    "cells": (lambda book: bc.tomberlin(book, "zone", individual=False), ""),
    "tweedie": (lambda book: bc.tweedie_shared(book, 1.5), ""),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_claimless_base_level_leaves_the_other_premiums_alone(name):
    factory, groups = MODELS[name]
    amounts = name == "tweedie"
    data = loss_data(90) if amounts else count_data(90).rename(columns={"n": "y"})
    data["zone"] = data.risk % 9
    rare = data.head(1).assign(risk=999, g="A", y=0, e=0.002, w=0.002)

    def fitted(rows):
        formula = "y ~ x + g" + groups
        book = book_of(rows, formula) if amounts else bc.Portfolio(rows, formula, **COUNTS)
        return eb(factory(book))

    with ignoring(bc.SparseLevelWarning, bc.BoundaryWarning):
        plain, result = fitted(data), fitted(pd.concat([data, rare], ignore_index=True))
    table = result.premiums()
    assert np.isfinite(table).all(axis=None) and table.premium[999] < 1e-4
    np.testing.assert_allclose(table.premium.drop(999), plain.premiums().premium, rtol=2e-3)
    errors = result.standard_errors
    assert errors["beta[x]"] == pytest.approx(plain.standard_errors["beta[x]"], rel=0.01)
    assert errors["beta[Intercept]"] > 40
    assert "next to nothing" in result.checks().loc["premiums", "finding"]


def test_a_variance_at_zero_has_the_profile_likelihoods_interval():
    data = panel(500, 3).assign(n=np.random.default_rng(0).binomial(6, 0.1, 1500), e=1.0)
    with ignoring(bc.BoundaryWarning):
        result = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ 1", **COUNTS)))
    totals = data.groupby("risk").n.sum()

    def drop(variance):
        mixed = stats.nbinom.logpmf(totals, 1 / variance, 1 / (1 + variance * totals.mean()))
        return (stats.poisson.logpmf(totals, totals.mean()) - mixed).sum()

    upper = optimize.brentq(lambda v: drop(v) - stats.chi2.ppf(0.9, 1) / 2, 1e-5, 1)
    row = result.summary().loc["shared_var"]
    assert row.estimate == row.lower == 0 and row.upper == pytest.approx(upper, rel=0.06)


def test_a_power_at_its_limit_lies_in_its_interval():
    data = count_data(80).assign(y=lambda d: d.n * 1.0, w=1.0)
    with ignoring(bc.BayescredWarning):
        row = eb(bc.tweedie_shared(book_of(data), effect=None)).summary().loc["power"]
    assert row.lower <= row.estimate == pytest.approx(1.01, abs=1e-4)


def test_a_weak_group_gets_the_same_sigma_however_the_levels_are_named():
    rng = np.random.default_rng(4)
    data = panel(300, 3).assign(e=1.0)
    data["zone"], data["broker"] = (rng.integers(0, n, 300)[data.risk] for n in (100, 8))
    effects = rng.gamma(3, 1 / 3, 300)[data.risk] * rng.lognormal(0, 0.6, 100)[data.zone]
    data["n"] = rng.poisson(0.4 * effects * rng.lognormal(0, 0.1, 8)[data.broker])
    books = [
        bc.Portfolio(data, "n ~ (1 | zone) + (1 | broker)", **COUNTS),
        bc.Portfolio(data.assign(zone=data.zone * 7 % 100), "n ~ (1|broker) + (1|zone)", **COUNTS),
    ]
    with ignoring(bc.BoundaryWarning):
        first, second = (eb(bc.poisson_shared(book)).premiums().premium for book in books)
    np.testing.assert_allclose(first, second, rtol=1e-4)


@pytest.mark.parametrize("power", [None, 1.02])
def test_a_tweedie_fit_passes_the_peaks_near_a_power_of_one(power):
    """These averages are nearly normal, so every power gives about the gamma's fit."""
    book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter", **HACHEMEISTER)
    with ignoring(bc.BoundaryWarning):
        result, gamma = eb(bc.tweedie_shared(book, power)), eb(bc.gamma_shared(book))
    assert result.loglik > gamma.loglik - 3
    np.testing.assert_allclose(result.premiums().premium, gamma.premiums().premium, rtol=0.02)


@pytest.mark.slow
def test_full_bayes_passes_them_too():
    book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter", **HACHEMEISTER)
    with ignoring(bc.ConvergenceWarning):
        low, smooth = (fit(bc.tweedie_shared(book, power)).premiums() for power in (1.02, 1.3))
    np.testing.assert_allclose(low.premium, smooth.premium, rtol=0.02)


def test_zero_is_no_likelier_in_the_draws_than_by_the_likelihood_ratio():
    data = panel(5, 3).assign(n=[0, 0, 0, 0, 1, 0, 9, 12, 10, 0, 0, 0, 1, 0, 0], e=1.0)
    book = bc.Portfolio(data, "n ~ 1", **COUNTS)
    result = eb(bc.poisson_shared(book, "lognormal"))
    assert result.loglik > eb(bc.poisson_shared(book, effect=None)).loglik + 10
    assert result.summary().lower["shared_var"] > 0
