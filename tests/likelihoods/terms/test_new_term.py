"""A toy kind of term needs no edit to the package. It is the example in docs/architecture.md."""

import re

import numpy as np
import pytest
from scipy import optimize, special, stats
from support.books import COUNTS, assert_same_posterior, eb, fit, panel
from support.paths import ROOT

import bayescred as bc
from bayescred.data.terms.term import FUNCTION_TERMS
from bayescred.likelihoods.estimating.search import Search
from bayescred.numerics.linear import cross_product
from bayescred.results.core import fitted_of

TRUTH = np.array([0.0, 0.5, 0.9, 0.6, -0.2, -0.6])
DATA = panel(300, 3).assign(floor=lambda d: np.random.default_rng(1).uniform(0, 5, len(d)).round(1))
DATA["broker"] = DATA.risk % 7
RATE = np.exp(np.interp(DATA.floor, range(6), TRUTH) + 0.3 * np.sin(DATA.broker))
DATA["n"] = np.random.default_rng(2).poisson(
    DATA.e * RATE * np.random.default_rng(3).gamma(3, 1 / 3, 300)[DATA.risk]
)


@pytest.fixture(scope="module", autouse=True)
def toy():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    section = page.split("## Adding a term")[1]
    exec(re.search(r"```python\n(.*?)```", section, re.S)[1], {"__name__": __name__})
    yield
    del FUNCTION_TERMS["steps"]


def book(formula="n ~ steps(floor)"):
    return bc.Portfolio(DATA, formula, **COUNTS)


def test_empirical_bayes_has_the_mean_and_likelihood_of_importance_sampling():
    result = eb(bc.poisson_shared(book(), None))
    beta, sigma = result.params["beta"].item(), result.params["steps_sigma"].item()
    design = np.clip(DATA.floor.to_numpy()[:, None] - np.arange(5), 0, 1)

    def log_joint(steps):
        mean = DATA.e.to_numpy() * np.exp(beta + steps @ design.T)
        prior = stats.norm.logpdf(steps, 0, sigma).sum(axis=-1)
        return stats.poisson.logpmf(DATA.n, mean).sum(axis=-1) + prior

    mode = optimize.minimize(lambda steps: -log_joint(steps), np.zeros(5))
    precision = (design.T * DATA.n.to_numpy()) @ design + np.eye(5) / sigma**2
    proposal = stats.multivariate_normal(mode.x, 1.2 * np.linalg.inv(precision), seed=0)
    half = proposal.rvs(2000)
    steps = np.vstack([half, 2 * mode.x - half])
    log_weight = log_joint(steps) - proposal.logpdf(steps)
    assert result.loglik == pytest.approx(special.logsumexp(log_weight, b=1 / 4000), abs=0.03)
    rates = special.softmax(log_weight) @ np.exp(beta + steps @ design.T)
    np.testing.assert_allclose(result.premiums(DATA).premium, DATA.e * rates, rtol=0.003)


@pytest.mark.parametrize("dense", [True, False])
def test_laplaces_gradient_matches_differences_beside_a_group_and_a_risk_effect(dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(cross_product, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(cross_product, "_DENSE_PER_ROW", 0)
    formula = "n ~ x + (1 | broker) + steps(floor) + steps(I(2 * x + 9))"
    search = Search(bc.poisson_shared(book(formula)).likelihood)
    [structure] = search.to_structure(search.start[None] + 0.1)
    columns = np.flatnonzero(structure)
    steps = 1e-3 * np.eye(len(structure))[columns]
    up, down = (search.evaluate(structure + sign * steps).value for sign in (1, -1))
    gradient = search.evaluate(structure[None]).gradient[0, columns]
    np.testing.assert_allclose(gradient, (up - down) / 2e-3, rtol=1e-3, atol=5e-3)


@pytest.mark.parametrize("method", [eb, pytest.param(fit, marks=pytest.mark.slow)])
def test_it_is_priced_listed_explained_and_saved(method, tmp_path):
    result = method(bc.poisson_shared(book("n ~ steps(floor) + (1 | broker)")))
    table = result.rating_table().loc["steps(floor)"]
    assert list(table.index) == list(range(6)) and table.exposure.sum() == pytest.approx(
        DATA.e.sum()
    )
    assert np.abs(np.log(table.relativity) - TRUTH).max() < 0.35
    effects = result.idata["posterior"]["steps_effect"].sel(steps_value="steps(floor)=2")
    assert table.lower[2] == pytest.approx(effects.quantile(0.05).item(), rel=0.01)

    new = DATA.iloc[[0]].assign(floor=2.0, t=9)
    sheet = result.explain(new.risk.item(), new)
    assert sheet.premium == pytest.approx(result.premiums(new).premium.item())
    assert sheet.steps.factor["steps(floor) effect"] == pytest.approx(table.relativity[2], rel=0.01)
    assert "steps(floor) effect ~ LogNormal" in "".join(fitted_of(result).rater.equation)

    result.save(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc").premiums(new).equals(result.premiums(new))


@pytest.mark.slow
def test_full_bayes_agrees_with_the_latent_form():
    ours = fit(bc.poisson_shared(book()), sampler="hamiltonian")
    latent = fit(bc.poisson_shared(book(), latent=True), target_accept=0.99, draws=2000)
    assert_same_posterior(ours, latent)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("n ~ x * steps(floor)", "can only be added"),
        ("n ~ log(steps(floor))", "a term of its own"),
        ("n ~ steps(scale(floor))", r"leave scale\(\) out"),
        ("n ~ steps(floor - floor.mean())", "Compute it as a column"),
        ("n ~ steps(flor)", "Did you mean 'floor'"),
        ("n ~ steps(n)", "both the response and a rating factor"),
    ],
)
def test_a_term_that_is_written_wrongly_is_refused(formula, message):
    with pytest.raises(bc.DataError, match=message):
        book(formula)


def test_a_method_that_cannot_credit_it_says_so():
    with pytest.raises(bc.DataError, match=r"term steps\(floor\)"):
        bc.classical.minimum_bias(book())
    with pytest.raises(bc.DataError, match="buhlmann cannot"):
        bc.classical.buhlmann(bc.poisson_shared(book()))
