"""PyMC's and ArviZ's calls, on every Bayesian family. A new family is one more line in MODELS."""

from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from support.amount_books import book_of, cost_data, loss_data
from support.books import AVERAGES, COUNTS, count_book, count_data, fit, ignoring, trend_data

import bayescred as bc

CLAIMS = count_data(48, 4, overdispersion=0.05).assign(risk=lambda d: "P" + d.risk.astype(str))
AVERAGE = trend_data(40, 5)


def counts(formula="n ~ x"):
    return bc.Portfolio(CLAIMS, formula, **COUNTS)


def averages(formula="y ~ t"):
    return bc.Portfolio(AVERAGE, formula, **AVERAGES)


# Each family's model, and a value at which to fix one of its parameters.
MODELS = {
    "poisson": (lambda: bc.poisson_shared(counts()), {"shared_var": 0.5}),
    "glm": (lambda: bc.nb_shared(count_book(48, shared_var=1e-6), None), {"overdispersion": 0.5}),
    "nb": (lambda: bc.nb_shared(counts()), {"shared_var": 0.5}),
    "saturated": (lambda: bc.nb_saturated(counts()), {"total_overdispersion": 0.1}),
    "inverse_gamma": (lambda: bc.nb_shared(counts(), "inverse_gamma"), {"overdispersion": 0.1}),
    "drift": (lambda: bc.poisson_shared(counts(), drift=True), {"persistence": 0.9}),
    "gamma": (lambda: bc.gamma_shared(book_of(cost_data(48))), {"dispersion": 1.2}),
    "tweedie": (lambda: bc.tweedie_shared(book_of(loss_data(48))), {"power": 1.5}),
    "given_power": (lambda: bc.tweedie_shared(book_of(loss_data(48)), 1.5), {"shared_sigma": 0.6}),
    "latent": (lambda: bc.poisson_shared(counts(), latent=True), {"shared_var": 0.5}),
    "tomberlin": (lambda: bc.tomberlin(counts(), "h"), {"cell_sigma": 0.2}),
    "groups": (lambda: bc.poisson_shared(counts("n ~ x + (1 | h)")), {"group_sigma": [0.2]}),
    "calendar": (lambda: bc.nb_shared(counts(), calendar="random_walk"), {"calendar_sigma": 0.1}),
    "hachemeister": (lambda: bc.hachemeister(averages()), {"between_cov": [[90, 5], [5, 4.0]]}),
    "ma1": (lambda: bc.hachemeister(averages(), "Intercept", errors="ma1"), {"rho": 0.1}),
}
SHORT = {"draws": 200, "chains": 2, "tune": 300}
QUIET = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayescred.ConvergenceWarning"),  # the runs are short
    pytest.mark.filterwarnings("ignore::FutureWarning:arviz"),
]


class Case:
    def __init__(self, family):
        build, self.fixed = MODELS[family]
        self.model = build()
        self.fit = fit(self.model, **SHORT)
        self.tree = self.fit.to_arviz()
        self.name = self.fit.book.response
        self.parameter = next(iter(self.fixed))


@pytest.fixture(params=MODELS)
def case(request):
    return _case(request.param)


_case = cache(Case)


def drawn(collection):
    """The lines and collections in each panel of an ArviZ plot."""
    figure = collection.viz["figure"].item()
    plt.close(figure)
    return [[*ax.lines, *ax.collections] for ax in figure.axes if ax.has_data()]


@pytest.mark.slow
def test_predictive_totals_surround_the_observed_one(case):
    made = pm.sample_posterior_predictive(case.fit.idata, case.model, random_seed=1, **QUIET)
    observed = case.fit.book.data[case.name].sum()
    assert case.fit.idata.observed_data[case.name].sum() == pytest.approx(observed)
    prior = case.tree.prior_predictive[case.name].sum("row")
    for source in (made, case.tree):
        low, high = source.posterior_predictive[case.name].sum("row").quantile([0.1, 0.9])
        assert low < observed < high
        assert high - low < np.ptp(prior.quantile([0.1, 0.9]).values) / 5


