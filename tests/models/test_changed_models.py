"""Models that a user has extended, copied, or sampled with PyMC."""

import pickle
import signal
import subprocess
import sys
import threading

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import preliz as pz
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats
from support.books import (
    AVERAGES,
    COUNTS,
    assert_same_posterior,
    count_book,
    count_data,
    eb,
    fit,
    ignoring,
    trend_data,
)
from support.paths import SAVED

import bayescred as bc
from bayescred.bayes.density.posterior import Posterior
from bayescred.bayes.workflow import arviz_draws
from bayescred.models.integrated import ByRisk

BOOK = count_book(40)
SAMPLE = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")


@pytest.fixture(scope="module")
def plain():
    return fit(bc.poisson_shared(BOOK))


def test_a_fixed_variance_gives_the_premiums_of_a_grid():
    data = count_data(12, overdispersion=0)
    model = bc.poisson_shared(
        bc.Portfolio(data, "n ~ 1", **COUNTS), priors={"beta": pz.Normal(0, 2)}
    )
    result = fit(pm.do(model, {"shared_var": 0.5}))
    totals, b = data.groupby("risk")[["n", "e"]].sum().to_numpy(), np.linspace(-2, 3, 2000)
    claims, expected = totals[:, :1], totals[:, 1:] * np.exp(b)
    logp = stats.norm.logpdf(b, 0, 2) + stats.nbinom.logpmf(claims, 2, 2 / (2 + expected)).sum(0)
    premiums = np.exp(b) * (2 + claims) / (2 + expected) @ special.softmax(logp)
    np.testing.assert_allclose(result.premiums().premium, premiums, rtol=0.006)
    assert "shared_var is fixed at 0.5" in repr(result)
    assert list(result.to_arviz("log_prior").log_prior) == ["beta"]


def test_every_parameter_can_be_fixed_at_once():
    model = pm.do(bc.poisson_shared(BOOK), {"shared_var": 0.5, "beta": np.array([0.5, 0.0])})
    result, own = fit(model), BOOK.data.groupby("risk")[["n", "e"]].sum()
    expected = np.exp(0.5) * (2 + own.n) / (2 + np.exp(0.5) * own.e)
    np.testing.assert_allclose(result.premiums().premium, expected)
    assert (result.prior_sensitivity().premiums.change == 0).all()


def test_fixing_one_parameter_drops_the_prior_that_it_replaces():
    result = fit(pm.do(bc.nb_shared(BOOK), {"shared_var": 0.5}, prune_vars=True))
    assert set(result.priors) == {"beta", "shared_var", "overdispersion"}
    assert result.params["shared_sigma"] == pytest.approx(np.log(1.5) ** 0.5)


def test_one_parameter_can_be_tied_to_another():
    model = bc.nb_shared(BOOK)
    result = fit(pm.do(model, {"shared_var": 2 * model["overdispersion"]}))
    assert result.params["shared_var"] == pytest.approx(2 * result.params["overdispersion"])
    assert result.priors["shared_var"] == "replaced by a function of overdispersion"


def test_the_between_variance_of_averages_can_be_fixed():
    book = bc.Portfolio(trend_data(), "y ~ 1", **AVERAGES)
    fixed = {"between_cov": np.array([[30.0]]), "within_var": 900.0}
    weight = book.data.groupby("risk").w.sum()
    table = fit(pm.do(bc.hachemeister(book), fixed)).premiums()
    np.testing.assert_allclose(table.credibility, weight / (weight + 30))


@pytest.mark.parametrize(
    "build, fixed, words",
    [
        (lambda: bc.poisson_shared(BOOK), {"shared_var": -1.0}, "out of range"),
        (lambda: bc.poisson_shared(BOOK), {"n": np.zeros(160, int)}, "no longer observes"),
        (lambda: bc.nb_shared(BOOK, latent=True), {"shared_var": 0.5}, "'shared_sigma'"),
        (
            lambda: bc.nb_shared(BOOK, priors={"shared_var": pz.Gamma(2, 4)}),
            {"shared_sigma": 0.5},
            "cannot be fixed",
        ),
        (
            lambda: bc.hachemeister(bc.Portfolio(trend_data(), "y ~ t", **AVERAGES)),
            {"between_cov": np.array([[1.0, 5], [5, 1]])},
            "out of range",
        ),
    ],
)
def test_a_value_that_cannot_be_honoured_is_refused(build, fixed, words):
    with pytest.raises(ValueError, match=words):
        fit(pm.do(build(), fixed))


