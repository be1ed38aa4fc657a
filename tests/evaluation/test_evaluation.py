import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.books import AVERAGES, COUNTS, count_book, count_data, eb, fit, ignoring, trend_data

import bayescred as bc

METHODS = {
    "GLM": lambda b: eb(bc.poisson_shared(b, None)),
    "rated": lambda b: eb(bc.poisson_shared(b)),
}


def test_compare():
    book = count_book(12)
    model = bc.nb_shared(book)
    results = {
        "Bayes": fit(model),
        "EB": eb(model),
        "linear": bc.classical.buhlmann(model),
        "Poisson": fit(bc.poisson_shared(book)),
    }
    both = bc.compare(results)
    ours, theirs = results["Bayes"].premiums(), results["EB"].premiums()
    assert (
        both.parameters.loc["overdispersion", ("EB", "estimate")]
        == results["EB"].params["overdispersion"]
    )
    width = ((theirs.upper - theirs.lower) / (ours.upper - ours.lower)).median()
    assert both.overview.interval_width["EB"] == pytest.approx(width) and width < 1
    changes = pd.concat([r.premiums().premium / ours.premium - 1 for r in results.values()], axis=1)
    assert both.movers(3).index[0] == changes.abs().max(axis=1).idxmax()
    with ignoring(bc.ApproximationWarning, UserWarning):
        assert set(both.loo.index) == {"Bayes", "Poisson"}
        assert "Who moves most" in both._repr_html_()
    assert az.plot_forest(both.idata).viz["figure"].item().axes


def test_compare_refuses_other_books():
    data = count_data()
    first = METHODS["rated"](bc.Portfolio(data, "n ~ x", **COUNTS))
    bc.compare({"a": first, "b": METHODS["GLM"](bc.Portfolio(data[::-1], "n ~ g", **COUNTS))})
    for other in (
        data.assign(n=data.n + (data.index == 4)),
        data[data.t < 4],
        data.assign(e=2 * data.e),
    ):
        with pytest.raises(bc.DataError, match="different books"):
            bc.compare({"a": first, "b": METHODS["rated"](bc.Portfolio(other, "n ~ x", **COUNTS))})


def test_backtest_scores_are_their_definitions():
    data = count_data(1500, overdispersion=0)
    result = bc.backtest(bc.Portfolio(data, "n ~ x", **COUNTS), METHODS)
    held = data[data.t == 4]
    glm, rated = (
        m(bc.Portfolio(data[data.t < 4], "n ~ x", **COUNTS)).premiums(held)
        for m in METHODS.values()
    )
    shape = (rated.premium / rated.premium_sd) ** 2
    order = np.argsort((rated.premium / glm.manual).to_numpy())
    base, loss = (
        np.append(0, np.cumsum(v.to_numpy()[order])) / v.sum() for v in (glm.manual, held.n)
    )
    expected = {
        "squared_error": ((held.n - rated.premium) ** 2).mean(),
        "log_score": stats.nbinom.logpmf(held.n, shape, shape / (shape + rated.premium)).mean(),
        "actual_over_expected": held.n.sum() / rated.premium.sum(),
        "gini": 1 - np.diff(base) @ (loss[1:] + loss[:-1]),
        "lift": (1 - np.interp(0.8, base, loss)) / np.interp(0.2, base, loss),
    }
    np.testing.assert_allclose(
        result.scores.loc["rated", list(expected)], list(expected.values()), rtol=1e-6
    )
    assert result.scores.coverage["rated"] == pytest.approx(0.9, abs=0.025)
    assert result.scores.coverage["GLM"] < 0.85 and result.scores.gini["GLM"] == pytest.approx(0)
    gap = (held.n - rated.premium) ** 2 - (held.n - glm.premium) ** 2
    np.testing.assert_allclose(
        result.differences.loc["rated", "squared_error"], [gap.mean(), gap.sem()], rtol=0.12
    )
    assert "gini" in az.summary(result.idata).index[-1] and "Differences from GLM" in repr(result)


def test_a_rolling_backtest_of_averages_never_sees_the_future():
    seen = []

    def gee(book):
        seen.append(book.data.t.max())
        return bc.classical.regression_credibility(book)

    def flat(book):
        return bc.classical.buhlmann_straub(bc.Portfolio(book.data, "y ~ 1", **AVERAGES))

    result = bc.backtest(
        bc.Portfolio(trend_data(600), "y ~ t", **AVERAGES), {"trend": gee, "flat": flat}, periods=2
    )
    assert seen == [4, 5] and result.predictions.period.unique().tolist() == [5, 6]
    assert result.scores.coverage["trend"] == pytest.approx(0.9, abs=0.03)
    worse = result.differences.loc["flat", "squared_error"]
    assert worse.difference > 5 * worse.std_error


def test_backtest_needs_periods():
    with pytest.raises(bc.DataError, match="period="):
        bc.backtest(bc.Portfolio(count_data(), "n ~ x", risk="risk"), METHODS)
    with pytest.raises(bc.DataError, match="too few"):
        bc.backtest(count_book(), METHODS, periods=4)


def test_loo_refuses_likelihoods_of_different_rows():
    data = count_data().assign(half=lambda d: d.t % 2, t=lambda d: (d.t + 1) // 2)
    fits = {
        f: fit(bc.poisson_shared(bc.Portfolio(data, f, **COUNTS))) for f in ("n ~ 1", "n ~ half")
    }
    with pytest.raises(bc.DataError, match="different observations"):
        assert bc.compare(fits).loo is None


def test_the_overview_counts_multiplicities():
    data = count_data().assign(m=lambda d: 1 + d.risk)
    result = METHODS["rated"](bc.Portfolio(data, "n ~ x", multiplicity="m", **COUNTS))
    expected = np.average(result.premiums().premium, weights=range(1, 61))
    assert bc.compare({"a": result}).overview.mean_premium.item() == pytest.approx(expected)


def test_a_method_for_another_response_is_named():
    data = count_data().assign(capped=lambda d: d.n.clip(upper=3))

    def capped(past):
        return eb(bc.poisson_shared(bc.Portfolio(past.data, "capped ~ x", **COUNTS), effect=None))

    with pytest.warns(bc.DataWarning, match="predicts 'capped', but is scored on 'n'"):
        bc.backtest(bc.Portfolio(data, "n ~ x", **COUNTS), {"capped": capped})
