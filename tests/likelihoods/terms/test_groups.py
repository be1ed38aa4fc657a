"""(1 | group) terms: Laplace's approximation and the sampler."""

import signal

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats
from support.books import COUNTS, assert_same_posterior, eb, fit, ignoring, panel

import bayescred as bc
from bayescred.bayes.density.posterior import Posterior
from bayescred.bayes.samplers import hamiltonian
from bayescred.bayes.whitening.whitened import whitened
from bayescred.data.terms import groups
from bayescred.likelihoods.estimating import random_effects
from bayescred.likelihoods.estimating.search import Search
from bayescred.likelihoods.families.counts import cell_marginal
from bayescred.results.core import fitted_of


def grouped(risks=300, periods=3, seed=0, districts=24, movers=0.0, shared_var=0.4):
    """Districts within four regions, crossed with seven brokers."""
    rng = np.random.default_rng(seed)
    data = panel(risks, periods, seed)
    district = rng.integers(districts, size=risks)[data.risk]
    moved = rng.random(len(data)) < movers
    district = np.where(moved, rng.integers(districts, size=len(data)), district)
    broker = rng.integers(7, size=risks)[data.risk]
    log_rate = 0.3 * data.x + np.array([-0.5, 0, 0.2, 0.5])[district % 4]
    log_rate += rng.normal(0, 0.4, districts)[district] + rng.normal(0, 0.3, 7)[broker]
    own = rng.gamma(1 / shared_var, shared_var, risks)[data.risk]
    claims = rng.poisson(data.e * np.exp(log_rate) * own)
    # District numbers restart in each region.
    return data.assign(region=district % 4, district=district // 4, broker=broker, n=claims)


DATA = grouped()
FORMULA = "n ~ x + (1 | region / district) + (1 | broker)"
BOOK = bc.Portfolio(DATA, FORMULA, **COUNTS)


@pytest.fixture(scope="module")
def result():
    return eb(bc.poisson_shared(BOOK))


@pytest.mark.parametrize(
    ("file", "formula", "exposure", "loglik", "sigmas"),
    [
        (
            "belgian_motor.csv.gz",
            "nclaims ~ coverage + fuel + log(ageph) + bm + (1 | postcode)",
            "expo",
            -62367.788,
            [0.18475],
        ),
        (
            "swedish_motor.csv",
            "Claims ~ C(Kilometres) + C(Bonus) + (1 | Zone) + (1 | Make) + (1 | Zone:Make)",
            "Insured",
            -5340.057,
            [0.22138, 0.24017, 0.043826],
        ),
    ],
)
def test_real_books_match_glmmtmb(real_data, file, formula, exposure, loglik, sigmas):
    """glmmTMB 1.1.5."""
    data = real_data(file)
    found = eb(bc.poisson_shared(bc.Portfolio(data, formula, exposure=exposure), None))
    assert found.loglik == pytest.approx(loglik, abs=0.005)
    np.testing.assert_allclose(found.params["group_sigma"], sigmas, rtol=1e-3)
    table = found.group_table(found.params["group_sigma"].index[0])
    assert table.expected @ table.relativity == pytest.approx(table.actual.sum(), rel=0.005)


def test_one_poisson_group_is_close_to_the_exact_shared_effect():
    data = DATA.assign(cell=DATA.region + 4 * DATA.district)
    ours = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ x + (1 | cell)", exposure="e"), None))
    exact = eb(
        bc.poisson_shared(bc.Portfolio(data, "n ~ x", risk="cell", exposure="e"), "lognormal")
    )
    assert ours.loglik == pytest.approx(exact.loglik, abs=0.05)
    assert ours.params["group_sigma"].item() == pytest.approx(
        exact.params["shared_sigma"], rel=0.005
    )
    np.testing.assert_allclose(
        ours.premiums(data).premium, exact.premiums(data).premium, rtol=0.003
    )
    table = ours.group_table("cell")
    np.testing.assert_allclose(
        table.credibility, exact.premiums(data).credibility.groupby(data.cell).first(), rtol=0.005
    )


def test_a_group_beside_a_gamma_effect_matches_a_grid():
    data = grouped(400, 2, movers=0.3).assign(side=lambda d: d.region % 2)
    found = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ 1 + (1 | side)", **COUNTS)))
    p, z = found.params, np.linspace(-3, 3, 121)
    sigma, a = p["group_sigma"].item(), 1 / p["shared_var"]
    rates = np.exp(p["beta"].item() + sigma * np.stack(np.meshgrid(z, z)) - sigma**2 / 2)
    total = stats.norm.logpdf(np.meshgrid(z, z)).sum(axis=0) + 2 * np.log(z[1] - z[0])
    for _, rows in data.groupby("risk"):
        mean, n = rates[rows.side] * rows.e.to_numpy()[:, None, None], rows.n.to_numpy()
        total += np.tensordot(n, np.log(mean), 1) - special.gammaln(n + 1).sum()
        total += special.gammaln(a + n.sum()) - special.gammaln(a) + a * np.log(a)
        total -= (a + n.sum()) * np.log(a + mean.sum(axis=0))
    assert found.loglik == pytest.approx(special.logsumexp(total), abs=0.05)


def test_thin_levels_beside_a_gamma_effect_have_the_moments_of_a_grid():
    data = grouped(150, districts=50).assign(area=lambda d: d.region + 4 * d.district)
    found = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ 1 + (1 | area)", **COUNTS)))
    p, z = found.params, np.linspace(-6, 6, 401)
    sigma, a = p["group_sigma"].item(), 1 / p["shared_var"]
    effect = np.exp(sigma * z - sigma**2 / 2)
    risks = data.groupby(["area", "risk"])[["n", "e"]].sum()
    means = np.outer(risks.e, effect) * np.exp(p["beta"].item())
    by_risk = stats.nbinom.logpmf(risks[["n"]], a, a / (a + means))
    by_area = pd.DataFrame(by_risk, risks.index).groupby("area").sum().to_numpy()
    chance = special.softmax(by_area - z**2 / 2, axis=1)
    assert sigma > 0.3
    np.testing.assert_allclose(found.group_table().relativity, chance @ effect, rtol=0.003)
    fitted = fitted_of(found)
    drawn = fitted.structures[:, fitted.rater.predictor.effect_columns].std(axis=0)
    np.testing.assert_allclose(drawn, sigma * np.sqrt(chance @ z**2 - (chance @ z) ** 2), rtol=0.01)


def test_thin_levels_beside_a_gamma_effect_have_the_exact_maximum():
    data = grouped(300, districts=100).assign(area=lambda d: d.region + 4 * d.district)
    p = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ 1 + (1 | area)", **COUNTS))).params
    risks, z = data.groupby(["area", "risk"])[["n", "e"]].sum(), np.linspace(-6, 6, 61)

    def loglik(beta, sigma, variance):
        means = np.outer(risks.e, np.exp(beta + sigma * z - sigma**2 / 2))
        by_risk = stats.nbinom.logpmf(risks[["n"]], 1 / variance, 1 / (1 + variance * means))
        by_area = pd.DataFrame(by_risk, risks.index).groupby("area").sum().to_numpy()
        return special.logsumexp(by_area - z**2 / 2, axis=1).sum()

    ours = [p["beta"].item(), p["group_sigma"].item(), p["shared_var"]]
    exact = optimize.minimize(lambda x: -loglik(*x), ours, method="Nelder-Mead").x
    np.testing.assert_allclose(ours, exact, atol=0.003)


def test_a_skewed_effect_does_not_hide_a_tweedie_groups_variance():
    rows = panel(300, 3).assign(area=lambda d: d.risk % 100, w=1.0)
    sigmas = []
    for seed in range(3):
        rows["rate"] = np.random.default_rng(seed).lognormal(-0.08, 0.4, 100)[rows.area]
        truth = {"beta": [-0.7], "dispersion": 2.8, "power": 1.5, "shared_sigma": 0.8}
        data = bc.simulate.tweedie_shared(
            rows, "y ~ 1", risk="risk", manual_rate="rate", seed=seed, **truth
        )
        ours, plain = (
            bc.tweedie_shared(bc.Portfolio(data, formula, risk="risk", weight="w"), 1.5)
            for formula in ("y ~ 1 + (1 | area)", "y ~ 1")
        )
        with ignoring(bc.BoundaryWarning):
            at = ours.likelihood.read(fitted_of(eb(ours)).structures[0])
        layout, u = plain.likelihood.layout, np.linspace(-3, 3, 301)
        nodes = layout.join(len(u), **{name: getattr(at, name) for name in layout.stored})
        nodes[:, 0] += u
        by_area = plain.likelihood.pointwise(nodes, lambda block: block).reshape(-1, 3, 100).sum(1)
        grid = np.arange(0.02, 0.8, 0.005)[:, None]
        priors = special.softmax(-((u / grid + grid / 2) ** 2) / 2, axis=1)
        exact = grid[np.log(priors @ special.softmax(by_area, axis=0)).sum(axis=1).argmax()]
        sigmas.append([at.group_sigma.item(), exact.item()])
    np.testing.assert_allclose(*np.transpose(sigmas), atol=0.025)


def test_crossed_and_nested_levels_have_the_means_of_importance_sampling():
    book = bc.Portfolio(grouped(120, movers=0.2), FORMULA, **COUNTS)
    fitted = fitted_of(eb(bc.poisson_shared(book)))
    rater, rng = fitted.rater, np.random.default_rng(0)
    columns, structure = rater.predictor.effect_columns, fitted.structures[0]
    drawn = fitted.structures[:, columns]
    proposal = stats.multivariate_normal(drawn.mean(axis=0), np.cov(drawn.T))
    half = proposal.rvs(40_000, rng)
    effects = np.vstack([half, 2 * proposal.mean - half])
    sigma = np.concatenate(
        [[structure[own.sigma_column]] * own.count for own in rater.predictor.components]
    )
    structures = np.tile(structure, (len(effects), 1))
    structures[:, columns] = effects
    prior = stats.norm.logpdf(effects, -(sigma**2) / 2, sigma).sum(axis=1)
    weight = special.softmax(rater.loglik(structures) + prior - proposal.logpdf(effects))
    np.testing.assert_allclose(np.exp(drawn).mean(axis=0), weight @ np.exp(effects), rtol=0.006)


@pytest.mark.parametrize(("movers", "dense"), [(0, 1500), (0.3, 1500), (0.3, 0)])
@pytest.mark.parametrize(
    "factory", [bc.poisson_shared, bc.nb_shared, lambda book: bc.nb_shared(book, None)]
)
def test_laplaces_gradient_matches_differences(factory, movers, dense, monkeypatch):
    monkeypatch.setattr(random_effects, "_MOST_WHOLLY_DENSE", dense)
    search = Search(factory(bc.Portfolio(grouped(80, movers=movers), FORMULA, **COUNTS)).likelihood)
    [structure] = search.to_structure(search.start[None] + 0.1)
    columns = np.flatnonzero(structure)
    steps = 1e-3 * np.eye(len(structure))[columns]
    up, down = (search.evaluate(structure + sign * steps).value for sign in (1, -1))
    gradient = search.evaluate(structure[None]).gradient[0, columns]
    np.testing.assert_allclose(gradient, (up - down) / 2e-3, rtol=1e-3, atol=5e-3)


@pytest.mark.parametrize(("districts", "calendar"), [(24, "random_walk"), (400, "independent")])
def test_the_white_coordinates_have_the_right_gradient_and_jacobian(districts, calendar):
    book = bc.Portfolio(grouped(districts=districts), FORMULA, **COUNTS)
    model = bc.poisson_shared(book, calendar=calendar)
    posterior = Posterior(model, model.likelihood)
    white, rng = whitened(posterior, model.likelihood), np.random.default_rng(0)
    points = 0.3 * rng.standard_normal((2, len(white.start)))
    steps, volumes = 1e-5 * np.eye(points.shape[1]), []
    for point, gradient in zip(points, white.logp_and_gradient(points)[1]):
        numeric = (white.logp(point + steps) - white.logp(point - steps)) / 2e-5
        np.testing.assert_allclose(gradient, numeric, atol=1e-4)
        jacobian = (white.points(point + steps) - white.points(point - steps)) / 2e-5
        volumes.append(np.linalg.slogdet(jacobian)[1])
    claimed = white.logp(points) - posterior.logp(white.points(points))
    assert np.diff(claimed) == pytest.approx(np.diff(volumes), abs=1e-5)


@pytest.mark.slow
def test_the_sampler_agrees_with_the_latent_form():
    book = bc.Portfolio(grouped(100), "n ~ x + (1 | region:district) + (1 | broker)", **COUNTS)
    ours = fit(bc.poisson_shared(book, "lognormal"), sampler="hamiltonian")
    latent = fit(bc.poisson_shared(book, "lognormal", latent=True), target_accept=0.95)
    assert (ours.sampler, latent.sampler) == ("hamiltonian", "nuts")
    assert_same_posterior(ours, latent)


@pytest.mark.slow
def test_the_sampler_honours_a_potential_on_a_level():
    model = bc.poisson_shared(bc.Portfolio(grouped(districts=60), FORMULA, **COUNTS))
    with model:
        pm.Potential("view", -(((pm.math.log(model["group_effect"][-1]) - 1) / 0.01) ** 2) / 2)
    found = fit(model)
    level = found.group_table("broker").iloc[-1]
    assert found.sampler == "hamiltonian" and "Hamiltonian" in repr(found)
    assert np.log([level.lower, level.upper]) == pytest.approx([0.983, 1.016], abs=0.004)


@pytest.mark.slow
def test_sigmas_that_may_be_zero_cause_no_divergences_and_no_second_run():
    data = panel(300, 5).assign(area=lambda d: d.risk % 40)
    data = bc.simulate.poisson_shared(
        data, "n ~ x", beta=[0, 0.3], shared_var=0.5, risk="risk", seed=1
    )
    book = bc.Portfolio(data, "n ~ x + (1 | area)", risk="risk", period="t")
    found = fit(bc.poisson_shared(book, calendar="random_walk"))
    assert found.sampler == "hamiltonian" and found.diagnostics["divergences"] == 0
    assert found.idata["sample_stats"]["n_steps"].median() <= 4


def test_an_interrupt_stops_the_hamiltonian_sampler(monkeypatch):
    real, calls = hamiltonian.transition, []

    def interrupted(*args):
        calls.append(None)
        if len(calls) == 20:  # past the warm-up
            signal.raise_signal(signal.SIGINT)
        return real(*args)

    monkeypatch.setattr(hamiltonian, "transition", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(bc.poisson_shared(BOOK), sampler="hamiltonian", tune=10)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(calls) == 20


def test_an_inverse_gammas_shape_can_be_fixed_under_its_default_prior():
    model = bc.poisson_shared(bc.Portfolio(grouped(60), "n ~ x", **COUNTS), "inverse_gamma")
    found = fit(pm.do(model, {"shared_shape": 3.0}))
    assert found.params["shared_shape"] == pytest.approx(3)
    assert "shared_shape is fixed at 3" in repr(found)


def test_the_risks_own_column_is_its_own_effect():
    written, plain = (bc.Portfolio(DATA, f, **COUNTS) for f in ("n ~ x + (1 | risk)", "n ~ x"))
    pd.testing.assert_frame_equal(*(eb(bc.poisson_shared(b)).premiums() for b in (written, plain)))
    with pytest.raises(ValueError, match="asks for the risk's own effect"):
        bc.nb_shared(written, None)


@pytest.mark.parametrize(
    "estimator",
    [
        bc.classical.minimum_bias,
        bc.classical.limited_fluctuation,
        lambda book: bc.classical.cell_rates(book, "g"),
        lambda book: bc.classical.buhlmann(bc.poisson_shared(book)),
        lambda book: bc.classical.tomberlin_em(bc.tomberlin(book, "g")),
        lambda book: bc.hachemeister(bc.Portfolio(DATA, FORMULA, risk="risk", weight="e")),
    ],
)
def test_estimators_that_cannot_honour_groups_name_one_that_can(estimator):
    with pytest.raises(bc.DataError, match="cannot give credibility.*empirical_bayes"):
        estimator(BOOK)


def test_doubtful_groups(monkeypatch):
    for column, words in [
        (1, "one level,"),
        (np.arange(len(DATA)), "one level for each row"),
        (DATA.risk + 1, "one level for each risk"),
    ]:
        with pytest.warns(bc.IdentifiabilityWarning, match=words):
            bc.poisson_shared(bc.Portfolio(DATA.assign(c=column), "n ~ (1 | c)", **COUNTS))
    with pytest.warns(bc.IdentifiabilityWarning, match="also a rating factor"):
        bc.poisson_shared(bc.Portfolio(DATA, "n ~ g + (1 | g)", **COUNTS))
    with pytest.raises(bc.DataError, match="'broker' has missing values in row 5"):
        bc.Portfolio(DATA.assign(broker=DATA.broker.mask(DATA.index == 5)), FORMULA, **COUNTS)
    monkeypatch.setattr(groups, "MAX_LEVELS", 30)
    with pytest.raises(bc.LimitError, match="35 levels"):
        bc.Portfolio(DATA, FORMULA, **COUNTS)


@pytest.mark.parametrize("individual", [True, False])
def test_a_large_books_quicker_search_finds_tomberlins_exact_estimates(individual, monkeypatch):
    book = bc.Portfolio(grouped(districts=60, movers=0.05), "n ~ x", **COUNTS)
    model = bc.tomberlin(book, ["region", "district"], individual)
    exact = eb(model)
    monkeypatch.setattr(cell_marginal, "_MOST_SEARCHED_EXACTLY", 0)
    quick = eb(model)
    assert quick.loglik == pytest.approx(exact.loglik, abs=0.01)
    np.testing.assert_allclose(quick.premiums().premium, exact.premiums().premium, rtol=0.005)


def test_model_ii_pools_its_records_and_keeps_their_likelihood():
    model = bc.tomberlin(bc.Portfolio(DATA, "n ~ g", exposure="e"), ["g", "h"], individual=False)
    assert sum(map(len, model.likelihood.parts)) == 12
    structure = model.likelihood.layout.join(1, beta=[0.2, 0, 0], log_cell_effect=0.1)
    expected = stats.poisson.logpmf(DATA.n, DATA.e * np.exp(0.3)).sum()
    assert model.likelihood.loglik(structure)[0] == pytest.approx(expected)


@pytest.mark.parametrize("effect", [None, "gamma", "lognormal"])
@pytest.mark.parametrize("calendar", [None, "random_walk"])
@pytest.mark.parametrize("draws", [1, 7])
def test_pooled_and_factorised_rows_keep_the_likelihood_of_each_risk(effect, calendar, draws):
    data = grouped(60, movers=0.2).assign(kind=lambda d: np.where(d.risk % 3, "a", "b"))
    data = data.assign(
        x=data.x.round().groupby(data.risk).transform("first"), copies=1 + data.risk % 2
    )
    book = bc.Portfolio(data, f"{FORMULA} + kind", multiplicity="copies", **COUNTS)
    likelihood = bc.poisson_shared(book, effect, calendar=calendar).likelihood
    structures = np.random.default_rng(1).uniform(0.1, 0.4, (draws, likelihood.layout.size))
    structures = likelihood.layout.changed(structures, overdispersion=0, saturated_var=0)

    def by_risk(structures):
        terms = likelihood.pointwise(structures, lambda block: block)
        return terms @ likelihood.experience.rows.risk_copies

    value, gradient = likelihood.loglik_and_gradient(structures)
    assert value == pytest.approx(by_risk(structures), abs=1e-3 if effect == "lognormal" else 1e-8)
    assert likelihood.loglik(structures) == pytest.approx(value, abs=1e-3)
    for column in [0, 1, 2, *likelihood.predictor.effect_columns[::5]]:
        step = 1e-4 * (np.arange(structures.shape[1]) == column)
        slope = (by_risk(structures + step) - by_risk(structures - step)) / 2e-4
        assert gradient[:, column] == pytest.approx(slope, rel=1e-4, abs=1e-3)


def test_one_slow_level_lowers_the_effective_sample_size():
    found = fit(bc.poisson_shared(BOOK))
    assert found.diagnostics["ess"] > 400
    fitted = fitted_of(found)
    structures, column = fitted.structures.copy(), fitted.rater.predictor.effect_columns[9]
    structures[:, column] = np.sort(structures[:, column])
    assert type(found)(fitted.rater, structures, fitted.facts, found.idata).diagnostics["ess"] < 20
