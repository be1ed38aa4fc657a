"""gamma_shared and tweedie_shared against reference values, dense grids and their latent forms."""

import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytest
from scipy import special, stats
from support.amount_books import book_of, cost_data, log_density, loss_data
from support.books import assert_same_posterior, eb, fit, with_structures

import bayescred as bc
from bayescred import classical

FAMILIES = {"gamma": (bc.gamma_shared, cost_data), "tweedie": (bc.tweedie_shared, loss_data)}
both = pytest.mark.parametrize(("factory", "simulated"), FAMILIES.values(), ids=FAMILIES)
GRID = np.linspace(-9, 9, 60_001)  # of a log effect


def test_gamma_reference_values(real_data):
    """From a separate NumPy calculation in closed form."""
    listings = real_data("lgpif.csv"), real_data("lgpif_claims.csv")
    options = {"period": "Year", "amount": "Claim", "cap": 100_000, "orphans": "drop"}
    data = bc.join_claims(*listings, "PolicyNum", **options).query("Year < 2010")
    formula = "severity ~ LnCoverage + lnDeduct + EntityType"
    book = bc.Portfolio(data, formula, risk="PolicyNum", period="Year", weight="claims")
    result = eb(bc.gamma_shared(book))
    assert result.loglik == pytest.approx(-13182.883, abs=0.01)
    assert result.params["dispersion"] == pytest.approx(1.7023, rel=1e-3)
    assert result.params["shared_shape"] == pytest.approx(1.6393, rel=1e-3)


def test_tweedie_reference_values(real_data):
    """From a separate calculation on a dense grid."""
    data = real_data("workers_comp.csv").eval("y = LOSS / PR").eval("w = PR / 1e6")
    result = eb(bc.tweedie_shared(bc.Portfolio(data, "y ~ 1", risk="CL", weight="w")))
    found = result.params
    assert result.loglik == pytest.approx(2384.726, abs=0.01)
    intercept = found["beta"].item() - found["shared_sigma"] ** 2 / 2
    np.testing.assert_allclose(
        [found["power"], found["dispersion"], found["shared_sigma"], intercept],
        [1.64844, 2.9434, 0.83629, -4.30102],
        rtol=1e-3,
    )


def made_up(family, power, dispersion, spread):
    """A model with a manual rate, and two draws of its parameters."""
    if family == "gamma":
        data, values = cost_data(5, 3), {"shared_spread": spread, "dispersion": dispersion}
    else:
        data = loss_data(5, 3, power=power, dispersion=dispersion)
        unit = data.w.mean() * np.average(data.y, weights=data.w) ** (2 - power)
        values = {"shared_var": spread, "relative_dispersion": dispersion / unit, "power": power}
    model = FAMILIES[family][0](book_of(data, manual_rate="e"))
    layout, level = model.likelihood.layout, np.log(data.true_mean.mean())
    structures = [layout.join(beta=[level + shift, 0.2], **values) for shift in (0, 0.3)]
    return data, model, np.array(structures)


def log_joint(rows, beta, power, dispersion, spread):
    """Of one risk's amounts and its log effect, on the grid."""
    if power == 2:
        out = stats.invgamma.logpdf(np.exp(GRID), 1 + 1 / spread, scale=1 / spread) + GRID
    else:
        out = stats.norm.logpdf(GRID, -np.log1p(spread) / 2, np.log1p(spread) ** 0.5)
    for row in rows.itertuples():
        mean = row.e * np.exp(beta[0] + beta[1] * row.x + GRID)
        out = out + log_density(row.y, mean, dispersion / row.w, power)
    return out + np.log(GRID[1] - GRID[0])


CASES = [
    ("gamma", 2, 1.2, 0.3),
    ("gamma", 2, 0.05, 0.002),
    ("tweedie", 1.5, 300, 0.5),
    ("tweedie", 1.05, 3000, 2.0),
    ("tweedie", 1.95, 40, 1.0),
    ("tweedie", 1.3, 2, 0.3),  # hundreds of claims in each row
    ("tweedie", 1.6, 900, 0.002),
]


