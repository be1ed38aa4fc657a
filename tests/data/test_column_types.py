"""How a column is stored changes no answer, and damage done to a workbook is named."""

import datetime
import re
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support.books import COUNTS, count_data, eb

import bayescred as bc
from bayescred.data.portfolio import experience_of

DATA = count_data(24, 3)[["risk", "t", "g", "e", "n"]].assign(
    t=lambda d: d.t.map({1: "2019/20", 2: "2021/22", 3: "2022/23"}),
    g=lambda d: d.g.map({"a": "z", "b": "y", "c": "x"}),
    e=lambda d: d.e.round(2),
    x=np.repeat(np.resize([0.05, 0.1, 0.2, 0.3], 24), 3),
    age=lambda d: 60 + d.risk,
)
FORMULA = "n ~ g + I(x <= 0.1) + I(age * age / 1000)"
NUMBERS = ["risk", "e", "n", "x", "age"]


def narrowed(table):
    return table.astype(dict.fromkeys(NUMBERS, "float32"))


def in_polars(table):
    text, floats = pl.col(pl.String), pl.col(pl.Float64)
    return pl.from_pandas(table).with_columns(text.cast(pl.Categorical), floats.cast(pl.Float32))


def through(write):
    def read(table):
        write(narrowed(table), "table")
        return bc.read_table("table")

    return read


STORAGE = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "float32": narrowed,
    "int8": lambda t: t.astype({"age": "int8", "n": "uint8"}),
    "object": lambda t: t.astype(object),
    "decimal": lambda t: t.assign(**{c: [Decimal(str(v)) for v in t[c]] for c in NUMBERS}),
    "ordered": lambda t: t.astype(pd.CategoricalDtype(ordered=True)),
    "sparse": lambda t: t.astype({"n": pd.SparseDtype(int, 0)}),
    "polars": in_polars,
    "polars in pandas": lambda t: in_polars(t).to_pandas(use_pyarrow_extension_array=True),
    "parquet": through(pd.DataFrame.to_parquet),
    "stata": through(pd.DataFrame.to_stata),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def fitted():
    return eb(bc.poisson_shared(bc.Portfolio(DATA, FORMULA, **COUNTS)))


@pytest.mark.parametrize("stored", STORAGE.values(), ids=STORAGE)
def test_storage_changes_no_row_and_no_premium(fitted, stored):
    book = bc.Portfolio(stored(DATA), FORMULA, **COUNTS)
    assert book.terms == fitted.book.terms
    rows, plain = experience_of(book).rows, experience_of(fitted.book).rows
    for name in ("x", "volume", "response", "step"):
        np.testing.assert_array_equal(getattr(rows, name), getattr(plain, name))
    new = DATA[DATA.t == "2022/23"].reset_index(drop=True)
    past = new.assign(n=new.n + 1)
    found = fitted.premiums(stored(new), history=stored(past))
    np.testing.assert_array_equal(found, fitted.premiums(new, history=past))


def test_ordered_levels_can_be_compared_and_keep_an_order_of_their_own():
    grade = pd.Categorical(DATA.g, ["z", "y", "x"], ordered=True)
    rows = experience_of(bc.Portfolio(DATA.assign(g=grade), "n ~ I(g >= 'y')", **COUNTS)).rows
    np.testing.assert_array_equal(rows.x[:, 1], DATA.g != "z")
    backwards = pd.Categorical(DATA.t, ["2022/23", "2021/22", "2019/20"], ordered=True)
    rows = experience_of(bc.Portfolio(DATA.assign(t=backwards), "n ~ 1", **COUNTS)).rows
    assert rows.source[:3].tolist() == [2, 1, 0]


@pytest.mark.parametrize("column", ["risk", "e", "x"])
def test_arrows_nan_is_missing(fitted, column):
    values = pa.array(np.where(DATA.index == 4, np.nan, DATA[column]))
    table = DATA.assign(**{column: pd.arrays.ArrowExtensionArray(values)})
    with pytest.raises(bc.DataError, match=f"'{column}' has missing values in row 4"):
        bc.Portfolio(table, FORMULA, **COUNTS)
    with pytest.raises(bc.DataError, match=f"'{column}' has missing values in row 4"):
        fitted.premiums(table)


@pytest.mark.parametrize("text", [[], ["risk"]])
def test_policy_numbers_that_32_bits_have_rounded_are_refused(text):
    narrowed(DATA.assign(risk=DATA.risk + 2_000_000)).to_parquet("exact")
    assert len(bc.Portfolio(bc.read_table("exact", text=text), "n ~ 1", **COUNTS).risks) == 24
    narrowed(DATA.assign(risk=DATA.risk + 20_000_000)).to_parquet("rounded")
    with pytest.raises(bc.DataError, match="too large to be exact"):
        bc.Portfolio(bc.read_table("rounded", text=text), "n ~ 1", **COUNTS)


