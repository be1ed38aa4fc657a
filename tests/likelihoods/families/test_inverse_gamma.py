"""The inverse gamma effect as a user meets it, and the note that suggests it."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import optimize, special, stats
from support.books import COUNTS, assert_same_posterior, eb, fit, ignoring, panel, with_structures

import bayescred as bc
from bayescred.cli import main

NEW = pd.DataFrame({"risk": [0, 9999, 9999], "x": 0.0, "e": [1.0, 1.0, 0.0]})


def book_of(data):
    return bc.Portfolio(data, "n ~ x", **COUNTS)


def heavy(risks, shape, seed=0, overdispersion=0.3):
    parameters = {"beta": [0.5, 0.3], "shared_shape": shape, "overdispersion": overdispersion}
    options = {"effect": "inverse_gamma", "risk": "risk", "exposure": "e", "seed": seed}
    return bc.simulate.nb_shared(panel(risks, 4, seed), "n ~ x", **parameters, **options)


def lgpif_deviance(result, whole):
    new = whole.data.query("Year == 2010")
    return 2 * special.kl_div(new.Freq, result.premiums(new).premium).mean()


def test_lgpif_matches_the_reference(lgpif):
    """From a separate calculation on a grid, by maximum likelihood on 2006 to 2009."""
    result = eb(bc.nb_shared(lgpif[0], "inverse_gamma"))
    assert result.loglik == pytest.approx(-4018.367, abs=1e-3)
    assert result.params["shared_shape"] == pytest.approx(2.1648, abs=1e-4)
    assert result.params["overdispersion"] == pytest.approx(0.43894, abs=1e-4)
    assert lgpif_deviance(result, lgpif[1]) == pytest.approx(1.2958, abs=1e-4)
    assert result.notes == []
    assert "effect='inverse_gamma'" in eb(bc.nb_shared(lgpif[0])).notes[0]


@pytest.mark.slow
def test_full_bayes_predicts_lgpif(lgpif):
    assert lgpif_deviance(fit(bc.nb_shared(lgpif[0], "inverse_gamma")), lgpif[1]) <= 1.31


@pytest.mark.slow
def test_integrated_and_latent_forms_agree():
    book, priors = book_of(heavy(25, 2.5)), {"shared_shape": pz.Uniform(1.2, 6)}
    models = [bc.nb_shared(book, "inverse_gamma", priors=priors, latent=x) for x in (False, True)]
    with ignoring(bc.ConvergenceWarning):
        latent = fit(models[1], chains=2, draws=2000, target_accept=0.95)
    assert_same_posterior(fit(models[0], chains=2), latent)


def test_the_prior_is_on_the_shape():
    book = book_of(heavy(10, 2.5))
    model = bc.nb_shared(book, "inverse_gamma")
    assert "shared_shape" in model.named_vars and "shared_shape" in model.prior_notes
    with pytest.raises(ValueError, match=r"within \(1, inf\)"):
        bc.nb_shared(book, "inverse_gamma", priors={"shared_shape": pz.Gamma(2, 1)})
    for name in ("shared_var", "shared_spread"):
        with pytest.raises(ValueError, match="shared_shape"):
            bc.nb_shared(book, "inverse_gamma", priors={name: pz.Gamma(2, 1)})


def test_the_simulator_draws_the_law():
    rows, options = panel(4000, 1), {"beta": [0.0], "effect": "inverse_gamma", "seed": 0}
    for given, shape in (({"shared_shape": 1.4}, 1.4), ({"shared_var": 0.5}, 4)):
        effects = bc.simulate.poisson_shared(rows, "n ~ 1", **options, **given).true_mean
        assert stats.kstest(effects, stats.invgamma(shape, scale=shape - 1).cdf).pvalue > 0.01
    for given in ({"shared_shape": 1.0}, {"shared_shape": 3, "shared_var": 1}):
        with pytest.raises(ValueError, match="shared_shape must be above 1"):
            bc.simulate.poisson_shared(rows, "n ~ 1", **options, **given)


@pytest.mark.parametrize("shape", [1.1, 1.3, 2.0, 4.0])
@pytest.mark.parametrize("exposure", [0.05, 0.5, 5])
def test_credibility_is_near_the_share_of_the_log_effect_that_claims_reveal(shape, exposure):
    """That share is what Z means in a normal model, and it needs no variance of theta."""
    rows = panel(6000, 4).assign(e=exposure)
    parameters = {"beta": [0.0], "shared_shape": shape, "overdispersion": 0.3, "seed": 0}
    data = bc.simulate.nb_shared(
        rows, "n ~ 1", effect="inverse_gamma", risk="risk", exposure="e", **parameters
    )
    model = bc.nb_shared(bc.Portfolio(data, "n ~ 1", **COUNTS), "inverse_gamma")
    table = with_structures(model, [0, 1 / (shape - 1), 0.3, 0]).premiums()
    truth = data.groupby("risk").true_mean.first()
    revealed = np.corrcoef(np.log(truth), np.log(table.premium))[0, 1] ** 2
    assert table.credibility.mean() == pytest.approx(revealed, abs=0.15)


@pytest.mark.parametrize("factory", [bc.poisson_shared, bc.nb_shared])
def test_an_infinite_variance_is_reported_and_spoils_nothing_else(factory):
    model = factory(book_of(heavy(400, 1.4)), "inverse_gamma")
    result = eb(model)
    assert "variance is infinite" in result.notes[0] and "variance is infinite" in repr(result)
    for table in (result.premiums(NEW), result.money_premiums(100, NEW)):
        assert 0 < table.premium_sd[0] < np.inf and list(table.premium_sd[1:]) == [np.inf, 0]
        assert np.isfinite(table.drop(columns="premium_sd")).all(axis=None)
    with pytest.warns(bc.ApproximationWarning, match="1 of these 3 rows have an infinite variance"):
        assert list(result.loaded_premiums("variance", 0.1, NEW).premium[1:]) == [np.inf, 0]
    for principle in ("expected_value", "quantile"):
        assert np.isfinite(result.loaded_premiums(principle, 0.9, NEW)).all(axis=None)
    assert np.isfinite(result.loaded_premiums("variance", 0.1)).all(axis=None)
    with ignoring(bc.ApproximationWarning):
        total = result.total_claims(seed=0)
    assert total.mean == pytest.approx(result.premiums(result.in_force()).premium.sum(), rel=0.02)
    with pytest.raises(bc.DataError, match="no linear premium"):
        bc.classical.buhlmann(model)


@pytest.mark.parametrize(
    ("effect", "spread"),
    [("inverse_gamma", {"shared_shape": 1.8}), ("lognormal", {"shared_var": 2})],
)
def test_thin_groups_keep_their_variance_beside_a_skewed_effect(effect, spread):
    """Against the maximum of the exact likelihood. No risk moves, so the levels separate."""
    rows = panel(150, 4).assign(area=lambda d: d.risk % 50)
    rows["rate"] = np.random.default_rng(2).lognormal(0, 0.5, 50)[rows.area]
    roles = {"risk": "risk", "exposure": "e", "manual_rate": "rate"}
    data = bc.simulate.nb_shared(
        rows, "n ~ 1", beta=[0], effect=effect, overdispersion=0.4, seed=3, **spread, **roles
    )
    plain = bc.nb_shared(bc.Portfolio(data, "n ~ 1", **COUNTS), effect).likelihood
    z, weights = special.roots_hermitenorm(25)

    def loss(point):
        level, root_spread, root_noise, sigma = point
        nodes = np.outer(level + sigma * z, [1, 0, 0, 0]) + [0, root_spread**2, root_noise**2, 0]
        by_area = plain.pointwise(nodes, lambda block: block).reshape(25, 3, 50).sum(axis=1)
        return -special.logsumexp(by_area, axis=0, b=weights[:, None] / weights.sum()).sum()

    exact = optimize.minimize(loss, [0, 1, 0.6, 0.5], tol=0.01)
    result = eb(bc.nb_shared(bc.Portfolio(data, "n ~ 1 + (1 | area)", **COUNTS), effect))
    assert exact.x[3] > 0.3
    assert result.params["group_sigma"].item() == pytest.approx(exact.x[3], abs=0.06)
    assert result.loglik == pytest.approx(-exact.fun, abs=1)


def test_buhlmann_uses_the_laws_variance():
    data = heavy(400, 4)
    result = bc.classical.buhlmann(bc.nb_shared(book_of(data), "inverse_gamma"))
    variance, beta = 1 / (result.params["shared_shape"] - 2), result.params["beta"]
    rates = (data.e * np.exp(beta.iloc[0] + beta.iloc[1] * data.x)).values.reshape(-1, 4)
    expected = bc.classical.buhlmann_z(rates, variance, result.params["overdispersion"])
    np.testing.assert_allclose(result.premiums().credibility, expected)


def test_a_book_with_no_effect_pays_the_manual_premium():
    with pytest.warns(bc.BoundaryWarning, match="shared_shape is estimated as infinite"):
        result = eb(bc.poisson_shared(book_of(panel(30, 4).assign(n=2, e=1.0)), "inverse_gamma"))
    assert (result.premiums().relativity == 1).all()


@pytest.mark.parametrize("effect", ["gamma", "lognormal"])
def test_the_suggestion_is_made_for_a_far_risk_and_not_for_clean_books(effect):
    parameters = {"beta": [-0.5, 0.3], "shared_var": 0.5, "overdispersion": 0.3, "effect": effect}
    for seed in range(15):
        data = bc.simulate.nb_shared(
            panel(500, 4, seed), "n ~ x", risk="risk", exposure="e", seed=seed, **parameters
        )
        assert eb(bc.nb_shared(book_of(data), effect)).notes == []
    data.loc[data.risk == 7, "n"] = [60, 45, 70, 52]
    note = eb(bc.nb_shared(book_of(data), effect)).notes[0]
    assert note.startswith("One risk has") and "effect='inverse_gamma'" in note


def test_the_command_takes_the_effect(tmp_path):
    data, book, out = heavy(60, 3), tmp_path / "book.csv", tmp_path / "out.csv"
    data.to_csv(book, index=False)
    roles = [f"--{role}={column}" for role, column in COUNTS.items()]
    command = ["price", str(book), "--formula=n ~ x", *roles, "--method=eb", f"--out={out}"]
    assert main([*command, "--effect=inverse-gamma"]) == 0
    expected = eb(bc.nb_shared(book_of(data), "inverse_gamma")).premiums()
    np.testing.assert_allclose(pd.read_csv(out).premium, expected.premium, rtol=1e-5)


@pytest.mark.parametrize("estimator", [eb, fit])
def test_a_shape_that_may_be_infinite_has_a_sensible_estimate_and_error(estimator):
    roles = {"risk": "state", "period": "quarter", "weight": "claims"}
    book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter", **roles)
    estimate, error, lower, upper = (
        estimator(bc.gamma_shared(book)).summary().loc["shared_shape"].iloc[:4]
    )
    assert lower < estimate < upper and (upper - lower) / 20 < error < (upper - lower) / 2
