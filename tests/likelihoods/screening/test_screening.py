"""term_table, screen and select_tariff, against refits and simulated books."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.books import eb, fit, ignoring

import bayescred as bc
from bayescred.numerics.variance_test import VarianceScores, p_value

ROLES = {"risk": "policy", "period": "year", "exposure": "e"}


def simulated(risks=1200, seed=0, strength=1.0, shared_var=0.5):
    rng = np.random.default_rng(seed)
    policies = pd.DataFrame(
        {
            "policy": np.arange(risks),
            "age": rng.integers(18, 70, risks),
            "zone": rng.choice(list("abcdefghijkl"), risks),
            "use": rng.choice(["home", "work"], risks),
            "noise": rng.normal(size=risks),
            "theta": rng.gamma(1 / shared_var, shared_var, risks),
        }
    )
    data = policies.merge(pd.DataFrame({"year": [1, 2, 3]}), how="cross")
    data["e"], data["km"] = rng.uniform(0.5, 1, len(data)), rng.uniform(size=len(data))
    by_zone = data.zone.map(dict(zip("abcdefghijkl", np.linspace(-0.4, 0.4, 12))))
    crossed = np.where(data.use == "work", 0.9, -0.9) * (data.km - 0.5)
    log_rate = ((data.age - 50) / 35) ** 2 + by_zone + crossed
    return data.assign(n=rng.poisson(data.e * data.pop("theta") * np.exp(strength * log_rate)))


DATA = simulated()


def model(formula, data=DATA, effect="gamma"):
    return bc.poisson_shared(bc.Portfolio(data, formula, **ROLES), effect)


@pytest.fixture(scope="module")
def screened():
    return eb(model("n ~ use + s(age)")).screen()


def test_it_finds_what_is_missing_and_no_more(screened):
    assert set(screened.index[:2]) == {"(1 | zone)", "ti(use, km)"}
    assert screened.p_value.iloc[1] < 1e-6 < screened.p_value.iloc[2]
    assert {"s(noise)", "(1 | age)", "ti(age, zone)"} <= set(screened.index)
    assert not {"s(age)", "use", "(1 | use)"} & set(screened.index)


@pytest.mark.parametrize("term", ["(1 | zone)", "ti(use, km)"])
def test_a_gain_and_what_is_lost_are_the_change_in_the_evidence(term):
    """A score test is for modest effects. A large one widens the scores that measure the noise."""
    data = simulated(3000, strength=0.4)
    without, with_it = (eb(model(f"n ~ use + s(age){more}", data)) for more in ("", f" + {term}"))
    screened = without.screen(["zone", "km"])
    change = with_it.loglik - without.loglik
    assert screened.gain[term] == pytest.approx(change, rel=0.15)
    assert with_it.term_table().lost[term] == pytest.approx(change, rel=0.15)


def test_the_term_table_counts_parameters_by_their_credibility():
    result = eb(model("n ~ use + (1 | zone) + s(noise)", effect=None))
    table = result.term_table()
    assert list(table.kind) == ["factor", "group", "curve"] and table.edf["use"] == 1
    assert table.edf["(1 | zone)"] == pytest.approx(
        result.group_table().credibility.sum(), rel=0.01
    )
    assert table.scale["(1 | zone)"] == pytest.approx(result.params["group_sigma"].item())
    logs = np.log(result.group_table().relativity)[DATA.zone]
    assert table.spread["(1 | zone)"] == pytest.approx(logs.std(), rel=0.02)


def test_the_term_table_values_a_calendar_and_a_monotone_curve():
    formula = "n ~ s(age, monotone='decreasing')"
    book = bc.Portfolio(DATA, formula, **ROLES)
    result, without = eb(bc.poisson_shared(book, calendar="independent")), eb(model("n ~ 1"))
    table = result.term_table()
    assert table.lost.sum() == pytest.approx(result.loglik - without.loglik, abs=2.5)
    assert 1 < table.edf.iloc[0] < 6 and 0 < table.edf["calendar"] < 2


def test_a_risk_effect_that_the_model_lacks_is_no_evidence_for_a_column():
    data = simulated(strength=0, shared_var=3.0)
    with ignoring(bc.BayescredWarning):
        table = eb(model("n ~ 1", data, effect=None)).screen()
    assert table.p_value.min() > 0.005


def test_a_number_with_its_own_effects_is_still_offered_its_curve():
    offered = eb(model("n ~ (1 | age)")).screen(["age"])
    assert list(offered.index) == ["s(age)"] and offered.gain.item() > 3


def test_the_p_value_of_one_direction_is_the_chi_squared_one():
    for t in (1.5, 2.2, 4.0):
        scores = VarianceScores(np.array([50.0]), np.array([t**2]), 100.0, np.zeros(1))
        assert scores.gain == pytest.approx((t**2 - 1 - np.log(t**2)) / 2, abs=0.01)
        assert 0.8 < p_value([scores]) / (2 * stats.norm.sf(t)) < (1.2 if t < 3 else 2.5)


def test_what_is_not_known_in_advance_is_never_offered():
    rng = np.random.default_rng(0)
    data = DATA.assign(
        cost=DATA.n * rng.gamma(2, 500, len(DATA)),
        any_claim=DATA.n > 0,
        cause=np.where(DATA.n > 0, rng.choice(["fire", "theft"], len(DATA)), "none"),
        large=(DATA.n > 0) & (rng.random(len(DATA)) < 0.05),
        contract="C" + DATA.policy.astype(str),
        serial=1000 + 3 * DATA.policy,
        sum_insured=rng.integers(1e5, 1e6, 1200)[DATA.policy],
    )
    result = eb(model("n ~ 1", data))
    table = result.screen()
    reasons = {name: why.split()[-1] for name, why in table.attrs["left_out"].items()}
    assert reasons == {
        **{"policy": "risk", "year": "period", "e": "exposure"},
        **dict.fromkeys(["n", "cost", "any_claim", "cause", "large"], "response"),
        **dict.fromkeys(["contract", "serial"], "identifier"),
    }
    assert "s(sum_insured)" in table.index
    with pytest.warns(bc.DataWarning, match="'cost' seems to be derived from the response"):
        assert list(result.screen(["cost", "km"]).index) == ["s(km)"]


def test_select_tariff_builds_the_true_formula_and_is_its_fit(capsys, tmp_path):
    found = bc.classical.select_tariff(model("n ~ age + use"), ["age", "zone", "km", "noise"])
    assert set(found.steps.index) == {"s(age)", "(1 | zone)", "ti(use, km)"}
    assert found.formula.startswith("n ~ use + ") and " age " not in found.formula
    assert "+ ti(use, km), gain" in capsys.readouterr().out
    assert "do not allow for the selection" in repr(found) and "Terms added" in repr(found)
    np.testing.assert_allclose(
        found.premiums().premium, eb(model(found.formula)).premiums().premium, rtol=0.003
    )
    found.save(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc").steps.equals(found.steps)


@pytest.mark.slow
def test_full_bayes_screens_as_empirical_bayes_does(screened):
    table = fit(model("n ~ use + s(age)")).screen()
    np.testing.assert_allclose(table.gain[screened.index], screened.gain, rtol=0.05, atol=0.4)


@pytest.mark.slow
def test_true_nulls_are_rejected_about_one_time_in_twenty():
    found = [eb(model("n ~ 1", simulated(400, seed, strength=0))).screen() for seed in range(50)]
    assert 0.03 < (pd.concat(found).p_value < 0.05).mean() < 0.07


def test_dates_as_text_and_a_vehicles_number_are_not_offered():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA.policy % 40, "D")
    more = {"start": days.dt.strftime("%Y-%m-%d"), "end": days.dt.strftime("%d/%m/%Y")}
    data = DATA.assign(**more, LicNb=2 * DATA.policy + (DATA.year > 2), band=DATA.zone + "-10-20")
    left_out = eb(model("n ~ 1", data)).screen().attrs["left_out"]
    assert left_out["start"] == left_out["end"] == "holds dates"
    assert left_out["LicNb"] == "seems to be an identifier"
    assert "band" not in left_out


@pytest.mark.parametrize("level", ["a", "l"])
def test_a_level_with_no_claims_does_not_inflate_what_is_lost(level):
    is_empty = DATA.zone == level
    with ignoring(bc.SparseLevelWarning):
        found = eb(model("n ~ zone", DATA.assign(n=DATA.n * ~is_empty), None)).term_table()
    rest = [eb(model(f"n ~ {terms}", DATA[~is_empty], None)).loglik for terms in ("zone", "1")]
    assert found.lost["zone"] == pytest.approx(rest[0] - rest[1], rel=0.05)


def test_one_huge_claim_does_not_earn_a_term():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"cost": rng.gamma(1, 1, 3000), "broker": rng.integers(0, 150, 3000)})
    data.loc[:3, "broker"], data.loc[0, "cost"] = -1, 150
    data["broker"] = "b" + np.minimum(data.broker, 100).astype(str)
    start = bc.gamma_shared(bc.Portfolio(data, "cost ~ 1"), effect=None)
    assert eb(start).screen().gain.iloc[0] > 3
    assert bc.classical.select_tariff(start, progressbar=False).steps.empty
