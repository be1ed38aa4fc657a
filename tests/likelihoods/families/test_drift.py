"""The drifting effect against the paper's recursion, linear algebra and simulation."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import special, stats
from support.books import COUNTS, eb, fit, ignoring, panel, with_structures
from test_quadrature import assert_gradient

import bayescred as bc
from bayescred.cli import main
from bayescred.results.audit.periods import period_test
from bayescred.results.core import fitted_of

BETA = [0.5, 0.3]


def simulated(rows, seed=1, beta=BETA, shared_var=0.6, persistence=0.7, **roles):
    parameters = {"beta": beta, "shared_var": shared_var, "persistence": persistence}
    return bc.simulate.poisson_shared(rows, "n ~ x", seed=seed, **parameters, **COUNTS, **roles)


def ragged():
    """Gaps, several rows in a period, and counts from none to thousands, in no order."""
    rows = pd.concat([panel(12, 7), panel(4, 7, seed=5)]).sample(frac=0.6, random_state=0)
    rows["e"] *= 10.0 ** (rows.risk % 6 - 2)
    return simulated(rows.reset_index(drop=True))


RAGGED = ragged()


def model_of(data, formula="n ~ x", **options):
    return bc.poisson_shared(bc.Portfolio(data, formula, **COUNTS), drift=True, **options)


def manual(rows):
    return (rows.e * np.exp(BETA[0] + BETA[1] * rows.x)).to_numpy()


def recursion(rows, v, p, until):
    """The paper's, a period at a time: the log-likelihood, and the shape and rate at `until`."""
    a = b = a0 = 1 / v
    loglik = 0.0
    for t in range(1, until + 1):
        q = a0 / (p**2 * a0 + (1 - p**2) * b)
        a, b = q * (p * a + (1 - p) * b), q * b
        if len(own := rows[rows.t == t]):
            n, mean = own.n.sum(), manual(own).sum()
            loglik += stats.nbinom.logpmf(n, a, b / (b + mean))
            loglik += stats.multinomial.logpmf(own.n.values, n, manual(own) / mean)
            a, b = a + n, b + mean
    return loglik, a, b


@pytest.mark.parametrize(("v", "p"), [(0.6, 0.7), (8, 0.99), (0.001, 0.2), (0.6, 0), (0.6, 1)])
@pytest.mark.parametrize("until", [4, 8, 11])
def test_likelihood_and_premiums_follow_the_papers_recursion(v, p, until):
    model, structure = model_of(RAGGED), [*BETA, v, p]
    loglik = model.likelihood.pointwise(np.array([structure]), lambda block: block)[0]
    new = pd.DataFrame({"risk": range(13), "t": until, "x": 0.0, "e": np.exp(-BETA[0])})
    table = with_structures(model, structure).premiums(new)
    for risk, row in table.iterrows():
        expected, a, b = recursion(RAGGED[RAGGED.risk == risk], v, p, until)
        law = stats.gamma(a, scale=1 / b)
        found = row[["premium", "premium_sd", "lower", "upper"]]
        np.testing.assert_allclose(found, [law.mean(), law.std(), *law.interval(0.9)], rtol=1e-6)
        if until > 7 and risk < 12:
            assert loglik[risk] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("point", [(0.6, 0.7), (0.01, 0.98), (5.0, 0.05)])
def test_the_gradient_matches_finite_differences(point):
    assert_gradient(model_of(RAGGED).likelihood, np.r_[0.4, 0.2, point], np.arange(4))


