"""Logged and negative amounts do not pass for money, and slopes that no risk shows are shared."""

import numpy as np
import pandas as pd
import pytest
from support.books import AVERAGES, COUNTS, count_data, eb, ignoring, trend_data

import bayescred as bc
from bayescred.classical import buhlmann_straub, regression_credibility

DATA = count_data(40, 4).assign(
    cost=lambda d: 1000 + 20 * d.risk + np.random.default_rng(0).normal(0, 50, len(d))
)
# Costs fall in a straight line, which crosses zero after the book's last period.
FALLING = DATA.assign(cost=DATA.cost - 900 + 1000 * (4 - DATA.t) + 100)


@pytest.fixture(scope="module")
def frequency():
    return eb(bc.poisson_shared(bc.Portfolio(DATA, "n ~ 1", **COUNTS)))


def averages(formula, data=DATA):
    return bc.Portfolio(data, formula, **AVERAGES)


@pytest.mark.parametrize(
    "response", ["log(cost)", "np.log(cost)", "np.log1p(cost)", "np.sqrt(cost)", "I(cost**0.5)"]
)
def test_a_transformed_cost_is_no_severity(frequency, response):
    severity = buhlmann_straub(averages(f"{response} ~ 1"))
    for call in (
        lambda: frequency.money_premiums(severity),
        lambda: frequency.total_claims(severity=severity),
        lambda: frequency.loaded_premiums("variance", 0.1, severity=severity),
    ):
        with pytest.raises(bc.DataError, match="needs a result in money"):
            call()
    with pytest.warns(bc.DataWarning, match="not an amount"):
        severity.total_claims(draws=10)


@pytest.mark.parametrize("name", ["log_cost", "LnLoss", "logcost", "severity_log"])
def test_a_column_that_was_logged_beforehand_is_flagged(frequency, name):
    data = DATA.assign(**{name: np.log(DATA.cost)}, logistics_cost=DATA.cost)
    for severity in (buhlmann_straub(averages(f"{name} ~ 1", data)), name):
        with pytest.warns(bc.DataWarning, match="named like a logarithm"):
            frequency.money_premiums(severity, data)
    frequency.money_premiums("logistics_cost", data)


def test_a_rescaled_cost_is_a_severity(frequency):
    whole, thousands = (buhlmann_straub(averages(f"{y} ~ 1")) for y in ("cost", "I(cost / 1000)"))
    expected = frequency.premiums().premium * whole.premiums().premium
    np.testing.assert_allclose(frequency.money_premiums(thousands).premium * 1000, expected)


def test_negative_premiums_are_flagged_and_blamed_on_the_model(frequency):
    severity = eb(bc.hachemeister(averages("cost ~ t", FALLING), "Intercept"))
    for _ in range(2):  # the second table is the kept one
        with pytest.warns(bc.ApproximationWarning, match="never negative") as caught:
            table = severity.premiums()
        assert f"{(table.lower < 0).sum()} of these 40 rows" in str(caught[0].message)
    for call in (severity.predict, severity.total_claims):
        with pytest.warns(bc.ApproximationWarning, match="never negative"):
            call(severity.next_period().assign(t=7), draws=20, seed=0)
    negative = f"severity model gives a negative cost to {(table.premium < 0).sum()} of"
    with ignoring(bc.ApproximationWarning), pytest.raises(bc.DataError, match=negative):
        frequency.money_premiums(severity)


def test_a_response_that_can_be_negative_draws_no_warning():
    table = buhlmann_straub(averages("cost ~ 1", DATA.assign(cost=DATA.cost - 1400))).premiums()
    assert (table.premium < 0).any()


@pytest.mark.parametrize("severity", [-1.0, "x"])
def test_a_negative_cost_of_the_users_is_refused(frequency, severity):
    with pytest.raises(bc.DataError, match="negative severity"):
        frequency.money_premiums(severity)


TRENDS = trend_data(30, 6).assign(size=lambda d: 1.0 + d.risk % 5, age=lambda d: d.t + d.risk % 7)


@pytest.mark.parametrize(
    ("formula", "random", "shared"),
    [
        ("y ~ g", ["Intercept"], r"g\[T.b\]"),
        ("y ~ size + t", ["Intercept", "t"], "'size'"),
        ("y ~ t * g", ["Intercept", "t"], r"t:g\[T.c\]"),
        ("y ~ t + age", ["Intercept", "t"], "'age'"),
    ],
)
def test_terms_that_no_risk_can_show_are_shared(formula, random, shared):
    book = averages(formula, TRENDS)
    named = eb(bc.hachemeister(book, random))
    with pytest.warns(bc.IdentifiabilityWarning, match=shared):
        model = bc.hachemeister(book)
    pd.testing.assert_frame_equal(eb(model).premiums(), named.premiums())
    with pytest.warns(bc.IdentifiabilityWarning, match=shared):
        assert list(regression_credibility(book).params["between_cov"]) == random


def test_terms_that_vary_within_risks_all_stay_random():
    with ignoring(bc.BoundaryWarning):
        result = eb(bc.hachemeister(averages("y ~ t + x", TRENDS)))
    assert list(result.params["between_cov"]) == ["Intercept", "t", "x"]
