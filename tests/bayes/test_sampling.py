import arviz as az
import numba
import numpy as np
import preliz as pz
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats
from support.books import COUNTS, assert_same_posterior, count_book, count_data, fit, ignoring

import bayescred as bc
from bayescred.bayes import choice
from bayescred.bayes.samplers import metropolis
from bayescred.bayes.samplers.proposal import Profiles
from bayescred.data.renewals import quote
from bayescred.numerics.running.progress import progress

BOOK = count_book(40)


def test_metropolis_matches_a_grid_posterior():
    """Eight risks: skewed and far from normal."""
    data = count_data(8, overdispersion=0)
    priors = {"beta": pz.Normal(0, 2), "shared_var": pz.Exponential(1)}
    result = fit(
        bc.poisson_shared(bc.Portfolio(data, "n ~ 1", **COUNTS), priors=priors), draws=4000
    )
    b, v = np.meshgrid(np.linspace(-3, 4, 400), np.geomspace(1e-4, 30, 400))
    logp = stats.norm.logpdf(b, 0, 2) - v + np.log(v)
    for _, own in data.groupby("risk"):
        logp += stats.nbinom.logpmf(own.n.sum(), 1 / v, 1 / (1 + v * own.e.sum() * np.exp(b)))
    weights, summary = special.softmax(logp), result.summary()
    for name, grid in (("beta[Intercept]", b), ("shared_var", v)):
        mean, row = (weights * grid).sum(), summary.loc[name]
        assert abs(row.estimate - mean) < 4 * row.sd / np.sqrt(row.ess_bulk)
        assert weights[grid < row.upper].sum() == pytest.approx(0.95, abs=0.01)
    assert result.sampler == "metropolis"


@pytest.mark.slow
def test_the_two_samplers_agree_and_honour_a_potential():
    model = bc.nb_shared(BOOK)
    plain = fit(model)
    with model:
        pm.Potential("pull", -50 * model["beta"][1] ** 2)
        pm.Deterministic("doubled", 2 * model["shared_var"])
    first, second = fit(model, sampler="metropolis"), fit(model, sampler="nuts", chains=2, tune=400)
    assert (first.sampler, second.sampler) == ("metropolis", "nuts")
    assert_same_posterior(first, second)
    row = plain.summary().loc["beta[x]"]
    assert first.params["beta"]["x"] == pytest.approx(
        row.estimate / (1 + 100 * row.sd**2), abs=0.01
    )
    np.testing.assert_allclose(first.idata.posterior.doubled, 2 * first.idata.posterior.shared_var)


def test_auto_turns_to_nuts_when_the_proposal_is_poor(monkeypatch):
    monkeypatch.setattr(metropolis, "_LEAST_ACCEPTANCE", 1.0)
    with pytest.warns(bc.ConvergenceWarning, match="Raise draws"):
        result = fit(bc.poisson_shared(BOOK), draws=40, tune=100, chains=2)
    assert result.sampler == "nuts" and "Metropolis was set aside" in repr(result)


def test_the_hamiltonian_sampler_refuses_a_narrow_tariff_and_a_latent_model():
    for model in (bc.poisson_shared(BOOK), wide_model(latent=True)):
        with pytest.raises(ValueError, match="at least 20 coefficients"):
            fit(model, sampler="hamiltonian")


def wide_model(effect="gamma", latent=False):
    """Twenty makes of car, one of them with no claims."""
    data = count_data(120).assign(make=lambda d: "make " + (d.risk % 20).astype(str))
    data.loc[data.make == "make 7", "n"] = 0
    with pytest.warns(bc.SparseLevelWarning, match="make 7"):
        return bc.poisson_shared(
            bc.Portfolio(data, "n ~ x + make", **COUNTS), effect, latent=latent
        )


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["gamma", None])
def test_a_wide_tariff_turns_to_the_hamiltonian_sampler_and_agrees_with_nuts(effect, monkeypatch):
    monkeypatch.setattr(metropolis, "_LEAST_ACCEPTANCE", 1.0)
    model = wide_model(effect)
    ours = fit(model)
    assert ours.sampler == "hamiltonian"
    assert_same_posterior(ours, fit(model, sampler="nuts"))


@pytest.mark.slow
def test_a_wide_tariff_still_has_nuts_as_its_last_resort(monkeypatch):
    monkeypatch.setattr(choice, "_fault", lambda *run: "it was slow")
    with ignoring(bc.ConvergenceWarning):
        result = fit(wide_model(), draws=40, tune=100, chains=2)
    assert result.sampler == "nuts" and "Hamiltonian was set aside" in repr(result)


def test_the_seed_fixes_the_draws_whatever_the_cores(monkeypatch):
    model, draws = bc.nb_shared(BOOK), []
    for threads, seed in (("1", 1), ("3", 1), ("1", 2)):
        monkeypatch.setenv("BAYESCRED_THREADS", threads)
        draws.append(fit(model, seed=seed).idata.posterior.beta.values)
    np.testing.assert_allclose(draws[0], draws[1], rtol=1e-7, atol=1e-9)
    assert not np.allclose(draws[0], draws[2])
    with ignoring(bc.ConvergenceWarning):
        unseeded = fit(model, seed=None, draws=100)
        np.testing.assert_array_equal(
            fit(model, seed=unseeded.seed, draws=100).params["beta"], unseeded.params["beta"]
        )


def test_progress_is_shown_only_when_asked(capsys):
    fit(bc.poisson_shared(BOOK))
    assert capsys.readouterr() == ("", "")
    fit(bc.poisson_shared(BOOK), progressbar=True)
    assert "Sampling" in "".join(capsys.readouterr())