@pytest.mark.parametrize(("family", "power", "dispersion", "spread"), CASES)
def test_likelihood_and_premiums_against_a_dense_grid(family, power, dispersion, spread):
    data, model, structures = made_up(family, power, dispersion, spread)
    joint = np.array(
        [
            [log_joint(rows, s[:2], power, dispersion, spread) for _, rows in data.groupby("risk")]
            for s in structures
        ]
    )
    marginal = special.logsumexp(joint, axis=2)
    likelihood = model.likelihood
    np.testing.assert_allclose(likelihood.loglik(structures), marginal.sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(likelihood.pointwise(structures, lambda x: x), marginal, atol=1e-6)

    result = with_structures(model, *structures)
    new = pd.DataFrame({"risk": range(5), "x": 0.0, "e": 2.0, "w": 3.0})
    table, mass = result.premiums(new), np.exp(joint - marginal[..., None])
    means = 2 * np.exp(structures[:, [0]] + GRID)

    def moment(order):
        return np.einsum("drg,dg->r", mass, means**order) / 2

    variance = moment(2) - moment(1) ** 2
    np.testing.assert_allclose(table.premium, moment(1), rtol=1e-7)
    np.testing.assert_allclose(table.premium_sd**2, variance, rtol=1e-5)
    np.testing.assert_allclose(
        result.loaded_premiums("variance", 1, new).loading,
        variance + dispersion * moment(power) / 3,
        rtol=1e-5,
    )
    below = np.cumsum(mass, axis=2) - mass / 2
    draws = result.predict(new.assign(w=1e12), draws=20_000, seed=0).values
    for end, prob in (("lower", 0.05), ("upper", 0.95)):
        for risk, at in enumerate(table[end]):
            found = np.mean([np.interp(at, means[d], below[d, risk]) for d in range(2)])
            assert found == pytest.approx(prob, abs=5e-4)
        np.testing.assert_allclose((draws < table[end].to_numpy()).mean(axis=0), prob, atol=0.007)


@pytest.mark.parametrize(("family", "power", "dispersion", "spread"), CASES)
def test_gradients(family, power, dispersion, spread):
    _, model, structures = made_up(family, power, dispersion, spread)
    likelihood, at = model.likelihood, structures[0]
    steps = 1e-5 * np.diag(at)
    slopes = (likelihood.loglik(at + steps) - likelihood.loglik(at - steps)) / (2e-5 * at)
    found = likelihood.loglik_and_gradient(structures).gradient[0]
    np.testing.assert_allclose(found, slopes, rtol=1e-4, atol=1e-4)


@both
def test_the_parameters_are_recovered(factory, simulated):
    summary = eb(factory(book_of(simulated(1500)))).summary()
    gamma = {"shared_shape": 5, "dispersion": 1.2, "beta[Intercept]": 7}
    tweedie = {"shared_sigma": 0.6, "dispersion": 300, "power": 1.5, "beta[Intercept]": 5}
    for name, truth in (gamma if factory is bc.gamma_shared else tweedie).items():
        assert abs(summary.estimate[name] - truth) < 3.5 * summary.std_error[name]


@both
@pytest.mark.parametrize("currency", [1e-6, 1e7])
def test_the_currency_changes_no_relativity(factory, simulated, currency):
    data = simulated(40)
    ours, theirs = (eb(factory(book_of(data.assign(y=data.y * c)))) for c in (1, currency))
    scale = [currency, 1, 1, currency, currency, currency, currency]
    np.testing.assert_allclose(theirs.premiums(), ours.premiums() * scale, rtol=1e-5)


@both
@pytest.mark.slow
def test_the_priors_ignore_the_currency(factory, simulated):
    data = simulated(12)
    ours, theirs = (fit(factory(book_of(data.assign(y=data.y * c))), draws=500) for c in (1, 1e6))
    np.testing.assert_allclose(theirs.premiums().relativity, ours.premiums().relativity, rtol=1e-3)


@both
@pytest.mark.slow
def test_integrated_and_latent_forms_agree(factory, simulated):
    book = book_of(simulated(40))
    latent = fit(factory(book, latent=True), target_accept=0.9)
    assert_same_posterior(fit(factory(book)), latent)


@both
def test_without_an_effect_it_is_the_glm(factory, simulated):
    data = simulated()
    result = eb(factory(book_of(data), effect=None))
    table, power = result.premiums(data), result.params.get("power", 2)
    score = data.w * (data.y - table.premium) * table.premium ** (1 - power)
    assert abs(score.sum()) + abs(score @ data.x) < 1e-5 * score.abs().sum()
    assert (table.relativity == 1).all() and "shared_sigma" not in result.params
    dispersion = result.params["dispersion"] / data.w
    each = map(log_density, data.y, table.premium, dispersion, [power] * len(data))
    assert result.loglik == pytest.approx(sum(np.sum(own) for own in each), abs=1e-6)


@both
def test_a_manual_rate_is_an_offset(factory, simulated):
    data = simulated().assign(tariff=lambda d: 250 * np.exp(0.5 * d.x))
    plain, offset = (eb(factory(book_of(data, manual_rate=rate))) for rate in (None, "tariff"))
    np.testing.assert_allclose(offset.premiums(data), plain.premiums(data), rtol=1e-5)
    alone = eb(factory(book_of(data, "y ~ 0", manual_rate="true_mean"), effect=None))
    np.testing.assert_allclose(alone.premiums(data).premium, data.true_mean)


@pytest.mark.parametrize(
    "method",
    [
        bc.hachemeister,
        classical.buhlmann_straub,
        classical.minimum_bias,
        classical.regression_credibility,
    ],
)
def test_normal_theory_refuses_a_manual_rate(method):
    with pytest.raises(bc.DataError, match="cannot use manual_rate='e'"):
        method(book_of(cost_data(), "y ~ 1", manual_rate="e"))


@both
def test_a_multiplicity_is_that_many_risks(factory, simulated):
    data = simulated(80)
    twice = pd.concat([data, data.query("risk < 10").eval("risk = risk + 100")])
    counted = eb(factory(book_of(data.assign(m=1 + (data.risk < 10)), multiplicity="m")))
    written = eb(factory(book_of(twice)))
    assert counted.loglik == pytest.approx(written.loglik, abs=1e-6)
    np.testing.assert_allclose(counted.premiums(), written.premiums().iloc[:80], rtol=1e-4)


@both
def test_groups_and_calendar_effects_are_found(factory, simulated):
    rng = np.random.default_rng(5)
    zones, years = rng.lognormal(0, 0.4, 20), np.array([1, 1.3, 0.8, 1.1])
    data = simulated(600).assign(zone=lambda d: d.risk % 20)
    data["y"] *= zones[data.zone] * years[data.t - 1]
    result = eb(factory(book_of(data, "y ~ x + (1 | zone)"), calendar="independent"))
    assert np.corrcoef(result.group_table().relativity, zones)[0, 1] > 0.9
    np.testing.assert_allclose(result.calendar_table().relativity, years / years.mean(), rtol=0.12)
    assert (result.premiums().lower > 0).all()


@both
def test_history_prices_a_risk_as_the_book_would(factory, simulated):
    data = simulated()
    result, past = eb(factory(book_of(data))), data.query("risk == 3")
    new = past.iloc[[0]].assign(t=5)
    told = result.premiums(new.assign(risk=999), history=past.assign(risk=999))
    np.testing.assert_allclose(told, result.premiums(new), rtol=1e-9)
    with pytest.raises(bc.DataError, match="'y' of history= has .*negative"):
        result.premiums(new.assign(risk=999), history=past.assign(risk=999, y=-1.0))


@pytest.mark.parametrize(
    ("factory", "value", "words"),
    [
        (bc.gamma_shared, 0.0, "'y' has amounts of zero in row 7.*tweedie_shared"),
        (bc.gamma_shared, -1.0, "'y' has negative amounts in row 7"),
        (bc.tweedie_shared, -1.0, "'y' has negative amounts in row 7"),
    ],
)
def test_impossible_amounts_are_named(factory, value, words):
    data = cost_data()
    data.loc[7, "y"] = value
    with pytest.raises(bc.DataError, match=words):
        factory(book_of(data))
    data.loc[7, "w"] = 0
    factory(book_of(data))


@pytest.mark.parametrize("power", [1, 2, 2.5, "1.5", np.nan])
def test_a_power_must_lie_between_one_and_two(power):
    with pytest.raises(ValueError, match="strictly between 1 and 2"):
        bc.tweedie_shared(book_of(loss_data()), power)


@pytest.mark.slow
def test_a_given_power_and_replaced_priors():
    book = book_of(loss_data())
    given = fit(bc.tweedie_shared(book, 1.4, priors={"dispersion": pz.Gamma(mu=450, sigma=1)}))
    assert given.params["power"] == pytest.approx(1.4) and given.diagnostics["r_hat"] < 1.01
    assert given.params["dispersion"] == pytest.approx(450, abs=2)


@both
@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.slow
def test_pymc_can_draw_from_the_prior(factory, simulated, latent):
    with factory(book_of(simulated(5)), latent=latent):
        drawn = pm.sample_prior_predictive(20, random_seed=0).prior_predictive["y"]
    assert drawn.shape == (1, 20, 20) and (drawn >= 0).all()


@both
def test_claims_too_large_for_the_model_are_noted_and_sound_books_are_not(factory, simulated):
    for seed in range(10):
        assert eb(factory(book_of(simulated(300, seed=seed)))).notes == []
    alike = {"shared_shape": None} if factory is bc.gamma_shared else {"shared_sigma": 0}
    data = simulated(600, **alike).assign(zone=lambda d: d.risk % 10)
    data["y"] *= 1 + data.zone / 5
    data.loc[5, "y"] = 100 * data.true_mean[5]
    [note] = eb(factory(book_of(data, "y ~ x + (1 | zone)"), effect=None)).notes
    assert "in 1 of its rows" in note and "large_losses" in note