def test_the_premium_is_the_best_linear_one_with_those_weights():
    result = bc.classical.buhlmann(model_of(RAGGED))
    v, p, beta = (result.params[name] for name in ("shared_var", "persistence", "beta"))
    new = pd.DataFrame({"risk": [*range(12), 3, 99], "t": [8] * 12 + [11, 8], "x": 0.0, "e": 1.0})
    table, weights = result.premiums(new), result.period_weights(new)
    rows = RAGGED.assign(expected=RAGGED.e * np.exp(beta.iloc[0] + beta.iloc[1] * RAGGED.x))
    for i, row in new.iloc[:-1].iterrows():
        past = rows[rows.risk == row.risk].groupby("t")[["n", "expected"]].sum()
        t = past.index.to_numpy()
        covariance = v * p ** np.abs(t[:, None] - t) + np.diag(1 / past.expected)
        best = np.linalg.solve(covariance, v * p ** (row.t - t))
        own = weights.loc[i]
        assert list(own.index) == list(map(str, t))
        np.testing.assert_allclose(own, np.c_[past.n, past.expected, best], atol=1e-10)
        assert table.credibility[i] == pytest.approx(best.sum())
        assert table.relativity[i] == pytest.approx(1 + best @ (past.n / past.expected - 1))
    assert 13 not in weights.index and result.period_weights(new.iloc[[13]]).empty
    by_risk = result.period_weights().weight.groupby("risk").sum()
    np.testing.assert_allclose(by_risk, result.premiums().credibility)


def test_persistence_one_is_the_static_model():
    book = bc.Portfolio(RAGGED.assign(m=1 + RAGGED.risk % 2), "n ~ x", multiplicity="m", **COUNTS)
    drifting, static = bc.poisson_shared(book, drift=True), bc.poisson_shared(book)
    one, other = [*BETA, 0.6, 1], [*BETA, 0.6, 0, 0]
    expected = static.likelihood.loglik(np.array([other]))
    assert drifting.likelihood.loglik(np.array([one])) == pytest.approx(expected, abs=1e-7)
    first, second = with_structures(drifting, one), with_structures(static, other)
    np.testing.assert_allclose(first.premiums(), second.premiums(), rtol=1e-8)
    np.testing.assert_allclose(first.bonus_malus(0.2), second.bonus_malus(0.2))


def test_bonus_malus_dates_claims_evenly():
    result = with_structures(model_of(RAGGED), [*BETA, 0.6, 0.7])
    table = result.bonus_malus(0.2, years=[3, 4], claims=2)
    for years, dated in ((3, [0, 1, 0]), (4, [1, 0, 1, 0])):
        rows = pd.DataFrame({"t": range(1, years + 1), "n": dated, "x": -BETA[0] / BETA[1]})
        _, a, b = recursion(rows.assign(e=0.2), 0.6, 0.7, years + 1)
        assert table.loc[years, sum(dated)] == pytest.approx(a / b)


def test_history_is_dated_like_the_book():
    structure, early = [*BETA, 0.6, 0.7], (RAGGED.t < 6) & (RAGGED.risk > 0)
    whole = with_structures(model_of(RAGGED), structure)
    part = with_structures(model_of(RAGGED[early]), structure)
    new, later = whole.next_period(), RAGGED[~early]
    np.testing.assert_allclose(part.premiums(new, history=later), whole.premiums(new))
    np.testing.assert_allclose(part.period_weights(new, history=later), whole.period_weights(new))


def test_both_simulators_have_the_stated_covariance():
    rows = panel(30_000, 5).query("t != 3").assign(e=1.0).reset_index(drop=True)
    t = np.array([1, 2, 4, 5])
    between = 0.6 * 0.7 ** np.abs(t[:, None] - t)
    data = simulated(rows, beta=[0, 0])
    likelihood = model_of(data, "n ~ 1").likelihood
    own = likelihood.simulate(
        np.array([0, 0.6, 0.7]), likelihood.experience.rows, np.random.default_rng(0)
    )
    np.testing.assert_allclose(np.cov(data.true_mean.values.reshape(-1, 4).T), between, atol=0.03)
    for claims in (data.n.values, own):
        np.testing.assert_allclose(np.cov(claims.reshape(-1, 4).T), between + np.eye(4), atol=0.06)
    # The filter is exact for the simulated effects, so its intervals hold them.
    past, new = data[data.t < 5], data[data.t == 5]
    table = with_structures(model_of(past, "n ~ 1"), [0, 0.6, 0.7]).premiums(new)
    assert new.true_mean.between(table.lower, table.upper).mean() == pytest.approx(0.9, abs=0.006)


