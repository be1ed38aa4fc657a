"""Experience, balance, the rating table, the worksheet and the effect of a change."""

import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, count_book, count_data, eb, ignoring, with_structures
from support.kinds import FITS, renewals, result_of

import bayescred as bc

DATA = count_data(150, 4).assign(age=lambda d: 18 + d.risk % 50, size=lambda d: np.exp(2 * d.x))


def glm(formula, data=DATA, **roles):
    return eb(bc.poisson_shared(bc.Portfolio(data, formula, **COUNTS | roles), effect=None))


def looked_up(table, rows):
    """What a rating engine would charge, per unit of exposure."""
    rate = np.full(len(rows), table.relativity.iloc[0])
    for factor, own in table.iloc[1:].groupby("factor"):
        columns = factor.split(":")
        levels = (
            rows[factor] if len(columns) == 1 else rows[columns].astype(str).agg(":".join, axis=1)
        )
        rate *= levels.map(own.relativity.droplevel(0)).to_numpy(float)
    return rate


@pytest.mark.parametrize("kind", FITS)
def test_every_fit_explains_its_premiums(kind):
    result = result_of(kind)
    table, new = result.premiums(), renewals(result)
    sheet = result.explain(table.index[3])
    assert sheet.steps.factor.prod() == pytest.approx(table.premium.iloc[3], rel=1e-8)
    assert sheet.manual == pytest.approx(table.manual.iloc[3], rel=1e-8)
    assert sheet.credibility == pytest.approx(table.credibility.iloc[3], rel=1e-8)
    for risk, premium in zip(new.risk, result.premiums(new).premium):
        sheet = result.explain(risk, new)
        assert sheet.steps.factor.prod() == pytest.approx(premium, rel=1e-6)
        assert "<b>$x$" not in sheet.to_html() and "Premium:" in repr(sheet)

    data, book = result.book.data, result.book
    with ignoring(bc.ApproximationWarning):
        priced = result.premiums(data).mul(data[book.weight] if book.weight else 1, axis=0)
    np.testing.assert_allclose(result.experience().expected, priced.manual.groupby(data.risk).sum())
    by_h = result.balance("h")
    np.testing.assert_allclose(by_h.manual, priced.manual.groupby(data.h).sum())
    assert by_h.actual.sum() == pytest.approx(result.experience().actual.sum())
    assert (by_h.std_error_manual > 0).all()
    if not any("drift" in name for name in (kind, result.method)):
        np.testing.assert_allclose(by_h.premium, priced.premium.groupby(data.h).sum(), rtol=1e-6)
    if "beta" in result.params:
        rating = result.rating_table()
        assert rating.exposure.iloc[0] == pytest.approx(by_h.exposure.sum())
        has_draws = len(result._structures) > 1
        assert has_draws or rating.attrs["error"] < 1e-9


def test_the_linear_relativity_is_buhlmanns_and_the_alternatives_are_premiums():
    model = bc.nb_shared(count_book())
    result, linear = eb(model), bc.classical.buhlmann(model)
    sheet = result.explain(7)
    assert sheet.linear_relativity == pytest.approx(linear.premiums().relativity[7])
    np.testing.assert_allclose(sheet.history.weight, linear.explain(7).history.weight)
    assert sheet.history.weight.sum() == pytest.approx(sheet.credibility)
    past = result.book.data.query("risk == 7")
    for claims, found in ((0, sheet.claim_free), (past.n + (past.t == 4), sheet.one_more_claim)):
        assert result.premiums(history=past.assign(n=claims)).premium[7] == pytest.approx(found)
    told = result.explain(7, history=past.assign(n=0))
    assert told.premium == pytest.approx(sheet.claim_free)


