import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.books import CELL, COUNTS, eb, fit, ignoring, panel, with_structures
from support.tomberlin_tables import TABLE_IV, TABLE_V

import bayescred as bc
from bayescred.classical import cell_rates, minimum_bias, tomberlin_em

FORMULA = "accidents ~ territory + driver_class"


def per_100(result):
    return 100 * result.premiums().premium.to_numpy()


def records(risks=150, periods=3, seed=0, cell_sigma=0.4):
    rows = panel(risks, periods, seed)
    return bc.simulate.tomberlin(
        rows,
        "n ~ g",
        cell=["g", "h"],
        beta=[0, 0.3, -0.2],
        cell_sigma=cell_sigma,
        shared_sigma=0.6,
        risk="risk",
        exposure="e",
        seed=seed + 1,
    )


def test_tables_iv_v_and_vi(california):
    model = bc.tomberlin(california, CELL, individual=False)
    main, em = minimum_bias(california), tomberlin_em(model)
    doubtful = [24, 29, 85]  # 4/MD_MAR_M, 4/YG_MAR_M and 11/YG_MAR_M look mistranscribed
    assert np.delete(np.abs(per_100(main) - TABLE_IV), doubtful).max() < 0.015
    assert em.variances.item() == pytest.approx(0.00646, abs=1e-5)
    assert np.abs(per_100(em) - TABLE_V).max() < 0.04
    printed = tomberlin_em(model, cell_var=0.0067)
    assert np.abs(per_100(printed) - TABLE_V).max() < 0.013
    table = bc.error_measures({"I": main, "II": printed}, cell=CELL, by="size")
    measures = table[["mean_absolute_error", "root_mean_square_error", "chi_square"]]
    np.testing.assert_allclose(measures.loc["all", "I"], [0.6366, 1.0700, 152.24], rtol=1e-4)
    # Table VI as printed, for all cells under Model II and for the large cells under both.
    np.testing.assert_allclose(measures.loc["all", "II"], [0.4569, 0.8564, 100.90], rtol=0.01)
    np.testing.assert_allclose(
        measures.loc["over 1000"], [[0.3167, 0.4433, 20.79], [0.1760, 0.2660, 8.18]], rtol=0.01
    )
    assert table.loc["over 1000", "count"].tolist() == [27, 27]


@pytest.mark.filterwarnings("ignore:.*below zero")  # the additive form's intervals
@pytest.mark.parametrize("form", ["multiplicative", "additive"])
def test_minimum_bias_balances_every_margin(form):
    data = records()
    book = bc.Portfolio(data, "n ~ g + h + C(t)", **COUNTS)
    fitted = minimum_bias(book, form).premiums(data).premium
    for factor in "ght":
        np.testing.assert_allclose(
            fitted.groupby(data[factor]).sum(), data.n.groupby(data[factor]).sum()
        )
    if form == "multiplicative":
        glm = eb(bc.poisson_shared(book, None))
        np.testing.assert_allclose(fitted, glm.premiums(data).premium, rtol=1e-7)
        np.testing.assert_allclose(
            minimum_bias(book).standard_errors, glm.standard_errors, rtol=1e-4
        )
    averages = bc.Portfolio(data.assign(rate=data.n / data.e), "rate ~ g + h + C(t)", weight="e")
    np.testing.assert_allclose(minimum_bias(averages, form).premiums(data).premium * data.e, fitted)


def test_minimum_bias_refuses_a_covariate():
    with pytest.raises(bc.DataError, match="'x' is numeric"):
        minimum_bias(bc.Portfolio(records(), "n ~ g + x", **COUNTS))


def test_cell_rates_are_the_observed_ones(california):
    with pytest.warns(bc.SparseLevelWarning, match="7:YG_MAR_M"):
        result = cell_rates(california, CELL)
    data, table = california.data, result.premiums()
    np.testing.assert_allclose(table.premium, data.accidents / data.drivers)
    np.testing.assert_allclose(
        table.upper, stats.chi2.ppf(0.95, 2 * data.accidents + 2) / 2 / data.drivers
    )


def test_full_bayes_model_ii(california):
    result = fit(bc.tomberlin(california, CELL, individual=False))
    assert result.diagnostics["divergences"] == 0 and result.diagnostics["r_hat"] <= 1.01
    table = result.cell_table()
    assert (
        np.abs(
            100 * table.estimate.loc[list(california.data[CELL].itertuples(index=False))] - TABLE_V
        ).mean()
        < 0.15
    )
    assert stats.spearmanr(table.claims, table.credibility).statistic > 0.9
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()


