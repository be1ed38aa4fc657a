"""Sums over next year's book, and tables by years of experience."""

import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, count_data, eb, ignoring

import bayescred as bc

STEADY = count_data(200, 4, overdispersion=0.0).assign(e=1.0)
LAPSING = STEADY[(STEADY.risk < 120) | (STEADY.t < 3)]
FLEETS = pd.concat([STEADY, count_data(200, 4, seed=5).assign(e=2.0, x=lambda d: d.x + 1)])


def fitted(data, formula="n ~ x", **options):
    return eb(bc.poisson_shared(bc.Portfolio(data, formula, **COUNTS, **options)))


@pytest.mark.filterwarnings("ignore:The book's level varies")  # by chance, in the fleets
@pytest.mark.parametrize("data", [STEADY, LAPSING, FLEETS], ids=["steady", "lapsing", "fleets"])
def test_the_total_covers_the_book_in_force(data):
    result = fitted(data)
    last = data[data.t == 4]
    pd.testing.assert_frame_equal(result.in_force(), last.drop(columns="n").assign(t=5))
    # The Poisson-gamma premium, in closed form.
    intercept, slope = result.params["beta"]
    shape = 1 / result.params["shared_var"]
    manual = data.assign(manual=data.e * np.exp(intercept + slope * data.x))
    sums = manual.groupby("risk")[["n", "manual"]].transform("sum")
    expected = (manual.manual * (shape + sums.n) / (shape + sums.manual))[data.t == 4].sum()
    total = result.total_claims(draws=2000, seed=0)
    assert abs(total.mean - expected) < 4 * total.sd / np.sqrt(2000)
    assert result.premiums(result.in_force()).premium.sum() == pytest.approx(expected)
    assert len(result.premiums()) == 200


def test_a_new_fleet_is_priced_on_a_book_whose_rows_were_merged():
    result = fitted(FLEETS, "n ~ g")
    past = FLEETS[FLEETS.risk == 7].assign(risk=900)
    renewal = past.tail(1).assign(t=5)
    pd.testing.assert_frame_equal(
        result.premiums(renewal, history=past), result.premiums(renewal.assign(risk=7))
    )


def test_later_history_supplies_the_book_in_force():
    result = fitted(STEADY)
    later = STEADY[(STEADY.t == 4) & (STEADY.risk < 150)].assign(t=5, n=4)
    rows = result.in_force(later)
    assert rows.risk.tolist() == list(range(150)) and set(rows.t) == {6}
    total = result.total_claims(history=later, draws=2000, seed=0)
    expected = result.premiums(rows, history=later).premium.sum()
    assert abs(total.mean - expected) < 4 * total.sd / np.sqrt(2000)


@pytest.mark.parametrize(
    ("data", "words"),
    [(LAPSING, "80 of its 200 risks have left"), (FLEETS, "total 200.*against 600")],
)
def test_rebalancing_a_table_that_is_not_the_book_in_force_warns(data, words):
    result = fitted(data)
    with pytest.warns(bc.DataWarning, match=words):
        assert len(result.rebalance(total=300)) == 200
    assert result.rebalance(result.in_force(), total=300).premium.sum() == pytest.approx(300)


def test_rebalancing_says_when_it_moves_income():
    result = fitted(STEADY)
    table = result.premiums()
    assert result.rebalance(cap=1.5).premium.sum() == pytest.approx(table.manual.sum())
    worst = result.next_period()[table.relativity > 1.3]
    technical = result.premiums(worst).premium.sum()
    change = result.premiums(worst).manual.sum() / technical - 1
    with pytest.warns(bc.DataWarning, match=f"income moves by {change:.0%}"):
        result.rebalance(worst)
    assert result.rebalance(worst, total=technical).attrs["factor"] == pytest.approx(1)


def on_cover(months, per_year):
    """Eight periods of so many months, with exposure in a unit that a year has so many of."""
    data = count_data(150, 8, beta=[-1, 0], overdispersion=0.0)
    start = pd.to_datetime("2010-01-01")
    dates = {t: start + pd.DateOffset(months=months * t) for t in range(1, 9)}
    return data.assign(t=data.t.map(dates), e=per_year * months / 12)


@pytest.mark.parametrize("per_year", [1, 12, 365.25], ids=["years", "months", "days"])
@pytest.mark.parametrize("months", [1, 3, 12])
def test_a_bonus_malus_year_is_a_year(months, per_year):
    data = on_cover(months, per_year)
    result = fitted(data, "n ~ 1")
    shape, frequency = 1 / result.params["shared_var"], data.n.mean() * 12 / months
    years, claims = np.arange(1, 4)[:, None], np.arange(3)
    for given, used in ((None, frequency), (0.1, 0.1)):
        expected = (shape + claims) / (shape + years * used)
        np.testing.assert_allclose(result.bonus_malus(given, years=3, claims=2), expected)


@pytest.mark.parametrize(("months", "per_year"), [(12, 365.25), (12, 12), (3, 1), (1, 365.25)])
def test_a_merit_year_is_a_year(months, per_year):
    data = on_cover(months, per_year)
    with ignoring(bc.BoundaryWarning):
        result = eb(bc.tomberlin(bc.Portfolio(data, "n ~ 1", **COUNTS), "g"))
    table = result.merit_table(years=2, claims=[0, 3])
    for claims in table:
        past = data.head(1).assign(risk=-1, e=2.0 * per_year, n=claims)
        new = past.assign(e=1.0, t=data.t.max() + pd.DateOffset(months=months))
        priced = result.premiums(new, history=past).premium.item()
        assert table.loc["a", claims] == pytest.approx(priced, rel=1e-6)


def test_payroll_is_not_taken_for_time_in_silence():
    result = fitted(STEADY.assign(e=1000.0 * (1 + STEADY.risk % 7)))
    with pytest.warns(bc.DataWarning, match="not plainly one risk's time on cover"):
        result.bonus_malus()
