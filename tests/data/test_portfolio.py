import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support.books import AVERAGES, COUNTS, count_data, eb, trend_data

import bayescred as bc

DATA = count_data(30).set_axis(range(100, 220))


def changed(column, value):
    data = DATA.astype({column: object if isinstance(value, str) else float})
    data.loc[[103, 107], column] = value
    return data


def premiums(data, formula="n ~ x + g", new=None, **roles):
    return eb(bc.nb_shared(bc.Portfolio(data, formula, **COUNTS | roles))).premiums(new)


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("n", np.nan, "missing values"),
        ("x", np.nan, "missing values"),
        ("risk", np.nan, "missing values"),
        ("t", np.nan, "missing values"),
        ("e", np.nan, "missing values"),
        ("n", -1, "negative counts"),
        ("n", 0.5, "fractional counts"),
        ("n", np.inf, "infinite"),
        ("x", np.inf, "infinite"),
        ("n", "two", "not numbers"),
        ("e", -0.3, "negative exposure"),
        ("t", 1.5, "fractional periods"),
    ],
)
def test_bad_values_name_the_column_and_rows(column, value, words):
    with pytest.raises(bc.DataError, match=f"'{column}' has .*{words}.* rows 103, 107"):
        bc.Portfolio(changed(column, value), "n ~ x", **COUNTS)


@pytest.mark.parametrize(
    ("data", "formula", "roles", "words"),
    [
        (changed("e", -1), "n ~ x", {}, "Was it logged"),
        (changed("e", 0).assign(n=1), "n ~ x", {}, "claims on zero exposure.*103, 107"),
        (DATA.iloc[:0], "n ~ x", {}, "empty"),
        (DATA, "n ~ x", {"risk": "Risk"}, "Did you mean 'risk'"),
        (DATA, "n ~ area", {}, "'area' .* not in the table"),
        (
            DATA.assign(z=2 * DATA.x - DATA.t),
            "n ~ g + x + t + z",
            {},
            "'z' is determined by 'x', 't'",
        ),
        (DATA, "n ~ log(x)", {}, "'log.x.' has no finite value"),
        (DATA, "n ~ I(x - x.mean())", {}, "depends on the other rows"),
        (DATA, "n ~ x + (x | risk)", {}, "formula"),
        (DATA, "x", {}, "one response"),
        (DATA, "n ~ x", {"weight": "w"}, "one kind only"),
        (DATA, "n ~ x", {"multiplicity": "t"}, "vary within a risk"),
        (DATA.assign(r=0.0), "n ~ x", {"manual_rate": "r"}, "not positive"),
        (DATA.assign(t="Q1"), "n ~ x", {}, "text for periods"),
    ],
)
def test_bad_books_say_what_to_do(data, formula, roles, words):
    with pytest.raises(bc.DataError, match=words):
        bc.Portfolio(data, formula, **COUNTS | roles)


def test_counts_without_exposure_are_checked_by_the_model():
    with pytest.raises(bc.DataError, match="fractional counts"):
        bc.poisson_shared(bc.Portfolio(changed("n", 0.5), "n ~ x", risk="risk"))


def test_the_wrong_kind_of_book_is_refused(trend_book, motor_book):
    for method in (bc.nb_shared, bc.classical.nb_score_test):
        with pytest.raises(bc.DataError, match="holds averages"):
            method(trend_book)
    for method in (
        bc.hachemeister,
        bc.classical.buhlmann_straub,
        bc.classical.regression_credibility,
    ):
        with pytest.raises(bc.DataError, match="holds claim counts"):
            method(motor_book)


def test_limits_are_refused_with_a_remedy(motor_fit):
    data = pd.DataFrame({"policy": [f"p{i}" for i in range(10_001)], "n": 1, "all": 0})
    with pytest.raises(bc.LimitError, match="policy number"):
        bc.Portfolio(data, "n ~ policy")
    with pytest.raises(bc.LimitError, match="10,001 rows"):
        bc.Portfolio(data, "n ~ 1", risk="all")
    with pytest.raises(bc.LimitError, match="total_claims"):
        motor_fit.predict(draws=10**7)


def test_doubtful_books_get_named_warnings():
    with pytest.warns(bc.SparseLevelWarning, match="'g' has no claims at 'b'"):
        table = premiums(DATA.assign(n=DATA.n * (DATA.g != "b")))
    assert table.premium[1] < 1e-4 < table.premium[0]
    with pytest.warns(bc.IdentifiabilityWarning, match="one row"):
        bc.nb_shared(bc.Portfolio(DATA, "n ~ x", exposure="e"))


