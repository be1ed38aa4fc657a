"""Bands, declared levels, claim counts and held-out periods, where one meets another feature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.books import eb, ignoring

import bayescred as bc
from bayescred.models.rate_prior import _rate_prior
from bayescred.plots.tariff import level_name
from bayescred.reporting.evidence import _variance_test
from bayescred.reporting.review import Review

ROLES = {"risk": "policy", "period": "year"}


def glm(book):
    return eb(bc.poisson_shared(book, effect=None))


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    policy = np.repeat(np.arange(300), 3)
    claims = rng.poisson(1, 900)
    columns = {
        "policy": policy,
        "year": np.tile([2021, 2022, 2023], 300),
        "kind": rng.choice(["a", "b", "c"], 300)[policy],
        "size": rng.uniform(60000, 63000, 900),
        "claims": claims,
        "cost": np.where(claims, rng.gamma(4 * claims + 1e-9, 25) / claims.clip(1), np.nan),
    }
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    "term", ["pd.cut(size, [0, 61000, 62000.5, 1e5])", "I(size > 61000) + I(size > 62000.5)"]
)
def test_a_band_that_is_open_below_starts_at_its_edge(data, term, tmp_path):
    result = glm(bc.Portfolio(data, f"claims ~ {term}", **ROLES))
    full = result.rating_table()
    table = full.loc["size"]
    starts = table.index.to_numpy(float)
    held = np.bincount(np.digitize(data["size"], starts[1:]), minlength=len(starts))
    np.testing.assert_array_equal(table.exposure, held)
    sizes = np.array([60999.99, 61000, 61000.01, 62000.5, 62000.51])
    looked_up = full.relativity.iloc[0] * table.relativity.iloc[np.digitize(sizes, starts[1:])]
    manual = result.premiums(pd.DataFrame({"policy": 0, "size": sizes})).manual
    np.testing.assert_allclose(looked_up, manual)
    labels = [own.get_text() for own in bc.plots.rating_factors(result).axes[0].get_xticklabels()]
    assert labels[1:] == ["over 61,000", "over 62,000.5"]
    bc.report(result, tmp_path / "page.html", backtest=False)
    assert "61000.000001" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("term", "shown"),
    [
        ("C(x, levels=['a', 'b'])[T.b]:z", "x: b:z"),
        ("pd.cut(x, [0, 1, 2])[T.(1, 2]]", "pd.cut(x, [0, 1, 2]): (1, 2]"),
        ("I(x @ [1, 2])", "I(x @ [1, 2])"),
    ],
)
def test_a_list_in_a_term_is_not_taken_for_its_level(term, shown):
    assert level_name(term) == shown


@pytest.mark.parametrize(
    ("declared", "plain"),
    [
        ("C(kind, levels=['c', 'b', 'a', 'new'])", "kind"),
        ("C(kind, contr.sum, levels=['new', 'a', 'b', 'c'])", "kind"),
        ("pd.cut(size, [0, 61000, 7e4, 1e5])", "I(size > 61000)"),
    ],
)
def test_a_declared_level_may_first_appear_in_the_held_out_period(data, declared, plain):
    def scores(term, rows):
        return bc.backtest(bc.Portfolio(rows, f"claims ~ {term}", **ROLES), {"GLM": glm}).scores

    data.loc[2, ["kind", "size"]] = "new", 8e4
    with pytest.warns(bc.DataWarning, match="1 of the 300 held-out rows"):
        found = scores(declared, data)
    np.testing.assert_allclose(found.deviance, scores(plain, data.drop(2)).deviance)


@pytest.mark.parametrize("contrast", ["contr.treatment", "contr.sum", "contr.helmert"])
def test_a_level_without_rows_leaves_the_prior_on_rates_alone(data, contrast):
    def covariance(term):
        book = bc.Portfolio(data, f"claims ~ {term}", **ROLES)
        likelihood = bc.poisson_shared(book, effect=None).likelihood
        design, pattern = likelihood.experience.design.encode(pd.DataFrame({"kind": list("abc")}))
        root = design[pattern] @ _rate_prior(likelihood)[1]
        return root @ root.T

    declared = f"C(kind, {contrast}, levels=['new', 'a', 'b', 'c'])"
    np.testing.assert_allclose(covariance(declared), covariance("kind"))


def test_a_method_that_has_seen_the_held_out_period_is_named(data):
    book = bc.Portfolio(data, "claims ~ kind", **ROLES)
    with pytest.warns(bc.DataWarning, match="'peeks' was fitted on rows of year 2023") as caught:
        bc.backtest(book, {"fair": glm, "peeks": lambda _: glm(book)})
    assert len(caught) == 1

    def pair(past):
        costs = bc.Portfolio(data, "cost ~ 1", weight="claims", **ROLES)
        counts = bc.Portfolio(past.data, "claims ~ 1", **ROLES)
        return glm(counts), eb(bc.gamma_shared(costs, effect=None))

    data["loss"] = (data.cost * data.claims).fillna(0)
    with pytest.warns(bc.DataWarning) as caught:
        bc.backtest(bc.Portfolio(data.assign(w=1), "loss ~ 1", weight="w", **ROLES), {"pair": pair})
    assert any("which are held out" in str(own.message) for own in caught)


def test_a_column_made_from_the_claim_count_is_not_taken_as_known(data):
    data["several"], data["logged"] = data.claims > 1, np.log(data.claims.clip(1))
    data.loc[0, ["claims", "cost", "several", "logged"]] = 30, 100, True, np.log(30)
    data["huge"] = data.claims == 30  # one odd risk shows nothing about the column
    frequency = glm(bc.Portfolio(data, "claims ~ 1", **ROLES))

    def price(term):
        costs = bc.Portfolio(data, f"cost ~ {term}", weight="claims", **ROLES)
        with ignoring(bc.BayescredWarning):
            severity = eb(bc.gamma_shared(costs, effect=None))
        frequency.money_premiums(severity, data.tail(3))

    for column in ("several", "logged"):
        with pytest.warns(bc.DataWarning, match=f"'{column}' follows from the claim count"):
            price(column)
    price("I(claims > 1) + kind + huge")


def test_the_variance_test_gives_noisy_small_risks_less_weight(data):
    rng = np.random.default_rng(1)
    data["z"] = rng.normal(0, 1.5, 300)[data.policy]
    mean = np.exp(data.z)
    data["loss"], data["w"] = rng.gamma(4 * rng.poisson(3 * mean**0.8), mean**0.2 / 12), 1.0
    book = bc.Portfolio(data, "loss ~ z", weight="w", **ROLES)
    result = eb(bc.tweedie_shared(book, effect=None, power=1.2))
    manual = result.premiums(data).manual.to_numpy()
    scaled = (data.loss.to_numpy() - manual) / manual**0.6  # Pearson residuals
    designs = np.ones((900, 1)), np.eye(300)[data.policy]
    pooled, own = (np.linalg.lstsq(x * manual[:, None] ** 0.4, scaled)[1][0] for x in designs)
    expected = stats.f.sf((pooled - own) / 299 / (own / 600), 299, 600)
    assert _variance_test(result).pvalue == pytest.approx(expected)


def test_the_summary_says_that_its_backtest_left_the_priors_out(data):
    data["claims"] *= 1 + data.policy % 2
    with ignoring(bc.BayescredWarning):
        model = bc.poisson_shared(bc.Portfolio(data, "claims ~ 1", **ROLES))
        fit = bc.fit(model, draws=100, seed=1, progressbar=False)
        assert "did not test the priors" in Review(fit, None, True)._verdict()
        assert "priors" not in Review(eb(model), None, True)._verdict()


def test_a_step_in_a_column_of_few_values_is_not_drawn_as_a_slope(data):
    data["excess"] = np.resize([250, 500, 1000, 2500, 5000, 10000], 900)
    result = glm(bc.Portfolio(data, "claims ~ I(excess >= 2000)", **ROLES))
    [ax] = bc.plots.rating_factors(result).axes[:1]
    assert [own.get_text() for own in ax.get_xticklabels()] == ["from 250", "from 2,000"]
    assert result.rating_table().loc["excess"].exposure.tolist() == [150] * 6


def test_a_method_named_manual_has_a_column_of_its_own(data):
    methods = {"flat": glm, "manual": lambda past: eb(bc.poisson_shared(past))}
    data["claims"] *= 1 + data.policy % 3
    found = bc.backtest(bc.Portfolio(data, "claims ~ 1", **ROLES), methods).predictions
    np.testing.assert_allclose(found["manual"], data.query("year < 2023").claims.mean())
    assert found["manual (method)"].nunique() > 1
