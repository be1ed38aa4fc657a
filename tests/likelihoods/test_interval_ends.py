"""Interval ends under posteriors with several modes, where Newton's steps alone can cycle."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.books import COUNTS, count_data, ignoring, panel, with_structures

import bayescred as bc
from bayescred.likelihoods.pricing import premiums
from bayescred.likelihoods.pricing.averaging import Averaging, Choice
from bayescred.numerics.mixtures import gamma_mixture_quantiles, normal_mixture_quantiles
from bayescred.results.core import fitted_of

DRAWS, ROWS = 8, 20_000
DATA = panel(30, 3).assign(y=np.resize([0, 1, 0, 2, 0, 0, 1], 90))
NEW = pd.DataFrame({"risk": -1, "x": np.linspace(-2, 2, ROWS), "w": 1.0})


def test_normal_mixtures():
    rng = np.random.default_rng(0)
    mean, sd = 8 * rng.normal(size=(50_000, DRAWS)), rng.lognormal(size=(50_000, DRAWS))
    found = normal_mixture_quantiles(mean, sd, [0.25])
    np.testing.assert_allclose(stats.norm.cdf(found, mean, sd).mean(axis=1), 0.25, atol=1e-9)


def test_equal_gammas_have_scipy_s_quantiles_at_every_shape_and_far_into_the_tails():
    shape = np.append(np.geomspace(0.05, 1e11, 400), [199.9, 200, 200.1])[:, None]
    probs = [1e-7, 1e-3, 0.05, 0.5, 0.95, 0.999, 1 - 1e-7]
    found = gamma_mixture_quantiles(np.ones((len(shape), 9)), np.tile(shape, 9), probs)
    # SciPy loses the far tail of a huge shape, where Wilson and Hilferty's cube is nearly exact.
    cube = (1 - 1 / (9 * shape) + stats.norm.ppf(probs) / (3 * np.sqrt(shape))) ** 3
    right = np.where(shape > 1e5, cube, stats.gamma.ppf(probs, shape, scale=1 / shape))
    np.testing.assert_allclose(found, right, 1e-6)


@pytest.mark.parametrize("seed", [3, 8])  # Newton cycles on 3 for Tweedie, and on 8 for NB
@pytest.mark.parametrize(
    "factory, roles, others",
    [
        (bc.nb_shared, {}, {"overdispersion": 0.3}),
        (bc.tweedie_shared, {"weight": "w"}, {"relative_dispersion": 1, "power": 1.5}),
    ],
)
def test_a_new_risk_has_the_quartiles_of_a_log_normal_mixture(factory, roles, others, seed):
    model = factory(bc.Portfolio(DATA, "y ~ x", risk="risk", **roles))
    rng = np.random.default_rng(seed)
    beta, sigma = rng.normal(size=(DRAWS, 2)), rng.lognormal(-2, 0.7, DRAWS)
    drawn = {"beta": beta, "shared_var": np.expm1(sigma**2)}
    result = with_structures(model, *model.likelihood.layout.join(DRAWS, **drawn, **others))
    with ignoring(bc.BayescredWarning):
        table = result.premiums(NEW, prob=0.5)
    medians = np.exp(beta[:, 0] + np.outer(NEW.x, beta[:, 1]) - sigma**2 / 2)
    for end, prob in (("lower", 0.25), ("upper", 0.75)):
        below = stats.lognorm.cdf(table[[end]], sigma, scale=medians).mean(axis=1)
        np.testing.assert_allclose(below, prob, atol=1e-4)


@pytest.mark.parametrize(
    "effect, spread", [("lognormal", "shared_var"), ("inverse_gamma", "shared_spread")]
)
def test_a_fleet_has_the_ends_of_every_draw_where_a_subset_would_misplace_them(effect, spread):
    data = count_data(12, 4, overdispersion=0.0)
    data["e"] *= 3.0 ** (data.risk // 2)
    data["n"] = np.random.default_rng(0).poisson(data.e * 0.5)
    model = bc.poisson_shared(bc.Portfolio(data, "n ~ x", **COUNTS), effect)
    rng, draws = np.random.default_rng(1), 2048
    beta = [-0.7, 0] + 0.15 * rng.standard_t(4, (draws, 2))
    drawn = {"beta": beta, spread: rng.gamma(8, 1 / 8, draws)}
    result = with_structures(model, *model.likelihood.layout.join(draws, **drawn))
    fitted = fitted_of(result)
    rater, quote = fitted.rater, fitted.quote(result.next_period().assign(x=3.0), None)
    every = rater.read(fitted.structures)
    over = Choice(Averaging(every, every, every, pooled=True))
    exact, found = (
        premiums.price(rater.predictor, rater.family, over, quote, 0.9),
        fitted.price(quote),
    )
    fleets = found.credibility > 0.6
    np.testing.assert_allclose(found.lower[fleets], exact.lower[fleets], 0.005)
    np.testing.assert_allclose(found.upper[fleets], exact.upper[fleets], 0.005)
