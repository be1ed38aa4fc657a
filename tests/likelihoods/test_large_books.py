"""The short cuts for large books give the answers of the long way round."""

import io
import pickle
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support.books import COUNTS, count_book, count_data, fit
from support.kinds import result_of

import bayescred as bc
from bayescred.bayes.density.stand_in import LARGEST_ERROR
from bayescred.likelihoods.families.counts.histories import CountHistories
from bayescred.likelihoods.families.counts.integrals import CountIntegrals, Variances
from bayescred.likelihoods.families.counts.interpolated import InterpolatedPoisson
from bayescred.likelihoods.families.family import Entries
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.pricing import premiums
from bayescred.likelihoods.pricing.averaging import Averaging, Choice
from bayescred.numerics.polynomial import Polynomial
from bayescred.numerics.running import progress
from bayescred.numerics.sampling import stratified
from bayescred.results.core import fitted_of
from bayescred.results.money.small_risks import SmallRisks

RISKS = 3000


def large(formula="n ~ x + g", **parameters):
    return bc.Portfolio(count_data(RISKS, 4, **parameters), formula, **COUNTS)


def error_of(result):
    return fitted_of(result).facts.stand_in_error


def near_zero_variance():
    return bc.poisson_shared(large(shared_var=0.0, overdispersion=0.0))


def level_with_three_claims():
    data = count_data(RISKS, 4)
    data.loc[data.risk < 2, "g"] = "rare"
    data.loc[data.risk < 2, "n"] = [1, 0, 0, 1, 0, 1, 0, 0]
    return bc.poisson_shared(bc.Portfolio(data, "n ~ x + g", **COUNTS))


def strong_potential():
    with bc.poisson_shared(large()) as model:
        pm.Potential("belief", -(((model["shared_var"] - 0.9) / 0.01) ** 2) / 2)
    return model


def wide_tariff():
    data = count_data(RISKS, 4)
    for seed, name in enumerate("abc"):
        data[name] = np.random.default_rng(seed).choice(list("stuvwxyzq"), RISKS)[data.risk]
    return bc.poisson_shared(bc.Portfolio(data, "n ~ a + b + c", **COUNTS))


def thin_group_levels():
    data, rng = count_data(RISKS, 4, overdispersion=0.0), np.random.default_rng(0)
    sizes = rng.lognormal(0, 1.5, 300)
    data["area"] = rng.choice(300, RISKS, p=sizes / sizes.sum())[data.risk]
    data["n"] = rng.binomial(data.n, rng.beta(1.2, 2, 300)[data.area])
    return bc.poisson_shared(bc.Portfolio(data, "n ~ x + (1 | area)", **COUNTS))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [near_zero_variance, level_with_three_claims, strong_potential, wide_tariff]
)
def test_hard_books_get_the_exact_posterior(build):
    model = build()
    quick, exact = (fit(model, draws=10_000, sampler=s) for s in ("auto", "metropolis"))
    assert error_of(exact) is None
    if build is not level_with_three_claims:  # which may take either way
        assert error_of(quick) <= LARGEST_ERROR
    ours, theirs = (fitted_of(result).structures for result in (quick, exact))
    free = np.ptp(theirs, axis=0) > 0
    ours, theirs = ours[:, free], theirs[:, free]
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.05 * theirs.std(axis=0)).all()
    ess = min(result.diagnostics["ess"] for result in (quick, exact))
    for prob in (0.01, 0.99):
        below = (ours < np.quantile(theirs, prob, axis=0)).mean(axis=0)
        assert np.abs(below - prob).max() < 4.5 * np.sqrt(2 * 0.01 * 0.99 / ess)


def test_the_result_and_its_file_say_that_a_stand_in_was_used(tmp_path):
    result = fit(bc.poisson_shared(large()))
    said = f"{error_of(result):.2g}"
    result.save(tmp_path / "fit.nc")
    for shown in (repr(result), repr(bc.load(tmp_path / "fit.nc"))):
        assert "stand-in" in shown and said in shown
    assert "stand-in" not in repr(fit(bc.poisson_shared(count_book())))