def test_the_two_loos_agree(case):
    with ignoring(bc.ApproximationWarning, UserWarning):
        ours, theirs = case.fit.loo(), az.loo(case.tree, pointwise=True)
        ranking = az.compare({"tree": theirs, "fit": ours})
    xr.testing.assert_allclose(ours.elpd_i, theirs.elpd_i, rtol=1e-9)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-6)
    assert (ours.elpd, ours.se, ours.p) == pytest.approx((theirs.elpd, theirs.se, theirs.p))
    assert list(theirs.elpd_i.risk) == list(case.fit.book.risks)
    np.testing.assert_allclose(ranking.elpd_diff, 0, atol=1e-6)


def test_pymc_finds_the_same_densities(case):
    few, options = {"draw": slice(5)}, {"model": case.model, "extend_inferencedata": False} | QUIET
    idata = case.fit.idata.isel(few, missing_dims="ignore")
    terms = pm.compute_log_likelihood(idata, **options)[case.name]
    if case.model.latent:  # by row, given each risk's effect
        assert terms.dims[2] == "row" and (terms < 0).all()
    else:
        np.testing.assert_allclose(terms, case.tree.log_likelihood[case.name].isel(few), rtol=1e-7)
    densities = pm.stats.compute_log_prior(idata, **options)
    assert case.tree.log_prior.data_vars
    for name, ours in case.tree.log_prior.data_vars.items():
        np.testing.assert_allclose(ours.isel(few), densities[name], rtol=1e-6)


@pytest.mark.slow
def test_the_prior_is_the_one_that_pymc_draws(case):
    theirs = pm.sample_prior_predictive(
        300, case.model, random_seed=1, compile_kwargs=QUIET["compile_kwargs"]
    )
    for group in ("prior", "prior_predictive"):
        for name, values in theirs[group].data_vars.items():
            first = [
                v.values.reshape(v.sizes["draw"], -1)[:, 0]
                for v in (values, case.tree[group][name])
            ]
            assert stats.ks_2samp(*first).pvalue > 1e-4, name


@pytest.mark.slow
def test_left_out_risks_fall_evenly_in_their_predictions(case):
    by_risk = case.fit.to_arviz(by="risk")
    with ignoring(UserWarning):
        pit = az.loo_pit(by_risk)[case.name]
        assert drawn(az.plot_loo_pit(by_risk))
    assert pit.dims == ("risk",) and list(pit.risk) == list(case.fit.book.risks)
    assert stats.kstest(pit, "uniform").pvalue > 0.01


@pytest.mark.slow
def test_sensitivity_agrees_with_arviz(case):
    ours = case.fit.prior_sensitivity(power=1.1)
    assert ours.premiums.change.between(0, 0.05).all() and ours.parameters["shift"].max() < 0.3
    np.testing.assert_allclose(ours.premiums.premium, case.fit.premiums().premium)
    # To first order, a mean moves by its covariance with the log prior.
    log_prior = sum(
        v.values.reshape(400, -1).sum(axis=1) for v in case.tree.log_prior.data_vars.values()
    )
    first = case.tree.posterior.beta.values.reshape(400, -1)[:, 0]
    row = ours.parameters.loc["beta[Intercept]"]
    expected = 0.1 * np.cov(first, log_prior)[0, 1]
    assert row.stronger - row.estimate == pytest.approx(expected, abs=0.01 * first.std())
    theirs = az.psense_summary(case.tree, var_names=["beta"])
    slope = theirs.iloc[-1]  # with four groups, the intercept does lean on group_sigma's prior
    assert slope.prior < 0.05 < slope.likelihood
    assert (az.psense(case.tree, var_names=["beta"]).beta < 0.1).all()