def test_classical_estimators_take_copies_but_no_fixed_values():
    model, cells = bc.poisson_shared(BOOK), bc.tomberlin(BOOK, "h")
    assert (
        eb(model.copy()).loglik == eb(pm.model.fgraph.clone_model(model)).loglik == eb(model).loglik
    )
    for method, source in ((bc.classical.buhlmann, model), (bc.classical.tomberlin_em, cells)):
        with pytest.raises(ValueError, match="has fixed 'shared_var'"):
            method(pm.do(source, {"shared_var": 0.5}))


def test_a_copy_is_independent(plain):
    model = bc.poisson_shared(BOOK)
    with model.copy() as copy:
        pm.Potential("pull", -50 * copy["shared_var"])
    assert fit(copy).params["shared_var"] < 0.7 * plain.params["shared_var"]
    assert "pull" in repr(copy) and "pull" not in repr(model)
    pd.testing.assert_frame_equal(fit(model.copy()).summary(), plain.summary())


@pytest.mark.parametrize("latent", [False, True])
def test_other_data_are_refused(latent):
    model = bc.poisson_shared(BOOK, latent=latent)
    for method in (fit, eb):
        with pytest.raises(ValueError, match="new Portfolio"):
            method(pm.observe(model, {"n": np.full(160, 3)}))
    with pytest.raises(ValueError, match="pymc.do"):
        fit(pm.observe(model, {"shared_var_root": 0.5}))


def test_data_that_change_after_compiling_are_refused():
    model = bc.poisson_shared(BOOK)
    data = pytensor.shared(BOOK.data.n.to_numpy().copy())
    logp = pm.observe(model, {"n": data}).compile_logp(mode="FAST_COMPILE")
    point = model.initial_point()
    assert logp(point) == model.compile_logp(mode="FAST_COMPILE")(point)
    data.set_value(np.full(160, 3))
    with pytest.raises(NotImplementedError, match="own book"):
        logp(point)


def test_samplers_do_not_pay_for_the_terms_by_risk(monkeypatch):
    model = bc.poisson_shared(BOOK)
    monkeypatch.setattr(ByRisk, "compute", None)
    point, step = model.initial_point(), np.array([1e-6, 0])
    logp = model.compile_logp(mode="FAST_COMPILE")
    slope = (logp(point | {"beta_scaled": step}) - logp(point | {"beta_scaled": -step})) / 2e-6
    assert model.compile_dlogp(mode="FAST_COMPILE")(point)[0] == pytest.approx(slope, rel=1e-5)


def test_additions_are_listed_and_shape_the_prior(tmp_path):
    with bc.poisson_shared(BOOK, priors={"beta": pz.Normal(0, 1)}) as model:
        view = pm.Data("view", 0.2)
        market = pm.Normal("market", 0, 1)
        pm.Normal("survey", model["beta"][0], 0.5, observed=1.0)
        pm.Potential("pull", -((model["beta"][1] - view) ** 2) / 2)
        pm.Deterministic("twice", 2 * market)
    result = fit(model)
    with model:  # neither reaches the fit that was already made
        pm.set_data({"view": 9.0})
        pm.Potential("later", -(market**2))
    assert result.priors["market"] == "an added variable, Normal(0, 1)"
    assert result.priors["survey"] == "an added observation of 1, from Normal(f(beta), 0.5)"
    assert result.priors["pull"] == "an added potential on beta, view"
    bc.report(result, tmp_path / "report.html")
    assert "an added observation of 1" in (tmp_path / "report.html").read_text(encoding="utf-8")
    tree = result.to_arviz()
    beta = tree.posterior.beta
    assert set(tree.log_prior) == {"beta", "shared_var_root", "market", "survey", "pull"}
    np.testing.assert_allclose(tree.log_prior.survey, stats.norm.logpdf(1, beta[..., 0], 0.5))
    np.testing.assert_allclose(tree.log_prior["pull"], -((beta[..., 1] - 0.2) ** 2) / 2)
    prior = tree.prior.beta.values[0]  # normal priors and normal evidence
    np.testing.assert_allclose(prior.mean(axis=0), [0.8, 0.1], atol=0.07)
    np.testing.assert_allclose(prior.var(axis=0), [0.2, 0.5], rtol=0.15)
    assert list(tree.observed_data) == ["n"] and result.idata.observed_data.survey == 1


def test_a_prior_that_cannot_be_drawn_is_explained_and_the_fit_saves(tmp_path):
    with bc.poisson_shared(BOOK) as model:
        pm.Normal("survey", pm.Flat("level"), 1, observed=1.0)
    fit(model).save(tmp_path / "fit.nc")
    with pytest.warns(bc.DataWarning, match="leaves out prior, prior_predictive.*flat"):
        tree = bc.load(tmp_path / "fit.nc").to_arviz(draws=20)
    assert "log_prior" in tree.children and "prior" not in tree.children


