"""Ohlsson's method, and Bühlmann's premium for the models of amounts."""

import numpy as np
import pandas as pd
import pytest
from support.amount_books import book_of, cost_data, loss_data
from support.books import HACHEMEISTER, eb, panel

import bayescred as bc
from bayescred import classical
from bayescred.results.core import fitted_of


def test_ohlsson_reference_values():
    """As printed in the vignette of R's actuaRE."""
    data = bc.datasets.hachemeister()
    result = classical.ohlsson(bc.Portfolio(data, "severity ~ C(quarter)", **HACHEMEISTER), 1.5)
    expected = [1.2293438, 0.9044844, 1.0816545, 0.8278582, 0.9566591]
    found = result.premiums(data.query("quarter == 1")).relativity
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("power", [1, 1.5, 2])
@pytest.mark.parametrize("nested_in", [None, "g"])
def test_without_rating_factors_ohlsson_is_buhlmann_straub(power, nested_in):
    book = book_of(cost_data(200, 12, dispersion=0.3).eval("y = y * (1 + (g == 'a'))"), "y ~ 1")
    ours = classical.ohlsson(book, power, nested_in).premiums()
    theirs = fitted_of(classical.buhlmann_straub(book, nested_in=nested_in))
    prices = theirs.rater.price(theirs.structures, theirs.quote(None, None), 0.9)
    for column in ("manual", "credibility", "premium"):
        np.testing.assert_allclose(ours[column], getattr(prices, column), rtol=1e-8)
    assert (ours.lower > 0).all()


def test_ohlsson_solves_the_glm_with_its_relativities_as_offsets():
    """As offsets, they are drawn towards the GLM's own rate."""
    data = loss_data(300, formula="y ~ x + g", beta=[5, 0.3, 0.5, -0.4], dispersion=5)
    result = classical.ohlsson(book_of(data, "y ~ x + g"), 1.5)
    table, base = result.premiums(data), 1.0
    for _ in range(25):
        offsets = data.assign(rated=table.relativity - (1 - table.credibility) * (1 - base))
        book = book_of(offsets, "y ~ x + g", manual_rate="rated")
        glm = eb(bc.tweedie_shared(book, 1.5, effect=None))
        gap = glm.params["beta"].iloc[0] - result.params["beta"].iloc[0]
        if abs(gap) < 1e-7:
            break
        base += gap / (1 - table.credibility).mean()
    np.testing.assert_allclose(result.params["beta"], glm.params["beta"], atol=1e-5)
    assert result.params["dispersion"] == pytest.approx(5, rel=0.15)


def test_ohlssons_slopes_do_not_follow_the_weights():
    slopes = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = panel(400, 3).assign(x=lambda d, rng=rng: rng.normal(0, 1.5, 400)[d.risk])
        data["w"] = np.ceil(np.exp(data.x) * rng.lognormal(0, 0.7, 400)[data.risk])
        theta = rng.gamma(3, 1 / 3, 400)[data.risk]
        data["y"] = rng.gamma(data.w / 2, 2 * theta / data.w)
        slopes.append(classical.ohlsson(book_of(data), 2).params["beta"]["x"])
    assert np.abs(slopes).max() < 0.15 and abs(np.mean(slopes)) < 0.04


@pytest.mark.parametrize("currency", [1e-6, 1e7])
def test_ohlsson_ignores_the_currency_and_takes_a_manual_rate(currency):
    data = loss_data(200).assign(tariff=lambda d: 100 * np.exp(d.x))
    plain = classical.ohlsson(book_of(data), 1.5).premiums(data)
    other = classical.ohlsson(book_of(data.assign(y=data.y * currency), manual_rate="tariff"), 1.5)
    np.testing.assert_allclose(other.premiums(data).upper, currency * plain.upper, rtol=1e-6)


@pytest.mark.parametrize("power", [0.5, 2.5, None, "2"])
def test_ohlsson_refuses_other_powers(power):
    with pytest.raises(ValueError, match="from 1 to 2"):
        classical.ohlsson(book_of(cost_data()), power)


def test_the_linear_tweedie_premium_solves_the_normal_equations():
    data = loss_data(200)
    result = classical.buhlmann(bc.tweedie_shared(book_of(data)))
    found, own = result.params, data.query("risk == 7")
    v, power, mean = found["shared_var"], found["power"], result.premiums(own).manual.to_numpy()
    noise = found["dispersion"] * mean**power / own.w * (1 + v) ** (power * (power - 1) / 2)
    covariance = v * np.outer(mean, mean) + np.diag(noise)
    relativity = 1 + v * mean @ np.linalg.solve(covariance, own.y - mean)
    assert result.premiums().relativity[7] == pytest.approx(relativity)
    exact = eb(bc.tweedie_shared(book_of(data))).premiums()
    np.testing.assert_allclose(result.premiums().credibility, exact.credibility)


def test_the_gamma_premium_is_already_linear():
    data = cost_data()
    model = bc.gamma_shared(book_of(data))
    table = classical.buhlmann(model).premiums()
    pd.testing.assert_frame_equal(table, eb(model).premiums())
    ratios = (data.w * data.y / eb(model).premiums(data).manual).groupby(data.risk).sum()
    own, z = ratios / data.groupby("risk").w.sum(), table.credibility
    np.testing.assert_allclose(table.relativity, 1 - z + z * own)


@pytest.mark.parametrize("power", [1.4, 2])
def test_the_log_score_is_a_density_with_the_premiums_moments(power):
    data = cost_data(200)
    fitted = fitted_of(result := classical.ohlsson(book_of(data), power))
    row, y = data.iloc[[0]].assign(w=3.0), np.geomspace(1e-6, 1e7, 4000)
    quote = fitted.quote(row.iloc[np.zeros(len(y) + 1, int)], None, weighted=True)
    at_zero, *density = np.exp(fitted.rater.log_density(fitted.structures, quote, np.append(0, y)))
    mass, mean, square = (np.trapezoid(density * y ** (k + 1), np.log(y)) for k in range(3))
    loaded = result.loaded_premiums("variance", 1, row).iloc[0]
    np.testing.assert_allclose(
        [mass + at_zero, mean, square - mean**2], [1, loaded.pure_premium, loaded.loading], 1e-4
    )