@pytest.mark.slow
def test_arviz_summarises_and_plots(case):
    table = az.summary(case.fit.idata, var_names=["beta"], round_to="none")
    np.testing.assert_allclose(table["mean"], case.fit.params["beta"])
    assert not case.model.helpers & {name.split("[")[0] for name in case.fit.summary().index}
    terms = len(table)
    with ignoring(UserWarning):
        assert len(drawn(az.plot_trace(case.fit.idata, var_names=["beta"]))) == terms
        assert len(drawn(az.plot_prior_posterior(case.tree, var_names=["beta"]))) == terms
        assert len(drawn(az.plot_psense_dist(case.tree, var_names=["beta"]))) == 2 * terms
        for group in ("prior_predictive", "posterior_predictive"):
            (panel,) = drawn(az.plot_ppc_dist(case.tree, group=group, kind="ecdf", num_samples=5))
            assert len(panel) >= 5
        assert len(drawn(az.plot_ppc_tstat(case.tree))) == 1
        if case.model.likelihood.experience.counts:
            assert len(drawn(az.plot_ppc_rootogram(case.tree))) == 1


@pytest.mark.slow
def test_the_prior_predictive_plot_marks_the_books_rate(case):
    data, book = case.fit.book.data, case.model.likelihood.experience.book
    response = data[case.name]
    if book.weight:
        rate = np.average(response, weights=data[book.weight])
    else:
        rate = response.sum() / data[book.exposure].sum()
    for source in (case.model, case.fit):
        whole = bc.plots.prior_predictive(source, draws=100).axes[0]
        assert whole.lines[0].get_xdata()[0] == pytest.approx(rate)
        assert sum(bar.get_height() for bar in whole.patches) == 100


@pytest.mark.slow
def test_a_loaded_fit_gives_the_same_groups(case, tmp_path):
    case.fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert set(loaded.idata.children) == set(case.fit.idata.children)
    xr.testing.assert_equal(loaded.to_arviz(), case.tree)
    case.tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")


def test_draws_passed_as_a_trace_give_the_same_premiums(case):
    again = bc.fit(case.model.copy(), trace=case.fit.idata)
    np.testing.assert_allclose(again.premiums(), case.fit.premiums(), rtol=1e-6)


@pytest.mark.slow
def test_a_fixed_parameter_stays_fixed(case):
    value = np.array(case.fixed[case.parameter])
    model = pm.do(case.model, {case.parameter: value})
    fixed = fit(model, **SHORT)
    np.testing.assert_allclose(fixed.params[case.parameter], value)
    assert fixed.priors[case.parameter].startswith("fixed at")
    rows = fixed.summary().filter(like=case.parameter, axis=0)
    assert rows.r_hat.isna().all() and (rows.sd < 1e-9).all()
    assert fixed.diagnostics["r_hat"] < 1.1 and fixed.diagnostics["ess"] > 30
    ratio = fixed.premiums().premium / case.fit.premiums().premium
    assert ratio.median() == pytest.approx(1, abs=0.1)
    with ignoring(bc.ApproximationWarning, UserWarning):
        assert az.loo(fixed.to_arviz()).elpd == pytest.approx(fixed.loo().elpd)
    made = pm.sample_posterior_predictive(fixed.idata, model, random_seed=1, **QUIET)
    low, high = made.posterior_predictive[case.name].sum("row").quantile([0.1, 0.9])
    assert low < case.fit.book.data[case.name].sum() < high
    with pytest.raises(ValueError, match=f"has fixed '{case.parameter}'"):
        bc.classical.empirical_bayes(model)


def test_the_model_describes_itself(case):
    for shown in (repr(case.model), case.model._repr_html_()):
        assert f"{len(case.fit.book.risks)} risks" in shown
        assert all(name in shown for name in case.fit.priors)
    equation = case.model.likelihood.equation
    assert equation and all(line in repr(case.model) for line in equation)
    assert repr(case.model.copy()) == repr(case.model)


def test_graphviz_draws_the_model(case):
    pytest.importorskip("graphviz")
    source = pm.model_to_graphviz(case.model).source
    assert f"beta -> {case.name}" in source and "beta_scaled -> beta" in source
