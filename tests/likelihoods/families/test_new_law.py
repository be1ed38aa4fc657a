"""A toy effect law is one entry in the registry, and needs no edit to the package.

The law is the worked example of docs/architecture.md, so that the two cannot part.
"""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.books import COUNTS, active, eb, fit, panel, with_structures
from support.paths import ROOT
from test_quadrature import assert_gradient, log_pmf

import bayescred as bc
from bayescred.cli.arguments import parser
from bayescred.likelihoods.families.effects import LAWS, draw_effect

WIDTH, PERIODS = 0.8, 4
THETA = np.geomspace(1e-4, 200, 1500)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    [code] = [own for own in re.findall(r"```python\n(.*?)```", page, re.S) if "LAWS[" in own]
    monkeypatch.setitem(LAWS, "reciprocal", None)  # so that it is taken out afterwards
    exec(code, {})


def law(width):
    return stats.recipinvgauss(width, scale=width / (1 + width))


def simulated(risks):
    rows, rng = panel(risks, PERIODS), np.random.default_rng(1)
    theta = law(WIDTH).rvs(risks, rng)[rows.risk]
    return rows.assign(n=rng.poisson(rows.e * np.exp(0.5 + 0.3 * rows.x) * theta))


def log_prior(width):
    """Of each cell of the grid."""
    return law(width).logpdf(THETA) + np.log(THETA * np.log(THETA[1] / THETA[0]))


def log_joint(data, beta, width, alpha=0):
    """Grid by risks."""
    mean = np.outer(THETA, data.e * np.exp(beta[0] + beta[1] * data.x))
    by_row = log_pmf(data.n.values, mean, alpha)
    return by_row.reshape(len(THETA), -1, PERIODS).sum(axis=2) + log_prior(width)[:, None]


@pytest.mark.parametrize(("factory", "alpha"), [(bc.poisson_shared, 0), (bc.nb_shared, 0.3)])
def test_its_likelihood_and_premiums_match_a_dense_grid(factory, alpha):
    data = simulated(20)
    model = factory(bc.Portfolio(data, "n ~ x", **COUNTS), "reciprocal")
    structure, joint = (
        np.array([0.5, 0.3, WIDTH, alpha, 0]),
        log_joint(data, [0.5, 0.3], WIDTH, alpha),
    )
    expected = special.logsumexp(joint, axis=0).sum()
    assert model.likelihood.loglik(structure[None])[0] == pytest.approx(expected, abs=1e-4)
    assert_gradient(model.likelihood, structure, np.flatnonzero([True, True, *active(model)]))
    table, weights = with_structures(model, structure).premiums(), special.softmax(joint, axis=0)
    mean = THETA @ weights
    np.testing.assert_allclose(table.relativity, mean, rtol=1e-5)
    sd = np.sqrt(THETA**2 @ weights - mean**2)
    np.testing.assert_allclose(table.premium_sd / table.premium, sd / mean, rtol=1e-4)


def test_its_draws_and_variance_are_the_laws():
    draws = draw_effect("reciprocal", WIDTH, (2000,), np.random.default_rng(0))
    assert stats.kstest(draws, law(WIDTH).cdf).pvalue > 0.01
    chances = np.exp(log_prior(WIDTH))
    assert LAWS["reciprocal"].variance(WIDTH) == pytest.approx((THETA - 1) ** 2 @ chances)


def test_full_and_empirical_bayes_match_a_dense_grid():
    data = simulated(30).assign(e=lambda rows: rows.e * np.exp(0.5 + 0.3 * rows.x))
    model = bc.poisson_shared(bc.Portfolio(data, "n ~ 0", **COUNTS), "reciprocal")
    totals, roots = data.groupby("risk")[["n", "e"]].sum(), np.linspace(0.2, 4, 381)
    chances = stats.poisson.pmf(totals.n, np.outer(THETA, totals.e))
    priors = np.exp([log_prior(root**2) for root in roots])
    loglik = np.log(priors @ chances).sum(axis=1)
    assert np.sqrt(eb(model).params["width"]) == pytest.approx(roots[loglik.argmax()], abs=0.01)
    weights, result = special.softmax(loglik + stats.halfnorm.logpdf(roots)), fit(model)
    row = result.summary().loc["width"]
    assert abs(row.estimate - weights @ roots**2) < 4 * row.sd / np.sqrt(row.ess_bulk)
    expected = weights @ ((priors * THETA) @ chances / (priors @ chances))
    np.testing.assert_allclose(result.premiums().relativity, expected, rtol=0.02)


@pytest.mark.parametrize("method", [eb, fit])
def test_it_gets_the_rating_table_a_worksheet_and_files(method, tmp_path):
    result = method(
        bc.poisson_shared(bc.Portfolio(simulated(60), "n ~ x + g", **COUNTS), "reciprocal")
    )
    result.save(tmp_path / "toy.nc")
    loaded, premiums = bc.load(tmp_path / "toy.nc"), result.premiums()
    pd.testing.assert_frame_equal(loaded.premiums(), premiums)
    pd.testing.assert_frame_equal(loaded.rating_table(), result.rating_table())
    assert loaded.explain(3).premium == pytest.approx(premiums.premium.iloc[3])
    assert "a reciprocal inverse Gaussian shared effect" in repr(loaded)


def test_the_command_takes_it_and_models_with_a_closed_form_refuse_it():
    price = parser()._subparsers._group_actions[0].choices["price"]
    assert "reciprocal" in price._option_string_actions["--effect"].choices
    book = bc.Portfolio(simulated(10), "n ~ x", **COUNTS)
    with pytest.raises(ValueError, match="needs effect='gamma'"):
        bc.poisson_shared(book, "reciprocal", drift=True)
    with pytest.raises(ValueError, match="no latent form"):
        bc.poisson_shared(book, "reciprocal", latent=True)
