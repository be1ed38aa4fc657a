"""Calendar effects, and the test that asks for one."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.books import COUNTS, assert_same_posterior, eb, fit, ignoring, panel

import bayescred as bc
from bayescred.results.audit.periods import period_test
from bayescred.results.core import fitted_of


def shocked(levels, risks=400, seed=0):
    rng, data = np.random.default_rng(seed), panel(risks, len(levels), seed)
    mean = data.e * np.exp(0.3 * data.x) * np.array(levels)[data.t - 1]
    return data.assign(n=rng.poisson(mean * rng.gamma(2, 0.5, risks)[data.risk]))


LEVELS = [1.0, 1.2, 0.9, 1.1, 1.3, 1.4]
DATA = shocked(LEVELS)
BOOK = bc.Portfolio(DATA, "n ~ x", **COUNTS)


@pytest.fixture(scope="module")
def walk():
    return fit(bc.poisson_shared(BOOK, calendar="random_walk"))


def test_the_table_recovers_the_levels(walk):
    table, truth = walk.calendar_table(prob=0.99), LEVELS / np.mean(LEVELS)
    assert list(table.index) == [1, 2, 3, 4, 5, 6]
    assert ((table.lower < truth) & (truth < table.upper) & (table.upper < 1.3 * table.lower)).all()
    np.testing.assert_allclose(table.expected * table.relativity, table.actual, rtol=0.1)


def test_a_walk_stays_at_its_last_level_and_spreads_with_the_horizon(walk):
    new = pd.DataFrame({"risk": -1, "x": 0.0, "e": 1.0, "t": [6, 7, 10]})
    table, draws = walk.premiums(new), walk.idata.posterior
    np.testing.assert_allclose(table.premium, table.premium[0])
    rate = np.exp(draws.beta.sel(term="Intercept")) * draws.calendar_effect.sel(calendar_period="6")
    for row, ahead in enumerate([0, 1, 4]):
        second = rate**2 * (1 + draws.shared_var) * np.exp(ahead * draws.calendar_sigma**2)
        assert table.premium_sd[row] ** 2 == pytest.approx(second.mean() - rate.mean() ** 2)
    totals = [walk.total_claims(walk.in_force().assign(t=t), seed=0) for t in (6, 7, 10)]
    extra = [(total.sd**2 - totals[0].sd ** 2) / total.mean**2 for total in totals[1:]]
    expected = [float(np.expm1(ahead * draws.calendar_sigma**2).mean()) for ahead in (1, 4)]
    np.testing.assert_allclose(extra, expected, rtol=0.2)


def test_two_future_periods_of_a_walk_share_their_first_shock(walk):
    big = DATA[DATA.t == 6].assign(e=100.0)
    draws = walk.predict(pd.concat([big.assign(t=7), big.assign(t=8)]), seed=0).values
    first, second = np.log(draws.reshape(1000, 2, -1).sum(axis=2)).T
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(0.5**0.5, abs=0.08)


def test_independent_periods_return_to_the_mean():
    result = eb(bc.poisson_shared(BOOK, calendar="independent"))
    table = result.calendar_table(ahead=3)
    assert table.relativity[6] > 1.1 and table.relativity[7] == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(table.loc[9], table.loc[7])


@pytest.mark.parametrize("calendar", ["independent", "random_walk"])
def test_empirical_bayes_follows_full_bayes(calendar):
    data = DATA[DATA.t != 3]  # a gap, beside a trend
    model = bc.poisson_shared(bc.Portfolio(data, "n ~ x + t", **COUNTS), calendar=calendar)
    full, empirical = fit(model), eb(model)
    assert empirical.params["calendar_sigma"] == pytest.approx(
        full.params["calendar_sigma"], rel=0.05
    )
    ours, theirs = empirical.calendar_table(1), full.calendar_table(1)
    assert theirs.exposure[3] == 0
    np.testing.assert_allclose(ours, theirs, rtol=0.04)
    totals = [result.total_claims(seed=0).interval() for result in (empirical, full)]
    np.testing.assert_allclose(*totals, rtol=0.04)


def test_the_log_likelihood_integrates_the_periods():
    data = shocked([1, 1.4])
    result = eb(
        bc.poisson_shared(bc.Portfolio(data, "n ~ 1", **COUNTS), None, calendar="independent")
    )
    sigma, z = result.params["calendar_sigma"], np.linspace(-8, 8, 801)
    rates = np.exp(result.params["beta"].item() + sigma * z - sigma**2 / 2)
    expected = 0
    for _, rows in data.groupby("t"):
        each = stats.poisson.logpmf(rows.n.to_numpy(), np.outer(rates, rows.e)).sum(axis=1)
        expected += special.logsumexp(each + stats.norm.logpdf(z)) + np.log(z[1] - z[0])
    assert result.loglik == pytest.approx(expected, abs=0.05)


@pytest.mark.slow
def test_the_latent_form_agrees():
    book = bc.Portfolio(shocked(LEVELS[:4], 40), "n ~ x", **COUNTS)
    models = (
        bc.poisson_shared(book, "lognormal", calendar="random_walk", latent=latent)
        for latent in (False, True)
    )
    assert_same_posterior(*(fit(model, target_accept=0.99) for model in models))


def test_with_two_periods_the_result_says_that_the_prior_rules(walk):
    book = bc.Portfolio(DATA[DATA.t < 3], "n ~ x", **COUNTS)
    for estimator in (fit, eb):
        result = estimator(bc.poisson_shared(book, calendar="random_walk"))
        assert "only 2 periods" in result.notes[0] and 0.05 < result.params["calendar_sigma"] < 0.2
    assert walk.notes == []


def test_a_model_without_a_calendar_is_told_when_it_needs_one():
    with pytest.warns(bc.ApproximationWarning, match="too narrow.*calendar='random_walk'"):
        eb(bc.poisson_shared(BOOK)).total_claims(draws=10)
    trending = bc.Portfolio(shocked(1.2 ** np.arange(5)), "n ~ x + t", **COUNTS)
    eb(bc.poisson_shared(trending)).total_claims(draws=10)
    by_year = eb(bc.poisson_shared(bc.Portfolio(DATA, "n ~ C(t)", **COUNTS)))
    with pytest.raises(bc.DataError, match="calendar='random_walk'"):
        by_year.premiums()
    with pytest.raises(bc.DataError, match="name period="):
        bc.poisson_shared(bc.Portfolio(DATA, "n ~ x", risk="risk"), calendar="independent")


def test_the_period_test_has_uniform_p_values_on_steady_books():
    pvalues = []
    for seed in range(60):
        book = bc.Portfolio(shocked([1] * 4, 150, seed), "n ~ x", **COUNTS)
        with ignoring(bc.BoundaryWarning):
            fitted = fitted_of(eb(bc.poisson_shared(book)))
        pvalues.append(period_test(fitted.rater, fitted.structures[0]).pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
