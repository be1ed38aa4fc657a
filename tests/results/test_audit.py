import numpy as np
import pandas as pd
import pytest
from support.amount_books import book_of, cost_data
from support.books import AVERAGES, COUNTS, count_data, eb, ignoring, panel, trend_data
from support.kinds import result_of

import bayescred as bc


def counts(data, formula="n ~ x", **roles):
    return bc.Portfolio(data, formula, **COUNTS | roles)


def failed(result):
    verdict = result.checks().verdict
    return verdict.index[verdict == "failed"].tolist()


def test_sound_books_raise_few_alarms():
    books = (counts(count_data(150, seed=seed)) for seed in range(0, 40, 2))
    assert sum(bool(failed(eb(bc.nb_shared(book)))) for book in books) <= 2


def test_the_balance_figures_are_those_of_the_balance_table():
    result = eb(bc.nb_shared(counts(count_data(150))))
    whole, figure = result.balance().iloc[0], result.checks().figure
    assert figure["manual balance"] == pytest.approx(whole.actual_over_manual)
    assert figure["premium balance"] == pytest.approx(whole.actual_over_premium)


@pytest.mark.parametrize("effect", ["gamma", None])
def test_overdispersed_counts_are_named_with_their_remedy(effect):
    """At a mean of 2, an overdispersion of 0.5 doubles the variance."""
    data = bc.simulate.nb_shared(
        panel(1500, 4).assign(e=1.0),
        "n ~ 1",
        beta=[np.log(2)],
        shared_var=0,
        overdispersion=0.5,
        seed=1,
    )
    result = eb(bc.poisson_shared(counts(data), effect))
    check = result.checks().loc["dispersion"]
    assert check.figure == pytest.approx(2, rel=0.12) and "nb_shared" in check.remedy
    assert check.finding in repr(result)
    assert check.finding in repr(result.total_claims(draws=10, seed=0))
    with ignoring(bc.BoundaryWarning):
        remedied = eb(bc.nb_shared(counts(data), effect)).checks().loc["dispersion"]
    assert remedied.verdict == "passed" and remedied.figure == pytest.approx(1, abs=0.08)


def test_a_glm_is_too_narrow_for_risks_that_differ():
    result = eb(
        bc.poisson_shared(counts(count_data(400, 8, beta=[-1.5, 0], overdispersion=0)), None)
    )
    assert "own effect" in result.checks().loc["dispersion", "remedy"]


def test_an_outlier_under_normal_errors_is_named():
    data = trend_data()
    assert failed(eb(bc.hachemeister(bc.Portfolio(data, "y ~ t", **AVERAGES)))) == []
    data.loc[40, "y"] += 80
    assert "tail" in failed(eb(bc.hachemeister(bc.Portfolio(data, "y ~ t", **AVERAGES))))


def test_premiums_that_miss_the_total_after_experience_rating_are_named():
    rng = np.random.default_rng(3)
    data = panel(100, 40).assign(t=0, e=rng.lognormal(2, 1.2, 4000))
    effects = rng.gamma(2, 0.5, 100)[data.risk] * rng.gamma(3, 1 / 3, 4000)
    data["n"] = rng.poisson(0.2 * data.e**0.85 * effects)
    result = eb(bc.nb_shared(counts(data, period=None)))
    assert "premium balance" in failed(result)
    assert "premium balance" not in failed(
        eb(bc.nb_shared(counts(data, "n ~ log(e)", period=None)))
    )


def test_size_is_blamed_only_where_risks_differ_in_size():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"points": rng.poisson(1.7, 4000)})
    data["cost"] = rng.gamma(2 * rng.poisson(3, 4000), 1 + 20 * (data.points > 1))
    result = eb(bc.tweedie_shared(bc.Portfolio(data, "cost ~ points"), 1.7, effect=None))
    check = result.checks().loc["manual balance"]
    assert check.verdict == "failed" and "wrong shape" in check.remedy


def test_a_yes_or_no_response_is_named():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2000)})
    data["n"] = (rng.logistic(size=2000) < 1.5 * data.x).astype(int)
    with pytest.warns(bc.ApproximationWarning, match="always 0 or 1.*above 1"):
        result = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ x"), effect=None))
    assert failed(result) == ["premiums"]
    data["n"] = rng.poisson(0.02, 2000).clip(max=1)
    assert eb(bc.poisson_shared(bc.Portfolio(data, "n ~ x"), effect=None)).notes == []


def test_a_shape_at_its_bound_warns_when_fitted_and_when_priced(tmp_path):
    data = cost_data(40, 5, shared_shape=50).assign(w=10.0)
    data["y"] *= np.random.default_rng(0).lognormal(0, 1.6, 40)[data.risk]
    with pytest.warns(bc.BoundaryWarning, match="shared_shape is at its bound"):
        result = eb(bc.gamma_shared(book_of(data)))
    assert {"bounds", "premiums"} <= set(failed(result))
    assert not any("unaffected" in note for note in result.notes)
    result.save(tmp_path / "fit.nc")
    with pytest.warns(bc.BoundaryWarning, match="manual premium"):
        bc.load(tmp_path / "fit.nc").premiums()
    grouped = eb(
        bc.gamma_shared(book_of(data, "y ~ x + (1 | risk)", risk=None, period=None), effect=None)
    )
    assert not {"bounds", "premiums"} & set(failed(grouped))


def test_manual_premiums_far_from_the_claims_warn():
    book = counts(count_data(100).assign(rate=40.0), "n ~ 0 + x", manual_rate="rate")
    with pytest.warns(bc.ApproximationWarning, match="manual premiums cannot be used"):
        eb(bc.poisson_shared(book, effect=None))


def test_a_premium_that_overflows_warns():
    result = eb(bc.poisson_shared(counts(count_data())))
    far = result.next_period().head(2).assign(x=[0, 1e4])
    with np.errstate(all="ignore"), pytest.warns(bc.ApproximationWarning, match="not finite for 1"):
        result.premiums(far)


def test_only_a_variance_that_premiums_need_fails_at_zero():
    data = panel(300, 4).assign(n=np.random.default_rng(0).binomial(3, 0.4, 1200), e=1.0)
    with ignoring(bc.BoundaryWarning):
        assert eb(bc.nb_shared(counts(data), None)).checks().verdict["bounds"] == "noted"
        assert eb(bc.nb_shared(counts(data))).checks().verdict["bounds"] == "failed"


def test_the_report_lists_the_checks(tmp_path):
    result = result_of("eb_gamma")
    bc.report(result, tmp_path / "report.xlsx")
    listed = pd.read_excel(tmp_path / "report.xlsx", "Checks", index_col=0).iloc[:, 0]
    assert listed.str.split(".").str[0].str.lower().tolist() == result.checks().verdict.tolist()
