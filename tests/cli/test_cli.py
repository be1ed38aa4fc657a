import io
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support.amount_books import cost_data, loss_data
from support.books import AVERAGES, COUNTS, count_data, eb, fit

import bayescred as bc
from bayescred.cli import inputs, main
from bayescred.cli.arguments import parser
from bayescred.data.portfolio import book_of

DATA = count_data(40).assign(risk=lambda d: d.risk.astype(str).replace({"0": "007", "1": "=1+1"}))
BOOK = ["book.csv", "--formula", "n ~ x + g", "--risk", "risk", "--period", "t", "--exposure", "e"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("book.csv", index=False)
    return tmp_path


def printed(capsys, *args):
    assert main(["price", *args]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"risk": str})


@pytest.mark.parametrize(
    ("method", "estimator"), [("bayes", fit), ("eb", eb), ("buhlmann", bc.classical.buhlmann)]
)
def test_price_is_the_library_call(capsys, method, estimator):
    table = printed(capsys, *BOOK, "--model", "nb-shared", "--method", method, "--seed", "1")
    expected = estimator(bc.nb_shared(bc.Portfolio(DATA, "n ~ x + g", **COUNTS))).premiums()
    np.testing.assert_allclose(table.iloc[:, 1:], expected, rtol=1e-6)
    assert {"007", "7", "'=1+1"} <= set(table.risk)


@pytest.mark.parametrize(
    ("flags", "factory", "simulated"),
    [
        (["gamma-shared"], bc.gamma_shared, cost_data),
        (["tweedie-shared", "--power", "1.4"], lambda b: bc.tweedie_shared(b, 1.4), loss_data),
    ],
)
def test_amounts_are_priced_on_a_manual_rate(capsys, flags, factory, simulated):
    (data := simulated()).to_csv("book.csv", index=False)
    roles = ["--risk", "risk", "--period", "t", "--weight", "w", "--manual-rate", "e"]
    options = ["--formula", "y ~ x", "--method", "eb", "--report", "r.html", "--model", *flags]
    table = printed(capsys, "book.csv", *roles, *options)
    expected = eb(factory(bc.Portfolio(data, "y ~ x", manual_rate="e", **AVERAGES))).premiums()
    np.testing.assert_allclose(table.iloc[:, 1:], expected, rtol=1e-5)


def test_a_file_as_people_save_it_gives_the_same_premiums(capsys, folder):
    clean = printed(capsys, *BOOK, "--method", "eb")
    text = DATA.rename(columns=lambda c: f" {c.upper()} ").to_csv(
        sep=";", decimal=",", index=False, lineterminator="\r\n"
    )
    (folder / "book.csv").write_bytes(f"Motor book\r\n\r\n{text}\r\n".encode("utf-16"))
    pd.testing.assert_frame_equal(printed(capsys, *BOOK, "--method", "eb"), clean)


def test_saving_renewals_and_history(capsys):
    DATA[DATA.risk == "007"].assign(risk="new").to_csv("past.csv", index=False)
    DATA[DATA.risk == "007"].tail(1).iloc[[0, 0]].assign(risk=["007", "new"]).to_csv(
        "next.csv", index=False
    )
    first = printed(capsys, *BOOK, "--method", "eb", "--save", "fit.nc", "--renewals", "next.csv")
    assert first.credibility[0] > 0 == first.credibility[1]
    pd.testing.assert_frame_equal(printed(capsys, "next.csv", "--load", "fit.nc"), first)
    told = printed(capsys, "next.csv", "--load", "fit.nc", "--history", "past.csv")
    np.testing.assert_allclose(told.premium, first.premium[0])


def test_a_fit_saved_in_python_prices_flags_and_bands_from_a_file(capsys):
    data = count_data().assign(flag=lambda d: d.x > 0, band=lambda d: pd.cut(d.w, [0, 20, 50]))
    result = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ flag + band", **COUNTS)))
    result.save("fit.nc")
    data.to_csv("next.csv", index=False)
    np.testing.assert_allclose(
        printed(capsys, "next.csv", "--load", "fit.nc").premium, result.premiums(data).premium
    )


def test_the_other_models(capsys, trend_book):
    table = printed(
        capsys,
        *BOOK,
        "--model",
        "tomberlin",
        "--cell",
        "g",
        "h",
        "--no-individual",
        "--method",
        "eb",
    )
    assert (
        table.groupby(DATA.groupby("risk").g.first().values + DATA.groupby("risk").h.first().values)
        .relativity.std()
        .max()
        < 1e-2
    )
    trend_book.data.to_csv("trend.csv", index=False)
    book = ["trend.csv", "--risk", "state", "--period", "quarter", "--weight", "claims"]
    table = printed(capsys, *book, "--formula", "severity ~ 1", "--method", "buhlmann")
    assert table.premium[0] == pytest.approx(2055.16535)
    table = printed(
        capsys,
        *book,
        "--formula",
        "severity ~ quarter",
        "--method",
        "eb",
        "--random",
        "Intercept",
        "--errors",
        "ma1",
    )
    np.testing.assert_allclose(
        table.premium, eb(bc.hachemeister(trend_book, "Intercept", errors="ma1")).premiums().premium
    )


