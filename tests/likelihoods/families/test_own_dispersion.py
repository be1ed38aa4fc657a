"""Claims that are more skewed than a gamma, against formulas that assume no distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support.amount_books import book_of, loss_data
from support.books import eb, fit

import bayescred as bc


@pytest.fixture(scope="module")
def policies():
    rng, size = np.random.default_rng(0), 8000
    data = pd.DataFrame({"urban": rng.integers(0, 2, size), "n": rng.poisson(0.5, size), "e": 1.0})
    costs = np.minimum(rng.lognormal(6, 1.3, data.n.sum()), 20_000)
    data["loss"] = np.bincount(np.repeat(data.index, data.n), costs, size)
    return data.assign(cost=data.loss / data.n), costs


@pytest.fixture(scope="module")
def severity(policies):
    return eb(bc.gamma_shared(bc.Portfolio(policies[0], "cost ~ urban", weight="n"), effect=None))


def test_a_gamma_glm_has_pearsons_errors_and_the_gammas_likelihood(policies, severity):
    rows = policies[0].query("n > 0")
    claims = rows.groupby("urban").n.sum()
    mean = rows.urban.map(rows.groupby("urban").loss.sum() / claims)
    pearson = (rows.n * (rows.cost / mean - 1) ** 2).sum() / (len(rows) - 2)
    expected = np.sqrt(pearson * (1 / claims).sum())
    assert severity.standard_errors["beta[urban]"] == pytest.approx(expected, rel=1e-3)

    def loss(dispersion):
        shape = rows.n / dispersion
        return -stats.gamma.logpdf(rows.cost, shape, scale=mean / shape).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.1, 9))
    assert severity.params["dispersion"] == pytest.approx(best.x, rel=1e-4)
    assert severity.loglik == pytest.approx(-best.fun)
    check = severity.checks().loc["dispersion"]
    assert check.figure == pytest.approx(pearson / best.x, rel=1e-3) and check.verdict == "noted"


def test_totals_have_the_compound_poissons_spread(policies, severity):
    data, costs = policies
    frequency = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ 1"), effect=None))
    some = data.head(400)
    expected = np.sqrt((costs**2).sum() * len(some) / len(data))
    total = frequency.total_claims(some, severity=severity, draws=4000, seed=0)
    assert total.sd == pytest.approx(expected, rel=0.06)
    variances = frequency.loaded_premiums("variance", 1, some, severity=severity).loading
    assert np.sqrt(variances.sum()) == pytest.approx(expected, rel=0.04)


def test_a_tweedie_keeps_its_zeros_and_widens_its_claims(policies):
    data = policies[0]
    result = eb(bc.tweedie_shared(bc.Portfolio(data, "loss ~ 1", weight="e"), effect=None))
    error = result.standard_errors["beta[Intercept]"]
    assert error == pytest.approx(data.loss.sem() / data.loss.mean(), rel=0.01)
    draws = result.predict(data.head(100), draws=4000, seed=0).values
    assert draws.std() == pytest.approx(data.loss.std(), rel=0.03)
    assert (draws == 0).mean() == pytest.approx((data.loss == 0).mean(), abs=0.01)


def test_a_posterior_that_is_too_narrow_fails(policies):
    book = bc.Portfolio(policies[0].head(3000), "cost ~ 1", weight="n")
    check = fit(bc.gamma_shared(book, effect=None), draws=300).checks().loc["dispersion"]
    assert check.verdict == "failed" and "posterior" in check.finding


def test_a_calendar_that_may_be_noise_fails_and_its_total_says_so(policies):
    data = policies[0].assign(year=lambda d: d.index % 6)
    book = bc.Portfolio(data, "cost ~ 1", weight="n", period="year")
    result = eb(bc.gamma_shared(book, effect=None, calendar="independent"))
    assert result.checks().verdict["dispersion"] == "failed"
    [note] = result.total_claims(data.head(9).assign(year=6, n=1), draws=9, seed=0).notes
    assert "periods" in note


def test_a_book_that_obeys_the_model_keeps_the_models_dispersion():
    result = eb(bc.tweedie_shared(book_of(loss_data(400))))
    assert result._fitted.widening == 1
    assert result.checks().figure["dispersion"] == pytest.approx(1, abs=0.1)
