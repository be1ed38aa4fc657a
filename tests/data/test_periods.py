"""However periods are written or split, a book has the rows that whole numbers give it."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, count_data, eb

import bayescred as bc
from bayescred.data import renewals
from bayescred.data.book import Book
from bayescred.data.experience import Experience
from bayescred.data.portfolio import experience_of
from bayescred.data.schema.rules import Rules

DATA = count_data(120, 6).assign(e=1.0)
DATA = DATA[np.random.default_rng(0).random(len(DATA)) > 0.1]  # with gaps


def read(data, formula="n ~ g", **options):
    return experience_of(bc.Portfolio(data, formula, **COUNTS | options))


def assert_same_rows(found, expected):
    found, expected = found.rows, expected.rows
    np.testing.assert_array_equal(found.risk, expected.risk)
    np.testing.assert_array_equal(
        found.step - found.step.min(), expected.step - expected.step.min()
    )
    np.testing.assert_array_equal(found.response, expected.response)
    np.testing.assert_allclose(found.volume, expected.volume)


def months(start, step):
    return lambda t: pd.Timestamp(start) + pd.DateOffset(months=step * t)


WRITTEN = {
    "fives": (lambda t: 1990 + 5 * t, 5),
    "year ends": (lambda t: (2016 + t) * 10_000 + 1231, 1),
    "coded months": (lambda t: int(months("2022-09-01", 1)(t).strftime("%Y%m")), 1 / 12),
    "coded quarter ends": (lambda t: int(months("2022-03-31", 3)(t).strftime("%Y%m%d")), 1 / 4),
    "coded quarters": (lambda t: 20200 + t // 4 * 10 + t % 4 + 1, 1 / 4),
    "coded weeks": (lambda t: 202349 + t if t < 4 else 202397 + t, 7 / 365.25),
    "coded fiscal": (lambda t: (2008 + t) * 100 + 9 + t, 1),
    "fiscal": (lambda t: f"{1996 + t}/{(97 + t) % 100:02}", 1),
    "long fiscal": (lambda t: f"{2016 + t}-{2017 + t}", 1),
    "FY": (lambda t: f"FY{2016 + t}", 1),
    "short FY": (lambda t: f"FY{16 + t}", 1),
    "text quarters": (lambda t: f"{2020 + t // 4}Q{t % 4 + 1}", 1 / 4),
    "text dates": (lambda t: f"{2016 + t}-04-06", 1),
    "April": (months("2016-04-06", 12), 1),
    "leap day": (months("2016-02-29", 12), 1),
    "two years": (months("2001-07-01", 24), 2),
    "four months": (months("2020-02-15", 4), 1 / 3),
    "the 30th": (months("2022-11-30", 1), 1 / 12),
    "four weeks": (lambda t: pd.Timestamp("2023-01-02") + pd.Timedelta(weeks=4 * t), 28 / 365.25),
    "ten days": (lambda t: pd.Timestamp("2023-01-02") + pd.Timedelta(days=10 * t), 10 / 365.25),
    "zoned": (lambda t: months("2020-01-01", 3)(t).tz_localize("Europe/Paris"), 1 / 4),
    "pandas": (lambda t: pd.Period("2020Q1", "Q-MAR") + t, 1 / 4),
}


@pytest.mark.parametrize("name", WRITTEN)
def test_every_notation_has_the_same_steps_and_writes_the_next(name):
    write, years = WRITTEN[name]
    found = read(DATA.assign(t=DATA.t.map(write)))
    assert_same_rows(found, read(DATA))
    assert found.calendar.years == pytest.approx(years)
    for coming in (renewals.next_period(found)[0], renewals.in_force(found)):
        assert set(coming.t) == {write(7)}
        assert set(renewals.quote(found, coming).new.step) == {found.next_step}
    assert len({found.calendar.label(found.next_step + k) for k in range(-9, 4)}) == 13


def test_working_days_and_mixed_zones_keep_their_periods():
    working = DATA.t.map(lambda t: pd.Timestamp("2023-08-15") + pd.offsets.BMonthEnd(t))
    assert_same_rows(read(DATA.assign(t=working)), read(DATA))
    zones = [None, datetime.UTC, datetime.timezone(datetime.timedelta(hours=9))]
    mixed = [datetime.datetime(2016 + t, 1, 1, tzinfo=zones[i % 3]) for i, t in enumerate(DATA.t)]
    assert_same_rows(read(DATA.assign(t=pd.Series(mixed, DATA.index, object))), read(DATA))


def endorsed(first_day, rate, ends=False, share=None, seed=0):
    """DATA in policy years from each risk's `first_day`, some of them split in two."""
    rng = np.random.default_rng(seed)
    first = first_day(DATA.risk)
    start, end = (
        pd.Series([d + pd.DateOffset(years=t + k) for d, t in zip(first, DATA.t)], DATA.index)
        for k in (0, 1)
    )
    cut = rng.random(len(DATA)) < rate
    share = rng.uniform(0.01, 0.99, len(DATA)) if share is None else np.full(len(DATA), share)
    change = start + pd.to_timedelta((share * 365).astype(int), unit="D")
    if (share == 0.5).all():
        change = start + pd.DateOffset(months=6)
    early, day = rng.binomial(DATA.n, share), pd.Timedelta(days=1)
    pieces = [
        DATA.assign(t=end - day if ends else start)[~cut],
        DATA.assign(t=change - day if ends else start, e=share, n=early)[cut],
        DATA.assign(t=end - day if ends else change, e=1 - share, n=DATA.n - early)[cut],
    ]
    return pd.concat(pieces, ignore_index=True).sample(frac=1, random_state=seed)