def test_a_workbook_keeps_text_as_text(capsys):
    assert main(["price", *BOOK, "--method", "eb", "--out", "out.xlsx"]) == 0
    assert capsys.readouterr().out == ""
    cells = {cell.value: cell.data_type for cell in openpyxl.load_workbook("out.xlsx").active["A"]}
    assert cells["=1+1"] == cells["007"] == "s"


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["nowhere.csv", *BOOK[1:]], "nowhere.csv"),
        ([*BOOK, "--exposure", "x"], "Was it logged"),
        ([*BOOK, "--risk", "policy"], "policy"),
        ([*BOOK, "--formula", "n ~ ~"], "formula"),
        (["book.csv"], "--formula"),
        ([*BOOK, "--cell", "g"], "not for --model nb-shared"),
        ([*BOOK, "--model", "tomberlin"], "--cell"),
        ([*BOOK, "--save", "book.csv"], "already an input"),
        ([*BOOK, "--report", "no/folder.html"], "folder does not exist"),
        (["--load", "book.csv"], "netCDF"),
        ([*BOOK, "--prob", "90"], "between 0 and 1"),
    ],
)
def test_a_mistake_is_one_message_and_no_output(capsys, folder, args, words):
    assert main(["price", *args, "--quiet", "--out", "out.csv"]) == 1
    out, err = capsys.readouterr()
    assert (
        out == "" and words in err and err.startswith("bayescred: error:") and err.count("\n") == 1
    )
    assert [path.name for path in folder.iterdir()] == ["book.csv"]


def test_a_late_failure_writes_nothing(monkeypatch, folder):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(bc, "report", full)
    assert (
        main(
            [
                "price",
                *BOOK,
                "--method",
                "eb",
                "--out",
                "a.csv",
                "--save",
                "b.nc",
                "--report",
                "c.html",
            ]
        )
        == 1
    )
    assert [path.name for path in folder.iterdir()] == ["book.csv"]


def test_the_test_and_demo_commands(capsys):
    assert main(["test", *BOOK]) == 0
    statistic = bc.classical.nb_score_test(bc.Portfolio(DATA, "n ~ x + g", **COUNTS)).statistic
    assert f"{statistic:.3f}" in capsys.readouterr().out
    assert main(["demo"]) == 0
    assert float(capsys.readouterr().out.splitlines()[-5].split()[4]) == pytest.approx(
        2450, rel=0.02
    )


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bayescred", "price", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--renewals" in run.stdout and "pymc" not in run.stderr and "numpy" not in run.stderr


@pytest.mark.parametrize(
    ("column", "value"), [("e", "NA"), ("e", "-1"), ("n", "0.5"), ("x", ""), ("g", ""), ("t", "")]
)
def test_a_message_gives_the_line_in_the_file(capsys, folder, column, value):
    spoilt = DATA.astype(str)
    spoilt.loc[spoilt.index[3], column] = value
    (folder / "bad.csv").write_text("Motor book\n\n" + spoilt.to_csv(index=False))
    for files in (["bad.csv", *BOOK[1:]], [*BOOK, "--history", "bad.csv"]):
        assert main(["price", *files, "--method", "eb", "--model", "poisson-shared"]) == 1
        assert "on line 7 of 'bad.csv'" in capsys.readouterr().err


def test_the_flags_for_an_accountants_export(capsys, folder):
    clean = printed(capsys, *BOOK, "--method", "eb")
    export = DATA.astype(str).replace({"n": {"0": "-"}})
    units = pd.DataFrame([{"e": "Jahre"}], columns=export.columns)
    (folder / "book.csv").write_text(pd.concat([units, export]).to_csv(index=False) + "Entwurf\n")
    flags = ["--dash", "zero", "--units-row", "--notes", "drop", "--na", "?"]
    pd.testing.assert_frame_equal(printed(capsys, *BOOK, "--method", "eb", *flags), clean)