def test_progress_says_when_it_is_compiling(capsys):
    with progress(True, "Working"):
        assert "Compiling" not in capsys.readouterr().err
        numba.njit(lambda x: x + 1)(1)
    assert "Compiling" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_a_pilot_point_with_no_density_is_passed_over_quietly():
    def logp(points):
        return -(points**2).sum(axis=1) / 2

    profiles = Profiles.probe(logp, lambda points: -points, 2, 0.0)
    pilot = profiles.draw(200, np.random.default_rng(0))
    far = profiles.tilted(np.vstack([pilot, [99, 0]]), np.append(logp(pilot), -np.inf))
    assert far[1] == profiles.tilted(pilot, logp(pilot))[1]


@pytest.mark.slow
def test_the_model_is_an_ordinary_pymc_model():
    model = bc.nb_shared(BOOK)
    expected = fit(model).summary().loc["shared_sigma"]
    for sampler in ("pymc", "nutpie"):
        trace = pm.sample(
            300,
            tune=300,
            chains=2,
            cores=1,
            model=model,
            nuts_sampler=sampler,
            random_seed=1,
            progressbar=False,
        )
        assert abs(trace.posterior.shared_sigma.mean() - expected.estimate) < 0.25 * expected.sd
    replicated = pm.sample_posterior_predictive(
        trace, model=model, random_seed=1, progressbar=False
    )
    counts = replicated.posterior_predictive.n
    assert counts.shape == (2, 300, 160) and counts.dtype == np.int64
    assert float(counts.mean()) == pytest.approx(BOOK.data.n.mean(), rel=0.15)
    assert counts.std("draw").min() > 0
    prior = pm.sample_prior_predictive(500, model=model, random_seed=1)
    assert prior.prior_predictive.n.shape == (1, 500, 160)
    assert (prior.prior.shared_var < 0.01).mean() > 0.04


def prior_covariance_of_log_rates(data, formula):
    model = bc.poisson_shared(bc.Portfolio(data, formula, **COUNTS))
    size = len(model.coords["term"])
    betas = [
        model["beta"].eval({model["beta_scaled"]: u}, mode="FAST_COMPILE")
        for u in np.eye(size + 1, size)
    ]
    rates = quote(model.likelihood.experience, data).new.x @ np.array(betas).T
    spread = rates[:, :-1] - rates[:, -1:]
    return np.column_stack([rates[:, -1], spread @ spread.T])


@pytest.mark.parametrize("formula", ["n ~ x + g", "n ~ x * g + I(x ** 2)"])
def test_default_priors_ignore_units_and_origin(formula):
    data = count_data(20)
    moved = data.assign(x=2000 + 12 * data.x)
    np.testing.assert_allclose(
        *(prior_covariance_of_log_rates(d, formula) for d in (data, moved)), atol=1e-6
    )


def test_default_priors_ignore_the_base_level():
    formulas = ("n ~ x + g", "n ~ x + C(g, contr.treatment('c'))", "n ~ 0 + x + g")
    first, *others = (prior_covariance_of_log_rates(count_data(20), f) for f in formulas)
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-8)


def test_priors_are_replaced_by_name():
    priors = {"overdispersion": pz.Gamma(mu=0.9, sigma=0.005), "beta": {"x": pz.Normal(-1, 0.001)}}
    result = fit(bc.nb_shared(BOOK, priors=priors))
    assert result.params["overdispersion"] == pytest.approx(0.9, abs=0.01)
    assert result.params["beta"]["x"] == pytest.approx(-1, abs=0.01)
    assert "Gamma" in result.priors["overdispersion"]
    for bad, words in [
        ({"sigma": pz.Gamma(1, 1)}, "shared_var"),
        ({"shared_var": pz.Normal(0, 1)}, "within"),
    ]:
        with pytest.raises(ValueError, match=words):
            bc.nb_shared(BOOK, priors=bad)


def test_loo_leaves_out_whole_risks():
    data = count_data(40, overdispersion=0.6)
    book = bc.Portfolio(data, "n ~ x", **COUNTS)
    result = fit(bc.poisson_shared(book))
    draws = result.idata.posterior
    rate = (np.exp(draws.beta.values @ [np.ones(160), data.x]) * data.e.to_numpy()).reshape(
        4, 1000, 40, 4
    )
    claims, a = data.n.to_numpy().reshape(40, 4), 1 / draws.shared_var.values[..., None]
    loglik = stats.nbinom.logpmf(claims.sum(1), a, a / (a + rate.sum(-1)))
    loglik += stats.multinomial.logpmf(claims, claims.sum(1), rate / rate.sum(-1, keepdims=True))
    tree = result.idata.copy()
    tree["log_likelihood"] = xr.Dataset({"n": (["chain", "draw", "risk"], loglik)}, draws.coords)
    with ignoring(bc.ApproximationWarning, UserWarning):
        np.testing.assert_allclose(
            result.loo().elpd_i, az.loo(tree, pointwise=True).elpd_i, atol=0.02
        )
        ranking = az.compare({"Poisson": result.loo(), "NB": fit(bc.nb_shared(book)).loo()})
    assert list(ranking.index) == ["NB", "Poisson"]


def test_mistaken_calls_are_explained():
    with pytest.raises(TypeError, match="factory"):
        bc.fit(BOOK)
    with pytest.raises(TypeError, match="Portfolio"):
        bc.nb_shared(BOOK.data)
    with pytest.raises(ValueError, match="'metropolis', 'nuts'"):
        bc.fit(bc.nb_shared(BOOK), sampler="gibbs")


def test_a_variance_near_zero_does_not_trap_metropolis(motor_fit):
    assert motor_fit.summary().lower["overdispersion"] < 0.01
    assert motor_fit.sampler == "metropolis" and motor_fit.diagnostics["ess"] > 1500
