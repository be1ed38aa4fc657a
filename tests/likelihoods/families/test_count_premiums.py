import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support.books import COUNTS, active, count_book, count_data, eb, fit, with_structures

import bayescred as bc
from bayescred.likelihoods.families.counts import integrals as count_integrals
from bayescred.numerics.mixtures import gamma_mixture_quantiles

DATA = count_data()
BOOK = count_book()


def totals(beta):
    expected = DATA.e * np.exp(beta[0] + beta[1] * DATA.x)
    return DATA.n.groupby(DATA.risk).sum(), expected.groupby(DATA.risk).sum()


def test_the_gamma_relativity_is_exact():
    table = with_structures(bc.poisson_shared(BOOK), [0.4, 0.2, 0.5, 0, 0]).premiums()
    claims, expected = totals([0.4, 0.2])
    np.testing.assert_allclose(table.relativity, (2 + claims) / (2 + expected), rtol=1e-12)
    np.testing.assert_allclose(table.credibility, expected / (2 + expected), rtol=1e-12)
    upper = stats.gamma.ppf(0.95, 2 + claims, scale=1 / (2 + expected))
    np.testing.assert_allclose(table.upper, table.manual * upper, rtol=1e-10)


def test_a_posterior_is_mixed_over_its_draws():
    draws = [[0.4, 0.2, 0.5, 0, 0], [0.9, 0.1, 0.1, 0, 0], [0.1, 0.3, 2.0, 0, 0]]
    row = (
        with_structures(bc.poisson_shared(BOOK), *draws)
        .premiums({"risk": 7, "x": 1.0, "e": 2.0}, prob=0.8)
        .iloc[0]
    )
    laws = []
    for b0, b1, v, *_ in draws:
        claims, expected = totals([b0, b1])
        laws.append(
            stats.gamma(1 / v + claims[7], scale=2 * np.exp(b0 + b1) / (1 / v + expected[7]))
        )
    mean = np.mean([law.mean() for law in laws])
    assert row.premium == pytest.approx(mean, rel=1e-12)
    assert row.premium_sd**2 == pytest.approx(np.mean([law.moment(2) for law in laws]) - mean**2)
    lower = optimize.brentq(lambda m: np.mean([law.cdf(m) for law in laws]) - 0.1, 0, 99)
    assert row.lower == pytest.approx(lower, rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_gamma_mixture_quantiles_hold_their_probability(seed):
    rng = np.random.default_rng(seed)
    scatter = np.exp(rng.uniform(-9, 1, (2, 200, 1))) * rng.normal(size=(2, 200, 8))
    mean, shape = np.exp(rng.uniform([[[-9]], [[-2]]], [[[9]], [[25]]], (2, 200, 1)) + scatter)
    prob = rng.choice([0.0005, 0.05, 0.25, 0.95, 0.9995])
    found = gamma_mixture_quantiles(mean, shape, [prob])
    below, above = (
        stats.gamma.cdf(found * side, shape, scale=mean / shape).mean(axis=1)
        for side in (1 - 1e-5, 1 + 1e-5)
    )
    assert (above >= prob - 1e-12).all() and (below <= prob + 1e-12)[found[:, 0] > 1e-280].all()


@pytest.mark.parametrize(
    "factory",
    [
        bc.poisson_shared,
        lambda book: bc.nb_shared(book, None),
        lambda book: bc.tomberlin(book, "h", individual=False),
    ],
)
def test_closed_forms_never_wait_for_the_quadrature_kernels(factory, monkeypatch):
    for kernel in ("marginal", "posterior"):
        monkeypatch.delattr(count_integrals, kernel)
    assert np.isfinite(bc.classical.nb_score_test(BOOK).statistic)
    table = fit(factory(BOOK), sampler="metropolis").premiums()
    assert ((table.lower < table.premium) & (table.premium < table.upper)).all()


def test_a_premium_table_is_the_callers_to_change():
    result = with_structures(bc.poisson_shared(BOOK), [0.4, 0.2, 0.5, 0, 0])
    expected, mine = result.premiums(result.next_period()), result.premiums()
    mine.iloc[:] = 0
    mine.index.name = "mine"
    np.testing.assert_array_equal(result.premiums(), expected)
    assert result.premiums().index.name == "risk"
    assert (result.premiums(prob=0.5).upper < expected.upper).all()


def test_a_large_books_few_draws_stand_for_them_all():
    book = count_book(2500, 3)
    result = fit(bc.poisson_shared(book))
    draws, data = (
        result.idata.posterior.to_dataset().stack(s=["chain", "draw"]),
        book.data.head(150),
    )
    rate = np.exp(np.column_stack([np.ones(150), data.x]) @ draws.beta.values).reshape(50, 3, -1)
    a, claims = 1 / draws.shared_var.values, data.n.to_numpy().reshape(50, 3, 1).sum(1)
    exact = (
        rate[:, 2] * (a + claims) / (a + (rate * data.e.to_numpy().reshape(50, 3, 1)).sum(1))
    ).mean(1)
    np.testing.assert_allclose(result.premiums().premium.head(50), exact, rtol=2e-4)


def split(data):
    first = data.assign(e=data.e / 4, n=data.n // 2)
    return pd.concat([first, data.assign(e=data.e - first.e, n=data.n - first.n)])


@pytest.mark.parametrize("factory", [bc.poisson_shared, bc.nb_shared])
def test_the_layout_of_the_table_changes_no_premium(factory):
    base = count_data(25)
    copies = 1 + base.risk % 3
    written_out = pd.concat([base[copies > k].assign(risk=base.risk + 100 * k) for k in range(3)])

    def premiums(data, new=base, **roles):
        return fit(factory(bc.Portfolio(data, "n ~ x + g", **COUNTS, **roles))).premiums(new)

    def relabelled(data):
        return data.assign(risk=[r if r % 2 else f"p{-r}" for r in data.risk])

    expected = premiums(written_out)
    for table in (
        premiums(written_out.sample(frac=1, random_state=0)),
        premiums(relabelled(written_out), relabelled(base)),
        premiums(split(written_out)),
        premiums(base.assign(m=copies), multiplicity="m"),
    ):
        np.testing.assert_allclose(table, expected, rtol=1e-6)


def test_new_risks_and_history(motor_book, motor_fit):
    past = motor_book.data.query("policy == 5")
    renewal = past.tail(1)
    own, stranger = (
        motor_fit.premiums(renewal),
        motor_fit.premiums(renewal.assign(policy=-1)).iloc[0],
    )
    assert (stranger.credibility, stranger.premium) == (0, pytest.approx(own.manual.item()))
    assert stranger.premium_sd / stranger.premium > (own.premium_sd / own.premium).item()
    told = motor_fit.premiums(renewal.assign(policy=-1), history=past.assign(policy=-1))
    pd.testing.assert_frame_equal(told, own)
    # Rows that the book already has are not counted twice; a later period is added.
    pd.testing.assert_frame_equal(motor_fit.premiums(renewal, history=past), own)
    later = renewal.assign(year=2030, claims=3)
    both = pd.concat([past, later]).assign(policy=-1)
    pd.testing.assert_frame_equal(
        motor_fit.premiums(renewal, history=later),
        motor_fit.premiums(renewal.assign(policy=-1), history=both),
    )


def test_a_row_is_priced_alike_alone_and_in_company(motor_book, motor_fit):
    rows = motor_book.data.sample(40, random_state=0)
    table = motor_fit.premiums(rows)
    assert table.index.equals(rows.index)
    np.testing.assert_allclose(motor_fit.premiums(rows.iloc[7]), table.iloc[[7]], rtol=1e-9)
    idle = motor_fit.premiums(rows.assign(exposure=0.0))
    assert (idle.premium == 0).all() and np.allclose(idle.relativity, table.relativity)


def test_bad_renewals(motor_book, motor_fit):
    rows = motor_book.data.head(3)
    for bad, words in [
        (rows.assign(area="moon"), "'area' has a level that the fit never saw, 'moon'"),
        (rows.assign(policy=rows.policy.astype(str) + " "), "except for their type"),
        (rows.drop(columns="policy"), "'policy'"),
        (rows.assign(mileage="far"), "not numbers"),
        (rows.rename(columns={"exposure": "Exposure"}), "Did you mean 'Exposure'"),
    ]:
        with pytest.raises(bc.DataError, match=words):
            motor_fit.premiums(bad)
    with pytest.warns(bc.DataWarning, match="one unit of exposure"):
        motor_fit.premiums(rows.drop(columns="exposure"))


@pytest.mark.parametrize(
    ("factory", "effect", "noise"),
    [
        (bc.poisson_shared, "gamma", 0),
        (bc.poisson_shared, "inverse_gaussian", 0),
        (bc.nb_shared, "lognormal", 0.3),
    ],
)
@pytest.mark.slow
def test_intervals_cover_the_true_means(factory, effect, noise):
    inside = []
    for seed in range(0, 8, 2):
        data = count_data(400, 3, seed, effect=effect, overdispersion=noise)
        last = data[data.t == 3]
        table = fit(
            factory(bc.Portfolio(data, "n ~ x", **COUNTS), effect), draws=400, chains=2
        ).premiums(last)
        inside.append(last.true_mean.between(table.lower, table.upper))
    assert np.mean(inside) == pytest.approx(0.9, abs=0.025)  # 3.3 standard errors


@pytest.mark.parametrize("factory", [bc.poisson_shared, bc.nb_shared, bc.nb_saturated])
@pytest.mark.slow
def test_predictive_draws_share_a_risks_effect(factory):
    model = factory(BOOK)
    result = with_structures(model, np.r_[0.5, 0.3, [0.5, 0.2, 0.1] * active(model)])
    new = pd.DataFrame({"risk": [3, 3, 4, -1, -1], "x": 0.0, "e": 3.0})
    draws, table = result.predict(new, draws=40_000, seed=0).values, result.premiums(new)
    covariance = np.cov(draws.T)
    np.testing.assert_allclose(draws.mean(axis=0), table.premium, rtol=0.025)
    np.testing.assert_allclose(covariance[[0, 3], [1, 4]], table.premium_sd[[0, 3]] ** 2, rtol=0.2)
    assert abs(np.corrcoef(draws.T)[0, 2]) < 0.02
    np.testing.assert_allclose(
        np.diag(covariance), result.loaded_premiums("variance", 1, new).loading, rtol=0.1
    )


def test_buhlmann_is_empirical_bayes_under_poisson_gamma():
    model = bc.poisson_shared(BOOK)
    linear, exact = bc.classical.buhlmann(model).premiums(), eb(model).premiums()
    np.testing.assert_allclose(linear.iloc[:, :5], exact.iloc[:, :5], rtol=1e-11)
    np.testing.assert_allclose(linear, exact, rtol=1e-4)


@pytest.mark.parametrize("noise", [(0, 0), (0.3, 0), (0.3, 0.5)])
def test_nu_and_a_match_simulation(noise):
    variances = dict(zip(["shared_var", "overdispersion", "saturated_var"], (0.5, *noise)))
    rows = pd.DataFrame(index=range(400_000))
    data = bc.simulate.nb_saturated(rows, "n ~ 1", beta=[np.log(2)], seed=0, **variances)
    mu, nu, a = bc.classical.buhlmann_moments(2, **variances)
    found = data.n.mean(), ((data.n - data.true_mean) ** 2).mean(), data.true_mean.var()
    np.testing.assert_allclose(found, (mu, nu, a), rtol=0.03)
    assert bc.classical.buhlmann_z([2] * 5, **variances) == pytest.approx(5 / (5 + nu / a))


def test_the_linear_premium_solves_the_normal_equations():
    result = bc.classical.buhlmann(bc.nb_shared(BOOK))
    rows, p = DATA[DATA.risk == 2], result.params
    rate = result.premiums(rows).manual.to_numpy()
    nu = bc.classical.buhlmann_moments(rate, p["shared_var"], p["overdispersion"]).nu
    weights = np.linalg.solve(
        np.diag(nu) + p["shared_var"] * np.outer(rate, rate), p["shared_var"] * rate
    )
    assert result.premiums().relativity[2] == pytest.approx(1 + weights @ (rows.n - rate))
