"""Totals and intervals do not depend on blocks, batches, pieces or multiplicities."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from support.books import COUNTS, count_data, eb, ignoring, with_structures

import bayescred as bc
from bayescred.bayes.latent import LatentFitted
from bayescred.numerics.quantile_curves import Lines, curve, known_scores
from bayescred.results import fitted
from bayescred.results.core import fitted_of
from bayescred.results.facts import Facts
from bayescred.results.money import owners
from bayescred.results.money.costs import Costing, Money
from bayescred.results.money.small_risks import SmallRisks

pytestmark = pytest.mark.filterwarnings("ignore:The (book's level|level of claim costs) varies")


@cache
def data():
    rows = count_data(120, 3, overdispersion=0.5).assign(region=lambda d: d.risk % 6)
    rng, claims = np.random.default_rng(2), np.maximum(rows.n, 1)
    level = 1000 * rng.gamma(6, 1 / 6, 120)[rows.risk] * (1 + rows.region / 3) * claims**-0.3
    return rows.assign(cost=level * rng.gamma(claims, 1 / claims))


@cache
def frequency():
    return eb(bc.nb_shared(bc.Portfolio(data(), "n ~ 1", **COUNTS)))


@cache
def severity(formula="cost ~ 1", risk="risk"):
    return eb(bc.gamma_shared(bc.Portfolio(data(), formula, risk=risk, weight="n")))


def renewals():
    return data().query("t == 3").assign(t=4).drop(columns=["n", "cost"])


def in_pieces(rows):
    return pd.concat([rows.assign(e=rows.e * share) for share in (0.5, 0, 0.2, 0.3)])


def variance_of_rows(result, rows, **terms):
    return result.loaded_premiums("variance", 1, rows, **terms).loading


@pytest.mark.parametrize("method", ["gamma", "linear"])
def test_a_region_keeps_one_cost_level_across_blocks(monkeypatch, method):
    few = bc.Portfolio(data().query("t == 1"), "cost ~ 1", risk="region", weight="n")
    costs = eb(bc.gamma_shared(few)) if method == "gamma" else bc.classical.buhlmann_straub(few)
    rows = renewals()
    claims, sd = frequency().premiums(rows).premium, costs.premiums(rows).premium_sd
    pairs = (claims * sd).groupby(rows.region).sum() ** 2
    variance = variance_of_rows(frequency(), rows, severity=costs).sum()
    variance += pairs.sum() - ((claims * sd) ** 2).sum()
    monkeypatch.setattr(fitted, "_BLOCK_CELLS", 4000 * 40)
    monkeypatch.setattr(owners, "_TEAM", 4)
    total = frequency().total_claims(rows, severity=costs, draws=4000, seed=1)
    assert total.sd == pytest.approx(variance**0.5, rel=0.04)


def test_the_copies_of_a_multiplicity_have_their_own_cost_levels():
    book = bc.Portfolio(data().assign(m=1), "n ~ 1", multiplicity="m", **COUNTS)
    result, row = eb(bc.poisson_shared(book)), renewals().head(1).assign(m=100)
    total = result.total_claims(row, severity=severity(), draws=4000, seed=1)
    one = variance_of_rows(result, row, severity=severity()).item()
    assert total.sd == pytest.approx((100 * one) ** 0.5, rel=0.05)


def test_pieces_share_their_period_s_overdispersion():
    row = renewals().head(1).assign(e=10.0)
    pieces, variance = in_pieces(row), variance_of_rows(frequency(), row).item()
    drawn = frequency().predict(pieces, draws=40_000, seed=1).to_numpy()
    assert drawn.sum(axis=1).var() == pytest.approx(variance, rel=0.06)
    np.testing.assert_allclose(drawn.mean(axis=0), frequency().premiums(pieces).premium, 0.03)
    unlike = pieces.assign(size=1 + 1e-6 * np.arange(4))
    total = frequency().total_claims(unlike, severity="size", draws=40_000, seed=1)
    assert total.sd**2 == pytest.approx(variance, rel=0.06)


def test_pieces_count_their_claims_together():
    costs, rows = severity("cost ~ log(n)"), renewals().head(3)
    columns = ["manual", "premium", "premium_sd", "lower", "upper"]
    whole, pieces = (frequency().money_premiums(costs, r)[columns] for r in (rows, in_pieces(rows)))
    np.testing.assert_allclose(pieces.groupby(level=0).sum(), whole, 1e-5)
    quote = fitted_of(frequency()).quote(in_pieces(rows), None)
    terms = Money(fitted_of(frequency()), quote, None, Costing(costs))
    ((order, drawn),) = terms.blocks(100_000, 1)
    np.testing.assert_allclose(drawn.mean(axis=0), terms.mean[order], 0.03)
    np.testing.assert_allclose(drawn.std(axis=0), terms.variance[order] ** 0.5, 0.04)


@pytest.mark.parametrize("formula", ["cost ~ 1", "cost ~ log(n)", "cost ~ n"])
def test_a_money_premium_is_the_same_alone(formula):
    rows = renewals().head(12).assign(e=np.geomspace(0.01, 30, 12))
    batch = frequency().money_premiums(severity(formula), rows)
    alone = [frequency().money_premiums(severity(formula), rows.iloc[[i]]) for i in (0, 6, 11)]
    pd.testing.assert_frame_equal(pd.concat(alone), batch.iloc[[0, 6, 11]], rtol=1e-5)


@pytest.mark.parametrize("prob", [0.5, 0.9, 0.999])
@pytest.mark.parametrize("shapes", [(0.7, 30), (300, 1.6), (3, 4)])
def test_a_product_s_interval_is_that_of_direct_integration(shapes, prob):
    claims, cost = stats.gamma(shapes[0]), stats.invgamma(shapes[1])
    lines, probs = Lines(2, prob), special.ndtr(known_scores(prob))
    first, second = (
        curve(law.ppf(probs)[None], prob, scores)
        for law, scores in zip((claims, cost), lines.scores)
    )
    at = np.geomspace(cost.ppf(1e-10), cost.isf(1e-10), 4000)
    density = cost.pdf(at) * at

    def end(wanted):
        def below(x):
            return integrate.trapezoid(claims.cdf(np.exp(x) / at) * density, np.log(at)) - wanted

        return np.exp(optimize.brentq(below, -30, 20, xtol=1e-6))

    right = [end((1 - prob) / 2), end((1 + prob) / 2)]
    np.testing.assert_allclose(lines.interval(first * second)[:, 0], right, 0.005)


@pytest.mark.parametrize(("variance", "is_used"), [(0.5, True), (50.0, False)])
def test_a_heavy_effect_has_every_risk_drawn(variance, is_used):
    model = bc.poisson_shared(bc.Portfolio(data(), "n ~ 1", **COUNTS), "lognormal")
    result = fitted_of(with_structures(model, [-1.2, variance, 0, 0]))
    with ignoring(bc.DataWarning):
        quote = result.quote(pd.DataFrame({"risk": 1000 + np.arange(9000), "e": 1.0}), None)
    assert (SmallRisks.of(result, quote) is not None) == is_used


def test_a_later_period_in_history_does_not_move_the_calendar_in_silence():
    book = bc.Portfolio(data(), "n ~ 1", **COUNTS)
    with ignoring(bc.BoundaryWarning):
        result = eb(bc.poisson_shared(book, calendar="random_walk"))
    restated = data().query("t == 3")
    result.premiums(history=restated)
    for call in (result.premiums, result.total_claims):
        with pytest.warns(bc.DataWarning, match="calendar effect is not updated"):
            call(history=restated.assign(t=4))


def test_a_latent_fit_s_copies_keep_their_own_effects_across_blocks(monkeypatch):
    rows = pd.DataFrame({"risk": [0, 1], "n": [1, 3], "m": [30, 1]})
    with ignoring(bc.IdentifiabilityWarning):
        book = bc.Portfolio(rows, "n ~ 1", risk="risk", multiplicity="m")
        rater = bc.poisson_shared(book).likelihood
    effects = 1.0 + np.arange(31)[None]
    latent = LatentFitted(rater, np.array([[0.0, 1, 0, 0]]), Facts("made up"), effects)
    monkeypatch.setattr(fitted, "_BLOCK_CELLS", 8)
    blocks = latent.blocks(latent.quote(rows, None).expanded(), 1, 0, observed=False)
    np.testing.assert_allclose(np.hstack([means for _, means in blocks]), effects)