def test_the_table_is_copied_and_the_book_is_immutable():
    data = DATA.copy()
    book = bc.Portfolio(data, "n ~ x + g", **COUNTS)
    eb(bc.nb_shared(book)).premiums(data)
    pd.testing.assert_frame_equal(data, DATA)
    data.loc[100, "n"] = 99
    pd.testing.assert_frame_equal(book.data, DATA)
    with pytest.raises(AttributeError, match="immutable"):
        book.risk = "g"


@pytest.mark.parametrize(
    "variant",
    [
        pl.from_pandas(DATA),
        pa.Table.from_pandas(DATA),
        DATA.convert_dtypes(),
        DATA.convert_dtypes(dtype_backend="pyarrow"),
        DATA.astype({"g": pd.CategoricalDtype(list("zcab")), "risk": "category"}),
        DATA.assign(t=pd.to_datetime((2000 + DATA.t).astype(str))),
        DATA.assign(t=pd.PeriodIndex.from_ordinals(DATA.t, freq="Q")),
        DATA.assign(risk=[(r, "a") for r in DATA.risk]),
        DATA.set_axis([0] * len(DATA)),
        pd.concat([DATA, DATA.head(9).assign(e=0.0, n=0, x=np.nan, t=9)]),
    ],
)
def test_equivalent_tables_give_the_same_premiums(variant):
    np.testing.assert_allclose(premiums(variant), premiums(DATA), rtol=1e-5)


def test_a_risk_with_no_exposure_pays_the_manual_premium():
    table = premiums(pd.concat([DATA, DATA.head(1).assign(risk=99, e=0.0, n=0)]))
    assert (table.credibility[99], table.relativity[99]) == (0, pytest.approx(1))


def test_the_default_is_the_next_period_at_the_latest_factors():
    data = DATA.sample(frac=1, random_state=0).query("not (risk == 0 and t == 4)")
    new = data.sort_values("t").groupby("risk").tail(1).sort_values("risk").assign(t=5, e=1.0)
    np.testing.assert_allclose(premiums(data, "n ~ x + t"), premiums(data, "n ~ x + t", new))


def test_a_manual_rate_is_an_offset():
    data = DATA.assign(rate=np.exp(0.4 * DATA.x))
    offset = premiums(data, "n ~ 1", data, manual_rate="rate")
    folded = data.assign(e=data.e * data.rate)
    np.testing.assert_allclose(offset, premiums(folded, "n ~ 1", folded), rtol=1e-6)
    np.testing.assert_allclose(premiums(data, "n ~ 0", data, manual_rate="rate").manual, folded.e)


def test_a_formula_may_use_the_callers_functions():
    def capped(x):
        return np.minimum(x, 1)

    result = eb(bc.nb_shared(bc.Portfolio(DATA, "n ~ capped(x)", **COUNTS)))
    expected = premiums(DATA.assign(x=capped(DATA.x)), "n ~ x")
    np.testing.assert_allclose(result.premiums(), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "columns",
    [
        ("y.", "w."),
        ([f"y.{t}" for t in range(1, 7)], {t: f"w.{t}" for t in range(1, 7)}),
    ],
)
def test_a_wide_table_is_the_same_book(columns):
    long = trend_data().drop([3, 10])
    wide = long.pivot(index="risk", columns="t", values=["y", "w"])
    wide = wide.set_axis([f"{name}.{t}" for name, t in wide.columns], axis=1).reset_index()
    books = (
        bc.Portfolio(long, "y ~ t", **AVERAGES),
        bc.Portfolio.from_wide(wide, "y ~ t", values=dict(zip("yw", columns)), **AVERAGES),
    )
    pd.testing.assert_frame_equal(
        *(bc.classical.regression_credibility(b).premiums() for b in books)
    )
    wide.loc[2, "y.5"] = np.nan
    with pytest.raises(bc.DataError, match=r"missing values in row \(2, 5\)"):
        bc.Portfolio.from_wide(wide, "y ~ t", values=dict(zip("yw", columns)), **AVERAGES)


def test_the_bundled_and_simulated_data():
    assert bc.datasets.california().drivers.sum() == 107_641
    assert (bc.datasets.ships().service == 0).sum() == 6
    motor = bc.datasets.motor(20_000, seed=5)
    pd.testing.assert_frame_equal(motor, bc.datasets.motor(20_000, seed=5))
    assert motor.claims.sum() / motor.exposure.sum() == pytest.approx(0.15, abs=0.01)
    assert motor.claims.sum() / motor.true_mean.sum() == pytest.approx(1, abs=0.03)