def test_future_periods_are_one_path_and_rows_of_a_period_share_it():
    result = with_structures(model_of(RAGGED), [*BETA, 0.6, 0.7])
    new = pd.DataFrame({"risk": [2, 2, 2, 99, 99], "t": [10, 8, 8, 8, 9], "x": 0.0, "e": 1e6})
    table, draws = result.premiums(new), result.predict(new, draws=40_000, seed=0).values
    np.testing.assert_allclose(draws.mean(axis=0), table.premium, rtol=0.02)
    np.testing.assert_allclose(np.quantile(draws, 0.95, axis=0), table.upper, rtol=0.03)
    found, variance = np.cov(draws.T), table.premium_sd.values**2
    expected = [variance[1], 0.7**2 * variance[1], 0.7 * variance[3]]
    np.testing.assert_allclose([found[1, 2], found[0, 1], found[3, 4]], expected, rtol=0.06)
    assert abs(np.corrcoef(draws.T)[1, 3]) < 0.02


def test_the_predictive_density_is_negative_binomial():
    fitted = fitted_of(with_structures(model_of(RAGGED), [*BETA, 0.6, 0.7]))
    new = pd.DataFrame({"risk": 2, "t": [8, 9, 12], "x": 0.0, "e": 1.0, "n": [0.0, 3, 1]})
    found = fitted.rater.log_density(fitted.structures, fitted.quote(new, None), new.n.values)
    for value, t, n in zip(found, new.t, new.n):
        _, a, b = recursion(RAGGED[RAGGED.risk == 2], 0.6, 0.7, t)
        assert value == pytest.approx(stats.nbinom.logpmf(n, a, b / (b + np.exp(BETA[0]))))


def test_lgpif_matches_the_reference(lgpif):
    """From a separate NumPy calculation, by maximum likelihood on 2006 to 2009."""
    result, new = eb(bc.poisson_shared(lgpif[0], drift=True)), lgpif[1].data.query("Year == 2010")
    assert result.loglik == pytest.approx(-4089.915, abs=1e-3)
    assert result.params["shared_var"] == pytest.approx(1.6729, abs=1e-4)
    assert result.params["persistence"] == pytest.approx(0.74375, abs=1e-4)
    deviance = 2 * special.kl_div(new.Freq, result.premiums(new).premium).mean()
    assert deviance == pytest.approx(1.4657, abs=1e-4)


def grouped(risks, levels, seed=0, **parameters):
    rng, rows = np.random.default_rng(seed), panel(risks, 5, seed)
    rows["area"] = rows.risk % levels
    rows["rate"] = rng.lognormal(-0.08, 0.4, levels)[rows.area]
    return simulated(rows, seed, manual_rate="rate", **parameters)


def test_laplace_is_close_to_the_exact_integral_over_groups():
    data = grouped(120, 30)
    result, plain = eb(model_of(data, "n ~ x + (1 | area)")), model_of(data).likelihood
    beta, [sigma] = result.params["beta"].values, result.params["group_sigma"]
    z, weights = special.roots_hermitenorm(60)
    nodes = np.tile([*beta, result.params["shared_var"], result.params["persistence"]], (60, 1))
    nodes[:, 0] += sigma * z - sigma**2 / 2
    by_area = plain.pointwise(nodes, lambda block: block).reshape(60, -1, 30).sum(axis=1)
    exact = special.logsumexp(by_area, axis=0, b=weights[:, None] / weights.sum()).sum()
    assert sigma > 0.2 and result.loglik == pytest.approx(exact, abs=0.5)


def test_groups_and_calendar_effects_are_fitted_and_saved(tmp_path):
    model = model_of(grouped(600, 40), "n ~ x + (1 | area)", calendar="random_walk")
    result = eb(model)
    assert result.params["persistence"] == pytest.approx(0.7, abs=0.08)
    assert result.params["group_sigma"].item() == pytest.approx(0.4, abs=0.12)
    assert len(result.group_table()) == 40 and len(result.calendar_table()) == 5
    result.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bc.load(tmp_path / "fit.nc").premiums(), result.premiums())
    with pytest.raises(bc.DataError, match="empirical_bayes"):
        bc.classical.buhlmann(model)


