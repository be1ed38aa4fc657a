"""Cross-validation, and the double lift chart."""

import numpy as np
import pandas as pd
import pytest
from support.books import eb, ignoring

import bayescred as bc


def simulated(rows=900):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "policy": np.arange(rows) // 3,
            "year": 2020 + np.arange(rows) % 3,
            "x": rng.normal(size=rows),
            "zone": np.repeat(rng.integers(0, 30, rows // 3), 3),
            "e": rng.uniform(0.5, 1.5, rows),
        }
    )
    zones = rng.normal(0, 0.4, 30)[data.zone]
    data["n"] = rng.poisson(data.e * np.exp(np.sin(2 * data.x) + zones))
    return data.assign(loss=rng.gamma(2 * data.n, 50), fold=10 * (data.policy % 6))


DATA = simulated()


def flat(book):
    return eb(bc.poisson_shared(bc.Portfolio(book.data, "n ~ 1", exposure="e"), None))


def own(book):
    return eb(bc.poisson_shared(book, None))


def cross_validated(data=DATA, risk=None, **options):
    book = bc.Portfolio(data, "n ~ 1", exposure="e", risk=risk)
    return bc.backtest(book, {"flat": flat}, **options)


def test_each_row_is_priced_once_by_the_other_folds_with_its_risk_held_out_whole():
    table = cross_validated(risk="policy", folds=4).predictions
    assert table.index.equals(DATA.index)
    assert table.groupby("risk").fold.nunique().max() == 1
    assert table.fold.value_counts().to_dict() == dict.fromkeys([1, 2, 3, 4], 225)
    others = DATA[["n", "e"]].sum() - DATA.groupby(table.fold)[["n", "e"]].transform("sum")
    np.testing.assert_allclose(table.flat, DATA.e * others.n / others.e, rtol=1e-5)


@pytest.mark.parametrize("risk", [None, "policy"])
def test_the_folds_follow_the_seed_and_not_the_order_of_the_rows(risk):
    shuffled = DATA.sample(frac=1, random_state=1)
    first = cross_validated(risk=risk, folds=3)
    again = cross_validated(shuffled.reset_index(drop=True), risk, folds=3)
    assert again.predictions.fold.tolist() == first.predictions.fold[shuffled.index].tolist()
    np.testing.assert_allclose(again.scores.deviance, first.scores.deviance, rtol=1e-6)
    other = cross_validated(risk=risk, folds=3, seed=1)
    assert (other.predictions.fold != first.predictions.fold).mean() > 0.5


def test_a_column_of_fold_numbers_is_used_as_it_stands():
    found = cross_validated(by="fold")
    assert found.predictions.fold.tolist() == DATA.fold.tolist()
    assert found.totals.loc["flat", "actual"].to_dict() == DATA.groupby("fold").n.sum().to_dict()


def test_pieces_of_a_period_are_not_summed_across_folds():
    pieces = pd.concat([DATA.assign(half=0), DATA.assign(half=1, n=0)], ignore_index=True)
    book = bc.Portfolio(pieces, "n ~ 1", exposure="e", risk="policy", period="year")
    totals = bc.backtest(book, {"flat": own}, by="year").totals
    assert totals.actual.tolist() == DATA.groupby("year").n.sum().tolist()
    pieces["n"] = np.r_[DATA.n, DATA.n // 2]
    book = bc.Portfolio(pieces, "n ~ 1", exposure="e", risk="policy", period="year")
    totals = bc.backtest(book, {"flat": own}, by="half").totals
    assert totals.actual.tolist() == pieces.groupby("half").n.sum().tolist()


def test_unseen_levels_and_values_beyond_a_curve_draw_no_warning():
    book = bc.Portfolio(DATA, "n ~ s(x) + (1 | zone)", exposure="e", risk="policy", period="year")
    found = bc.backtest(book, {"flat": flat, "curve": own}, folds=3, by="zone")
    assert found.predictions.groupby(DATA.zone).fold.nunique().max() == 1
    gain = found.differences.loc["curve", "deviance"]
    assert gain.difference < -4 * gain.std_error
    actual, of_flat, of_curve = (
        line.get_ydata() for line in bc.plots.double_lift(found).axes[0].lines
    )
    assert actual.mean() == pytest.approx(DATA.n.sum() / DATA.e.sum())
    assert np.abs(actual - of_curve).sum() < np.abs(actual - of_flat).sum() / 2


def test_money_is_cross_validated():
    def pair(book):
        claimed = book.data.query("n > 0")
        costs = bc.Portfolio(claimed, "I(loss / n) ~ 1", weight="n")
        return flat(book), eb(bc.gamma_shared(costs, effect=None))

    book = bc.Portfolio(DATA, "I(loss / e) ~ 1", weight="e")
    found = bc.backtest(book, {"pair": pair}, folds=2)
    assert found.totals.actual.sum() == pytest.approx(DATA.loss.sum())
    assert found.totals.expected.sum() == pytest.approx(DATA.loss.sum(), rel=0.02)


@pytest.mark.parametrize("risk", [None, "policy"])
def test_a_method_that_saw_the_fold_is_named(risk):
    book = bc.Portfolio(DATA, "n ~ 1", exposure="e", risk=risk)
    with pytest.warns(bc.DataWarning, match="'cheat' was fitted on rows of fold"):
        bc.backtest(book, {"cheat": lambda _: own(book)}, folds=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass folds=5"),
        ({"folds": 1}, "folds"),
        ({"folds": 3, "periods": 2}, "not both"),
        ({"by": "zoen"}, "zone"),
        ({"by": "one"}, "'one' has one level"),
        ({"by": "gappy"}, "'gappy'"),
    ],
)
def test_bad_folds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cross_validated(DATA.assign(one=1, gappy=DATA.zone.where(DATA.zone > 0)), **options)


def test_a_double_lift_of_two_results_adds_up_to_their_premiums():
    book, later = bc.Portfolio(DATA[:600], "n ~ s(x)", exposure="e"), DATA[600:]
    results = flat(book), own(book)
    with ignoring(bc.DataWarning):
        lines = bc.plots.double_lift(*results, later, bands=4).axes[0].lines
        totals = [later.n.sum(), *(result.premiums(later).premium.sum() for result in results)]
    assert [line.get_ydata().mean() * later.e.sum() for line in lines] == pytest.approx(totals)
    with pytest.raises(TypeError, match="two results and the rows"):
        bc.plots.double_lift(*results)
