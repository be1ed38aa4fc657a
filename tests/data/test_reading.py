"""Files as people save them give the clean table, or an error that names the remedy."""

import gzip
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayescred.data.reading import read_table
from bayescred.errors import DataError, DataWarning

CLEAN = """policy,year,territory,exposure,amount
007,2021,Zürich,0.5,1234.5
7,2021,NA,1,0
12,2022,Île de France,0.125,1250000
"""
EUROPEAN = """policy;year;territory;exposure;amount
007;2021;Zürich;0,5;1.234,50
7;2021;NA;1;0
12;2022;Île de France;0,125;1.250.000
"""
EXPECTED = pd.DataFrame(
    {
        "policy": ["007", "7", "12"],
        "year": [2021, 2021, 2022],
        "territory": ["Zürich", "NA", "Île de France"],
        "exposure": [0.5, 1, 0.125],
        "amount": [1234.5, 0, 1250000],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "book"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture
def column(read):
    def column(cells, separator="\t", **options):
        rows = [f'P{separator}"{cell}"' for cell in cells]
        return read("\n".join([f"id{separator}x", *rows]), **options)["x"]

    return column


SAVED = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "european": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Motor book,,,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "padded": CLEAN.replace(",", " , ").replace("1234.5", '"1,234.5" '),
    "rows end in a separator": CLEAN.replace("\n", ",\n").replace("amount,", "amount"),
    "header ends in a separator": CLEAN.replace("amount", "amount,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_clean_table(read, form):
    assert_frame_equal(read(SAVED[form]), EXPECTED, check_exact=True)


def test_windows_1252_is_assumed_aloud(read):
    with pytest.warns(DataWarning, match="line 2.*--encoding cp1252"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("town\nŁódź".encode("cp1250"), encoding="cp1250")["town"][0] == "Łódź"


def test_only_named_columns_are_checked_and_they_take_the_callers_spelling(read):
    content = "Run on;today\n Claim  COUNT ;x;x;Weight\n2;1,234;01/02/2024;3\n"
    table = read(content, columns=["claim_count"], optional=["weight", "absent"])
    assert table.to_dict("list") == {"claim_count": [2], "weight": [3]}


def test_a_doubtful_header_row_is_announced(read):
    content = "Run on,today\na,b,c\n1,2,3\n"
    with pytest.warns(DataWarning, match="Line 2.*--header-row"):
        assert list(read(content)) == ["a", "b", "c"]
    assert list(read(content, header_row=2)) == ["a", "b", "c"]


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("", {}, "empty"),
        ("a,b\n\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "No header.*--header-row"),
        (bytes(range(256)), {}, "binary"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "gzip.*cut short"),
        (b"PK\x03\x04 cut", {}, "xlsx.*cut short"),
        (b"PAR1 cut", {}, "Parquet.*cut short"),
        (CLEAN.encode() + "8,2021,Zürich,1,0".encode("cp1252"), {}, "line 5.*mixes"),
        (CLEAN[:-16], {}, "5 fields.*line 4"),
        ("a,b\n1,2\n\n3,4,5\n6,7\n", {}, "2 fields.*line 4"),
        ("a,b\n1,2,5\n3,4,5\n", {}, "2 fields.*lines 2, 3"),
        ('a,b\n1,x\n2,"y\n3,z\n', {}, "quotation mark on line 3"),
        ('a,b\n1,x\n2,"y', {}, "quotation mark on line 3"),
        ("a,b,a\n1,2,3\n", {}, "'a' is a duplicate.*1, 3"),
        ("a,b,A\n1,2,3\n", {"columns": ["a"]}, "'a' is a duplicate.*1, 3"),
        (CLEAN, {"columns": ["year", "claims"]}, "no column 'claims'.*'policy', 'year'"),
        (CLEAN, {"text": ["polcy"]}, "no column 'polcy'"),
        ('Title\na,b\n"x\ny",1\n\nz,n/a\n', {"numbers": ["b"]}, "'b' has 'n/a' on line 6"),
        ("a,b\nx,1\n\ny,?\n", {"numbers": ["b"]}, "'b' has '.' on line 4"),
        (CLEAN, {"levels": "join"}, "--levels"),
        (CLEAN, {"encoding": "utf-9"}, "no encoding"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_files_are_refused(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "cells, options, expected",
    [
        (["1,234", "5"], {"decimal": ","}, [1.234, 5]),
        (["1,234", "5"], {"thousands": ","}, [1234, 5]),
        (["1.234", "5"], {"separator": ","}, [1.234, 5]),
        (["1\u202f234,5", "1'000"], {}, [1234.5, 1000]),
        (["12,34,567", "+1e3"], {}, [1234567, 1000]),
        (["£1,200.50", "(£3)", "4-"], {}, [1200.5, -3, -4]),
        (["7%", "12.3 %"], {}, [0.07, 0.123]),
        (["1", "", "2"], {}, [1, np.nan, 2]),
        (["9007199254740993", "1"], {}, [9007199254740993, 1]),
        (["0.30000000000000004", "2.2250738585072014e-308"], {}, [0.1 + 0.2, 2.0**-1022]),
        (["007", "8"], {"numbers": ["x"]}, [7, 8]),
        (["1", "1.0"], {"text": ["x"]}, ["1", "1.0"]),
        (["12345678901234567890", "1"], {}, ["12345678901234567890", "1"]),
        (["12E3", "12000"], {}, ["12E3", "12000"]),
        (["2010/11", "2011/12"], {}, ["2010/11", "2011/12"]),
        (["North", "north ", "North"], {"levels": "merge"}, ["North"] * 3),
        (["North", "North ", " East"], {"levels": "keep"}, ["North", "North ", "East"]),
    ],
)
def test_values(column, cells, options, expected):
    found = column(cells, **options)
    pd.testing.assert_series_equal(found, pd.Series(expected, name="x"), check_exact=True)


@pytest.mark.parametrize(
    "cells, message",
    [
        (["5", "1,234"], "'1,234' on line 3.*ambiguous.*--decimal ,"),
        (["1.234"], "ambiguous"),
        (["0.5", "0.25", "0,5"], "'0,5' on line 4.*decimal mark"),
        (["1", "2", "3", "4", "5O"], "'5O' on line 6.*otherwise numeric"),
        (["1.5", "#N/A"], "'#N/A' on line 3"),
        (["01/02/2024"], "ambiguous.*--dayfirst.*--monthfirst"),
        (["13/02/2024", "02/13/2024"], "ambiguous"),
        (["2024-01-31", "2024-02-30", "2024-03-31"], "'2024-02-30' on line 3"),
        (["North", "North", "NORTH"], "'NORTH' on line 4.*--levels merge"),
    ],
)
def test_doubtful_values_are_refused(column, cells, message):
    with pytest.raises(DataError, match=message):
        column(cells)


def test_another_column_settles_the_decimal_mark(read):
    assert read("a;b\n0,5;1.234\n")["b"][0] == 1234
    assert read('a,b\n0.5,"1,234"\n')["b"][0] == 1234
    with pytest.raises(DataError, match="ambiguous"):
        read("class;b\n1.2;1.234\n")


def test_bands_stay_text_with_a_warning(column):
    cells = ["0", "1", "2", "3", "4+"]
    with pytest.warns(DataWarning, match="read as text"):
        assert list(column(cells)) == cells


@pytest.mark.parametrize(
    "cells, options, expected",
    [
        (["2024-02-01", "2024/2/1", "1 Feb 2024", "01-FEB-24", "February 1, 2024"], {}, "02-01"),
        (["01/02/2024", "1.2.24"], {"dayfirst": True}, "02-01"),
        (["01/02/2024"], {"dayfirst": False}, "01-02"),
        (["2024-02-01T13:30:00+01:00", "1 Feb 2024 1:30 PM"], {}, "02-01 13:30"),
    ],
)
def test_dates(column, cells, options, expected):
    assert set(column(cells, **options)) == {pd.Timestamp(f"2024-{expected}")}


def test_one_date_settles_the_order_of_all(column):
    assert column(["01/02/2024", "13/02/2024"])[0] == pd.Timestamp("2024-02-01")
    assert column(["01/02/2024", "02/13/2024"])[0] == pd.Timestamp("2024-01-02")


def test_periods(column):
    assert set(column(["2024Q3", "Q3 2024", "2024-q3"])) == {pd.Period("2024Q3")}
    assert set(column(["2024-03", "Mar 2024", "03/2024", "Mar-24"])) == {pd.Period("2024-03")}


BOOK = "policy,year,claims,amount\nA,2021,1,10\nB,2021,2,20\nC,2022,4,45\n"


@pytest.mark.parametrize(
    "row",
    ["Total,,7,75", ",Grand total:,7,75", "2021 Total,,3,30", ",,7,75", "Book,2022,7,75"],
)
def test_totals_need_a_decision(read, row):
    with pytest.raises(DataError, match="totals on line 5.*--totals drop"):
        read(BOOK + row, columns=["claims", "amount"])
    dropped = read(BOOK + row, columns=["year", "claims", "amount"], totals="drop")
    assert dropped["year"].dtype == "int64"
    assert list(dropped["amount"]) == [10, 20, 45]
    assert len(read(BOOK + row, columns=["claims"], totals="keep")) == 4


def test_names_and_levels_are_not_dropped_as_totals(read):
    assert len(read(BOOK + "Total Haulage,2022,1,5", totals="drop")) == 4
    with pytest.warns(DataWarning, match="'cover'.*ordinary level"):
        assert len(read("policy,cover\nA,Total\nB,Partial\n", totals="drop")) == 2


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return book


def test_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    rows = [["Motor"], [], list(EXPECTED), *EXPECTED.to_numpy().tolist()]
    book = workbook(path, Notes=[["Draft"]], Rates=[["year", "rate"]], Data=rows)
    book["Data"]["A4"], book["Data"]["E4"] = 7, "1.234,50"
    book["Data"]["A4"].number_format = "000"
    book.save(path)
    assert_frame_equal(read_table(path, columns=list(EXPECTED)), EXPECTED)
    assert_frame_equal(read_table(path, sheet="data"), EXPECTED)
    with pytest.raises(DataError, match="--sheet.*one of 'Rates', 'Data'"):
        read_table(path)


def test_workbook_values_are_not_ambiguous_but_formulas_need_a_result(tmp_path):
    path = tmp_path / "book.xlsx"
    workbook(path, Data=[["a", "b", "c"], [1.234, datetime(2024, 2, 1), "=A2*2"]])
    table = read_table(path, columns=["a", "b"], decimal=",")
    assert table.to_dict("list") == {"a": [1.234], "b": [pd.Timestamp("2024-02-01")]}
    with pytest.raises(DataError, match="'c'.*row 2.*no calculated value"):
        read_table(path)


def test_parquet(tmp_path):
    path = tmp_path / "book.parquet"
    quarters = pd.period_range("2024Q1", periods=3, freq="Q")
    saved = EXPECTED.astype({"territory": "category", "year": "int16"}).assign(
        amount=[Decimal("1234.5"), Decimal(0), Decimal(1250000)],
        quarter=quarters,
        start=date(2024, 2, 1),
        code=pd.array([2**53 + 1, None, 1]),
    )
    saved.set_index("policy").to_parquet(path)
    expected = EXPECTED.assign(
        quarter=quarters, start=pd.Timestamp("2024-02-01"), code=[str(2**53 + 1), None, "1"]
    )
    assert_frame_equal(read_table(path), expected, check_like=True)
    assert list(read_table(path, text=["year"])["year"]) == ["2021", "2021", "2022"]
