"""s(x) and ti(a, b): what they learn, how they read new values, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.books import eb, fit, ignoring

import bayescred as bc
from bayescred.likelihoods.estimating.positive_steps import PositiveSteps
from bayescred.results.core import fitted_of


def u_shape(age):
    return 0.9 * np.exp(-(age - 18) / 6) + ((age - 50) / 60) ** 2


def simulated(rows=6000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 80, rows),
            "value": rng.lognormal(9, 0.6, rows),
            "use": rng.choice(["farm", "home", "work"], rows),
            "e": rng.uniform(0.5, 1.5, rows),
        }
    )
    crossed = 0.5 * np.tanh((data.age - 45) / 8) * data.use.map({"farm": 1, "home": 0, "work": -1})
    data["rate"] = np.exp(u_shape(data.age) + 0.3 * np.log(data.value / 8000) + crossed)
    return data.assign(n=rng.poisson(data.rate * data.e))


DATA = simulated()
FORMULA = "n ~ use + s(age) + s(log(value)) + ti(age, use)"


def model(formula=FORMULA, data=DATA):
    return bc.poisson_shared(bc.Portfolio(data, formula, exposure="e"), None)


@pytest.fixture(scope="module")
def result():
    return eb(model())


def test_the_premiums_find_the_truth_and_balance(result):
    table, truth = result.premiums(DATA), DATA.rate * DATA.e
    assert np.corrcoef(table.premium, truth)[0, 1] > 0.98
    assert table.premium.sum() == pytest.approx(DATA.n.sum(), rel=0.002)
    assert result.rating_table().attrs["error"] < 0.02


@pytest.mark.slow
def test_the_intervals_cover_the_true_rates():
    covered = []
    for seed in range(8):
        data = simulated(seed=seed)
        table = eb(model(data=data)).premiums(data)
        covered.append((data.rate * data.e).between(table.lower, table.upper).mean())
    assert 0.85 < np.mean(covered) < 0.95


def test_the_audit_names_a_curve_that_the_book_strays_from(result):
    assert result.checks().verdict["curves"] == "passed"
    wrong_way = eb(model("n ~ s(value, monotone='decreasing')"))
    assert any("Check the direction of monotone=" in note for note in wrong_way.notes)


def test_a_columns_unit_and_origin_change_nothing(result):
    moved = DATA.assign(age=12 * DATA.age - 7.0, value=DATA.value * 160)
    again = eb(model(data=moved)).premiums(moved[:200])
    np.testing.assert_allclose(again.premium, result.premiums(DATA[:200]).premium, rtol=1e-4)


def test_a_curve_is_read_between_its_knots_and_held_beyond_them():
    found = eb(model("n ~ s(age)"))
    new = pd.DataFrame({"age": [20, 20.25, 21, 79, 97, 18, 16], "e": 1.0})
    with pytest.warns(
        bc.DataWarning, match="'age' lies beyond the fitted range of 18 to 79 in rows 4, 6"
    ):
        rate = found.premiums(new).premium.to_numpy()
    assert rate[1] == pytest.approx(rate[0] ** 0.75 * rate[2] ** 0.25, rel=1e-4)
    assert (rate[4], rate[6]) == (rate[3], rate[5])


def test_a_column_that_explains_nothing_is_flat_but_keeps_a_band():
    noise = DATA.assign(n=np.random.default_rng(3).poisson(DATA.e))
    table = eb(model("n ~ s(age)", noise)).rating_table().loc["s(age)"]
    assert np.abs(np.log(table.relativity)).max() < 0.03
    assert (table.upper / table.lower).min() > 1.01


def test_an_ordered_category_is_a_curve_over_its_order(tmp_path):
    names = ["young", "adult", "middle", "older", "old", "unused"]
    band = np.digitize(DATA.age, [25, 35, 50, 65])
    data = DATA.assign(place=band, band=pd.Categorical.from_codes(band, names, ordered=True))
    by_name, by_place = (eb(model(f"n ~ s({x})", data)) for x in ("band", "place"))
    assert list(by_name.rating_table().loc["s(band)"].index) == names[:5]
    by_name.save(tmp_path / "fit.nc")
    as_text = data[:50].astype({"band": str})
    found = bc.load(tmp_path / "fit.nc").premiums(as_text)
    np.testing.assert_allclose(found.premium, by_place.premiums(as_text).premium, rtol=1e-9)
    with pytest.raises(bc.DataError, match="'teen', which has no place"):
        by_name.premiums(as_text.assign(band="teen"))


def test_a_level_that_an_interaction_never_saw_has_no_effect_but_a_wider_interval():
    found = eb(model("n ~ s(age) + ti(age, use)"))
    table = found.premiums(pd.DataFrame({"age": 30, "use": ["home", "fleet"], "e": 1.0}))
    rates = found.rating_table().relativity
    assert table.premium[1] == pytest.approx(
        rates["base rate", ""] * rates["s(age)", 30], rel=0.002
    )
    assert table.premium_sd[1] > 3 * table.premium_sd[0]


@pytest.mark.parametrize("method", [eb, pytest.param(fit, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("direction", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_a_monotone_curve_keeps_its_order_in_every_draw_and_the_total(method, direction, sign):
    found = method(model(f"n ~ use + s(age, monotone='{direction}') + s(log(value))"))
    effects = found.idata["posterior"]["monotone_effect"].values
    assert (sign * np.diff(effects) >= -1e-12).all()
    assert found.premiums(DATA).premium.sum() == pytest.approx(DATA.n.sum(), rel=0.003)
    ends = effects.mean(axis=(0, 1))[[0, -1]]
    assert ends[0] / ends[1] > 1.8 if sign < 0 else ends[1] / ends[0] < 1.4


def test_the_positive_steps_have_the_mean_and_evidence_of_importance_sampling():
    data = DATA.assign(band=DATA.age // 20)
    [own] = model("n ~ s(band, monotone='increasing')", data).likelihood.predictor.components
    square = 150 * np.array([[1.0, 0.5, 0.2], [0.5, 1, 0.5], [0.2, 0.5, 1]])
    linear, rng = square @ [0.3, -0.1, 0.1], np.random.default_rng(0)
    normals = rng.standard_normal((400_000, 3)) @ own.term.walk.T
    prior = stats.halfnorm.rvs(size=(400_000, 1), random_state=rng) * np.exp(
        own.log_shares + normals
    )
    loglik = ((linear - prior @ square / 2) * prior).sum(axis=1)
    steps = PositiveSteps(own, linear, square)
    sigma, drawn = steps.draws(4000)
    np.testing.assert_allclose(drawn.mean(axis=0), special.softmax(loglik) @ prior, atol=0.004)
    exact = special.logsumexp(loglik, b=1 / len(loglik))
    assert steps.log_evidence(sigma, drawn) == pytest.approx(exact, abs=0.05)


@pytest.mark.slow
def test_full_and_empirical_bayes_agree(result):
    full = fit(model())
    assert full.diagnostics["ess"] > 300
    ours, theirs = result.premiums(DATA[:300]), full.premiums(DATA[:300])
    assert (np.abs(ours.premium - theirs.premium) / theirs.premium_sd).max() < 0.6


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(use)", r"no order.*\(1 \| use\)"),
        ("s(I(1 * (age > 30)))", "too few distinct values"),
        ("s(age, k=5)", "no knots or penalties"),
        ("s(age, monotone='up')", "'increasing' or 'decreasing'"),
        ("s(age) + s(age, monotone='increasing')", "repeats s"),
        ("ti(age, use) + ti(use, age)", "repeats ti"),
        ("ti(age, age)", "two different columns"),
        ("ti(C(value), use)", "the limit is 1,000"),
        ("s(log(age - 18))", "no finite value in rows"),
        ("s(day)", "holds dates"),
    ],
)
def test_bad_terms_are_refused_with_a_remedy(term, message):
    with pytest.raises(bc.DataError, match=message):
        model(f"n ~ {term}", DATA.assign(day=pd.Timestamp("2020") + pd.to_timedelta(DATA.age, "D")))


@pytest.mark.parametrize(
    "terms", ["age + s(age)", "bs(age, df=4) + s(age)", "s(age) + s(log(age))"]
)
def test_a_term_that_repeats_another_is_named(terms):
    with pytest.warns(bc.IdentifiabilityWarning, match="repeats"):
        model(f"n ~ {terms}")


def test_a_large_book_is_fitted_by_the_working_model_to_the_same_answer(monkeypatch):
    data = simulated(20_000)
    exact = eb(model(data=data))
    monkeypatch.setattr("bayescred.likelihoods.estimating.search._DEAR_HESSIAN", 0)
    with ignoring(bc.BoundaryWarning):
        rough = eb(model(data=data))
    assert not np.array_equal(fitted_of(rough).structures, fitted_of(exact).structures)
    ours, theirs = rough.premiums(data[:300]), exact.premiums(data[:300])
    assert (np.abs(ours.premium - theirs.premium) / theirs.premium_sd).max() < 0.25
    np.testing.assert_allclose(ours.premium_sd, theirs.premium_sd, rtol=0.1)
    assert rough.loglik == pytest.approx(exact.loglik, abs=0.1)


def test_a_curve_without_a_base_rate_has_a_rating_table():
    book = bc.Portfolio(DATA, "n ~ 0 + s(age)", exposure="e", manual_rate="rate")
    result = eb(bc.poisson_shared(book, None))
    table, rows = result.rating_table().relativity, DATA[:20]
    assert table["base rate"].item() == 1
    by_table = table["s(age)"].loc[rows.age].to_numpy() * rows.rate * rows.e
    np.testing.assert_allclose(by_table, result.premiums(rows).premium)
    steps = result.explain(0, rows[:1]).steps
    assert steps.factor["s(age) effect"] == pytest.approx(table["s(age)"][rows.age[0]])
