"""Small versions of the studies in benchmarks/accuracy/curves.py, and full Bayes for curves."""

from pathlib import Path

import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytest
from scipy import stats
from support.books import eb, fit, ignoring

import bayescred as bc
from bayescred.bayes.density.posterior import Posterior
from bayescred.bayes.whitening.whitened import whitened
from benchmarks import curve_books as known
from benchmarks.accuracy import curves as studies

MGCV = pd.read_csv(Path(__file__).parents[2] / "mgcv_curves.csv")
MIXED = "y ~ s(wiggly) + s(stepped, monotone='increasing') + use + ti(straight, use)"


def model(formula=MIXED, family="poisson", effect=True, risks=200, **options):
    data = known.simulated(formula, family, effect, risks, 0)
    return known.model_of(data, formula, family, effect, **options)


@pytest.mark.parametrize("family", studies.MGCV_FAMILIES)
def test_curves_are_within_half_a_standard_error_of_mgcvs(family):
    assert studies.gaps_from_mgcv(family, 0, MGCV[MGCV.family == family]).max() < 0.5


def test_the_white_coordinates_of_positive_steps_have_the_right_gradient_and_jacobian():
    formula = "y ~ s(stepped, monotone='increasing') + s(flat, monotone='decreasing') + (1 | use)"
    built = model(formula, effect=False)
    white = whitened(Posterior(built, built.likelihood), built.likelihood)
    steps, log_volumes = 1e-5 * np.eye(len(white.start)), []
    for at in 0.7 * np.random.default_rng(0).standard_normal((2, 1, len(steps))):
        slopes = (white.logp(at + steps) - white.logp(at - steps)) / 2e-5
        np.testing.assert_allclose(white.logp_and_gradient(at)[1][0], slopes, atol=1e-4)
        jacobian = (white.points(at + steps) - white.points(at - steps)) / 2e-5
        stated = white.logp(at) - white.posterior.logp(white.points(at))
        log_volumes.append(np.linalg.slogdet(jacobian)[1] - stated[0])
    assert log_volumes[0] == pytest.approx(log_volumes[1], abs=1e-5)


@pytest.mark.parametrize("kind", ["curve", "monotone", "interaction"])
def test_a_table_of_effects_cannot_be_fixed(kind):
    built, name = model(), f"{kind}_effect"
    size = len(built.coords[built.named_vars_to_dims[name][0]])
    with pytest.raises(ValueError, match=f"'{name}' cannot be fixed.*'{kind}_sigma'"):
        fit(pm.do(built, {name: np.ones(size)}))


@pytest.mark.slow
def test_the_sigmas_follow_their_priors_and_the_workflow_runs():
    centres = {"curve_sigma": 0.2, "interaction_sigma": 0.1, "monotone_sigma": 0.7}
    priors = {name: pz.LogNormal(np.log(centre), 0.02) for name, centre in centres.items()}
    found = fit(model(priors=priors))
    for name, centre in centres.items():
        np.testing.assert_allclose(found.params[name], centre, rtol=0.01)
    assert found.loo().pareto_k.max() < 0.7
    assert bc.plots.prior_predictive(found, draws=50).axes


@pytest.mark.slow
def test_one_curve_on_a_large_book_is_not_left_to_the_stand_in():
    found = fit(model("y ~ s(wiggly)", risks=9000))
    assert found.sampler == "hamiltonian"


@pytest.mark.slow
def test_bands_cover_a_wiggly_truth_and_an_interaction_beside_a_risk_effect():
    with ignoring(bc.BayescredWarning):
        setting = (known.INTERACTION, "nb", True, studies.EMPIRICAL)
        runs = pd.DataFrame([own for seed in range(16) for own in studies.bands(seed, *setting)])
    covered = runs.groupby("Truth").covered.mean()
    assert 0.85 < covered[["wiggly", "interaction"]].mean() < 0.95
    assert covered[["straight", "flat"]].min() > 0.85


@pytest.mark.slow
def test_monotone_curves_find_a_flat_a_straight_and_a_stepped_truth():
    setting = (known.MONOTONE, "poisson", False, studies.EMPIRICAL)
    runs = pd.DataFrame([own for seed in range(2) for own in studies.bands(seed, *setting)])
    errors = runs.error.map(lambda error: np.sqrt(np.mean(error**2))).groupby(runs.Truth).mean()
    assert errors.max() < 0.1  # a fifth of the step


@pytest.mark.slow
def test_the_truths_ranks_among_the_draws_are_uniform():
    with ignoring(bc.BayescredWarning):
        ranks = [own["rank"] for seed in range(8) for own in studies.ranks(seed, 150)]
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("family", ["nb", "gamma", "tweedie"])
def test_the_working_model_serves_beside_a_risk_effect(family, monkeypatch):
    def curve():
        with ignoring(bc.BoundaryWarning):
            found = eb(model("y ~ s(wiggly)", family, risks=1000))
        return known.log_effects(found, "curve", "s(")

    exact = curve()
    monkeypatch.setattr("bayescred.likelihoods.estimating.search._DEAR_HESSIAN", 0)
    rough = curve()
    assert 0 < np.abs((rough - exact).mean(axis=0) / exact.std(axis=0)).max() < 0.25
    np.testing.assert_allclose(rough.std(axis=0), exact.std(axis=0), rtol=0.1)


def test_a_stray_value_with_no_claims_pays_about_as_the_nearest_ones_do():
    data = known.simulated("y ~ s(wiggly)", "poisson", False, 1000, 0)
    data.loc[0, ["wiggly", "y"]] = 150, 0
    rates = eb(known.model_of(data, "y ~ s(wiggly)", "poisson", False)).premiums(data).premium
    assert 0.4 < rates[0] / rates[data.wiggly == 24].mean() < 2.5
    assert rates.sum() == pytest.approx(data.y.sum(), rel=0.005)