def test_a_range_index_is_read_from_parquet():
    pd.DataFrame({"n": [5, 6, 7]}, pd.RangeIndex(10, 16, 2, name="policy")).to_parquet("book")
    assert bc.read_table("book").to_dict("list") == {"n": [5, 6, 7], "policy": [10, 12, 14]}


def test_unquoted_row_names_may_be_in_any_order(tmp_path):
    (tmp_path / "r").write_text("policy\tclaims\n9\tC\t1\n3\tA\t2\n3.1\tA\t2\n")
    with pytest.warns(bc.DataWarning, match="row names"):
        assert bc.read_table("r").policy.tolist() == ["C", "A", "A"]


def test_codes_stay_text_only_where_numbers_would_change_them(tmp_path):
    (tmp_path / "c").write_text("a,b,c\n1.1,1,1\n1.10,2,2\n1.2,X9,NA\n")
    table = bc.read_table("c", codes=["a", "b", "c"])
    assert (table.a.tolist(), table.b.tolist()) == (["1.1", "1.10", "1.2"], ["1", "2", "X9"])
    np.testing.assert_array_equal(table.c, [1, 2, np.nan])


def workbook(cells, results=()):
    """A workbook that asks to be calculated, with `results` stored for its formulas."""
    book, results = openpyxl.Workbook(), iter(results)
    for row in [("id", "value"), *((f"K{i}", cell) for i, cell in enumerate(cells))]:
        book.active.append(row)
    book.save("bare.xlsx")
    with zipfile.ZipFile("bare.xlsx") as bare, zipfile.ZipFile("book.xlsx", "w") as full:
        for name in bare.namelist():
            stored = re.sub(
                rb"<v ?/>|<v></v>", lambda _: b"<v>%d</v>" % next(results), bare.read(name)
            )
            full.writestr(name, stored)
    return "book.xlsx"


def test_zeros_stored_for_uncalculated_formulas_are_refused():
    cells = [0, "=1+1", "=1-1"]
    with pytest.raises(bc.DataError, match="'value'.*rows 3, 4, with no calculated value"):
        bc.read_table(workbook(cells, [0, 0]))
    assert bc.read_table(workbook(cells, [2, 0])).value.tolist() == [0, 2, 0]


@pytest.mark.parametrize("written", ["%d/%m/%Y", "%m/%d/%Y"])
def test_dates_that_a_spreadsheet_swapped_are_named(written):
    days = pd.date_range("2023-01-02", "2023-12-31", freq="9D")

    def opened(days):
        swap = lambda d: datetime.date(d.year, d.day, d.month)  # noqa: E731
        return workbook([swap(d) if d.day <= 12 else d.strftime(written) for d in days])

    with pytest.raises(bc.DataError, match="swapped the day and month"):
        bc.read_table(opened(days))
    for few in (days[:6], pd.date_range("2022-01-01", periods=24, freq="MS")):
        with pytest.warns(bc.DataWarning, match="swapped the day and month"):
            bc.read_table(opened(few))
    sound = workbook([d.date() if i % 2 else d.strftime(written) for i, d in enumerate(days)])
    assert bc.read_table(sound).value.tolist() == days.tolist()


@pytest.mark.parametrize("file", ["book.csv", "book.xlsx", "book.parquet"])
@pytest.mark.parametrize("term", ["I((young == True) | (size > 2))", "I(young * size)", "young"])
def test_a_flag_from_a_file_is_the_flag_that_was_written(file, term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = pd.DataFrame({"policy": range(60), "young": [True, False, False] * 20})
    book = book.assign(size=np.resize([1, 2, 3, 4], 60), claims=np.resize([9, 1, 3, 7, 2], 60))
    written = book.assign(young=book.young.astype(str).str.upper()) if "csv" in file else book
    writers = {"csv": written.to_csv, "xlsx": written.to_excel, "parquet": written.to_parquet}
    writers[file.partition(".")[2]](file, index=False)
    read = bc.read_table(file)
    plain, filed = (
        eb(bc.poisson_shared(bc.Portfolio(t, f"claims ~ {term}", risk="policy"), effect=None))
        for t in (book, read)
    )
    filed.save("fit.nc")
    for result, new in [(plain, read), (filed, book), (bc.load("fit.nc"), read)]:
        np.testing.assert_allclose(result.premiums(new).premium, plain.premiums(book).premium)


def test_a_formula_may_still_compare_a_flag_as_text():
    book = pd.DataFrame({"young": ["TRUE", "FALSE"] * 20, "claims": [6, 2] * 20})
    result = eb(bc.poisson_shared(bc.Portfolio(book, "claims ~ I(young == 'TRUE')"), effect=None))
    np.testing.assert_allclose(result.premiums().premium, book.claims, rtol=1e-6)
