"""The page, the workbook and `bayescred explain`."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support.books import COUNTS, count_data, eb, ignoring
from support.kinds import FITS, result_of

import bayescred as bc
from bayescred.cli import main
from bayescred.reporting.evidence import MODEL, hold_out
from bayescred.reporting.evidence import tests_of as evidence_for
from bayescred.results.display import aligned

DATA = count_data(150, 4)
LABELS = ["007", "=1+1", "1-2", "#N/A!", "<b>x</b>", "a\x01b", "12345678901234567890"]


def fitted(data=DATA, formula="n ~ g", **options):
    return eb(bc.poisson_shared(bc.Portfolio(data, formula, **COUNTS), **options))


def words(result, folder, **options):
    bc.report(result, folder / "report.html", **options)
    page = (folder / "report.html").read_text(encoding="utf-8")
    return re.sub(r"\s+", " ", re.sub(r"<[^>]+>", " ", page.split("</head>")[1]))


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.slow
def test_every_fit_has_a_workbook(kind, tmp_path):
    result = result_of(kind)
    bc.report(result, tmp_path / "fit.xlsx")
    sheets = pd.read_excel(tmp_path / "fit.xlsx", None, index_col=0)
    assert {"Summary", "Warnings", "Balance", "Assumptions"} <= set(sheets)
    np.testing.assert_allclose(sheets["Premiums"].astype(float), result.premiums())
    np.testing.assert_allclose(sheets["Experience"], result.experience())
    assert set(result.notes) <= set(sheets["Warnings"].iloc[:, 0])
    if "beta" in result.params:
        found = sheets["Rating table"].iloc[:, 1:].astype(float)
        np.testing.assert_allclose(found, result.rating_table())


@pytest.mark.slow
@pytest.mark.parametrize("kind", FITS)
def test_every_fit_has_a_page(kind, tmp_path):
    page = words(result_of(kind), tmp_path)
    for heading in ("Summary", "Backtest", "Balance", "A sample worksheet", "Limits"):
        assert heading in page
    assert not re.search(r"\bnan\b", page)


def test_labels_stay_text_in_the_workbook(tmp_path):
    names = {risk: LABELS[risk] if risk < len(LABELS) else f"P{risk}" for risk in range(150)}
    data = DATA.assign(risk=DATA.risk.map(names), g=DATA.g.replace("a", "=SUM(A1)"))
    bc.report(fitted(data), tmp_path / "fit.xlsx", title="=title")
    book = openpyxl.load_workbook(tmp_path / "fit.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells} <= {"s", "n", "inlineStr"}
    found = {openpyxl.utils.escape.unescape(cell.value) for cell in book["Premiums"]["A"]}
    assert set(LABELS) <= found and "=SUM(A1)" in [c.value for c in book["Rating table"]["B"]]
    assert book["Premiums"].freeze_panes == "B2" and "0.0" in book["Premiums"]["B2"].number_format


@pytest.mark.slow
def test_the_page_opens_with_a_verdict_and_shows_groups_and_the_calendar(tmp_path):
    data = DATA.assign(zone=DATA.risk % 10, n=DATA.n * (1 + DATA.risk % 2))
    result = fitted(data, "n ~ g + (1 | zone)", calendar="random_walk")
    page = words(result, tmp_path)
    assert re.match(r" Credibility report Summary What was priced 150 risks", page)
    assert "justified? Yes." in page and "Each of the 10 levels" in page and "forecasts" in page
    assert f"frequency of {data.n.sum() / data.e.sum():.3g} claims" in page
    bc.report(result, tmp_path / "fit.xlsx", backtest=False)
    sheets = pd.read_excel(tmp_path / "fit.xlsx", None)
    np.testing.assert_allclose(sheets["Groups"].relativity, result.group_table().relativity)
    assert len(sheets["Calendar"]) == 7 and "Backtest" not in sheets


@pytest.mark.slow
def test_a_book_whose_next_period_has_no_rate_takes_the_rows_to_price(tmp_path):
    result = fitted(formula="n ~ C(t)")
    assert "the next period cannot be priced" in words(result, tmp_path)
    page = words(result, tmp_path, new=DATA.query("t == 4"))
    assert "150 rows, as given" in page and "Manual premium" in page


def test_a_shock_that_a_fleet_shares_for_one_period_does_not_justify_rating():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"risk": np.arange(2700) // 9, "t": np.arange(2700) // 3 % 3, "e": 1.0})
    data = data.assign(
        g=np.resize(list("abc"), 2700), n=rng.poisson(rng.gamma(1, 1, 900).repeat(3))
    )
    result = fitted(data)
    assert bc.classical.nb_score_test(result.book).pvalue < 1e-6
    assert evidence_for(result)[0].pvalue > 0.05


def test_the_test_for_averages_is_the_analysis_of_variance():
    from scipy import stats

    data = bc.datasets.hachemeister()
    result = bc.classical.buhlmann_straub(bc.Portfolio(data, "severity ~ 1", risk="state"))
    expected = stats.f_oneway(*(own.severity for _, own in data.groupby("state")))
    [found] = evidence_for(result)
    np.testing.assert_allclose([found.statistic, found.pvalue], expected)


@pytest.mark.parametrize(
    "kind", ["buhlmann_straub", "hierarchy", "barycentric", "buhlmann", "ohlsson"]
)
def test_the_backtest_refits_the_same_method(kind):
    result = result_of(kind)
    method = {
        "buhlmann_straub": lambda book: bc.classical.buhlmann_straub(book, "unweighted"),
        "hierarchy": lambda book: bc.classical.buhlmann_straub(book, nested_in="g"),
        "barycentric": lambda book: bc.classical.regression_credibility(book, "barycentric"),
        "ohlsson": lambda book: bc.classical.ohlsson(book, 2, "g"),
        "buhlmann": lambda book: bc.classical.buhlmann(bc.nb_shared(book)),
    }[kind]
    with ignoring(bc.BayescredWarning):
        own = bc.backtest(result.book, {MODEL: method})
    found = hold_out(result).backtest
    np.testing.assert_allclose(found.predictions[MODEL], own.predictions[MODEL])


def test_decimal_points_line_up_and_small_numbers_keep_their_digits():
    column = aligned(pd.DataFrame({"x": [0.00001234, 1.0, 2.5, 1234.5]})).x
    assert [text.strip() for text in column] == ["0.0000123", "1.000", "2.500", "1,234.500"]
    assert len({len(text) - text.index(".") for text in column}) == 1


def test_the_command_explains_one_policy_of_a_saved_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result = fitted()
    result.save("fit.nc")
    assert main(["explain", "fit.nc", "7"]) == 0
    assert capsys.readouterr().out == f"{result.explain(7)}\n"
    rows = result.in_force().assign(g="b")
    rows.to_csv("renewals.csv", index=False)
    assert main(["explain", "fit.nc", "7", "--renewals", "renewals.csv", "--out", "7.html"]) == 0
    assert result.explain(7, rows).to_html() in (tmp_path / "7.html").read_text(encoding="utf-8")
    for arguments in (["777"], ["7", "--out", "7.pdf"]):
        assert main(["explain", "fit.nc", *arguments]) == 1
    assert "no risk '777'" in capsys.readouterr().err
