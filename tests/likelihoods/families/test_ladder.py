import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support.books import with_structures

import bayescred as bc

RATES = np.repeat([0.1, 0.3, 0.5], [6, 3, 1])
DATA = pd.DataFrame(
    {"risk": np.arange(20) // 2, "year": [2020, 2021] * 10, "rate": RATES.repeat(2)}
)
BOOK = bc.Portfolio(
    DATA.assign(n=DATA.risk % 2), "n ~ 1", risk="risk", period="year", manual_rate="rate"
)
GAMMA = with_structures(bc.poisson_shared(BOOK), [0, 1 / 1.5, 0, 0])


def simulated(variances, levels, up, down, start, years, count=200_000):
    """Each risk's last level and its log-normal effect."""
    rng, (shared, *noise) = np.random.default_rng(0), variances
    effect = rng.lognormal(-np.log1p(shared) / 2, np.log1p(shared) ** 0.5, count)
    level = np.full(count, start)
    for _ in range(years):
        mean = np.resize(RATES, count) * effect
        for variance in filter(None, noise):
            mean = mean * rng.gamma(1 / variance, variance, count)
        claims = rng.poisson(mean)
        level = np.clip(np.where(claims, level + up * claims, level - down), 0, levels - 1)
    return level, effect


def test_the_shares_are_those_of_loss_data_analytics():
    # Frees and others, Table 12.6, from the worst level to the best. They are off by up to
    # 0.02 from the exact values, which the next test integrates.
    published = [3.28, 2.21, 2.00, 2.38, 4.02, 10.38, 75.74]
    np.testing.assert_allclose(100 * GAMMA.ladder(7, 1).share[::-1], published, atol=0.02)
    mix = GAMMA.ladder(7, 1, frequency={0.1: 6, 0.3: 3, 0.5: 1})
    pd.testing.assert_frame_equal(mix, GAMMA.ladder(7, 1))


def test_the_ladder_agrees_with_adaptive_quadrature():
    def long_run(mean):
        moves = np.zeros((7, 7))
        for level in range(7):
            moves[level, max(level - 1, 0)] = np.exp(-mean)
            moves[level, level + 1 :] = stats.poisson.pmf(np.arange(1, 7 - level), mean)
            moves[level, 6] += 1 - moves[level].sum()
        return np.linalg.solve((np.eye(7) - moves + 1).T, np.ones(7))

    def integrand(effect):
        shares = [0.6, 0.3, 0.1] @ np.array([long_run(rate * effect) for rate in (0.1, 0.3, 0.5)])
        return np.outer([1, effect], shares) * stats.gamma.pdf(effect, 1.5, scale=1 / 1.5)

    share, effect = integrate.quad_vec(integrand, 0, 40, epsrel=1e-7)[0]
    np.testing.assert_allclose(GAMMA.ladder(7, 1).T, [share, effect / share], rtol=1e-5)


@pytest.mark.parametrize(
    ("factory", "variances", "years"),
    [(bc.nb_shared, [0.8, 0.5, 0], None), (bc.nb_saturated, [0.5, 0.4, 0.9], 6)],
)
def test_the_relativities_are_the_mean_effects_of_simulated_risks(factory, variances, years):
    result = with_structures(factory(BOOK), [0, *variances])
    table = result.ladder(6, 2, start=3, years=years)
    level, effect = simulated(variances, 6, 2, 1, 3, years or 40)
    found = pd.Series(effect).groupby(level).agg(["size", "mean", "sem"])
    share = found["size"] / len(level)
    assert (abs(table.share - share) < 4 * np.sqrt(share / len(level))).all()
    assert (abs(table.relativity - found["mean"]) < 4 * found["sem"]).all()
    line = np.polyval(np.polyfit(level, effect, 1), range(6))
    straight = result.ladder(6, 2, start=3, years=years, linear=True)
    np.testing.assert_allclose(straight.relativity, line, atol=0.015)
    assert straight.over_start[3] == 1


def test_two_levels_have_a_closed_form():
    # The best level holds the risks that were claim-free last year.
    table = GAMMA.ladder(2, 1, frequency=0.3)
    np.testing.assert_allclose(table.loc[0], [(1.5 / 1.8) ** 1.5, 1.5 / 1.8], rtol=1e-6)


def test_bad_rules_are_refused():
    for rules in ({"levels": 1}, {"up": 0}, {"start": 7}, {"years": 3}, {"frequency": -1}):
        with pytest.raises(ValueError, match=next(iter(rules))):
            GAMMA.ladder(**{"levels": 7, "up": 1} | rules)
    assert GAMMA.ladder(5, 2, 2).relativity.isna().tolist() == [False, True, False, True, False]
    with pytest.raises(TypeError, match="count model"):
        bc.classical.minimum_bias(BOOK).ladder(7, 1)