@pytest.mark.slow
def test_a_likelihood_with_ripples_is_sampled_exactly(monkeypatch):
    model = bc.poisson_shared(large())
    kind, smooth = type(model.likelihood), type(model.likelihood).loglik

    def rippled(self, structures):
        return smooth(self, structures) + 0.1 * np.sin(3000 * structures[:, 1])

    monkeypatch.setattr(kind, "loglik", rippled)
    result = fit(model)
    assert error_of(result) is None and "stand-in was set aside" in " ".join(repr(result).split())
    np.testing.assert_array_equal(
        result.idata.posterior.beta, fit(model, sampler="metropolis").idata.posterior.beta
    )


@pytest.mark.parametrize("many", [40, 43])
def test_stratified_draws_keep_their_ranks_and_take_the_others_distribution(many):
    rng = np.random.default_rng(0)
    few, whole = rng.normal(size=(8, 3)), rng.exponential(size=(many, 3))
    found = stratified(few, whole)
    np.testing.assert_array_equal(found.argsort(axis=0), few.argsort(axis=0))
    slices = np.repeat(np.sort(whole, axis=0), 8, axis=0).reshape(8, many, 3)
    np.testing.assert_allclose(np.sort(found, axis=0), slices.mean(axis=1))


def test_a_polynomial_is_recovered_from_its_gradients():
    def function(x):
        return x[:, 0] * x[:, 1] * x[:, 2] - 2 * x[:, 0] ** 2 + x[:, 1] ** 4

    def gradient(x):
        a, b, c = x.T
        return np.column_stack([b * c - 4 * a, a * c + 4 * b**3, a * b])

    design, fresh = np.random.default_rng(0).normal(size=(2, 20, 3))
    found = Polynomial.cubic(3).fitted(design, gradient(design))
    np.testing.assert_allclose(found(fresh), function(fresh), atol=1e-4)
    np.testing.assert_allclose(found.gradient(fresh), gradient(fresh), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: bc.nb_shared(large()),
        lambda: bc.poisson_shared(large(), "lognormal"),
        lambda: bc.poisson_shared(large(), None),
        lambda: bc.poisson_shared(large(), drift=True),
        lambda: bc.nb_shared(large("n ~ x + (1 | h)")),
        near_zero_variance,
        level_with_three_claims,
        wide_tariff,
        thin_group_levels,
    ],
)
def test_a_few_points_price_as_every_draw_does(build):
    result = fit(build())
    fitted, renewals = fitted_of(result), result.next_period()
    table = result.premiums(renewals)
    picked = np.r_[0:RISKS:30, np.argsort(table.relativity.to_numpy())[[0, 1, -2, -1]]]
    rater, quote = fitted.rater, fitted.quote(renewals.iloc[picked], None)
    every = rater.read(fitted.structures)
    over = Choice(Averaging(every, every, every))
    exact = premiums.price(rater.predictor, rater.family, over, quote, 0.9)
    for column, tolerance in {"premium": 1e-3, "lower": 5e-3, "upper": 5e-3}.items():
        np.testing.assert_allclose(table[column].iloc[picked], getattr(exact, column), tolerance)
    alone = pd.concat([result.premiums(renewals.iloc[[row]]) for row in picked[:3]])
    pd.testing.assert_frame_equal(alone, table.iloc[picked[:3]], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("calendar", [None, "random_walk"])
def test_fleets_keep_their_accuracy_under_drift_and_calendars_at_any_prob(calendar):
    data = count_data(RISKS, 4, overdispersion=0.0)
    data.loc[data.risk < 3, "e"] *= 10.0 ** (1 + data.risk)
    data["n"] = np.random.default_rng(0).poisson(data.e * (0.2 + data.risk % 4 / 2))
    book = bc.Portfolio(data, "n ~ 1", **COUNTS)
    result = fit(bc.poisson_shared(book, drift=calendar is None, calendar=calendar))
    fitted, rows = fitted_of(result), result.next_period().head(6).assign(t=6)
    rater, quote = fitted.rater, fitted.quote(rows, None)
    every = rater.read(fitted.structures)
    past, of_risk = Part.of(quote.past, rater.predictor, rater.family)
    entries = Entries(of_risk, quote.new.risk, quote.new.step)
    law = rater.family.effect_moments(past.histories, past.rates(every.structures), every, entries)
    patterns, pattern = rater.predictor.encode(quote.new, priced=True)
    rate = np.exp(patterns.spread_log_rates(every.structures)).T[pattern]
    for prob in (0.9, 0.99, 0.999):
        table = result.premiums(rows, prob=prob)
        np.testing.assert_allclose(table.premium, result.premiums(rows).premium, 1e-10)
        np.testing.assert_allclose(table.premium, (rate * law.mean).mean(axis=1), 2e-3)
        for end, wanted in {"lower": (1 - prob) / 2, "upper": (1 + prob) / 2}.items():
            near = np.multiply.outer([0.995, 1.005], table[end].to_numpy())[:, :, None]
            shape, scale = law.mean**2 / law.variance, rate * law.variance / law.mean
            below, above = stats.gamma.cdf(near, shape, scale=scale).mean(axis=2)
            assert (below < wanted).all() and (above > wanted).all()


@pytest.mark.parametrize("terminal", [True, False])
def test_long_waits_show_a_bar_only_where_someone_watches(monkeypatch, motor_fit, terminal):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    motor_fit.premiums(motor_fit.next_period().head(5))
    motor_fit.total_claims(draws=20)
    shown = screen.getvalue()
    assert ("Pricing" in shown and "Simulating claims" in shown) if terminal else not shown


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The book's level varies")  # by chance, on this book
@pytest.mark.parametrize("calendar", [None, "random_walk"])
def test_small_risks_total_as_if_each_were_drawn(monkeypatch, calendar):
    data = count_data(8200, 2, overdispersion=0.0)
    data.loc[data.risk < 3, ["e", "n"]] *= 30
    result = fit(bc.poisson_shared(bc.Portfolio(data, "n ~ x + g", **COUNTS), calendar=calendar))
    small = SmallRisks.of(fitted_of(result), fitted_of(result).quote(result.in_force(), None))
    assert 3 <= (~small.is_small).sum() < 200
    quick = result.total_claims(draws=4000, seed=1).draws
    monkeypatch.setattr(SmallRisks, "of", lambda *_: None)
    slow = result.total_claims(draws=4000, seed=2).draws
    assert stats.ks_2samp(quick, slow).pvalue > 0.005
    assert quick.std() == pytest.approx(slow.std(), rel=0.08)


@pytest.mark.parametrize("effect", ["lognormal", "inverse_gamma"])
def test_interpolated_integrals_are_the_integrals(effect):
    rng = np.random.default_rng(0)
    offset = rng.uniform(0.003, 1, 16_000)
    part = CountHistories.of_single_rows(offset, 1.0 * rng.poisson(offset))
    log_rate, shared = np.array([[-2.0], [0.3], [0.0]]), np.array([0.4, 0.9, 0.0])
    variances = Variances(shared, 0 * shared, 0 * shared)
    quick, exact = (
        kind(effect, "poisson").integrate(part, log_rate, variances, True)
        for kind in (InterpolatedPoisson, CountIntegrals)
    )
    assert (quick.value != exact.value).any()
    np.testing.assert_allclose(quick.value, exact.value, atol=1e-6)
    np.testing.assert_allclose(quick.by_log_rate, exact.by_log_rate, rtol=1e-6)
    np.testing.assert_allclose(
        quick.by_log_variance.shared, exact.by_log_variance.shared, atol=1e-5
    )


def test_a_book_priced_in_pieces_has_the_same_premiums(monkeypatch, motor_fit):
    ordered = motor_fit.next_period()
    for renewals in (ordered, ordered.sample(frac=1, random_state=0)):
        whole = motor_fit.premiums(renewals)
        with monkeypatch.context() as patch:
            patch.setattr(premiums, "_PIECE_ROWS", 200)
            pd.testing.assert_frame_equal(motor_fit.premiums(renewals), whole, rtol=1e-7)


def test_a_fit_builds_the_books_rows_only_when_they_are_wanted():
    result = fit(bc.poisson_shared(count_book()))
    assert "observed_data" not in result._idata.children
    assert "observed_data" in result.idata.children


def test_an_assigned_pricing_policy_decides_the_draws_and_survives_pickling():
    fitted = fitted_of(result_of("bayes_nb"))
    quote, rater = fitted.quote(None, None), pickle.loads(pickle.dumps(fitted.rater))
    exact = rater.price(fitted.structures, quote, 0.9).premium
    rater.policy = replace(rater.policy, most_draws=8, subset=8, plain_subset=True)
    rough = pickle.loads(pickle.dumps(rater)).price(fitted.structures, quote, 0.9).premium
    assert 1e-6 < np.abs(rough / exact - 1).max() < 0.2