@pytest.mark.parametrize(
    "prior",
    [
        pz.Hurdle(pz.Gamma(2, 2), 0.01),
        pz.Censored(pz.Normal(0, 1), 0, 2),
        pz.Mixture([pz.Gamma(2, 2), pz.Censored(pz.Gamma(2, 2), 0.1, 2)], [0.5, 0.5]),
    ],
)
def test_a_prior_with_a_point_mass_is_refused(prior):
    with pytest.raises(ValueError, match="single value"):
        bc.poisson_shared(BOOK, priors={"shared_var": prior})


@pytest.mark.filterwarnings("ignore::bayescred.ConvergenceWarning")  # NUTS diverges at a wall
@pytest.mark.parametrize("sampler", ["auto", pytest.param("nuts", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_potential_may_exclude_the_usual_start(plain, sampler):
    with bc.poisson_shared(BOOK) as model:
        pm.Potential("floor", pt.switch(model["beta"][1] > 0.3, 0, -np.inf))
    # At its usual target_accept, NUTS answers a wall with tiny steps, and takes minutes.
    slopes = fit(model, sampler=sampler, chains=2, target_accept=0.5).idata.posterior.beta.values[
        ..., 1
    ]
    free = plain.idata.posterior.beta.values[..., 1]
    assert slopes.min() > 0.3
    assert slopes.mean() == pytest.approx(free[free > 0.3].mean(), abs=0.15 * free.std())
    assert set(model.rvs_to_initial_values.values()) == {None}


def test_a_potential_that_excludes_everything_is_named():
    with bc.poisson_shared(BOOK) as model:
        pm.Potential("never", pt.switch(model["shared_var"] < 0, 0, -np.inf))
    with pytest.raises(ValueError, match="No starting point.*'never'"):
        fit(model)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_an_interrupt_stops_the_sampler(sampler, monkeypatch):
    owner, name = (nutpie, "sample") if sampler == "nuts" else (Posterior, "logp")
    real, timer = getattr(owner, name), threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])

    def interrupted(*args, **options):
        monkeypatch.undo()
        timer.start()
        return real(*args, **options)

    monkeypatch.setattr(owner, name, interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(bc.poisson_shared(BOOK), sampler=sampler, draws=200_000)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "slice"])
def test_a_trace_from_pymc_is_priced(plain, sampler):
    with bc.poisson_shared(BOOK) as model:
        options = {"step": pm.Slice()} if sampler == "slice" else {"nuts_sampler": sampler}
        trace = pm.sample(1000, tune=400, **SAMPLE, **options)
    result = bc.fit(model, trace=trace)
    assert_same_posterior(result, plain)
    assert result.sampler == "trace" and "a trace from" in repr(result)
    pm.compute_log_likelihood(trace, model=model, progressbar=False)
    with ignoring(UserWarning, bc.ApproximationWarning):
        theirs = az.loo(trace)
        assert theirs.n_data_points == 40
        assert theirs.elpd == pytest.approx(result.loo().elpd, abs=0.01)
    if sampler != "slice":
        with pytest.warns(bc.ConvergenceWarning, match="another model"):
            bc.fit(bc.poisson_shared(BOOK, "inverse_gaussian"), trace=trace)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The premiums may be unreliable")  # the run is short
def test_a_trace_with_a_discrete_variable_is_priced(plain):
    with bc.poisson_shared(BOOK) as model:
        pm.Normal("survey", model["shared_var"] + pm.Bernoulli("biased", 0.5), 5, observed=1.0)
        trace = pm.sample(150, tune=150, compile_kwargs={"mode": "FAST_COMPILE"}, **SAMPLE)
    result = bc.fit(model, trace=trace)
    np.testing.assert_allclose(result.premiums().premium, plain.premiums().premium, rtol=0.05)
    assert "Bernoulli" in result.priors["biased"]


def test_draws_with_no_samplers_record_are_doubted(plain):
    bare = plain.idata.drop_nodes("sample_stats")
    with pytest.warns(bc.ConvergenceWarning, match="cannot be checked"):
        result = bc.fit(bc.poisson_shared(BOOK), trace=bare)
    assert len(result.notes) == len(set(result.notes)) == len(plain.notes) + 1


def test_numpyros_potential_energy_is_read_as_a_density(plain):
    model, trace = bc.poisson_shared(BOOK), plain.idata.copy(deep=True)
    del trace["sample_stats"]["lp"]
    trace["sample_stats"]["energy"] = plain.idata["sample_stats"]["lp"]
    density = bc.fit(model, trace=trace).idata["sample_stats"]["lp"]
    trace["posterior"].attrs["inference_library"] = "numpyro"
    trace["sample_stats"]["lp"] = -density
    np.testing.assert_array_equal(bc.fit(model, trace=trace).idata["sample_stats"]["lp"], density)


