"""Posteriors with several modes, against sums over a grid."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import special, stats
from support.books import HACHEMEISTER, MOTOR, count_data, fit, ignoring

import bayescred as bc
from bayescred.bayes.density.target import Target
from bayescred.bayes.samplers import metropolis
from bayescred.bayes.samplers.interface import Settings
from bayescred.bayes.samplers.modes import Modes

GRID = np.linspace(-0.6, 1.6, 40_001)


def flagged(claims, prior):
    """The base rate is all but known, so each other level expects 50 claims."""
    data = pd.DataFrame({"g": list("abcd")[: 1 + len(claims)], "n": [5_000_000, *claims]})
    book = bc.Portfolio(data.assign(e=[5e7] + [500] * len(claims)), "n ~ g", exposure="e")
    return bc.poisson_shared(book, None, priors={"beta": dict.fromkeys(book.terms[1:], prior)})


def spike_and_slab(x):
    return np.logaddexp(stats.norm.logpdf(x, 0.1, 0.003), stats.norm.logpdf(x, 1, 1))


@pytest.mark.parametrize(
    ("claims", "prior", "log_prior"),
    [
        ([86, 90, 120], lambda: pz.StudentT(3, 0, 0.01), stats.t(3, 0, 0.01).logpdf),
        pytest.param(
            [70],
            lambda: pz.Mixture([pz.Normal(0.1, 0.003), pz.Normal(1, 1)], [0.5, 0.5]),
            spike_and_slab,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_each_mode_gets_its_share_of_the_draws(claims, prior, log_prior):
    draws = fit(flagged(claims, prior())).idata.posterior.beta.values[..., 1:]
    weights = special.softmax(np.outer(claims, GRID) - 50 * np.exp(GRID) + log_prior(GRID), axis=1)
    np.testing.assert_allclose((draws > 0.2).mean(axis=(0, 1)), weights @ (GRID > 0.2), atol=0.03)


def test_rates_that_overflow_are_not_taken_for_a_mode():
    data = bc.datasets.motor(30, seed=18)
    with ignoring(bc.SparseLevelWarning):
        book = bc.Portfolio(data, "claims ~ area", **MOTOR)
        priors = {"shared_var": pz.HalfCauchy(1), "beta": pz.Cauchy(0, 1)}
        model = bc.poisson_shared(book, priors=priors)
    modes = Target(model, model.likelihood, Settings(4, 1, 1, 0.9, False, 1)).modes
    assert np.abs(modes.main.point).max() < 5 and not modes.others


def test_a_mode_that_the_draws_missed_is_named(monkeypatch):
    monkeypatch.setattr(Modes, "far_components", lambda *_: [])
    monkeypatch.setattr(metropolis, "_ATTEMPTS", 1)
    with pytest.warns(bc.ConvergenceWarning, match=r"second mode, where beta\[g\[T.b\]\] is"):
        fit(flagged([108], pz.StudentT(3, 0, 0.0005)), sampler="metropolis")


@pytest.mark.slow
def test_a_variance_that_excuses_a_normal_prior_makes_a_second_mode():
    data = bc.datasets.hachemeister()
    priors = {
        "beta": pz.Normal(-10_000, 1300),
        "between_cov": pz.InverseGamma(3, 3e4),
        "within_var": pz.Gamma(mu=1.4e8, sigma=1e6),
    }
    result = fit(bc.hachemeister(bc.Portfolio(data, "severity ~ 1", **HACHEMEISTER), priors=priors))
    beta, between = np.meshgrid(np.linspace(-16_000, 3000, 1901), np.geomspace(1e2, 1e10, 200))
    logp = stats.norm.logpdf(beta, -10_000, 1300) - 3 * np.log(between) - 3e4 / between
    for _, rows in data.groupby("state"):
        sd = np.sqrt(between + 1.4e8 / rows.claims.sum())
        logp += stats.norm.logpdf(np.average(rows.severity, weights=rows.claims), beta, sd)
    near_the_book = special.softmax(logp)[beta > 0].sum()
    assert 0.1 < near_the_book < 0.2
    assert (result.idata.posterior.beta > 0).mean() == pytest.approx(near_the_book, abs=0.03)


@pytest.mark.slow
def test_the_hamiltonian_sampler_starts_from_the_heavier_mode():
    data = count_data(600).assign(zone=lambda t: t.risk % 50, flag=lambda t: 1.0 * (t.risk % 7 < 1))
    data["e"] /= 1 + 3 * data.flag
    book = bc.Portfolio(data, "n ~ flag + (1 | zone)", risk="risk", period="t", exposure="e")
    result = fit(bc.poisson_shared(book, priors={"beta": {"flag": pz.StudentT(3, 0, 0.005)}}))
    assert result.sampler == "hamiltonian"
    assert result.params["beta"]["flag"] == pytest.approx(np.log(4), abs=0.3)
