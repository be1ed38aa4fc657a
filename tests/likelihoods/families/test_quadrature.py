"""The kernels against dense grids built from SciPy's own densities."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.books import active, count_book, with_structures

import bayescred as bc

FAMILIES = [
    (bc.poisson_shared, "gamma"),
    (bc.poisson_shared, "lognormal"),
    (bc.poisson_shared, "inverse_gaussian"),
    (bc.nb_shared, "lognormal"),
    (bc.nb_shared, "gamma"),
    (bc.nb_shared, "inverse_gaussian"),
]
# Exposures and claims: none, sparse, thousands, a shock, and a long history.
HISTORIES = [
    ([0.1, 0.1, 0.1], [0, 0, 0]),
    ([0.2, 0.1, 0.3], [0, 2, 1]),
    ([900, 1200, 800], [2100, 3000, 1500]),
    ([300, 400], [0, 0]),
    ([0.01, 0.01], [40, 0]),
    ([0.5] * 23, [0, 1, 0, 3] * 5 + [0] * 3),
]


def log_prior(law, v, x):
    """The density of log(theta)."""
    if law == "gamma":
        return stats.loggamma.logpdf(x, 1 / v, loc=np.log(v))
    if law == "lognormal":
        return stats.norm.logpdf(x, -np.log1p(v) / 2, np.sqrt(np.log1p(v)))
    return stats.invgauss.logpdf(np.exp(x), v, scale=1 / v) + x


def log_pmf(claims, mean, alpha):
    if alpha == 0:
        return stats.poisson.logpmf(claims, mean)
    size = 1 / alpha
    constant = special.gammaln(claims + size) - special.gammaln(size) - special.gammaln(claims + 1)
    return constant + claims * np.log(alpha * mean) - (claims + size) * np.log1p(alpha * mean)


def dense(law, v, alpha, exposure, claims):
    """Nodes, normalised weights, and the log of the integral."""

    def log_integrand(x):
        mean = np.exp(np.maximum(x, -600))[:, None] * np.array(exposure)
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                log_prior(law, v, x) + log_pmf(np.array(claims), mean, alpha).sum(1), nan=-np.inf
            )

    coarse = np.sinh(np.linspace(-11, 4.5, 20_001))
    values = log_integrand(coarse)
    ends = np.arcsinh(coarse[values > values.max() - 40][[0, -1]])
    u = np.linspace(*ends, 20_001)
    values = log_integrand(np.sinh(u)) + np.log(np.cosh(u) * (u[1] - u[0]))
    return np.sinh(u), special.softmax(values), special.logsumexp(values)


def book_of(histories):
    rows = [(i, t, e, n) for i, h in enumerate(histories) for t, (e, n) in enumerate(zip(*h))]
    data = pd.DataFrame(rows, columns=["risk", "t", "e", "n"])
    return bc.Portfolio(data, "n ~ 1", risk="risk", period="t", exposure="e")


@pytest.mark.parametrize(("factory", "law"), FAMILIES)
@pytest.mark.parametrize("sigma", [0.01, 0.3, 1.0, 2.5])
def test_likelihood_and_premiums_match_a_dense_grid(factory, law, sigma):
    v, alpha = np.expm1(sigma**2), 0.4 * (factory is bc.nb_shared)
    model, structure = factory(book_of(HISTORIES), law), [0, v, alpha, 0]
    loglik = model.likelihood.pointwise(np.array([structure]), lambda block: block)[0]
    table = with_structures(model, structure).premiums()
    for i, history in enumerate(HISTORIES):
        x, weights, expected = dense(law, v, alpha, *history)
        mean = weights @ np.exp(x)
        assert loglik[i] == pytest.approx(expected, abs=1e-6)
        assert table.premium[i] == pytest.approx(mean, rel=1e-6)
        assert table.premium_sd[i] == pytest.approx(
            np.sqrt(weights @ (np.exp(x) - mean) ** 2), rel=1e-5
        )
        for end, prob in ((table.lower[i], 0.05), (table.upper[i], 0.95)):
            if end > 1e-300:
                reached = np.interp(np.log(end), x, np.cumsum(weights) - weights / 2)
                assert reached == pytest.approx(prob, abs=1e-4)


@pytest.mark.parametrize("seed", range(15))
def test_random_histories_match_a_dense_grid(seed):
    rng = np.random.default_rng(seed)
    factory, law = FAMILIES[seed % 5]
    v, alpha = np.exp(rng.uniform(-8, 3)), np.exp(rng.uniform(-6, 2)) * (factory is bc.nb_shared)
    exposures = [np.exp(rng.normal(rng.uniform(-4, 6), 1, rng.integers(2, 9))) for _ in range(6)]
    histories = [(e, rng.poisson(e * rng.lognormal(0, 1.5, len(e)))) for e in exposures]
    likelihood = factory(book_of(histories), law).likelihood
    expected = sum(dense(law, v, alpha, *history)[2] for history in histories)
    assert likelihood.loglik(np.array([[0, v, alpha, 0]]))[0] == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize(
    ("v", "alpha", "b"), [(0.5, 0.3, 0.5), (3.0, 0.02, 0.01), (0.01, 2.0, 0.7)]
)
def test_the_saturated_model_matches_a_double_grid(v, alpha, b):
    histories = HISTORIES[:3]
    model = bc.nb_saturated(book_of(histories))
    x, inner = np.linspace(-10, 10, 1201) * np.log1p(v) ** 0.5, np.linspace(-40, 8, 801) * b**0.5
    inner_weights = log_prior("gamma", b, inner) + np.log(inner[1] - inner[0])
    loglik, means = 0, []
    for exposure, claims in histories:
        values = log_prior("lognormal", v, x) + np.log(x[1] - x[0])
        for e, n in zip(exposure, claims):
            values += special.logsumexp(
                log_pmf(n, e * np.exp(x[:, None] + inner), alpha) + inner_weights, 1
            )
        loglik += special.logsumexp(values)
        means.append(special.softmax(values) @ np.exp(x))
    assert model.likelihood.loglik(np.array([[0, v, alpha, b]]))[0] == pytest.approx(
        loglik, abs=1e-5
    )
    np.testing.assert_allclose(
        with_structures(model, [0, v, alpha, b]).premiums().premium, means, rtol=1e-5
    )


@pytest.mark.parametrize("alpha", [0, 1e-4, 0.4])
def test_a_glm_is_its_rows_and_a_shared_variance_of_zero(alpha):
    factory = bc.nb_shared if alpha else bc.poisson_shared
    book, structure = book_of(HISTORIES), np.array([[0, 0, alpha, 0.0]])
    expected = [log_pmf(np.array(n), np.array(e), alpha).sum() for e, n in HISTORIES]
    for effect in (None, "lognormal"):
        found = factory(book, effect).likelihood.pointwise(structure, lambda block: block)[0]
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def assert_gradient(likelihood, point, columns):
    gradient = likelihood.loglik_and_gradient(point[None])[1][0]
    steps = 1e-5 * np.eye(len(point))[columns]
    up, down = (likelihood.loglik_and_gradient(point + sign * steps)[0] for sign in (1, -1))
    np.testing.assert_allclose(gradient[columns], (up - down) / 2e-5, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    ("factory", "law"),
    [*FAMILIES, (bc.poisson_shared, None), (bc.nb_shared, None)]
    + [(bc.nb_saturated, law) for law in ("lognormal", "gamma", None)],
)
@pytest.mark.parametrize("variances", [(0.6, 0.3, 0.15), (0.01, 0.02, 0.5), (6.0, 2.0, 1.0)])
def test_gradients_match_finite_differences(factory, law, variances):
    model = factory(count_book(), law)
    point = np.r_[0.4, 0.2, variances * active(model)]
    assert_gradient(model.likelihood, point, np.r_[True, True, active(model)])


def test_the_cell_model_has_the_right_gradient():
    likelihood = bc.tomberlin(count_book(), ["g", "h"]).likelihood
    point = np.r_[0.4, 0.2, np.linspace(-0.3, 0.3, 12), 0.2, 0.5, 0, 0]
    assert_gradient(likelihood, point, np.arange(16))


def test_repeated_histories_are_computed_once():
    likelihood = bc.nb_shared(book_of(HISTORIES[:2] * 500)).likelihood
    assert [part.copies.tolist() for part in likelihood.parts] == [[500, 500]]
