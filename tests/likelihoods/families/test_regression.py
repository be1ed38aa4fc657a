"""Averages. Reference values are from R's actuar 3.3.2 and lme4 1.1.31; see reference.R."""

import json

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import stats
from support.books import (
    AVERAGES,
    HACHEMEISTER,
    assert_same_posterior,
    eb,
    fit,
    ignoring,
    trend_data,
    with_structures,
)
from support.paths import TESTS

import bayescred as bc
from bayescred.classical import buhlmann_straub, regression_credibility

REFERENCE = json.loads((TESTS / "reference.json").read_text())
ACTUAR = REFERENCE["hachemeister"]
MOMENT_METHODS = ["hachemeister", "modified", "iterative", "barycentric"]
# Unequal lengths, gaps, and two risks with one row.
RAGGED = trend_data(40, rho=0.3).query(
    "not (risk < 2 and t > 1) and not (risk % 3 == 2 and t == 3)"
)


def assert_matches(result, reference, rtol):
    p, table = result.params, result.premiums()
    np.testing.assert_allclose(p["beta"], reference["collective"], rtol=rtol)
    np.testing.assert_allclose(
        [p["between_cov"].iloc[0, 0], p["within_var"]], reference["variances"], rtol=rtol
    )
    np.testing.assert_allclose(table.credibility, reference["credibility"], rtol=rtol)
    np.testing.assert_allclose(table.premium, reference["premiums"], rtol=rtol)


@pytest.mark.parametrize(
    ("method", "name", "rtol"),
    [
        ("unweighted", "buhlmann", 1e-8),
        ("unbiased", "buhlmann_straub", 1e-8),
        ("iterative", "buhlmann_straub_iterative", 1e-5),
    ],
)
def test_buhlmann_straub(level_book, method, name, rtol):
    assert_matches(buhlmann_straub(level_book, method), ACTUAR[name], rtol)


def test_workers_compensation(real_data):
    """Two rows have no payroll, and so no ratio."""
    book = bc.Portfolio(
        real_data("workers_comp.csv"), "I(LOSS / PR) ~ 1", risk="CL", period="YR", weight="PR"
    )
    with pytest.warns(bc.ApproximationWarning, match="below zero"):
        assert_matches(buhlmann_straub(book), REFERENCE["workers_comp"], 1e-8)


def test_jewells_hierarchy():
    data, reference = bc.datasets.hachemeister(), ACTUAR["hierarchical"]
    data["cohort"] = np.array(reference["cohort_of_state"])[data.state - 1]
    result = buhlmann_straub(bc.Portfolio(data, "severity ~ 1", **HACHEMEISTER), nested_in="cohort")
    p, table = result.params, result.premiums()
    found = [p["beta"].item(), p["group_var"].item(), p["between_cov"].iloc[0, 0], p["within_var"]]
    np.testing.assert_allclose(found, [reference["collective"], *reference["variances"]], rtol=1e-8)
    np.testing.assert_allclose(
        table.premium[reference["state_order"]], reference["premiums"]["state"], rtol=1e-8
    )
    new = result.premiums(pd.DataFrame({"state": [7, 8, 9], "cohort": [1, 2, 3]}))
    np.testing.assert_allclose(
        new.premium, [*reference["premiums"]["cohort"], reference["collective"]], rtol=1e-8
    )