def test_standard_output_is_utf8_whatever_the_code_page(monkeypatch):
    DATA.assign(risk="Łódź" + DATA.risk).to_csv("book.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), encoding="cp1252"))
    assert main(["price", *BOOK, "--method", "eb"]) == 0
    sys.stdout.flush()
    assert "Łódź007".encode() in raw.getvalue()


@pytest.mark.parametrize("kind", [int, float, str])
def test_the_same_policy_is_the_same_however_its_number_is_written(capsys, kind):
    data = count_data(40).assign(risk=lambda d: d.risk + 123)
    data.to_csv("book.csv", index=False)
    result = eb(bc.nb_shared(bc.Portfolio(data.astype({"risk": kind}), "n ~ x + g", **COUNTS)))
    result.save("fit.nc")
    rows = data[data.risk == 123].iloc[[-1, -1, -1]]
    expected = result.premiums(rows.assign(risk=[123, 123, -1])).premium
    for stranger in ("9999", "NEW"):
        rows.assign(risk=["123.0", "123", stranger]).to_csv("next.csv", index=False)
        for args in (["--load", "fit.nc"], [*BOOK, "--method", "eb"]):
            assert main(["price", *args, "--renewals", "next.csv"]) == 0
            out, err = capsys.readouterr()
            np.testing.assert_allclose(pd.read_csv(io.StringIO(out)).premium, expected, rtol=1e-5)
            assert "1 of the 3 rows to price are risks that the fit never saw" in err


LISTINGS = ["policies.csv", "--claims", "claims.csv", "--risk", "policy", "--method", "eb"]
LISTINGS += ["--formula", "claims ~ 1", "--model", "poisson-shared"]
DATES = ["--start", "start", "--end", "end", "--claim-date", "date"]


@pytest.fixture
def listings():
    policies, claims = bc.datasets.motor_listings(150)
    policies.to_csv("policies.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    claims.astype({"policy": float}).to_csv("claims.csv", index=False)
    return policies.drop(columns="exposure"), claims


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--period", "year", "--exposure", "exposure"], {"period": "year"}),
        (
            ["--period", "fy", "--period-start", "04-01", *DATES],
            {"period": "fy", "period_start": "04-01"},
        ),
        (
            ["--period", "q", "--period-length", "quarter", *DATES],
            {"period": "q", "period_length": "quarter"},
        ),
        (
            ["--period", "y", "--valuation", "2023-06-30", "--after-valuation", "drop", *DATES],
            {"period": "y", "valuation": "2023-06-30", "after_valuation": "drop"},
        ),
    ],
)
def test_a_claims_listing_gives_the_premiums_of_the_joined_table(capsys, listings, flags, options):
    joined = bc.join_claims(*listings, "policy", date="date", start="start", end="end", **options)
    book = bc.Portfolio(joined, "claims ~ 1", risk="policy", exposure="exposure")
    table = printed(capsys, *LISTINGS, *flags)
    np.testing.assert_allclose(table.premium, eb(bc.poisson_shared(book)).premiums().premium, 1e-5)


def test_a_claim_with_no_policy_is_named_and_then_accounted_for(capsys, listings):
    claims = listings[1].rename(columns={"policy": "No"})
    claims.loc[2, ["No", "paid"]] = [9999, 12.5]
    claims.to_csv("claims.csv", index=False)
    args = ["price", *LISTINGS, "--period", "year", "--on", "policy=No", "--amount", "paid"]
    assert main(args) == 1
    assert "1 claim for 12.50, on line 4 of 'claims.csv'" in capsys.readouterr().err
    assert main([*args, "--orphans", "drop"]) == 0
    assert "Claims left out (orphans): 1 for 12.50." in capsys.readouterr().err
    assert main([*args, "--orphans", "drop", "--out", "claims.csv"]) == 1
    assert main(["price", *BOOK, "--cap", "100"]) == 1
    assert "--cap: only with --claims" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("write", "options"),
    [
        (lambda t: 2000 + 2 * t, {"period_length": 1}),
        (lambda t: 202301 + t, {"period_format": "yyyyww"}),
        (lambda t: f"{2015 + t}-03-31", {"period_start": "04-01", "period_dates": "end"}),
        (lambda t: t, {"exposure_unit": "months", "repeated_rows": "separate"}),
    ],
)
def test_the_period_flags_are_the_portfolios_options(capsys, write, options):
    DATA.assign(t=DATA.t.map(write)).to_csv("book.csv", index=False)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    assert book_of(inputs.book(parser().parse_args(["price", *BOOK, *flags]))).options == options
    assert main(["price", "--load", "fit.nc", *flags]) == 1
    assert "the saved fit already settles this" in capsys.readouterr().err


def test_one_fiscal_year_of_history_is_not_a_month(capsys):
    data = DATA.assign(t=(DATA.t - DATA.t.max() + 2010).map(lambda y: f"{y}/{(y + 1) % 100:02}"))
    data.to_csv("book.csv", index=False)
    latest = data.drop_duplicates("risk", keep="last").assign(t="2011/12")
    latest.to_csv("past.csv", index=False)
    table = printed(capsys, *BOOK, "--method", "eb", "--history", "past.csv")
    result = eb(bc.nb_shared(bc.Portfolio(data, "n ~ x + g", **COUNTS)))
    np.testing.assert_allclose(table.premium, result.premiums(history=latest).premium, rtol=1e-6)