def test_a_fleet_is_explained_as_a_whole_and_a_lapsed_risk_in_the_next_period():
    data = DATA.assign(risk=DATA.risk // 5).query("risk != 2 or t < 3")
    result = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ g + x + t", **COUNTS)))
    fleet = result.in_force()
    sheet = result.explain(4, fleet)
    assert sheet.steps.factor.prod() == pytest.approx(
        result.premiums(fleet.query("risk == 4")).premium.sum()
    )
    assert sheet.steps.level["g"] == "3 levels" and list(sheet.history.index) == [1, 2, 3, 4]
    assert result.explain("2").premium == pytest.approx(result.premiums().premium[2])
    assert result.experience().periods[[2, 4]].tolist() == [2, 4]
    assert result.explain(4, fleet.assign(e=0.0)).premium == 0
    with pytest.raises(bc.DataError, match="no risk 777.*new="):
        result.explain(777)
    with pytest.raises(bc.DataError, match="no row for risk 2"):
        result.explain(2, fleet)


@pytest.mark.parametrize(
    "formula",
    ["n ~ g * h", "n ~ 0 + g + bs(age, df=4)", "n ~ C(g, Sum) + h:age + I(age < 25) + t"],
)
def test_a_rating_engine_reproduces_the_manual_rate(formula):
    result = glm(formula)
    table, rows = result.rating_table(), result.next_period()
    np.testing.assert_allclose(looked_up(table, rows), result.premiums().manual, rtol=1e-10)
    totals = table.groupby("factor")[["exposure", "actual"]].sum()
    np.testing.assert_allclose(totals, [[DATA.e.sum(), DATA.n.sum()]] * len(totals))


def test_base_levels_grids_and_intervals():
    result = glm("n ~ h + log(size)")
    table = result.rating_table()
    assert table.attrs["base"]["h"] == DATA.groupby("h").e.sum().idxmax()
    assert table.loc["size"].index[[0, -1]].tolist() == [DATA["size"].min(), DATA["size"].max()]
    named = result.rating_table({"h": "p", "size": 1}, grid={"size": [2, 4]})
    fitted = np.exp(result.summary()[["estimate", "lower", "upper"]])
    np.testing.assert_allclose(named.iloc[0, :3], fitted.loc["beta[Intercept]"], rtol=1e-6)
    np.testing.assert_allclose(named.loc["h"].iloc[1, :3], fitted.loc["beta[h[T.q]]"], rtol=1e-6)
    slope = result.params["beta"]["log(size)"]
    np.testing.assert_allclose(named.loc["size"].relativity, np.array([1, 2, 4]) ** slope)
    for base in ({"h": "z"}, {"hh": "p"}):
        with pytest.raises(ValueError, match="must be one of"):
            result.rating_table(base)


def test_an_empty_cell_has_no_rate_and_is_never_the_base():
    full = DATA.groupby("g").e.sum().idxmax(), DATA.groupby("h").e.sum().idxmax()
    data = DATA[(DATA.g != full[0]) | (DATA.h != full[1])]
    result = glm("n ~ g * h", data)
    table = result.rating_table({"g": full[0]})
    assert len(table.loc["g:h"]) == 11
    np.testing.assert_allclose(looked_up(table, data) * data.e, result.premiums(data).manual)


def test_the_stated_error_of_full_bayes_holds():
    result = result_of("bayes_poisson")
    data = result.book.data
    table = result.rating_table(grid={"x": data.x})
    gap = np.abs(looked_up(table, data) * data.e / result.premiums(data).manual - 1).max()
    assert gap == pytest.approx(table.attrs["error"]) and gap > 0


def test_groups_and_the_calendar_are_steps_and_rows():
    data = DATA.assign(zone=DATA.risk % 10, n=DATA.n * (1 + DATA.risk % 10 // 5))
    book = bc.Portfolio(data, "n ~ g + (1 | zone)", **COUNTS)
    result = eb(bc.nb_shared(book, calendar="random_walk"))
    table, sheet = result.rating_table(), result.explain(7)
    assert sheet.steps.factor["zone effect"] == pytest.approx(table.relativity["zone", 7])
    assert sheet.steps.factor.prod() == pytest.approx(result.premiums().premium[7])
    assert list(table.loc["t"].index) == [1, 2, 3, 4, 5]
    gaps = looked_up(table, data) * data.e / result.premiums(data).manual - 1
    assert np.abs(gaps).max() == pytest.approx(table.attrs["error"]) and table.attrs["error"] < 0.01


def test_balance_splits_rows_that_the_fit_summed():
    halves = pd.concat([DATA.assign(half="a", n=0), DATA.assign(half=None)])
    table = glm("n ~ g", halves).balance("half")
    assert table.actual.to_dict() == {"a": 0, "(missing)": DATA.n.sum()}
    np.testing.assert_allclose(table.manual, DATA.n.sum() / 2)
    np.testing.assert_allclose(table.std_error_manual, table.manual**-0.5)
    assert len(glm("n ~ g").balance("x")) == 10


def test_the_standard_error_of_a_balance_is_that_of_simulated_books():
    result = with_structures(bc.nb_shared(count_book()), [0.5, 0.3, 0.5, 0.3, 0])
    model, rng = result._rater, np.random.default_rng(0)
    totals = [
        model.simulate(result._structures[0], model.experience.rows, rng).sum() for _ in range(2000)
    ]
    found = result.balance().iloc[0]
    assert found.std_error_manual * found.manual == pytest.approx(np.std(totals), rel=0.05)


def test_a_fit_that_is_off_balance_says_why_and_can_be_rebalanced():
    data = count_data(300).assign(n=lambda d: d.n.mask(d.risk == 5, 250))
    result = eb(bc.nb_shared(bc.Portfolio(data, "n ~ x", **COUNTS)))
    note = result.notes[-1]
    assert "off balance" in note and "Risk 5 alone" in note and note in repr(result)
    with pytest.warns(bc.DataWarning, match="total='technical'"):
        result.rebalance()
    table = result.premiums()
    assert result.rebalance(total="technical").premium.sum() == pytest.approx(table.premium.sum())
    assert result.rebalance(data, total="actual").premium.sum() == pytest.approx(data.n.sum())
    halved = glm("n ~ 0 + x", count_data(300).assign(rate=0.5), manual_rate="rate")
    assert "no intercept" in halved.notes[0]


def test_clean_books_are_in_balance():
    books = (count_book(25, 3, seed, shared_var=1.5) for seed in range(20))
    with ignoring(bc.BoundaryWarning):
        notes = [note for book in books for note in eb(bc.nb_shared(book)).notes]
    assert not [note for note in notes if "balance" in note]


def test_lgpif_is_off_balance(lgpif):
    assert "Risk 138109" in eb(bc.nb_shared(lgpif[1])).notes[-1]


def test_the_effect_of_a_change():
    result = eb(bc.poisson_shared(bc.Portfolio(DATA.assign(now=DATA.e * 1500), "n ~ x", **COUNTS)))
    rows = result.in_force()
    change = (1000 * result.premiums(rows).premium / rows.now - 1).set_axis(rows.risk)
    impact = result.impact("now", severity=1000, bands=[0, 0.5])
    np.testing.assert_allclose(impact.policies.change, change)
    assert impact.bands.policies.tolist() == [
        (change < 0).sum(),
        change.between(0, 0.5).sum(),
        (change > 0.5).sum(),
    ]
    assert impact.bands.exposure.iloc[0] == pytest.approx(rows.e[change.to_numpy() < 0].sum())
    assert impact.movers(1).index[0] == change.abs().idxmax() and "Who moves most" in repr(impact)
    by_risk = rows.set_index("risk").now.iloc[::-1]
    assert result.impact(by_risk, neutral=True).change == pytest.approx(0, abs=1e-12)
    with pytest.warns(bc.DataWarning, match="different units"):
        result.impact("now")
    with pytest.raises(bc.DataError, match="no current premium for 149"):
        result.impact(by_risk.iloc[1:])
