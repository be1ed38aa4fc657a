"""The inverse gamma effect's integrals against dense grids that run far into its tail."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.books import active, count_book, with_structures
from test_quadrature import HISTORIES, assert_gradient, book_of, log_pmf, log_prior

import bayescred as bc

THIN = [([0.001], [0]), ([0.3], [0]), ([0.3], [1]), ([0.01], [25]), ([40], [3])]
FAR = 300  # in log(theta): a tail that falls by only 0.05 in each unit has 3e-7 left there


def log_effect_density(shape, x):
    return stats.loggamma.logpdf(-x, shape, loc=-np.log(shape - 1))


def dense(shape, log_rows, far=FAR, nodes=40_001):
    """log(theta) at each node, its log weight, and the log of the integral."""
    u = np.linspace(np.arcsinh(-16), np.arcsinh(far), nodes)
    x = np.sinh(u)
    values = log_effect_density(shape, x) + log_rows(x) + np.log(np.cosh(u) * (u[1] - u[0]))
    return x, values - special.logsumexp(values), special.logsumexp(values)


def check(row, x, log_weight, tail_index, rel=1e-6):
    """The posterior falls as theta to the minus `tail_index`, and lacks moments from there on."""
    mean, second = (np.exp(special.logsumexp(log_weight + k * x)) for k in (1, 2))
    assert row.premium == pytest.approx(mean, rel=rel)
    if tail_index <= 2:
        assert row.premium_sd == np.inf
    else:
        assert row.premium_sd == pytest.approx(np.sqrt(second - mean**2), rel=20 * rel)
    weight = np.exp(log_weight)
    reached = np.interp(np.log([row.lower, row.upper]), x, np.cumsum(weight) - weight / 2)
    np.testing.assert_allclose(reached, [0.05, 0.95], atol=1e-4)


@pytest.mark.parametrize("alpha", [0, 0.4, 1.0, 4.0])
@pytest.mark.parametrize("shape", [1.002, 1.06, 1.5, 1.81, 2.0, 3.0, 400.0])
def test_likelihood_and_premiums_match_a_dense_grid(shape, alpha):
    histories, structure = HISTORIES + THIN, [0, 1 / (shape - 1), alpha, 0]
    model = (bc.nb_shared if alpha else bc.poisson_shared)(book_of(histories), "inverse_gamma")
    loglik = model.likelihood.pointwise(np.array([structure]), lambda block: block)[0]
    table = with_structures(model, structure).premiums()
    for i, (exposure, claims) in enumerate(histories):

        def log_rows(x, exposure=exposure, claims=claims):
            return log_pmf(np.array(claims), np.outer(np.exp(x), exposure), alpha).sum(axis=1)

        x, log_weight, expected = dense(shape, log_rows)
        assert loglik[i] == pytest.approx(expected, abs=2e-6)
        tail_index = shape + len(claims) / alpha if alpha else np.inf
        if not 2 < tail_index < 2.05:  # the next test has these
            check(table.iloc[i], x, log_weight, tail_index)


@pytest.mark.parametrize("excess", [1e-2, 1e-4])
def test_a_barely_finite_variance_is_exact(excess):
    """With no claims and alpha = 1, E theta^k is a confluent hypergeometric function."""
    shape, exposure = 1 + excess, 0.3
    model = bc.nb_shared(book_of([([exposure], [0]), HISTORIES[1]]), "inverse_gamma")
    row = with_structures(model, [0, 1 / (shape - 1), 1, 0]).premiums().iloc[0]

    def moment(k):  # of theta^k / (1 + exposure theta), with 1 / theta gamma
        power = shape + 1 - k
        tricomi = special.hyperu(power, power, (shape - 1) * exposure)
        return exposure**-k * special.gamma(power) * tricomi

    mean, second = moment(1) / moment(0), moment(2) / moment(0)
    assert row.premium == pytest.approx(mean, rel=1e-6)
    assert row.premium_sd == pytest.approx(np.sqrt(second - mean**2), rel=1e-5)


@pytest.mark.parametrize(
    ("shape", "alpha", "b"), [(1.05, 0.3, 0.5), (1.3, 1.0, 1.0), (1.2, 2.0, 0.7), (2.5, 0.1, 0.02)]
)
def test_the_saturated_model_matches_a_double_grid(shape, alpha, b):
    histories, structure = [HISTORIES[1], *THIN[1:3]], [0, 1 / (shape - 1), alpha, b]
    model = bc.nb_saturated(book_of(histories), "inverse_gamma")
    loglik = model.likelihood.pointwise(np.array([structure]), lambda block: block)[0]
    table = with_structures(model, structure).premiums()
    inner = np.arange(-100, 4, min(0.3, b**0.5 / 1.5))
    inner_weights = log_prior("gamma", b, inner) + np.log(inner[1] - inner[0])
    for i, (exposure, claims) in enumerate(histories):

        def log_rows(x, exposure=exposure, claims=claims):
            effect = np.exp(x[:, None] + inner)
            rows = (log_pmf(n, e * effect, alpha) + inner_weights for e, n in zip(exposure, claims))
            return sum(special.logsumexp(row, axis=1) for row in rows)

        x, log_weight, expected = dense(shape, log_rows, far=70, nodes=1501)
        assert loglik[i] == pytest.approx(expected, abs=1e-5)
        check(table.iloc[i], x, log_weight, shape + len(claims) / max(alpha, b), rel=1e-5)


@pytest.mark.parametrize("factory", [bc.poisson_shared, bc.nb_shared, bc.nb_saturated])
@pytest.mark.parametrize("shape", [1.0001, 1.3, 2.0, 2.001, 5.0])
def test_a_new_risk_has_the_laws_own_moments_and_quantiles(factory, shape):
    model = factory(book_of(HISTORIES[:2]), "inverse_gamma")
    result = with_structures(model, np.r_[0, [1 / (shape - 1), 0.5, 0.2] * active(model)])
    law, new = stats.invgamma(shape, scale=shape - 1), pd.DataFrame({"risk": [99], "e": 1.0})
    for prob in (0.9, 0.999):
        row = result.premiums(new, prob=prob).iloc[0]
        assert (row.premium, row.credibility) == (1, 0)
        assert row.premium_sd == pytest.approx(law.std())
        np.testing.assert_allclose([row.lower, row.upper], law.interval(prob), rtol=2e-3)
    claims = result.predict(new.assign(e=1e4 / law.median()), draws=4000, seed=0).values
    if factory is bc.poisson_shared:
        assert (claims > 1e4).mean() == pytest.approx(0.5, abs=0.03)


def test_draws_with_light_and_heavy_tails_are_priced_together():
    """They share one grid, which the heaviest draw makes far too long for the lightest."""
    model = bc.nb_shared(book_of(HISTORIES + THIN), "inverse_gamma")
    draws = [[0, 1e-9, 0.01, 0], [0, 0.1, 0.3, 0], [0, 30, 0.8, 0], [0, 0, 0.5, 0]]
    each = [with_structures(model, draw).premiums() for draw in draws]
    mean = np.mean([table.premium for table in each], axis=0)
    second = np.mean([table.premium**2 + table.premium_sd**2 for table in each], axis=0)
    together = with_structures(model, *draws).premiums()
    np.testing.assert_allclose(together.premium, mean, rtol=1e-6)
    np.testing.assert_allclose(together.premium_sd, np.sqrt(second - mean**2), rtol=1e-5)


@pytest.mark.parametrize("factory", [bc.poisson_shared, bc.nb_shared, bc.nb_saturated])
@pytest.mark.parametrize("variances", [(0.6, 0.3, 0.15), (0.01, 0.02, 0.5), (20.0, 2.0, 1.0)])
def test_gradients_match_finite_differences(factory, variances):
    model = factory(count_book(), "inverse_gamma")
    point = np.r_[0.4, 0.2, variances * active(model)]
    assert_gradient(model.likelihood, point, np.r_[True, True, active(model)])