def test_model_ii_on_the_swedish_book(real_data):
    data = real_data("swedish_motor.csv")
    book = bc.Portfolio(
        data, "Claims ~ C(Zone) + C(Make) + C(Bonus) + C(Kilometres)", exposure="Insured"
    )
    with ignoring(bc.ConvergenceWarning):
        result = fit(
            bc.tomberlin(book, ["Zone", "Make"], individual=False), chains=2, draws=150, tune=200
        )
    assert len(result.cell_table()) == 63
    assert result.premiums(data).premium.sum() == pytest.approx(data.Claims.sum(), rel=2e-3)


def test_empirical_bayes_model_ii_is_a_shared_effect_by_cell():
    data = records().assign(cell=lambda d: d.g + d.h)
    ours = eb(bc.tomberlin(bc.Portfolio(data, "n ~ g", exposure="e"), "cell", individual=False))
    exact = eb(
        bc.poisson_shared(bc.Portfolio(data, "n ~ g", risk="cell", exposure="e"), "lognormal")
    )
    assert ours.loglik == pytest.approx(exact.loglik, abs=1e-5)
    assert ours.params["cell_sigma"] == pytest.approx(exact.params["shared_sigma"], rel=1e-3)
    np.testing.assert_allclose(ours.premiums(data), exact.premiums(data), rtol=5e-3)


@pytest.mark.parametrize(("movers", "tolerance"), [(False, 1e-4), (True, 0.05)])
def test_empirical_bayes_model_iii_matches_a_grid_over_two_cells(movers, tolerance):
    data = panel(60, 2).assign(c=lambda d: (d.risk + movers * (d.t == 2) * (d.risk < 20)) % 2)
    rng = np.random.default_rng(1)
    data["n"] = rng.poisson(data.e * np.exp(1.2 * data.c) * rng.lognormal(0, 0.6, 60)[data.risk])
    result = eb(bc.tomberlin(bc.Portfolio(data, "n ~ 1", **COUNTS), "c"))
    p, z, own = result.params, np.linspace(-4, 4, 81), np.linspace(-6, 6, 41)
    cells = np.stack(np.meshgrid(z, z)) * p["cell_sigma"] - p["cell_sigma"] ** 2 / 2
    total = stats.norm.logpdf(np.meshgrid(z, z)).sum(axis=0) + 2 * np.log(0.1)
    for _, rows in data.groupby("risk"):
        rate = (
            p["beta"].item()
            + cells[rows.c][..., None]
            + own * p["shared_sigma"]
            - p["shared_sigma"] ** 2 / 2
        )
        rate += np.log(rows.e.to_numpy())[:, None, None, None]
        each = (
            np.tensordot(rows.n, rate, 1)
            - np.exp(rate).sum(axis=0)
            - special.gammaln(rows.n + 1).sum()
        )
        total += special.logsumexp(each + stats.norm.logpdf(own) + np.log(0.3), axis=-1)
    assert result.loglik == pytest.approx(special.logsumexp(total), abs=tolerance)


def test_manual_rates_movers_and_unseen_cells():
    data = pd.DataFrame(
        {"risk": [1, 1, 2, 3], "t": [1, 2, 1, 1], "c": list("abab"), "e": 1.0, "n": [2, 1, 0, 1]}
    )
    book = bc.Portfolio(data, "n ~ 1", **COUNTS)
    new = pd.DataFrame({"risk": [1, 9, 9], "c": list("abz"), "e": 1.0})
    three = with_structures(
        bc.tomberlin(book, "c"), *[[-1, 0.2, -0.4, 0.3, 0.5, 0, 0]] * 1000
    ).premiums(new)
    np.testing.assert_allclose(three.manual, np.exp([-0.8, -1.4, -1]))
    shifted = bc.Portfolio(data.assign(e=np.exp([0.2, -0.4, 0.2, -0.4])), "n ~ 1", **COUNTS)
    same = with_structures(bc.poisson_shared(shifted, "lognormal"), [-1, 0.5, 0, 0]).premiums()
    np.testing.assert_allclose(three.relativity, [same.relativity[1], 1, 1])
    np.testing.assert_allclose(
        (three.premium_sd / three.premium)[1:] ** 2, [0.5, 1.5 * np.exp(0.09) - 1], rtol=0.01
    )
    two = with_structures(bc.tomberlin(book, "c", False), *[[-1, 0.2, -0.4, 0.3, 0, 0, 0]] * 1000)
    np.testing.assert_allclose(
        two.premiums(new)[["manual", "premium"]].T, np.exp([[-1] * 3, [-0.8, -1.4, -1]])
    )
    assert two.premiums(new).upper[2] == pytest.approx(np.exp(-1 - 0.045 + 1.645 * 0.3), rel=2e-3)
    with pytest.raises(bc.DataError, match="refit"):
        two.premiums(new, history=data.assign(risk=9).head(2))