def test_a_trace_of_something_else_is_refused(plain):
    other = bc.Portfolio(BOOK.data.assign(x=BOOK.data.x * 2), "n ~ x", **COUNTS)
    for model, words in [
        (bc.nb_shared(BOOK), "lacks"),
        (bc.poisson_shared(count_book(40, seed=5)), "other values of 'n'"),
        (bc.poisson_shared(other), "not what this model computes"),
    ]:
        with pytest.raises(ValueError, match=words):
            bc.fit(model, trace=plain.idata)
    with pytest.raises(TypeError, match="posterior"):
        bc.fit(bc.poisson_shared(BOOK), trace=plain)


def test_sensitivity_matches_a_refit_under_the_scaled_prior():
    def under(power):
        priors = {"beta": pz.Normal(0, 0.3 / power**0.5), "shared_var": pz.Exponential(6 * power)}
        return fit(bc.poisson_shared(count_book(15), priors=priors), draws=10_000)

    found = under(1).prior_sensitivity()
    for name, power in (("weaker", 0.8), ("stronger", 1.25)):
        refit = under(power)
        for table, centre, truth in (
            (found.parameters, "estimate", refit.summary().estimate),
            (found.premiums, "premium", refit.premiums().premium),
        ):
            move = (truth - table[centre]).abs().max()
            assert (table[name] - truth).abs().max() < 0.2 * move
    assert "Sum of the premiums" in repr(found) and found.premiums.change.max() > 0.01


def test_a_power_too_far_to_follow_is_flagged(plain):
    with pytest.warns(bc.ApproximationWarning, match="nearer 1"):
        plain.prior_sensitivity(power=200)


def test_a_large_book_is_thinned_or_refused(plain, monkeypatch):
    monkeypatch.setattr(arviz_draws, "_MOST_CELLS", 96_000)
    with pytest.warns(bc.ApproximationWarning, match="keeps 100 of each chain's 1,000"):
        tree = plain.to_arviz()
    for group in (
        "posterior",
        "sample_stats",
        "log_likelihood",
        "log_prior",
        "posterior_predictive",
    ):
        assert list(tree[group].draw) == list(range(0, 1000, 10))
    whole = plain.to_arviz("log_likelihood", draws=1000)
    xr.testing.assert_allclose(tree.log_likelihood.n, whole.log_likelihood.n[:, ::10])
    assert set(whole.children) == {*plain.idata.children, "log_likelihood"}
    monkeypatch.setattr(arviz_draws, "_MOST_CELLS", 10_000)
    with pytest.raises(bc.LimitError, match="groups="):
        plain.to_arviz()


def test_loo_agrees_with_idle_risks_and_multiplicities():
    data = count_data(20).assign(m=lambda d: 1 + d.risk % 3)
    data.loc[data.risk == 3, ["e", "n"]] = 0
    result = fit(bc.poisson_shared(bc.Portfolio(data, "n ~ x", multiplicity="m", **COUNTS)))
    tree = result.to_arviz(by="risk")
    with ignoring(UserWarning, bc.ApproximationWarning):
        ours, theirs = result.loo(), az.loo(tree)
    assert (ours.elpd, ours.se, ours.n_data_points) == pytest.approx((theirs.elpd, theirs.se, 39))
    assert tree.observed_data.n.sum() == data.n @ data.m


def test_a_format_1_file_gives_what_it_can():
    loaded = bc.load(SAVED / "format_1" / "bayes_nb.nc")
    with pytest.warns(bc.DataWarning, match="log_prior, prior, prior_predictive.*only in words"):
        tree = loaded.to_arviz()
    with ignoring(UserWarning, bc.ApproximationWarning):
        assert az.loo(tree).elpd == pytest.approx(loaded.loo().elpd)
    assert tree.posterior_predictive.n.shape == (2, 50, 72)
    with pytest.raises(ValueError, match="Refit"):
        loaded.prior_sensitivity()


@pytest.mark.slow
def test_a_saved_or_pickled_fit_needs_no_pymc(tmp_path):
    result = fit(bc.poisson_shared(BOOK))
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(result))
    result.save(tmp_path / "fit.nc")
    code = """
import pickle, sys
import bayescred as bc
for fit in (bc.load("fit.nc"), pickle.load(open("fit.pickle", "rb"))):
    assert len(fit.to_arviz(draws=10).children) == 9
    fit.prior_sensitivity()
assert "pymc" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