def test_drift_alone_is_not_taken_for_calendar_shocks():
    def pvalue(seed, shocks):
        rows = panel(300, 6, seed).assign(rate=lambda d: np.resize(shocks, len(d)))
        with ignoring(bc.BoundaryWarning):
            fitted = fitted_of(eb(model_of(simulated(rows, seed, manual_rate="rate"))))
        return period_test(fitted.rater, fitted.structures[0]).pvalue

    assert stats.kstest([pvalue(seed, [1.0]) for seed in range(40)], "uniform").pvalue > 0.01
    assert pvalue(0, [1.2, 0.8, 1.0]) < 1e-3


def test_full_bayes_agrees_with_maximum_likelihood_and_takes_a_prior():
    data = simulated(panel(500, 5))
    best, posterior = eb(model_of(data)), fit(model_of(data))
    difference = (posterior.summary().estimate - best.summary().estimate) / best.standard_errors
    assert difference.abs().max() < 0.3 and posterior.priors["persistence"] == "Beta(2, 1)"
    np.testing.assert_allclose(posterior.premiums().premium, best.premiums().premium, rtol=0.02)
    assert "persistence" in model_of(data, priors={"persistence": pz.Beta(9, 1)}).named_vars
    with pytest.raises(ValueError, match=r"within \(0, 1\)"):
        model_of(data, priors={"persistence": pz.Gamma(2, 2)})


def test_books_on_a_boundary_get_the_simpler_models_premiums():
    steady = panel(40, 4).assign(e=1.0, n=2)
    with pytest.warns(bc.BoundaryWarning, match="manual premium"):
        result = eb(model_of(steady, "n ~ 1"))
    np.testing.assert_allclose(result.premiums().premium, 2, rtol=1e-5)
    assert np.isfinite(result.summary().estimate).all()
    lasting = steady.assign(n=steady.risk % 7)
    result, static = eb(model_of(lasting, "n ~ 1")), bc.Portfolio(lasting, "n ~ 1", **COUNTS)
    np.testing.assert_allclose(result.premiums(), eb(bc.poisson_shared(static)).premiums(), 1e-4)
    with pytest.warns(bc.BoundaryWarning, match="persistence is estimated at zero"):
        result = eb(model_of(steady.assign(n=(steady.risk + steady.t) % 2 * 6), "n ~ 1"))
    assert (result.premiums().credibility == 0).all()


def test_what_drift_cannot_do_is_refused():
    with pytest.raises(bc.DataError, match="name period="):
        bc.poisson_shared(bc.Portfolio(RAGGED, "n ~ x", risk="risk"), drift=True)
    with pytest.raises(ValueError, match="no latent form"):
        model_of(RAGGED, latent=True)
    with pytest.raises(ValueError, match="effect='gamma'"):
        model_of(RAGGED, effect="lognormal")
    with pytest.warns(bc.IdentifiabilityWarning, match="nothing of persistence"):
        model_of(RAGGED[RAGGED.t == 1 + RAGGED.risk % 3])
    with pytest.raises(ValueError, match="between 0 and 1"):
        simulated(panel(3, 3), persistence=1.2)


def test_the_command_takes_drift(tmp_path):
    data, book, out = simulated(panel(60, 4)), tmp_path / "book.csv", tmp_path / "out.csv"
    data.to_csv(book, index=False)
    roles = [f"--{role}={column}" for role, column in COUNTS.items()]
    command = ["price", str(book), "--formula=n ~ x", *roles, "--drift", "--method=buhlmann"]
    assert main([*command, "--model=poisson-shared", f"--out={out}"]) == 0
    np.testing.assert_allclose(
        pd.read_csv(out).premium, eb(model_of(data)).premiums().premium, 1e-5
    )
    assert main([*command, "--model=nb-shared"]) != 0
