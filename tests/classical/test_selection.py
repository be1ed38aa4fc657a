import numpy as np
import pandas as pd
import pytest
from support.books import AVERAGES, ignoring, panel, trend_data

import bayescred as bc
from bayescred.classical import select_regression
from bayescred.classical.regression import OwnFits
from bayescred.classical.selection import credit


def proportional(risks=6, periods=6):
    data = trend_data(risks, periods)
    return data.assign(w=(1 + data.risk) * (2 + data.t % 2))


@pytest.mark.parametrize("criterion", ["L", "M"])
def test_the_losses_match_simulated_squared_error(criterion):
    """Equations 3.3 and 4.1, at the true structural parameters, for every submodel and risk."""
    data, rng, runs = proportional(), np.random.default_rng(0), 100_000
    given = rng.uniform(size=(6, 2)) if criterion == "M" else None
    with ignoring(bc.BoundaryWarning):
        rater = select_regression(
            bc.Portfolio(data, "y ~ t", **AVERAGES), {"t": 8}, criterion, credibility=given
        )._rater
    mean, variances, within = np.array([1.0, 0.3]), np.array([0.5, 0.1]), 9.0
    c = np.array([1, 8]) @ rater.model.basis
    estimation, bias, _ = rater.terms_of_loss(
        np.r_[mean, variances, within], np.tile(c, (6, 1)), np.arange(6)
    )
    design = (np.column_stack([np.ones(36), data.t]) @ rater.model.basis).reshape(6, 6, 2)
    weight = data.w.to_numpy(float).reshape(6, 6)
    truth = rng.normal(mean, np.sqrt(variances), (runs, 6, 2))
    y = np.einsum("rtj,srj->srt", design, truth) + rng.normal(
        0, np.sqrt(within / weight), (runs, 6, 6)
    )
    volume = np.einsum("rtj,rt->rj", design**2, weight)
    own = np.einsum("srt,rtj,rt->srj", y, design, weight) / volume
    z = volume / (volume + within / variances) if given is None else given
    credited = z * own + (1 - z) * (z * own).sum(axis=1, keepdims=True) / z.sum(axis=0)
    errors = (truth @ c)[..., None] - (credited * c) @ rater.submodels.T
    np.testing.assert_allclose(estimation + bias, (errors**2).mean(axis=0), rtol=0.02)


def test_r_is_equations_4_3_and_4_4_with_equal_volumes():
    book = bc.Portfolio(trend_data(9).assign(w=2.0), "y ~ t", **AVERAGES)
    own = OwnFits(bc.hachemeister(book).likelihood.book)
    tau, noise = np.array([3.0, 0.0]), 5.0 / 12
    z = tau / (tau + noise)
    delta = 2 * (1 - z) ** 2 * (1 / (9 * 4) + 1 / 8)
    expected = noise * (z + (1 - z) / 9 + 8 / 9 * delta) + 8 / 9 * delta * tau
    np.testing.assert_allclose(credit(own, tau, 5.0, "R").error, np.tile(expected, (9, 1)))


def test_a_term_that_averages_out_is_kept_and_an_idle_one_dropped():
    rows = panel(100, 10).assign(w=1.0, t=lambda d: d.t + 2000)
    rows = rows.assign(u=rows.t - 2005.5, v=(rows.t - 2005.5) ** 2)
    data = bc.simulate.hachemeister(
        rows,
        "y ~ u + v",
        beta=[5, 0, 0],
        between_cov=np.diag([1, 1, 0]),
        within_var=1,
        seed=2,
        **AVERAGES,
    )
    with ignoring(bc.BoundaryWarning):
        result = select_regression(
            bc.Portfolio(data, "y ~ t + I(t ** 2)", **AVERAGES), {"t": 2011, "w": 4}
        )
    best, losses = result.best, result.losses
    assert set(best.submodel) == {"Intercept + t"} and len(losses) == 700
    np.testing.assert_allclose(losses.process, result.params["within_var"] / 4)
    np.testing.assert_allclose(best.loss, losses.loss.groupby("risk").min())
    np.testing.assert_allclose(best.premium, result.premiums().premium)
    stranger = result.premiums(pd.DataFrame({"risk": [-1], "t": [2011]})).iloc[0]
    assert (stranger.credibility, stranger.relativity) == (0, pytest.approx(1))


def test_limits_of_the_method(trend_book):
    with pytest.warns(bc.ApproximationWarning, match="not proportional"):
        select_regression(trend_book, {"quarter": 13})
    with pytest.raises(bc.LimitError, match="too many to search"):
        select_regression(bc.Portfolio(trend_data(3, 25), "y ~ C(t)", **AVERAGES), {"t": 1})
    with pytest.raises(ValueError, match="credibility="):
        select_regression(trend_book, {"quarter": 13}, "M")
