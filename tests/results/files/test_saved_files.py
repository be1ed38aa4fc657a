"""A saved fit keeps its meaning: old files their old readings, and new files their options."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.books import COUNTS, count_data, eb, ignoring
from support.kinds import CLAIMS, FITS, counts, renewals, result_of
from support.paths import TESTS

import bayescred as bc
from bayescred.data.portfolio import book_of

CASES = TESTS / "saved_cases"
RELEASED = pd.read_csv(CASES / "premiums.csv", index_col=[0, 1, 2]).sort_index(
    level=[0, 1], sort_remaining=False
)


def assert_released_premiums(result, case):
    rows = result.book.data
    past = rows.iloc[16:20].assign(claims=3)
    with ignoring(bc.DataWarning):
        tables = {
            "default": result.premiums().head(8),
            "rows": result.premiums(rows.iloc[:40:4]),
            "history": result.premiums(past.tail(1), history=past),
        }
    for call, table in tables.items():
        np.testing.assert_allclose(table, RELEASED.loc[case, call], rtol=1e-6, err_msg=call)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.slow] * (case == "long_list"))
        for case in RELEASED.index.unique("case")
    ],
)
def test_format_1_keeps_its_premiums_even_when_saved_again(case, tmp_path):
    result = bc.load(CASES / f"{case}.nc")
    assert_released_premiums(result, case)
    result.save(tmp_path / "again.nc")
    assert_released_premiums(bc.load(tmp_path / "again.nc"), case)
    assert_released_premiums(pickle.loads(pickle.dumps(result)), case)


@pytest.mark.parametrize("case", ["exp10", "flags", "square", "endorsements"])
def test_a_new_portfolio_from_an_old_file_is_read_by_todays_rules(case):
    old = bc.load(CASES / f"{case}.nc")
    book = bc.Portfolio(
        old.book.data.replace({"area": {"NULL": "other"}}), old.book.formula, **old_roles(old)
    )
    change = eb(bc.nb_shared(book, "gamma")).premiums().premium / old.premiums().premium - 1
    assert change.abs().max() > 1e-3


def old_roles(result):
    return {role: getattr(result.book, role) for role in COUNTS}


MONTHLY = count_data(30, 8).assign(
    t=lambda d: pd.to_datetime({"year": 2020, "month": d.t, "day": 1}), e=1 / 12
)


@pytest.mark.parametrize(
    ("data", "options", "following"),
    [
        (MONTHLY, {"period_length": "half-year", "period_start": "03-01"}, "2020-09-01"),
        (
            MONTHLY,
            {"period_length": "quarter", "period_start": "01-02", "period_dates": "end"},
            "2021-01-01",
        ),
        (CLAIMS.assign(t=202009 + CLAIMS.t), {"period_format": "number"}, "202013"),
        (CLAIMS.assign(e=CLAIMS.e * 200), {"exposure_unit": "days"}, "4"),
        (pd.concat([CLAIMS.assign(n=1)] * 2), {"repeated_rows": "separate"}, "4"),
    ],
)
def test_a_portfolios_options_survive_a_save(data, options, following, tmp_path):
    with ignoring(bc.BoundaryWarning):
        result = eb(bc.nb_shared(bc.Portfolio(data, "n ~ g", **COUNTS, **options), "gamma"))
        result.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert set(loaded.next_period().t.astype(str)) == {following}
    assert repr(loaded) == repr(result)
    pd.testing.assert_frame_equal(loaded.premiums(), result.premiums())
    pd.testing.assert_frame_equal(loaded.bonus_malus(0.1), result.bonus_malus(0.1))
    assert book_of(loaded.book).options == options


@pytest.mark.parametrize("name", ["x.xlsx", "x.CSV", "x.parquet", "x.pdf", "x.html"])
@pytest.mark.parametrize("kind", ["gee", "score_test"])
def test_save_writes_no_netcdf_under_another_formats_name(kind, name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(bc.FileFormatError, match=r"name it \.nc"):
        result_of(kind).save(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("name", ["fit", "fit.v2", "fit.NC", "fit.h5"])
def test_save_takes_any_name_that_no_other_format_claims(name, tmp_path):
    result_of("gee").save(tmp_path / name)
    assert bc.load(tmp_path / name).premiums().equals(result_of("gee").premiums())


@pytest.mark.parametrize("name", ["x.pdf", "x.docx", "x.md", "x.nc"])
def test_a_report_is_only_written_as_a_web_page_or_workbook(name, tmp_path):
    with pytest.raises(bc.FileFormatError, match=r"name it \.html"):
        bc.report(result_of("gee"), tmp_path / name)
    assert not list(tmp_path.iterdir())


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("kind", FITS)
def test_every_fit_pickles(kind):
    with ignoring(bc.BayescredWarning):
        # A classical result makes its draws on first use, so take one that has not.
        result = result_of(kind) if kind.startswith("bayes") else FITS[kind]()
        copy = pickled(result)
        xr.testing.assert_equal(copy.idata, result.idata)
    for other in (copy, pickled(result)):
        assert type(other) is type(result) and repr(other) == repr(result)
        for new in (None, renewals(result)):
            pd.testing.assert_frame_equal(other.premiums(new), result.premiums(new))


def test_everything_else_that_a_user_holds_pickles():
    backtest = bc.backtest(counts(), {"rated": lambda book: eb(bc.poisson_shared(book))})
    comparison = bc.compare({name: result_of(name) for name in ("eb_counts", "bayes_poisson")})
    for value in (backtest, comparison, result_of("score_test")):
        copy = pickled(value)
        assert repr(copy) == repr(value)
    for value in (backtest, result_of("score_test")):
        xr.testing.assert_equal(pickled(value).idata, value.idata)
    for name, idata in pickled(comparison).idata.items():
        xr.testing.assert_equal(idata, comparison.idata[name])
    pd.testing.assert_frame_equal(pickled(backtest).predictions, backtest.predictions)
    total = result_of("eb_counts").total_claims(draws=50, seed=0)
    np.testing.assert_array_equal(pickled(total).draws, total.draws)
    book = bc.Portfolio(CLAIMS, "n ~ C(pd.cut(x, [-9, 0, 9])) + center(x)", **COUNTS)
    first, second = (eb(bc.poisson_shared(b)).premiums() for b in (book, pickled(book)))
    pd.testing.assert_frame_equal(first, second)
