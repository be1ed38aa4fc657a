"""Frequency times a gamma severity, in premiums, loadings, totals and backtests."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.amount_books import book_of, cost_data, loss_data
from support.books import COUNTS, count_data, eb, fit, ignoring, with_structures

import bayescred as bc

NEW = pd.DataFrame({"risk": [0, 1, 2, 9999], "x": [0.0, 1.0, -1.0, 0.5], "e": [1, 2, 0.5, 1]})


@cache
def listing(slope=0.0, shape=8, level=0.5):
    """Counts `n` and average costs `cost`, which may fall with the count."""
    data = count_data(500, beta=[level, 0.3], overdispersion=0).drop(columns="true_mean")
    options = {"beta": [7, 0.2, slope], "dispersion": 1.3, "shared_shape": shape, "seed": 5}
    costs = bc.simulate.gamma_shared(
        data.query("n > 0"), "cost ~ x + n", risk="risk", weight="n", **options
    )
    return data.assign(cost=costs.cost, pure=lambda d: d.cost.fillna(0) * d.n / d.e)


def frequency_of(data, factory=bc.poisson_shared):
    return eb(factory(bc.Portfolio(data, "n ~ x", **COUNTS)))


def costs_of(data, formula="cost ~ x"):
    return bc.gamma_shared(bc.Portfolio(data, formula, risk="risk", period="t", weight="n"))


def assert_draws_match_moments(frequency, new, draws=200_000, **terms):
    loaded = frequency.loaded_premiums("standard_deviation", 1, new, **terms)
    for place in range(len(new)):
        with ignoring(bc.ApproximationWarning):
            total = frequency.total_claims(new.iloc[[place]], draws=draws, seed=place, **terms)
        mean, sd, _ = loaded.iloc[place]
        assert abs(total.mean - mean) < 4 * sd / draws**0.5
        assert total.sd == pytest.approx(sd, rel=0.04) and total.draws.min() >= 0


def test_independent_premiums_multiply_and_each_claim_has_its_own_noise():
    frequency, severity = frequency_of(listing()), eb(costs_of(listing()))
    table, counts, costs = (
        frequency.money_premiums(severity, NEW),
        frequency.premiums(NEW),
        severity.premiums(NEW),
    )
    for column in ("manual", "premium", "relativity"):
        np.testing.assert_allclose(table[column], counts[column] * costs[column])
    square_cost = costs.premium**2 + costs.premium_sd**2
    square_count = counts.premium + counts.premium**2 + counts.premium_sd**2
    second = square_cost * (square_count + severity.params["dispersion"] * counts.premium)
    loading = frequency.loaded_premiums("variance", 1, NEW, severity=severity).loading
    np.testing.assert_allclose(loading, second - table.premium**2)
    assert_draws_match_moments(frequency, NEW, severity=severity)
    with pytest.raises(ValueError, match="Leave severity_cv out"):
        frequency.total_claims(severity=severity, severity_cv=1.0)


@pytest.mark.parametrize(("slope", "level"), [(-0.1, 0.5), (0.02, 0.0), (-0.002, 5.0)])
def test_a_cost_that_depends_on_the_count_has_garridos_premium(slope, level):
    """For negative binomial counts, E[N e^(bN)] is the slope of their generating function."""
    data = listing(slope, level=level)
    frequency, severity = frequency_of(data), eb(costs_of(data, "cost ~ x + n"))
    b, counts = severity.params["beta"]["n"], frequency.premiums(NEW)
    at_zero = severity.premiums(NEW.assign(n=0))

    def tilted(mean, spread):
        return mean * np.exp(b) * (1 - spread * mean * np.expm1(b)) ** (-1 / spread - 1)

    table = frequency.money_premiums(severity, NEW)
    spread = (counts.premium_sd / counts.premium) ** 2
    manual = at_zero.manual * tilted(counts.manual, frequency.params["shared_var"])
    rtol = 1e-7 if level < 1 else 2e-4  # large counts are pooled with their neighbours
    np.testing.assert_allclose(
        table.premium, at_zero.premium * tilted(counts.premium, spread), rtol
    )
    np.testing.assert_allclose(table.manual, manual, rtol)
    np.testing.assert_allclose(table.relativity, table.premium / table.manual)
    pd.testing.assert_frame_equal(frequency.money_premiums(severity, NEW.assign(n=50)), table)

    rng, shape = np.random.default_rng(0), 2 + (at_zero.premium / at_zero.premium_sd) ** 2
    rates = rng.gamma(1 / spread, counts.premium * spread, (200_000, len(NEW)))
    costs = (at_zero.premium * (shape - 1)).to_numpy() / rng.gamma(shape, size=rates.shape)
    means = costs * rates * np.exp(b + rates * np.expm1(b))
    np.testing.assert_allclose(
        table[["lower", "upper"]].T, np.quantile(means, [0.05, 0.95], 0), 0.08
    )
    np.testing.assert_allclose(table.premium_sd, means.std(axis=0), rtol=0.08)


@pytest.mark.slow
def test_draws_agree_with_exact_moments_under_full_bayes_and_any_term_in_the_count():
    data = listing(-0.1)
    frequency = fit(bc.nb_shared(bc.Portfolio(data, "n ~ x", **COUNTS)), draws=500)
    severity = fit(costs_of(data, "cost ~ x + log(n) + I(n > 1)"), draws=500)
    assert_draws_match_moments(frequency, NEW, severity=severity)


def test_a_cost_that_outgrows_the_counts_has_no_mean_but_keeps_its_quantiles():
    model = costs_of(listing(), "cost ~ n")
    severity = with_structures(model, [7, 1.5, 0.1, 1.0])
    frequency, new = frequency_of(listing()), NEW.iloc[[3]]
    with pytest.warns(bc.ApproximationWarning, match="mean cost of 1 of these 1 rows is infinite"):
        table = frequency.money_premiums(severity, new)
    assert table.premium.item() == np.inf and 0 < table.lower.item() < table.upper.item() < np.inf
    with ignoring(bc.ApproximationWarning):
        total = frequency.total_claims(new, severity=severity, seed=0)
    assert total.mean == total.tail_value_at_risk() == np.inf > total.value_at_risk(0.9)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("cost ~ x * n", "mixes the claim count 'n'"),
        ("cost ~ C(n)", "no cost for some claim counts"),
    ],
)
def test_terms_in_the_count_that_cannot_be_summed_are_refused(formula, words):
    with pytest.raises(bc.DataError, match=words):
        frequency_of(listing()).money_premiums(eb(costs_of(listing(), formula)), NEW)


def test_an_infinite_variance_is_said_and_the_quantiles_kept():
    data = listing(shape=1.4)
    frequency, severity = frequency_of(data), eb(costs_of(data))
    assert "variance is infinite" in severity.notes[0]
    table = frequency.money_premiums(severity, NEW)
    assert table.premium_sd.iloc[3] == np.inf
    assert (table.drop(columns="premium_sd").iloc[3].drop("credibility").between(1e-9, 1e9)).all()
    with pytest.warns(bc.ApproximationWarning, match="infinite loading"):
        frequency.loaded_premiums("standard_deviation", 0.1, NEW, severity=severity)
    assert np.isfinite(frequency.loaded_premiums("quantile", 0.9, NEW, severity=severity)).all(
        axis=None
    )
    with ignoring(bc.ApproximationWarning):
        totals = (
            frequency.total_claims(NEW, severity=severity),
            severity.total_claims(NEW.assign(n=1)),
        )
    for total in totals:
        assert total.sd == np.inf > total.value_at_risk() and "variance is infinite" in repr(total)


def test_a_book_of_costs_may_hold_only_the_risks_that_claimed():
    data = listing(level=-2.5)
    frequency = frequency_of(data)
    with ignoring(bc.BoundaryWarning):
        whole, claimed = (eb(costs_of(rows)) for rows in (data, data.query("n > 0")))
    tables = [frequency.money_premiums(severity).premium for severity in (whole, claimed)]
    np.testing.assert_allclose(*tables, rtol=1e-6)


def test_a_pure_premium_is_no_severity():
    with pytest.raises(bc.DataError, match="already allows for the frequency"):
        frequency_of(listing()).money_premiums(eb(bc.tweedie_shared(book_of(loss_data()))), NEW)


def pair(book):
    return frequency_of(book.data), eb(costs_of(book.data))


def pure_book(data):
    return bc.Portfolio(data, "pure ~ x", risk="risk", period="t", weight="e")


def test_a_backtest_scores_a_pair_in_money_beside_a_tweedie_model():
    data = listing()
    methods = {"pair": pair, "tweedie": lambda book: eb(bc.tweedie_shared(book, 1.4))}
    found, held = bc.backtest(pure_book(data), methods), data.query("t == 4")
    frequency, severity = pair(pure_book(data.query("t < 4")))
    premium = frequency.money_premiums(severity, held).premium / held.e
    np.testing.assert_allclose(found.predictions["pair"], premium)
    y, p = held.pure, found.power
    deviance = y ** (2 - p) / (1 - p) / (2 - p) - y * premium ** (1 - p) / (1 - p)
    deviance = 2 * np.average(deviance + premium ** (2 - p) / (2 - p), weights=held.e)
    assert p == pytest.approx(1.4) and found.scores.deviance["pair"] == pytest.approx(deviance)
    assert found.scores.coverage.between(0.85, 0.95).all()
    assert found.totals.actual["pair", 4] == pytest.approx(y @ held.e)
    assert found.totals.expected["pair", 4] == pytest.approx(premium @ held.e)

    # A negative binomial count of gamma claims with an inverse gamma mean.
    counts, costs, n = frequency.premiums(held), severity.premiums(held), np.arange(300)[:, None]
    size = (counts.premium / counts.premium_sd) ** 2
    chance = stats.nbinom.pmf(n, size, size / (size + counts.premium))
    shape, dispersion = 2 + (costs.premium / costs.premium_sd) ** 2, severity.params["dispersion"]
    scale = costs.premium * (shape - 1) * dispersion / held.e
    density = stats.betaprime.pdf(y.where(y > 0, 1), n[1:] / dispersion, shape, scale=scale)
    scores = np.log(np.where(y > 0, (chance[1:] * density).sum(axis=0), chance[0]))
    assert found.scores.log_score["pair"] == pytest.approx(scores.mean(), abs=1e-4)


def test_a_pair_must_be_scored_on_its_own_money():
    with pytest.raises(bc.DataError, match="scored in money"):
        bc.backtest(bc.Portfolio(listing(), "n ~ x", **COUNTS), {"pair": pair})
    with pytest.warns(bc.DataWarning, match="same rows, cap and unit"):
        bc.backtest(pure_book(listing().eval("pure = pure / 1000")), {"pair": pair})


def test_a_gamma_backtest_has_the_gamma_deviance():
    data = cost_data()
    found = bc.backtest(book_of(data), {"gamma": lambda book: eb(bc.gamma_shared(book))})
    ratio = found.predictions.actual / found.predictions["gamma"]
    deviance = 2 * np.average(ratio - 1 - np.log(ratio), weights=data.w[ratio.index])
    assert found.scores.deviance.item() == pytest.approx(deviance) and "gamma, per" in repr(found)


@pytest.mark.parametrize("copies", [1, 5])
def test_a_backtest_places_each_periods_total(copies):
    data = count_data(200).assign(m=copies)
    book = bc.Portfolio(data, "n ~ x", multiplicity="m", **COUNTS)
    method = lambda book: eb(bc.nb_shared(book))  # noqa: E731
    totals = bc.backtest(book, {"nb": method}, periods=2, prob=0.8).totals.loc["nb"]
    assert totals.actual.to_dict() == (copies * data.groupby("t").n.sum())[2:].to_dict()
    earlier = method(bc.Portfolio(data.query("t < 4"), "n ~ x", multiplicity="m", **COUNTS))
    with ignoring(bc.ApproximationWarning):
        total = earlier.total_claims(data.query("t == 4"), draws=8000, seed=0)
    last = totals.loc[4]
    np.testing.assert_allclose(last[["lower", "upper"]], total.interval(0.8), atol=0.2 * total.sd)
    assert last.percentile == pytest.approx(100 * (total.draws < last.actual).mean(), abs=6)


@pytest.mark.parametrize(("year", "glms", "credibility"), [(2009, 266, 262), (2010, 320, 308)])
def test_credibility_beats_two_glms_on_lgpif(real_data, year, glms, credibility):
    """The deviances are from a separate prototype."""
    listings = real_data("lgpif.csv"), real_data("lgpif_claims.csv")
    options = {"period": "Year", "amount": "Claim", "cap": 100_000, "orphans": "drop"}
    data = bc.join_claims(*listings, "PolicyNum", **options).query(f"Year <= {year}")
    factors, roles = "LnCoverage + lnDeduct + EntityType", {"risk": "PolicyNum", "period": "Year"}

    def fitted(book, counts, costs):
        frequency = counts(bc.Portfolio(book.data, f"claims ~ {factors}", **roles))
        severity = bc.Portfolio(book.data, f"severity ~ {factors}", weight="claims", **roles)
        return eb(frequency), eb(bc.gamma_shared(severity, costs))

    methods = {
        "glms": lambda book: fitted(book, lambda own: bc.poisson_shared(own, None), None),
        "credibility": lambda book: fitted(book, bc.nb_shared, "inverse_gamma"),
    }
    found = bc.backtest(bc.Portfolio(data, "loss ~ 1", **roles), methods)
    np.testing.assert_allclose(found.scores.deviance, [glms, credibility], atol=0.6)