@pytest.mark.parametrize("method", ["unbiased", "iterative"])
def test_a_deeper_hierarchy_is_the_best_linear_predictor(method):
    data = trend_data(48, 3, beta=[100, 0], between_cov=[[9, 0], [0, 0]]).assign(
        a=lambda d: d.risk // 12, b=lambda d: d.risk // 4 % 3
    )
    data["y"] += 30 * data.a + 12 * np.sin(data.risk // 4 * 2.0)
    with ignoring(bc.BoundaryWarning):
        result = buhlmann_straub(bc.Portfolio(data, "y ~ 1", **AVERAGES), method, ["a", "b"])
    p = result.params
    variances = [*p["group_var"], p["between_cov"].iloc[0, 0]]
    shared = sum(
        v * np.equal.outer(*[(data.risk // k).to_numpy()] * 2)
        for v, k in zip(variances, (12, 4, 1))
    )
    gain = shared @ np.linalg.inv(shared + np.diag(p["within_var"] / data.w))
    table = result.premiums(data)
    np.testing.assert_allclose(table.premium, p["beta"].item() + gain @ (data.y - p["beta"].item()))
    np.testing.assert_allclose(table.premium_sd**2, np.diag(shared - gain @ shared))


def test_actuars_regressions(trend_book):
    with pytest.warns(bc.BoundaryWarning):
        iterative = regression_credibility(trend_book, "iterative").premiums().premium
    np.testing.assert_allclose(
        iterative, ACTUAR["regression_iterative"]["premiums_quarter_13"], rtol=1e-5
    )
    barycentric = regression_credibility(trend_book, "barycentric").premiums().premium
    np.testing.assert_allclose(
        barycentric, ACTUAR["regression_barycentric"]["premiums_quarter_13"], rtol=1e-8
    )


@pytest.mark.parametrize(
    "estimator", [regression_credibility, lambda book: eb(bc.hachemeister(book))]
)
def test_gaussian_maximum_likelihood(trend_book, estimator):
    with pytest.warns(bc.BoundaryWarning, match="correlation is 1"):
        result = estimator(trend_book)
    for name, value in ACTUAR["gaussian_ml"].items():
        np.testing.assert_allclose(
            result.loglik if name == "loglik" else result.params[name], value, rtol=1e-4
        )


def test_the_figures_for_lo_fung_and_zhus_estimators(trend_book):
    with pytest.warns(bc.BoundaryWarning):
        ma1 = regression_credibility(trend_book, "gee_ma1")
    assert (round(ma1.params["rho"], 3), round(ma1.loglik, 4)) == (0.192, -398.2784)
    with pytest.warns(bc.BoundaryWarning, match="not a valid covariance"):
        p = regression_credibility(trend_book, "hachemeister").params
    found = [*p["beta"], p["within_var"] ** 0.5, *p["between_cov"].to_numpy()[np.triu_indices(2)]]
    np.testing.assert_allclose(found, [1584.72, 43.35, 7061.88, 11713.4, 4141.0, 683.78], rtol=1e-5)
    modified = regression_credibility(trend_book, "modified")
    weights = trend_book.data.groupby("state").claims.sum()
    np.testing.assert_allclose(
        modified.params["between_cov"],
        np.cov(modified.individual_coefficients().T, fweights=weights),
    )


def dense_pieces(rows, p):
    x = np.column_stack([np.ones(len(rows)), rows.t])
    adjacent = np.abs(np.subtract.outer(*[rows.t.to_numpy()] * 2)) == 1
    errors = (
        p["within_var"]
        * (np.eye(len(x)) + p.get("rho", 0) * adjacent)
        / np.sqrt(np.outer(rows.w, rows.w))
    )
    between = (
        p["between_cov"]
        .reindex(index=p["beta"].index, columns=p["beta"].index)
        .fillna(0)
        .to_numpy()
    )
    return x, between, x @ between @ x.T + errors, rows.y.to_numpy() - x @ p["beta"].to_numpy()


@pytest.mark.parametrize(
    "options",
    [{}, {"errors": "ma1"}, {"random": ["Intercept"], "errors": "ma1"}, {"covariance": "diagonal"}],
)
def test_likelihood_and_premiums_match_dense_algebra(options):
    result = eb(bc.hachemeister(bc.Portfolio(RAGGED, "y ~ t", **AVERAGES), **options))
    p, table, loglik, at = result.params, result.premiums(), 0, np.array([1, 7])
    for risk, rows in RAGGED.groupby("risk"):
        x, between, covariance, residual = dense_pieces(rows, p)
        loglik += stats.multivariate_normal.logpdf(residual, cov=covariance)
        gain = between @ x.T @ np.linalg.inv(covariance)
        variance = at @ (between - gain @ x @ between) @ at
        expected = (
            at @ (p["beta"] + gain @ residual),
            variance**0.5,
            1 - variance / (at @ between @ at),
        )
        np.testing.assert_allclose(
            table.loc[risk, ["premium", "premium_sd", "credibility"]], expected
        )
    assert result.loglik == pytest.approx(loglik)


def test_the_gradient_matches_finite_differences():
    likelihood = bc.hachemeister(
        bc.Portfolio(RAGGED, "y ~ t + x", **AVERAGES), ["Intercept", "t"], errors="ma1"
    ).likelihood
    point, steps = np.array([99, 5, 0.3, 150, 8, 8, 12, 350, 0.2]), 1e-5 * np.eye(9)
    numeric = (likelihood.loglik(point + steps) - likelihood.loglik(point - steps)) / 2e-5
    np.testing.assert_allclose(
        likelihood.loglik_and_gradient(point[None])[1][0], numeric, rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize("method", ["gee", "gee_ma1", *MOMENT_METHODS])
def test_each_method_recovers_the_truth_and_credits_by_its_matrices(method):
    data = trend_data(3000, seed=4).assign(x=lambda d: d.t - 3.5)
    result = regression_credibility(bc.Portfolio(data, "y ~ x", **AVERAGES), method)
    p, z, own = (
        result.params,
        result.credibility_matrices().values,
        result.individual_coefficients(),
    )
    np.testing.assert_allclose([*p["beta"], p["within_var"]], [117.5, 5, 400], rtol=0.04)
    if method != "modified":  # which leaves the estimation noise in
        np.testing.assert_allclose(np.diag(p["between_cov"]), [184, 4], rtol=0.12)
    rows = data[data.risk == 0]
    if method != "gee_ma1":
        np.testing.assert_allclose(own.iloc[0], np.polyfit(rows.x, rows.y, 1, w=rows.w**0.5)[::-1])
    blended = p["beta"].to_numpy() + np.einsum("rij,rj->ri", z, own - p["beta"])
    np.testing.assert_allclose(result.coefficients(), blended)


def test_sandwich_errors_are_the_robust_ones():
    result = regression_credibility(bc.Portfolio(RAGGED, "y ~ t", **AVERAGES))
    bread, meat = 0, 0
    for _, rows in RAGGED.groupby("risk"):
        x, _, covariance, residual = dense_pieces(rows, result.params)
        weighted = x.T @ np.linalg.inv(covariance)
        bread, meat = bread + weighted @ x, meat + np.outer(*[weighted @ residual] * 2)
    expected = np.sqrt(np.diag(np.linalg.solve(bread, np.linalg.solve(bread, meat).T)))
    np.testing.assert_allclose(result.standard_errors.tail(2), expected, rtol=1e-4)


@pytest.mark.parametrize("method", MOMENT_METHODS)
def test_short_risks_are_sent_to_a_method_that_takes_them(method):
    with pytest.raises(bc.DataError, match="rows of 0, 1 cannot fix 2 coefficients.*method='gee'"):
        regression_credibility(bc.Portfolio(RAGGED, "y ~ t", **AVERAGES), method)


@pytest.mark.parametrize("method", ["gee_ma1", "hachemeister", "barycentric"])
def test_zero_weights_are_absent_and_multiplicities_are_copies(method):
    data = trend_data()

    def premiums(table, **roles):
        return (
            regression_credibility(bc.Portfolio(table, "y ~ t", **AVERAGES, **roles), method)
            .premiums()
            .head(30)
        )

    empty = data.loc[[3, 20]].assign(w=0.0, y=[np.nan, np.inf])
    kept = data.drop([3, 20])
    with pytest.warns(bc.DataWarning, match="divided by 0 on zero weight"):
        pd.testing.assert_frame_equal(premiums(pd.concat([kept, empty])), premiums(kept))
    doubled = pd.concat([data, data[data.risk < 9].assign(risk=lambda d: d.risk + 100)])
    np.testing.assert_allclose(
        premiums(data.assign(m=1 + (data.risk < 9)), multiplicity="m"), premiums(doubled), rtol=1e-6
    )


def test_a_negative_variance_is_reported():
    data = trend_data(10).assign(y=lambda d: 50.0 + 9 * (d.t % 2), w=1.0)
    with pytest.warns(bc.BoundaryWarning, match="estimated at -"):
        table = buhlmann_straub(bc.Portfolio(data, "y ~ 1", **AVERAGES)).premiums()
    assert np.allclose(table.premium, 54.5) and (table.credibility == 0).all()


@pytest.mark.parametrize(
    "period",
    [
        lambda t: pd.to_datetime("2020-01-31") + t.map(lambda k: pd.offsets.MonthEnd(3 * k)),
        lambda t: pd.PeriodIndex.from_ordinals(t, freq="M"),
    ],
)
def test_dates_and_periods_have_the_same_neighbours(period):
    books = [
        bc.Portfolio(RAGGED.assign(when=w), "y ~ t", risk="risk", period="when", weight="w")
        for w in (RAGGED.t, period(RAGGED.t))
    ]
    first, second = (regression_credibility(book, "gee_ma1").loglik for book in books)
    assert first == pytest.approx(second)


@pytest.mark.slow
def test_full_bayes_on_hachemeisters_data(trend_book, trend_fit):
    by_nuts = fit(
        bc.hachemeister(trend_book), sampler="nuts", chains=2, draws=1500, target_accept=0.95
    )
    for result in (trend_fit, by_nuts):
        assert result.diagnostics["divergences"] == 0 and result.diagnostics["r_hat"] <= 1.01
    assert_same_posterior(trend_fit, by_nuts)
    draws = trend_fit.coefficient_draws(seed=0).posterior
    at_13 = draws.coefficients.values @ [1, 13]
    table = trend_fit.premiums()
    np.testing.assert_allclose(np.quantile(at_13, 0.95, axis=(0, 1)), table.upper, rtol=0.01)
    np.testing.assert_allclose(
        draws.credibility_matrix.mean(["chain", "draw"]), trend_fit.credibility_matrices()
    )


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.slow
def test_currency_weight_unit_and_origin_change_no_premium(covariance):
    data = bc.datasets.hachemeister()
    moved = data.assign(
        severity=data.severity * 1e4, claims=data.claims / 1e3, quarter=data.quarter + 8000
    )
    first, second = (
        fit(
            bc.hachemeister(
                bc.Portfolio(d, "severity ~ quarter", **HACHEMEISTER), covariance=covariance
            )
        ).premiums()
        for d in (data, moved)
    )
    # Four Monte Carlo standard errors of a difference, at 2,000 effective draws each.
    error = 4 * np.sqrt(2 / 2000) * first.premium_sd
    for column in ("premium", "lower", "upper"):
        assert (np.abs(second[column] / 1e4 - first[column]) < error).all()


def test_fixed_priors_give_buhlmann_straub(level_book):
    between, within = ACTUAR["buhlmann_straub"]["variances"]
    priors = {
        n: pz.LogNormal(np.log(v), 1e-3)
        for n, v in (("between_cov", between), ("within_var", within))
    }
    table = fit(bc.hachemeister(level_book, priors=priors)).premiums()
    np.testing.assert_allclose(table.premium, ACTUAR["buhlmann_straub"]["premiums"], rtol=2e-3)


def test_the_correlation_prior_is_lkj():
    import pymc as pm

    model = bc.hachemeister(bc.Portfolio(RAGGED, "y ~ t + x", **AVERAGES))
    between = pm.draw(model.structure[3:-2], 4000, random_seed=0, mode="FAST_COMPILE").reshape(
        -1, 3, 3
    )
    sd = np.sqrt(np.einsum("sii->si", between))
    for i, j in [(1, 0), (2, 0), (2, 1)]:  # each is 2 Beta(eta - 1 + q/2, same) - 1
        assert (
            stats.kstest(
                (between[:, i, j] / sd[:, i] / sd[:, j] + 1) / 2, stats.beta(2.5, 2.5).cdf
            ).pvalue
            > 0.001
        )


def test_predictive_draws_follow_the_future_weight():
    model = bc.hachemeister(bc.Portfolio(RAGGED, "y ~ t", **AVERAGES), errors="ma1")
    result = with_structures(model, [100, 5, 150, 8, 8, 12, 400, 0.4])
    new = pd.DataFrame({"risk": 5, "t": [8, 9, 11], "w": [1.0, 4.0, 1.0]})
    covariance = np.cov(result.predict(new, draws=60_000, seed=0).values.T)
    own = result.premiums(new).premium_sd ** 2
    np.testing.assert_allclose(np.diag(covariance), own + 400 / new.w, rtol=0.03)
    assert covariance[0, 1] == pytest.approx(0.4 * 400 / 2 + np.sqrt(own[0] * own[1]), rel=0.05)
    assert covariance[1, 2] == pytest.approx(np.sqrt(own[1] * own[2]), abs=4)


def test_limited_fluctuation(level_book):
    data = pd.DataFrame(
        {"fleet": ["a", "b", "c"], "claims": [2000, 120, 0], "cars": [10_000, 1000, 50.0]}
    )
    table = bc.classical.limited_fluctuation(
        bc.Portfolio(data, "claims ~ 1", risk="fleet", exposure="cars")
    ).premiums()
    z = np.array([1, np.sqrt(120 / 1082.217), 0])
    np.testing.assert_allclose(
        table.premium, z * data.claims / data.cars + (1 - z) * 2120 / 11_050, rtol=1e-6
    )
    averages, rows = bc.classical.limited_fluctuation(level_book), level_book.data
    standard = 1082.217 * 139120025.925 / np.average(rows.severity, weights=rows.claims) ** 2
    expected = np.minimum(1, np.sqrt(rows.groupby("state").claims.sum() / standard))
    np.testing.assert_allclose(averages.premiums().credibility, expected, rtol=1e-6)
