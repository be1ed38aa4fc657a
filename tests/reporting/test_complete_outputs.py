"""Tables, plots and reports leave out nothing that matters, and one odd row stops no backtest."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, count_data, eb, ignoring

import bayescred as bc
from bayescred.reporting import sections
from bayescred.reporting.evidence import hold_out


def glm(book):
    return eb(bc.poisson_shared(book, effect=None))


def insured(whole=True):
    rng = np.random.default_rng(0)
    size = np.exp(rng.normal(11, 1, 1500)).round(0 if whole else 3)
    return pd.DataFrame(
        {"size": size, "kind": rng.choice(["a", "b"], 1500), "n": rng.poisson(1, 1500)}
    )


@pytest.mark.parametrize(
    ("term", "whole", "starts"),
    [
        ("C(np.digitize(size, [61000, 74000]))", True, [61000, 74000]),
        ("C(np.digitize(size, [61000.5, 74000]))", False, [61000.5, 74000]),
        ("I((size > 61000) & (size <= 74000))", True, [61001, 74001]),
        ("log(size) + I((size >= 61000) & (size < 74000))", False, [61000, 74000]),
    ],
)
def test_every_band_has_its_own_rows_and_exposure(term, whole, starts):
    data = insured(whole)
    result = glm(bc.Portfolio(data, f"n ~ {term}"))
    full = result.rating_table()
    table = full.loc["size"]
    assert set(starts) <= set(table.index)
    listed, held = (np.digitize(x, starts) for x in (table.index.astype(float), data["size"]))
    np.testing.assert_allclose(table.actual.groupby(listed).sum(), data.n.groupby(held).sum())
    manual = result.premiums(pd.DataFrame({"size": starts})).manual
    np.testing.assert_allclose(full.relativity.iloc[0] * table.relativity[starts], manual)


def test_bands_are_listed_within_an_interaction():
    result = glm(bc.Portfolio(insured(), "n ~ kind * C(np.digitize(size, [61000, 74000]))"))
    assert result.rating_table().loc["kind:size"].relativity.nunique() == 6


def test_a_band_in_a_condition_on_two_columns_is_listed():
    term = "I((kind == 'b') & (size >= 61000) & (size < 74000))"
    table = glm(bc.Portfolio(insured(), f"n ~ {term}")).rating_table().loc["size:kind"]
    assert table.index[table.relativity != 1].tolist() == ["61000:b"]


def test_a_long_grid_is_worked_in_blocks():
    result = glm(bc.Portfolio(insured(), "n ~ log(size)"))
    tracemalloc.start()
    result.rating_table(grid={"size": np.arange(1.0, 4001)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 4000 * 8 / 2


@pytest.mark.parametrize("levels", [list(range(18, 90)), [f"m:{age}" for age in range(18, 90)]])
def test_a_long_factor_keeps_its_extremes_in_the_report(levels):
    place = np.arange(len(levels))
    columns = {"relativity": 1 + np.exp(-place / 4), "exposure": 100.0 - np.abs(place - 30)}
    table = pd.DataFrame(
        columns, pd.MultiIndex.from_product([["age"], levels], names=["", "level"])
    )
    shown = sections._abridged(table).index.get_level_values("level")
    assert {levels[0], levels[30], levels[-1]} <= set(shown) and len(shown) < 30


def test_the_groups_plot_draws_or_labels_each_level_s_own_experience():
    data = pd.DataFrame({"zone": list("abcdefg"), "e": [20.0] * 6 + [0.1]})
    data["n"] = [23, 18, 21, 17, 22, 19, 1]
    with ignoring(bc.BayescredWarning):
        result = glm(bc.Portfolio(data, "n ~ (1 | zone)", exposure="e"))
    table, ax = result.group_table(), bc.plots.groups(result).axes[0]
    own = np.sort(table.actual / table.expected)
    (crosses,) = (line for line in ax.lines if line.get_marker() == "x")
    np.testing.assert_allclose(np.sort(crosses.get_xdata())[:6], own[:6])
    assert [note.get_text() for note in ax.texts] == [f"{own[-1]:.3g}"]


@pytest.mark.parametrize(
    ("formula", "odd"), [("n ~ g", {"g": "taxi"}), ("n ~ bs(x, df=4)", {"x": 9.0})]
)
def test_an_odd_row_is_left_out_of_every_method(formula, odd):
    data = count_data(100, 3).assign(x=lambda d: d.x.clip(-1, 1))
    extra = data.tail(1).assign(risk=999, n=5, **odd).set_axis(["odd"])
    methods = {"flat": lambda b: glm(bc.Portfolio(b.data, "n ~ 1", **COUNTS)), "rated": glm}
    with pytest.warns(bc.DataWarning, match="1 of the 101 held-out rows, in row 'odd'"):
        tested = bc.backtest(bc.Portfolio(pd.concat([data, extra]), formula, **COUNTS), methods)
    clean = bc.backtest(bc.Portfolio(data, formula, **COUNTS), methods)
    columns = ["deviance", "log_score", "actual_over_expected"]
    pd.testing.assert_frame_equal(tested.scores[columns], clean.scores[columns])


def test_a_period_that_is_wholly_new_still_stops_a_backtest():
    with pytest.raises(bc.DataError, match="cannot be priced from the earlier"):
        bc.backtest(bc.Portfolio(count_data(), "n ~ C(t)", **COUNTS), {"GLM": glm})


@pytest.mark.parametrize("periods", [2, 3])
def test_a_refit_on_one_period_proves_nothing(periods):
    book = bc.Portfolio(count_data(200, periods), "n ~ 1", **COUNTS)
    held = hold_out(eb(bc.poisson_shared(book)))
    assert ("only one period" in held.judgement) == (periods == 2)


def test_the_score_test_does_not_blame_risks_for_their_groups():
    data, rng = count_data(600, 3, shared_var=0.0), np.random.default_rng(0)
    data["zone"] = data.risk % 12
    data["n"] = rng.poisson(data.e * np.linspace(0.3, 2, 12)[data.zone])
    tests = [
        bc.classical.nb_score_test(bc.Portfolio(data, formula, **COUNTS))
        for formula in ("n ~ 1", "n ~ (1 | zone)", "n ~ C(zone)")
    ]
    assert tests[0].statistic > 5 and "held at their estimates" in tests[1].caution
    assert tests[1].statistic == pytest.approx(tests[2].statistic, abs=0.1)


def test_an_impact_includes_large_losses_and_prints_no_negative_zero():
    _, claims = bc.datasets.motor_listings(1000)
    tail, cost = (
        bc.large_losses(claims, "paid", 25_000, limit=1e6),
        claims.paid.clip(0, 25_000).mean(),
    )
    result = eb(bc.poisson_shared(bc.Portfolio(count_data(), "n ~ x", **COUNTS)))
    rows = result.in_force()
    rows["current"] = result.money_premiums(cost, rows, excess=tail).premium * (1 + 1e-12)
    impact = result.impact("current", rows, severity=cost, excess=tail)
    assert abs(impact.change) < 1e-9 and "(+0.0%)" in str(impact)


def test_printed_text_fits_the_windows_code_page():
    book = bc.Portfolio(count_data(), "n ~ x", **COUNTS)
    result = eb(bc.poisson_shared(book))
    shown = [result, result.explain(1), bc.poisson_shared(book, drift=True), bc.nb_saturated(book)]
    shown.append(bc.classical.buhlmann(bc.poisson_shared(book)).explain(1))
    text = "".join(map(str, shown))
    assert re.search("1 - Z", text) and text.encode("cp1252")