def test_the_em_is_a_fixed_point_of_the_papers_step_on_the_full_matrix():
    data = records(60).assign(n=lambda d: d.n + 3 * (d.h == "q"))
    data.loc[(data.t == 3) & (data.risk < 15), "h"] = "p"
    result = tomberlin_em(bc.tomberlin(bc.Portfolio(data, "n ~ g", **COUNTS), ["g", "h"]))
    x = np.hstack(
        [pd.get_dummies(column).to_numpy(float) for column in (data.g, data.g + data.h, data.risk)]
    )
    precision = np.repeat([0, *1 / result.variances], [3, 12, 60])
    point = np.zeros(75)
    for _ in range(30):
        mean = data.e.to_numpy() * np.exp(x @ point)
        hessian = (x.T * mean) @ x + np.diag(precision)
        point += np.linalg.solve(hessian, x.T @ (data.n - mean) - precision * point)
    squares = point**2 + np.diag(np.linalg.inv(hessian))
    np.testing.assert_allclose(
        [squares[3:15].mean(), squares[15:].mean()], result.variances, rtol=1e-6
    )
    np.testing.assert_allclose(result.premiums(data).premium, mean, rtol=1e-6)

    region, surface = result.region, result.likelihood_surface()
    assert ((region.lower <= result.variances) & (result.variances <= region.upper)).all()
    assert 0 < surface.in_region.mean() < 1
    # Equation 3.3.22, less the constant that the flat prior's scale adds.
    laplace = stats.poisson.logpmf(data.n, mean).sum() - precision @ point**2 / 2
    laplace += (np.log(precision[3:]).sum() - np.linalg.slogdet(hessian)[1]) / 2
    constant = np.log(data.e.groupby(data.g).sum() / data.e.sum()).sum() / 2
    assert result.likelihood_surface(*result.variances).loglik.item() == pytest.approx(
        laplace + constant
    )


@pytest.mark.parametrize(("variance", "rtol"), [(0.46, 0.035), (0.45, 0.006)])
def test_a_row_of_table_vii_follows_from_the_individual_variance(variance, rtol):
    """Territory 1, middle-aged married men. The text gives 0.46; the table itself implies 0.45."""
    data = pd.DataFrame({"risk": [1, 2], "c": "a", "n": [0, 1]})
    model = bc.tomberlin(bc.Portfolio(data, "n ~ 1", risk="risk"), "c")
    result = tomberlin_em(model, cell_var=0, individual_var=variance)
    result._structures[0, 0] = np.log(0.068) + variance * 0.068  # gives the claim-free rate
    np.testing.assert_allclose(
        result.merit_table().iloc[0], [0.068, 0.105, 0.161, 0.243, 0.361], rtol=rtol
    )


def test_model_iii_recovers_californian_drivers_and_predicts_best(california):
    cells = california.data
    drivers = (
        cells.loc[cells.index.repeat(cells.drivers), CELL]
        .reset_index(drop=True)
        .rename_axis("driver")
        .reset_index()
    )
    years = pd.concat([drivers.assign(year=1), drivers.assign(year=2)])
    beta = minimum_bias(california).params["beta"]
    data = bc.simulate.tomberlin(
        years,
        FORMULA,
        cell=CELL,
        beta=beta,
        cell_sigma=0.0046**0.5,
        shared_sigma=0.46**0.5,
        risk="driver",
        seed=1,
    )
    past, future = data[data.year == 1], data[data.year == 2]
    book = bc.Portfolio(past, FORMULA, risk="driver", period="year")
    model = bc.tomberlin(book, CELL)
    assert sum(map(len, model.likelihood.parts)) == len(
        past[[*CELL, "accidents"]].drop_duplicates()
    )
    with ignoring(bc.ConvergenceWarning, bc.SparseLevelWarning):
        result = fit(model, chains=2, draws=250, tune=250)
        others = {
            "0": cell_rates(book, CELL),
            "I": minimum_bias(book),
            "II": tomberlin_em(bc.tomberlin(book, CELL, False)),
        }
    summary = result.summary(0.99)
    assert summary.lower["shared_sigma"] < 0.46**0.5 < summary.upper["shared_sigma"]
    assert summary.sd["shared_sigma"] < 0.07
    assert summary.lower["cell_sigma"] < 0.0046**0.5 < summary.upper["cell_sigma"] < 0.2
    errors = bc.error_measures(
        others | {"III": result}, future, cell=CELL, by="prior_claims", rescale=True
    )
    assert errors.loc["all"].root_mean_square_error.idxmin() == "III"
    assert errors.loc["1 prior claims"].mean_error.abs().idxmin() == "III"
    assert errors.loc["all", "I"].mean_error == pytest.approx(0, abs=1e-8)
    merit = result.merit_table()
    one = past[past.accidents == 1].iloc[0]
    assert merit.loc[tuple(one[CELL]), 1] == pytest.approx(result.premiums(one).premium.item())