FIRST_DAYS = {
    "January": lambda risk: pd.Timestamp("2015-01-01") + pd.to_timedelta(0 * risk, unit="D"),
    "October": lambda risk: pd.Timestamp("2015-10-01") + pd.to_timedelta(0 * risk, unit="D"),
    "own": lambda risk: pd.Timestamp("2015-01-02") + pd.to_timedelta(3 * risk, unit="D"),
    "own from July": lambda risk: pd.Timestamp("2015-07-01") + pd.to_timedelta(3 * risk, unit="D"),
    "mostly January": lambda risk: (
        pd.Timestamp("2015-01-01") + pd.to_timedelta(3 * risk * (risk % 4 == 0), unit="D")
    ),
}


@pytest.mark.parametrize("ends", [False, True])
@pytest.mark.parametrize("rate", [0, 0.3, 1])
@pytest.mark.parametrize("name", FIRST_DAYS)
def test_endorsements_give_the_unsplit_book(name, rate, ends):
    found = read(endorsed(FIRST_DAYS[name], rate, ends))
    assert_same_rows(found, read(DATA))
    assert renewals.in_force(found).e.sum() == pytest.approx((DATA.t == 6).sum())


@pytest.mark.parametrize("rate", [0.3, 0.85])
def test_endorsements_on_one_day_do_not_halve_the_year(rate):
    assert_same_rows(read(endorsed(FIRST_DAYS["January"], rate, share=0.5)), read(DATA))


@pytest.mark.parametrize(("step", "periods"), [(3, 5), (6, 3), (12, 2), (12, 1)])
def test_short_histories_with_many_endorsements_keep_their_step(step, periods):
    rng, rows = np.random.default_rng(step), []
    for risk in range(40):
        first = pd.Timestamp("2021-01-01") + pd.Timedelta(days=int(rng.integers(27)))
        for t in range(periods):
            start, end = months(first, step)(t), months(first, step)(t + 1)
            days = (end - start).days
            cuts = np.unique([0, *rng.integers(1, days, rng.poisson(2)), days])
            for day, cover in zip(cuts, np.diff(cuts) / days * step / 12):
                rows.append((risk, start + pd.Timedelta(days=day), cover, 0))
    found = read(pd.DataFrame(rows, columns=["risk", "t", "e", "n"]), "n ~ 1")
    np.testing.assert_allclose(found.rows.volume, np.full(40 * periods, step / 12))


def test_a_backtest_holds_out_every_policys_last_year():
    methods = {"rated": lambda book: eb(bc.poisson_shared(book))}
    whole, split = (
        bc.backtest(bc.Portfolio(data, "n ~ g", **COUNTS), methods)
        for data in (DATA, endorsed(FIRST_DAYS["own from July"], 0.3))
    )
    np.testing.assert_allclose(split.predictions.rated, whole.predictions.rated, rtol=1e-5)


def test_options_settle_the_reading_and_facts_report_it():
    monthly = DATA.assign(t=DATA.t.map(months("2020-12-01", 1)))
    assert "months starting on day 1" in read(monthly).facts["Periods"]
    fiscal = read(monthly, period_length="year", period_start="04-01")
    assert fiscal.facts == {
        "Periods": "'t' is read as years starting on 1 April: 2020-04-01 to 2021-04-01"
    }
    assert fiscal.rows.volume[fiscal.rows.step == fiscal.next_step - 1].sum() == (DATA.t > 3).sum()
    codes = DATA.assign(t=202001 + DATA.t // 4 * 100 + DATA.t % 4)
    with pytest.warns(bc.DataWarning, match="taken for quarters"):
        assert_same_rows(read(codes), read(DATA))
    assert np.ptp(read(codes, period_format="yyyymm").rows.step) == 13
    for bad in ({"period_length": "ages"}, {"period_start": "Easter"}, {"period_format": "mmyy"}):
        with pytest.raises(bc.DataError, match=next(iter(bad))):
            read(monthly, **bad)


def test_dates_with_no_pattern_are_flagged():
    days = np.random.default_rng(0).integers(0, 1500, len(DATA))
    scattered = DATA.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, unit="D"))
    with pytest.warns(bc.DataWarning, match="no regular step"):
        read(scattered)
    assert np.ptp(read(scattered, period_length="year", period_start="01-01").rows.step) == 4


def test_a_format_1_book_keeps_its_pieces_and_its_labels():
    data = (
        endorsed(FIRST_DAYS["January"], 0.3).astype({"risk": str}).replace({"risk": {"3": "NULL"}})
    )
    found = Experience(
        Book.of(data, "n ~ g", COUNTS, {}, rules=Rules(literal_labels=True, fixed_periods=True)),
        True,
        (),
    )
    assert len(found.rows) == len(data) and "NULL" in found.labels


def test_rows_to_price_have_steps():
    found, new = read(DATA), DATA.head(3)
    assert renewals.quote(found, new.assign(t=[9, 7, None])).new.step.tolist() == [9, 7, 7]
    later = new.head(1).assign(t=8)
    assert set(renewals.quote(found, new.drop(columns="t"), later).new.step) == {9}
    with pytest.warns(bc.DataWarning, match="period after the last"):
        assert set(renewals.quote(found, new.assign(t="soon")).new.step) == {7}
