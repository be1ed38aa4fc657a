"""Curves and interactions in tables, worksheets, plots and reports, and beside older features."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support.books import eb, ignoring

import bayescred as bc
from bayescred.cli import main


def simulated(rows=3000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "policy": np.arange(rows) // 2,
            "year": 2020 + np.arange(rows) % 2,
            "age": rng.integers(18, 60, rows),
            "value": rng.lognormal(9, 0.6, rows),
            "use": rng.choice(["farm", "home", "work"], rows),
            "e": rng.uniform(0.5, 1.5, rows),
            "tariff": rng.choice([0.5, 1.0], rows),
        }
    )
    log_rate = np.exp(-(data.age - 18) / 6) + 0.3 * np.log(data.value / 8000)
    log_rate += rng.normal(0, 0.2, 60)[data.age] + 0.5 * (data.use == "farm") * (data.age > 40)
    return data.assign(n=rng.poisson(np.exp(log_rate) * data.e * data.tariff))


DATA = simulated()
FORMULA = "n ~ use + s(log(value)) + s(age) + (1 | age) + ti(age, use)"
ROLES = {"risk": "policy", "period": "year", "exposure": "e"}
NEW = DATA[:1].assign(age=97, use="farm", year=2022)


def fitted(formula, data=DATA, **roles):
    return eb(bc.poisson_shared(bc.Portfolio(data, formula, **ROLES | roles), None))


@pytest.fixture(scope="module")
def result():
    return fitted(FORMULA, manual_rate="tariff")


def test_a_curves_base_moves_the_base_rate_and_no_premium(result):
    plain, based = result.rating_table(), result.rating_table({"age": 30.5, "value": 8000})
    assert based.attrs["base"].items() >= {"age": 30.5, "value": 8000}.items()
    for row in [("s(age)", 30.5), ("s(log(value))", np.log(8000))]:
        assert based.loc[row, "relativity":"upper"].tolist() == [1, 1, 1]
    rows = [("base rate", ""), ("s(age)", 20), plain.loc[["s(log(value))"]].index[9]]
    assert based.relativity[rows].prod() == pytest.approx(plain.relativity[rows].prod(), rel=0.01)
    rate, lower, upper = based.iloc[0, :3]
    assert np.sqrt(lower * upper) == pytest.approx(rate, rel=0.02)
    sheet = result.explain(0, DATA[:1].assign(age=30.5), base={"age": 30.5})
    assert sheet.steps.factor["s(age) effect"] == 1


def test_a_grid_reads_a_curve_between_its_rows_and_counts_the_nearest_exposure(result):
    every = result.rating_table().loc["s(age)"].relativity
    table = result.rating_table(grid={"age": [20, 40.5, 99]}).loc["s(age)"]
    expected = [every[20], np.sqrt(every[40] * every[41]), every[59]]
    np.testing.assert_allclose(table.relativity, expected, rtol=1e-4)
    np.testing.assert_allclose(table.exposure, [*DATA.e.groupby(DATA.age > 30).sum(), 0])
    with pytest.warns(bc.DataWarning, match="base of 'age' is beyond the fitted range"):
        result.rating_table({"age": 99})


def test_an_ordered_category_takes_a_base_by_its_label():
    bands = pd.cut(DATA.age, [0, 25, 35, 45, 99], labels=["young", "adult", "middle", "old"])
    found = fitted("n ~ s(band)", DATA.assign(band=bands))
    table = found.rating_table({"band": "middle"}).loc["s(band)"]
    assert table.relativity["middle"] == 1 < table.relativity["young"]
    ticks = bc.plots.curve(found).axes[1].get_xticklabels()
    assert [own.get_text() for own in ticks] == list(table.index) == list(bands.cat.categories)


def test_a_review_shows_the_observed_and_indicated_changes(result, tmp_path):
    rows = DATA.assign(present=DATA.e * DATA.tariff, manual=result.premiums(DATA).manual)
    for factor, column in {"use": "use", "s(age)": "age"}.items():
        totals = rows.groupby(column)[["n", "manual", "present"]].sum()
        table = result.rating_table().loc[factor]
        np.testing.assert_allclose(table.observed_change + 1, totals.n / totals.present)
        ratio = totals.manual / totals.present
        np.testing.assert_allclose(table.indicated_change + 1, ratio, rtol=1e-3)
    assert "observed_change" not in fitted("n ~ use", manual_rate="tariff").rating_table()
    result.save(tmp_path / "fit.nc", data=False)
    assert list(bc.load(tmp_path / "fit.nc").rating_table()) == ["relativity", "lower", "upper"]


def test_a_worksheet_names_the_band_and_a_value_beyond_the_range(result):
    with pytest.warns(bc.DataWarning, match="beyond the fitted range"):
        levels = result.explain(0, NEW).steps.level
    assert levels["s(age) effect"] == "97 (beyond the fitted range, so read at age = 59)"
    assert ", 59]:farm; beyond" in levels["ti(age, use) effect"]


def test_the_observed_points_are_actual_over_expected_without_the_curve():
    found = fitted("n ~ s(age)")
    [points] = (own for own in bc.plots.curve(found).axes[0].lines if own.get_marker() == "o")
    totals = DATA.groupby("age")[["n", "e"]].sum()
    base = found.rating_table().relativity.iloc[0]
    assert points.get_xdata()[0] < 19 and len(points.get_xdata()) > 20
    first = totals.loc[: np.ceil(points.get_xdata()[0] - 1e-9)].sum()
    assert points.get_ydata()[0] == pytest.approx(first.n / first.e / base, rel=0.01)


def test_the_plots_draw_the_rating_table_and_find_a_term_by_any_name(result):
    table = result.rating_table().relativity
    for name in ("age", "s(age)"):
        ax = bc.plots.curve(result, name).axes[0]
        np.testing.assert_allclose(ax.lines[0].get_ydata(), table["s(age)"], rtol=0.005)
    own = (table["s(age)"] * table["age"][:-1]).to_numpy()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), own, rtol=0.03)
    assert bc.plots.curve(result, "value").axes[1].get_xlabel() == "log(value)"
    cells = bc.plots.interaction(result, "use:age").axes[0].images[0].get_array()
    np.testing.assert_allclose(cells.T.ravel(), table["ti(age, use)"][:-1], rtol=0.005)
    assert len(bc.plots.rating_factors(result).axes) == 3
    with pytest.raises(ValueError, match=r"one of 's\(log\(value\)\)', 's\(age\)'"):
        bc.plots.curve(result)
    with pytest.raises(ValueError, match="no interaction"):
        bc.plots.interaction(fitted("n ~ use"))


@pytest.mark.slow
def test_the_report_shows_every_term(result, tmp_path):
    for name in ("report.html", "report.xlsx"):
        bc.report(result, tmp_path / name)
    page = (tmp_path / "report.html").read_text()
    for term in ("s(age)", "s(log(value))", "ti(age, use)"):
        assert f'alt="The relativities of {term}"' in page
    sheets = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert {"age", "value"} < {row[0] for row in sheets["Balance"].values}


def test_the_command_line_prices_and_explains_with_the_note(result, tmp_path, capsys):
    fit, new = str(tmp_path / "fit.nc"), str(tmp_path / "new.csv")
    result.save(fit)
    NEW.to_csv(new, index=False)
    with ignoring(bc.DataWarning):
        sheet = result.explain(0, NEW)
    assert main(["explain", fit, "0", "--renewals", new]) == 0
    said = capsys.readouterr()
    assert said.out == f"{sheet}\n" and "beyond the fitted range of 18 to 59" in said.err


def test_a_curve_in_time_is_not_held_flat_in_silence():
    data = DATA.assign(policy=DATA.index // 4, year=2020 + DATA.index % 4)
    with pytest.warns(bc.DataWarning, match="'year' lies beyond the fitted range"):
        fitted("n ~ s(year)", data).premiums()
    with pytest.warns(bc.DataWarning, match="'t' depends on the period alone"):
        fitted("n ~ s(t)", data.assign(t=data.year - 2020)).premiums()
    with pytest.warns(bc.DataWarning, match="Rating factors vary within a risk"):
        fitted("n ~ s(age)", period=None).premiums()


def test_a_past_beyond_a_curve_is_noted(result):
    with pytest.warns(bc.DataWarning) as caught:
        result.premiums(NEW.assign(age=30, year=2023), history=NEW)
    assert any("In history=: Column 'age' lies beyond" in str(own.message) for own in caught)


def test_a_severity_with_a_curve_in_the_claim_count_is_refused(result):
    claimed = DATA.query("n > 0").assign(cost=lambda d: d.value / 10)
    with ignoring(bc.BayescredWarning):
        severity = eb(bc.gamma_shared(bc.Portfolio(claimed, "cost ~ s(n)", weight="n"), None))
    with pytest.raises(bc.DataError, match=r"s\(n\) reads the claim count"):
        result.money_premiums(severity, DATA[:3])


def test_an_interaction_that_names_the_risks_is_not_shared(tmp_path):
    data = DATA[:80].assign(owner=lambda d: "owner " + d.policy.astype(str))
    with ignoring(bc.BayescredWarning):
        found = fitted("n ~ ti(owner, use)", data)
    with pytest.raises(bc.FileFormatError, match="single out"):
        found.save(tmp_path / "fit.nc", data=False)


def test_a_simulator_does_not_pass_over_a_curve():
    with pytest.raises(bc.DataError, match=r"no true values for s\(age\)"):
        bc.simulate.poisson_shared(DATA, "n ~ s(age)", beta=[0.0], shared_var=0.5)


def test_a_summary_of_many_terms_stays_short():
    columns = {f"x{k}": DATA.policy % (7 + k) for k in range(9)}
    with ignoring(bc.BayescredWarning):
        found = fitted("n ~ " + " + ".join(f"s(1 + {c})" for c in columns), DATA.assign(**columns))
    lines = repr(found).splitlines()
    assert "curve_sigma" not in repr(found) and lines[2].startswith("    + s(")
