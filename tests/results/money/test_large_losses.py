"""The generalised Pareto tail above a cap, and its load."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support.books import eb, ignoring, with_structures

import bayescred as bc
from bayescred.numerics import pareto

CAP, ROLES = 25_000, {"risk": "policy", "period": "year"}


def claims_with_tail(count, shape, seed=0):
    """Nine claims in ten cost 1,000, and the rest 10,000 plus a generalised Pareto amount."""
    rng = np.random.default_rng(seed)
    large = 10_000 + stats.genpareto.rvs(shape, scale=5000, size=count, random_state=rng)
    return pd.DataFrame({"paid": np.where(rng.random(count) < 0.1, large, 1000)})


def true_load(shape, cap, limit=np.inf):
    def layer(low, high):
        survival = stats.genpareto(shape, loc=10_000, scale=5000).sf
        return (
            0.1 * integrate.quad(lambda x: survival(np.exp(x)) * np.exp(x), *np.log([low, high]))[0]
        )

    return layer(cap, min(limit, 1e30)) / (1900 + layer(10_000, cap))


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.3, 0.5, 1.0, 1.4])
@pytest.mark.parametrize("limit", [2.0, 40.0, np.inf])
@pytest.mark.parametrize("order", [1, 2])
def test_limited_moments(shape, limit, order):
    found = pareto.limited_moment(np.array([3.0]), np.array([shape]), limit, order).item()
    if limit == np.inf and order * shape >= 1:
        assert found == np.inf
        return
    law = stats.genpareto(shape, scale=3)
    top = min(limit, law.support()[1])
    expected = integrate.quad(lambda x: order * x ** (order - 1) * law.sf(x), 0, top)[0]
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "cap", "limit"), [(0.3, 10_000, None), (-0.2, 15_000, None), (1.2, 30_000, 200_000)]
)
def test_a_large_listing_gives_the_true_load(shape, cap, limit):
    claims = claims_with_tail(50_000, shape).clip(upper=limit)
    found = bc.large_losses(claims, "paid", cap, threshold=10_000, limit=limit)
    summary = found.summary(0.999)
    assert summary.lower["shape"] < shape < summary.upper["shape"]
    assert summary.lower["load"] < true_load(shape, cap, limit or np.inf) < summary.upper["load"]
    assert summary.upper["load"] < 1.5 * summary.lower["load"]


@pytest.mark.slow
def test_the_loads_interval_covers():
    inside = []
    for seed in range(100):
        found = bc.large_losses(claims_with_tail(600, 0.4, seed), "paid", 10_000, limit=1e6)
        inside.append(
            np.searchsorted(found.summary().loc["load"][1:3], true_load(0.4, 10_000, 1e6))
        )
    assert 0.82 < np.mean(np.equal(inside, 1)) < 0.98


def test_the_load_ignores_the_currency():
    claims = claims_with_tail(500, 0.3)
    loads = [bc.large_losses(claims * c, "paid", 12_000 * c).load for c in (1, 1e-5)]
    assert loads[0] == pytest.approx(loads[1], rel=1e-6)


def test_a_tail_without_a_mean_asks_for_a_limit():
    with pytest.warns(bc.ApproximationWarning, match="mean is infinite.*Give limit="):
        bc.large_losses(claims_with_tail(2000, 1.3), "paid", 10_000)


@pytest.mark.parametrize(
    ("change", "options", "error", "words"),
    [
        (lambda paid: paid.clip(upper=CAP), {}, bc.DataError, "before any cap"),
        (
            lambda paid: paid.mask(paid.index == 3, -5),
            {},
            bc.DataError,
            "negative amounts in row 3",
        ),
        (lambda paid: paid, {"threshold": 2 * CAP}, ValueError, "threshold <= cap"),
        (lambda paid: paid, {"limit": CAP}, ValueError, "cap < limit"),
    ],
)
def test_bad_input(change, options, error, words):
    claims = claims_with_tail(2000, 0.3)
    with pytest.raises(error, match=words):
        bc.large_losses(claims.assign(paid=change(claims.paid)), "paid", CAP, **options)


@cache
def motor(cap=CAP):
    policies, claims = bc.datasets.motor_listings(2000)
    data = bc.join_claims(policies, claims, "policy", period="year", amount="paid", cap=cap)
    data["pure"] = data.loss / data.exposure
    counts = bc.Portfolio(data, "claims ~ age_band", exposure="exposure", **ROLES)
    costs = bc.Portfolio(data, "severity ~ 1", weight="claims", **ROLES)
    pure = bc.Portfolio(data, "pure ~ age_band", weight="exposure", **ROLES)
    models = bc.poisson_shared(counts), bc.gamma_shared(costs), bc.tweedie_shared(pure)
    return claims, *map(eb, models)


@pytest.mark.parametrize("in_money", [False, True])
def test_the_excess_is_a_load_on_the_manual_and_reaches_the_var(in_money):
    claims, frequency, severity, tweedie = motor()
    result, severity = (tweedie, None) if in_money else (frequency, severity)
    tail, new = bc.large_losses(claims, "paid", CAP, limit=500_000), result.in_force().iloc[:200]
    capped, whole = (result.money_premiums(severity, new, excess=own) for own in (None, tail))
    np.testing.assert_allclose(whole.excess, tail.load * capped.manual)
    np.testing.assert_allclose(whole.premium, capped.premium + whole.excess)
    np.testing.assert_allclose(whole.relativity, whole.premium / whole.manual)
    assert (whole.premium_sd > capped.premium_sd).all() and (whole.lower > capped.lower).all()

    terms = {"severity": severity, "seed": 0}
    with ignoring(bc.ApproximationWarning):
        without, total = (
            result.total_claims(new, excess=own, draws=10_000, **terms) for own in (None, tail)
        )
        busy = new.iloc[[0]].assign(exposure=300.0)
        one = result.total_claims(busy, excess=tail, draws=100_000, **terms)
    expected = whole.premium @ new.exposure if in_money else whole.premium.sum()
    assert abs(total.mean - expected) < 4 * total.sd / 100
    assert total.value_at_risk() - without.value_at_risk() > 3 * (total.mean - without.mean)
    loaded = result.loaded_premiums("standard_deviation", 1, busy, excess=tail, **terms)
    assert one.sd == pytest.approx(loaded.loading.item() * (300 if in_money else 1), rel=0.03)


def test_an_unlimited_tail_has_no_variance():
    claims, frequency, severity, _ = motor()
    tail, new = bc.large_losses(claims, "paid", CAP), frequency.in_force().iloc[:5]
    assert "infinite variance" in repr(tail)
    with ignoring(bc.ApproximationWarning):
        total = frequency.total_claims(new, severity=severity, excess=tail, seed=0)
    assert total.sd == np.inf > total.value_at_risk()


def test_uncapped_losses_are_not_charged_twice():
    claims, frequency, severity, tweedie = motor(None)
    tail = bc.large_losses(claims, "paid", CAP)
    with pytest.raises(bc.DataError, match="above the cap of 25,000"):
        frequency.money_premiums(severity, excess=tail)
    with pytest.raises(bc.DataError, match="twice"):
        tweedie.total_claims(excess=tail)
    with pytest.raises(bc.DataError, match="give severity= too"):
        frequency.total_claims(excess=tail)


def test_the_plot_shows_the_money_above_each_cap():
    claims = claims_with_tail(1000, 0.3)
    caps, shares = bc.plots.choose_cap(claims, "paid", CAP).axes[0].lines[0].get_data()
    expected = [(claims.paid - cap).clip(lower=0).sum() / claims.paid.sum() for cap in caps]
    np.testing.assert_allclose(shares, expected)


def test_a_manual_that_is_out_of_balance_is_said_to_move_the_excess():
    claims, frequency, _, _ = motor()
    costs = bc.Portfolio(frequency.book.data, "severity ~ 1", weight="claims", **ROLES)
    twice_too_dear = with_structures(bc.gamma_shared(costs), [np.log(9000), 0.5, 1.0])
    with pytest.warns(bc.ApproximationWarning, match="above the experience-rated one"):
        frequency.loaded_premiums(
            "expected_value",
            0,
            severity=twice_too_dear,
            excess=bc.large_losses(claims, "paid", CAP),
        )


def test_payments_are_added_up_by_claim_and_rounding_residue_is_no_large_claim():
    claims = claims_with_tail(3000, 0.3).assign(number=range(3000))
    claims.loc[:19, "paid"] = 10_000.0
    parts = [claims.assign(paid=claims.paid * share) for share in (0.1, 1.1, -0.2 + 1e-15)]
    options = {"threshold": 10_000, "limit": 1e6}
    whole = bc.large_losses(claims, "paid", CAP, **options)
    paid = bc.large_losses(pd.concat(parts), "paid", CAP, claim_id="number", **options)
    assert paid.load == pytest.approx(whole.load, rel=1e-9)


@pytest.mark.parametrize(
    ("large", "words"),
    [
        (CAP + np.linspace(1, 100**2, 300) ** 0.5 * 100, "load is too low"),
        (np.minimum(CAP + stats.expon.ppf(np.arange(1, 60) / 60) * 2e4, 8e4), "as limit="),
    ],
)
def test_a_tail_that_the_claims_contradict_says_so(large, words):
    claims = pd.DataFrame({"paid": np.append(np.full(1000, 1000.0), large)})
    with pytest.warns(bc.ApproximationWarning, match=words):
        assert words in " ".join(bc.large_losses(claims, "paid", CAP, limit=1e6).notes)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.8])
def test_pareto_claims_raise_no_doubt(shape):
    for seed in range(10):
        claims = claims_with_tail(1000, shape, seed)
        assert not bc.large_losses(claims, "paid", 10_000, limit=1e6).notes


def test_a_listing_of_other_claims_is_named():
    policies, claims = bc.datasets.motor_listings(1500)
    data = bc.join_claims(policies, claims, "policy", period="year", amount="paid", cap=CAP)
    data["pure"] = data.loss / data.exposure
    counts = eb(bc.poisson_shared(bc.Portfolio(data, "claims ~ 1", exposure="exposure"), None))
    costs = eb(bc.gamma_shared(bc.Portfolio(data, "severity ~ 1", weight="claims"), effect=None))
    pure = eb(
        bc.tweedie_shared(bc.Portfolio(data, "pure ~ 1", weight="exposure"), 1.5, effect=None)
    )
    new = data.head(2)
    half = bc.large_losses(claims.iloc[::2], "paid", CAP, limit=1e6)
    counts.money_premiums(costs, new, excess=half)
    large = bc.large_losses(claims.query("paid > 10_000"), "paid", CAP, limit=1e6)
    for result, severity in (
        (counts, costs),
        (counts, costs.premiums(new).premium.iloc[0]),
        (pure, None),
    ):
        with pytest.warns(bc.DataWarning, match="claims of one kind"):
            result.money_premiums(severity, new, excess=large)
