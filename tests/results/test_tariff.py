import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.books import COUNTS, count_book, count_data, fit, ignoring, with_structures

import bayescred as bc

BOOK = count_book()
RESULT = with_structures(bc.poisson_shared(BOOK), [0.5, 0.3, 0.5, 0, 0])
TABLE = RESULT.premiums()


def test_the_bonus_malus_table(motor_fit):
    years, claims = np.mgrid[1:11, 0:6]
    np.testing.assert_allclose(RESULT.bonus_malus(0.1), (2 + claims) / (2 + 0.1 * years))
    table = motor_fit.bonus_malus(0.15, years=[1, 5], claims=3).to_numpy()
    assert (np.diff(table, axis=1) > 0).all() and (np.diff(table, axis=0) < 0).all()


@pytest.mark.parametrize(
    "limits", [{}, {"cap": 1.4}, {"floor": 0.7, "cap": 1.5}, {"floor": 0.8, "total": 150}]
)
def test_limits_keep_the_balance(limits):
    table = RESULT.rebalance(**limits)
    assert table.premium.sum() == pytest.approx(limits.get("total", TABLE.manual.sum()))
    expected = (TABLE.relativity * table.attrs["factor"]).clip(
        limits.get("floor"), limits.get("cap")
    )
    np.testing.assert_allclose(table.premium / table.manual, expected)


def test_balance_counts_weights_and_refuses_the_impossible(level_book):
    result = bc.classical.buhlmann_straub(level_book)
    table, weight = result.rebalance(cap=1.05), result.next_period().claims
    assert table.premium @ weight == pytest.approx(table.manual @ weight)
    with pytest.raises(ValueError, match="Widen the limits"):
        RESULT.rebalance(cap=0.9)


@pytest.mark.filterwarnings("ignore:.*below zero")  # a normal model of skewed costs
def test_money_premiums(motor_book, motor_fit):
    new = motor_fit.next_period().head(20).assign(average=np.arange(20.0) + 1000)
    table = motor_fit.premiums(new)
    np.testing.assert_allclose(motor_fit.money_premiums(2000, new).upper, 2000 * table.upper)
    np.testing.assert_allclose(
        motor_fit.money_premiums("average", new).premium, new.average * table.premium
    )
    data = motor_book.data.assign(size=lambda d: d.cost / d.claims * (1 + d.policy % 3))
    severity = bc.classical.buhlmann_straub(
        bc.Portfolio(data, "size ~ 1", risk="policy", weight="claims")
    )
    money, cost = motor_fit.money_premiums(severity, new), severity.premiums(new)
    np.testing.assert_allclose(money.premium, table.premium * cost.premium)
    np.testing.assert_allclose(money.relativity, money.premium / money.manual)
    assert (money.premium_sd > table.premium_sd * cost.premium).all()
    assert (
        (money.upper / (table.upper * cost.premium))
        .between(0.98, cost.upper.max() / cost.premium.min())
        .all()
    )
    loaded = motor_fit.loaded_premiums("variance", 1, new, severity=severity)
    total = motor_fit.total_claims(new.head(1), severity=severity, draws=200_000, seed=0)
    fixed = motor_fit.loaded_premiums(
        "variance", 1, new.assign(average=cost.premium), severity="average"
    )
    assert total.sd**2 == pytest.approx(loaded.loading.iloc[0], rel=0.04)
    assert (loaded.loading > fixed.loading).all() and loaded.loading.iloc[
        0
    ] > 1.1 * fixed.loading.iloc[0]
    past = data[data.policy == data.policy[data.claims > 0].iloc[0]]
    told = motor_fit.money_premiums(
        severity, past.tail(1).assign(policy=-1), history=past.assign(policy=-1)
    )
    assert told.premium.item() == pytest.approx(
        motor_fit.money_premiums(severity, past.tail(1)).premium.item()
    )


def test_loadings_follow_the_predictive_distribution():
    shape = (TABLE.premium / TABLE.premium_sd) ** 2
    law = stats.nbinom(shape, shape / (shape + TABLE.premium))
    for principle, base in [
        ("expected_value", law.mean()),
        ("variance", law.var()),
        ("standard_deviation", law.std()),
    ]:
        np.testing.assert_allclose(
            RESULT.loaded_premiums(principle, 0.2).premium, law.mean() + 0.2 * base
        )
    quantile = RESULT.loaded_premiums("quantile", 0.9, draws=20_000).premium.round()
    assert (law.cdf(quantile) > 0.89).all() and (law.cdf(quantile - 1) < 0.91).all()
    money = RESULT.loaded_premiums("variance", 1, severity=10, severity_cv=2)
    np.testing.assert_allclose(money.loading, 100 * law.var() + 400 * law.mean())
    total = RESULT.total_claims(
        RESULT.next_period(), severity=10, severity_cv=2, draws=20_000, seed=0
    )
    np.testing.assert_allclose(
        [total.mean, total.sd**2], [money.pure_premium.sum(), money.loading.sum()], rtol=0.04
    )


def test_var_and_tvar():
    total = bc.BookTotal(np.arange(1.0, 101))
    assert (total.value_at_risk(0.95), total.tail_value_at_risk(0.95)) == (95, pytest.approx(98))


def test_the_total_keeps_parameter_dependence_and_separates_copies():
    draws = [[0.0, 0, 0.5, 0, 0], [0.4, 0, 0.5, 0, 0]]
    data = count_data().assign(m=1)
    result = with_structures(
        bc.poisson_shared(bc.Portfolio(data, "n ~ x", multiplicity="m", **COUNTS)), *draws
    )
    total = result.total_claims({"risk": -1, "x": 0, "e": 1.0, "m": 300}, draws=6000, seed=0)
    rate = np.exp([0, 0.4])
    assert total.sd**2 == pytest.approx(
        300 * np.mean(rate + 0.5 * rate**2) + 300**2 * rate.var(), rel=0.04
    )


@pytest.mark.slow
def test_the_totals_interval_has_its_nominal_coverage():
    """Next year is eight times the volume fitted, so parameter error dominates."""
    ranks = []
    for seed in range(60):
        data = count_data(60, 3, 2 * seed, overdispersion=0)
        future = data[data.t == 3].assign(e=lambda d: 16 * d.e)
        actual = np.random.default_rng(seed).poisson(16 * future.true_mean).sum()
        with ignoring(bc.ConvergenceWarning):
            result = fit(
                bc.poisson_shared(bc.Portfolio(data[data.t < 3], "n ~ x", **COUNTS), "lognormal"),
                draws=200,
                chains=1,
                seed=seed,
            )
        with ignoring(bc.ApproximationWarning):  # a few steady books look unsteady by chance
            total = result.total_claims(future, draws=200, seed=seed)
        ranks.append(np.mean(total.draws < actual))
    assert 0.78 < pd.Series(ranks).between(0.05, 0.95).mean() < 0.99
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def test_splitting_a_renewal_leaves_the_total_alone(motor_fit):
    new = motor_fit.next_period().head(50)
    halves = pd.concat([new, new]).assign(exposure=0.5)
    np.testing.assert_array_equal(
        *(motor_fit.total_claims(rows, draws=50, seed=0).draws for rows in (new, halves))
    )
