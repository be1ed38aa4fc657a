"""Bootstraps on books whose simulated copies reach an edge."""

import numpy as np
import pytest
from support.books import ignoring, panel

import bayescred as bc
from bayescred.classical.result import replicate


def thin_book(rare_claims):
    data, rng = panel(30, 3), np.random.default_rng(0)
    data["n"] = rng.poisson(data.e * rng.gamma(1, 1, 30)[data.risk])
    data.loc[data.risk < 2, ["g", "n"]] = "rare", 0
    data.loc[0, "n"] = rare_claims
    return data.assign(rate=data.n / data.e)


@pytest.mark.parametrize("claims", [0, 1])
def test_a_thin_level_has_a_wide_interval_under_ohlsson(claims):
    book = bc.Portfolio(thin_book(claims), "rate ~ g", risk="risk", weight="e")
    with ignoring(bc.SparseLevelWarning, bc.ConvergenceWarning):
        draws = bc.classical.ohlsson(book, 1).resample(40)["posterior"]["beta"]
    rare = draws.sel(term="g[T.rare]").to_numpy()
    assert np.isfinite(draws).all() and np.ptp(rare) > 3 and rare.max() > -2


def test_a_cell_without_claims_is_not_known_exactly():
    data = thin_book(0)
    with ignoring(bc.SparseLevelWarning):
        result = bc.classical.cell_rates(bc.Portfolio(data, "n ~ 1", exposure="e"), "g")
    found = result.summary().loc["cell_rate[rare]"]
    assert found.lower == 0
    assert found.upper == pytest.approx(-np.log(0.05) / data.e[data.g == "rare"].sum(), rel=0.01)


def test_failed_replicates_are_replaced_and_counted():
    def refit(rng):
        if (value := rng.random()) < 0.1:
            raise np.linalg.LinAlgError
        return value if value > 0.2 else np.nan

    with pytest.warns(bc.ApproximationWarning, match="could not be fitted"):
        found = replicate(refit, 100, np.random.default_rng(0), None)
    assert len(found) == 100 and min(found) > 0.2
    with pytest.raises(bc.DataError, match="no bootstrap"):
        replicate(lambda rng: np.nan, 4, np.random.default_rng(0), None)


def test_a_few_claimless_replicates_do_not_swamp_a_standard_error():
    data = panel(12, 3).assign(n=lambda d: 1 * d.index.isin([0, 1, 7, 20]))
    with ignoring(bc.BayescredWarning):
        result = bc.classical.limited_fluctuation(bc.Portfolio(data, "n ~ 1", risk="risk"))
    assert result.idata["posterior"]["beta"].std() > 2
    assert result.standard_errors["beta[Intercept]"] == pytest.approx(4**-0.5, rel=0.4)


@pytest.mark.parametrize("nested_in", [None, "region"])
def test_a_level_without_claims_changes_nothing_else_under_ohlsson(nested_in):
    data = thin_book(0).assign(region=lambda rows: rows.risk // 2 % 5 - 9 * (rows.g == "rare"))
    with ignoring(bc.SparseLevelWarning, bc.BoundaryWarning):
        whole, rest = (
            bc.classical.ohlsson(bc.Portfolio(d, "rate ~ g", risk="risk", weight="e"), 1, nested_in)
            for d in (data, data[data.g != "rare"])
        )
        draws = whole.resample(40)["posterior"]
    np.testing.assert_allclose(whole.premiums().iloc[2:], rest.premiums(), rtol=1e-7)
    assert draws["dispersion"].median() == pytest.approx(rest.params["dispersion"], rel=0.3)


def test_a_level_without_claims_is_not_known_exactly_under_the_square_root_rule():
    with ignoring(bc.SparseLevelWarning):
        result = bc.classical.limited_fluctuation(bc.Portfolio(thin_book(0), "n ~ g", risk="risk"))
        spread = result.resample(40)["posterior"]["beta"].std(["chain", "draw"]).to_series()
    assert spread["g[T.rare]"] > 10 and spread["Intercept"] < 1


def test_minimum_bias_intervals_do_not_depend_on_a_claimless_levels_name():
    data = thin_book(0).assign(h=lambda rows: np.where(rows.t % 2, "odd", "even"))
    with ignoring(bc.BayescredWarning):
        first, last = (
            bc.classical.minimum_bias(bc.Portfolio(d, "rate ~ g + h", weight="e")).premiums()
            for d in (data.replace({"g": {"rare": "A"}}), data)
        )
    np.testing.assert_allclose(first.upper, last.upper, atol=1e-6)
