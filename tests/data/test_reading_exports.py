"""What other programs export: missing marks, notes, units, archives, Stata and SAS."""

import bz2
import gzip
import io
import lzma
import struct
import tracemalloc
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from pandas.testing import assert_frame_equal

import bayescred as bc

CLEAN = "policy,region,exposure,claims\nA,NA,0.5,0\nB,EU,1,2\nC,EU,0.25,1\n"
EXPECTED = pd.DataFrame(
    {
        "policy": ["A", "B", "C"],
        "region": ["NA", "EU", "EU"],
        "exposure": [0.5, 1, 0.25],
        "claims": [0, 2, 1],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "book"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bc.read_table(path, **options)

    return read


def written(write, **options):
    write(file := io.BytesIO(), **options)
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def as_workbook(text, **cells):
    book = openpyxl.Workbook()
    for line in text.splitlines():
        book.active.append([float(c) if c[:1].isdigit() else c or None for c in line.split(",")])
    for place, value in cells.items():
        book.active[place] = value
    return written(book.save)


@pytest.mark.parametrize("mark", ["NA", "N/A", "NULL", ".", " NA ", "n/a", "NaN", "\\N"])
def test_a_missing_mark_counts_among_numbers_and_dates_but_not_among_labels(read, mark):
    table = read(f"a;b;c;d\n1,5;2024-01-31;EU;007\n{mark};{mark};{mark};{mark}\n")
    assert table.iloc[0].tolist() == [1.5, pd.Timestamp("2024-01-31"), "EU", "007"]
    assert table.iloc[1, :2].isna().all()
    assert table.iloc[1, 2:].tolist() == [mark.strip()] * 2


def test_mostly_missing_numbers_are_still_numbers(read):
    content = "a,b\nNA,NA\nNULL,NA\n3,NA\n"
    np.testing.assert_array_equal(read(content)["a"], [np.nan, np.nan, 3])
    assert read(content, numbers=["b"])["b"].isna().all()
    assert read(content, text=["a"])["a"].tolist() == ["NA", "NULL", "3"]


def test_the_users_own_marks(read):
    content = "policy,age,area\n999,999.0,?\n2,?,North\n3,40,South\n"
    with pytest.raises(bc.DataError, match=r"line 3.*na=\['\?'\]"):
        read(content)
    table = read(content, na=["?", 999], text=["policy"])
    assert table.isna().sum().tolist() == [0, 2, 1]
    assert read(content, na={"Age": ["?", 999]}).isna().sum().tolist() == [0, 2, 0]
    with pytest.raises(bc.DataError, match="na= names 'agee'"):
        read(content, na={"agee": "?"})
    parquet = written(pd.DataFrame({"age": [-1, 40]}).to_parquet)
    np.testing.assert_array_equal(read(parquet, na=-1)["age"], [np.nan, 40])


@pytest.mark.parametrize("dash", ["-", "–", "—", " £ -   "])
def test_a_dash_needs_a_decision(read, dash):
    content = f"area,paid,end\n-,{dash},-\nB,£2.5,2024-01-31\nC,-3,2024-02-29\n"
    with pytest.raises(bc.DataError, match="'paid'.*line 2.*dash='zero'"):
        read(content)
    table = read(content, dash="zero")
    assert table["paid"].tolist() == [0, 2.5, -3]
    assert table["area"][0] == "-" and pd.isna(table["end"][0])
    np.testing.assert_array_equal(read(content, dash="missing")["paid"], [np.nan, 2.5, -3])


NOTES = [
    "\n(3 rows affected)\n\nCompletion time: 2024-05-01T10:00:00\n",
    "(3 rows)\n",
    "\nSource: ledger,,,\n",
    "Source: ledger, motor, as at 1 May\n",
    "\nNotes:\n1. Exposure is in years\n2. Claims are closed, or open\n",
    "* excludes windscreen claims\n",
    "\nGenerated:,2024\n",
]


@pytest.mark.parametrize("form", [str, as_workbook])
@pytest.mark.parametrize("note", NOTES)
def test_notes_under_the_table_are_left_out(read, note, form):
    content = CLEAN + (note if form is str else note.replace("\n1.", "\n-").replace("\n2.", "\n-"))
    assert_frame_equal(read(form(content)), EXPECTED)


def test_a_note_that_might_be_data_is_announced(read):
    content = CLEAN + "\nDraft figures,,,\n"
    with pytest.warns(bc.DataWarning, match="note under the table, on line 6.*Draft figures"):
        assert_frame_equal(read(content), EXPECTED)
    assert_frame_equal(read(content, notes="drop"), EXPECTED)
    assert read(content, notes="keep")["policy"].iloc[-1] == "Draft figures"


@pytest.mark.parametrize(
    "content, rows",
    [
        (CLEAN + "D,,,\n", 4),
        (CLEAN + "\nRun on Time Ltd,EU,1,0\n", 4),
        ("channel,claims\nSource: web,1\nSource: broker,2\n", 2),
        ('policy,comment\nA,x\nB,"closed\n\nNote: reopened"\n', 2),
        ("policy\nA\n\nB\n", 2),
    ],
)
def test_data_is_not_taken_for_a_note(read, content, rows):
    assert len(read(content)) == rows


def with_units(units):
    return CLEAN.replace("\n", f"\n{units}\n", 1)


@pytest.mark.parametrize("form", [str, as_workbook])
@pytest.mark.parametrize(
    "units", [",,years,count", ",,(years),", "-,-,[a],#", "---,---,---,---", ",,-,-"]
)
def test_a_units_row_is_left_out(read, units, form):
    assert_frame_equal(read(form(with_units(units))), EXPECTED)


def test_units_that_scale_or_are_unknown_need_a_word(read):
    with pytest.warns(bc.DataWarning, match="Line 2.*£000.*not rescaled"):
        assert_frame_equal(read(with_units(",,years,£000")), EXPECTED)
    with pytest.raises(bc.DataError, match="units_row=True"):
        read(with_units(",,Jahre,Anzahl"), numbers=["exposure", "claims"])
    assert_frame_equal(read(with_units(",,Jahre,Anzahl"), units_row=True), EXPECTED)
    assert len(read(with_units("Z,EU,NA,NA"))) == 4
    assert read("a,b\nx,(12)\ny,3\nz,4\n")["b"][0] == -12


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("corner", ["", '""|'])
def test_row_names_from_r(read, separator, corner):
    content = (
        f'{corner}"policy"|"region"|"exposure"|"claims"\n'
        '"1"|"A"|"NA"|0.5|0\n"4"|"B"|"EU"|1|2\n"7"|"C"|"EU"|0.25|1\n'
    ).replace("|", separator)
    assert_frame_equal(read(content, columns=list(EXPECTED)), EXPECTED)
    assert read(content)["Unnamed: 0"].tolist() == [1, 4, 7]


def test_unquoted_row_names_are_not_certain(read):
    with pytest.warns(bc.DataWarning, match="row names"):
        assert read("a\tb\n1\tx\t5\n2\ty\t6\n")["b"].tolist() == [5, 6]
    split_amounts = "policy,amount\n1,2,50\n2,4,75\n"
    with pytest.raises(bc.DataError, match="row_names=True"):
        read(split_amounts)
    assert read(split_amounts, row_names=True)["amount"].tolist() == [50, 75]


def test_padding_makes_no_new_level(read):
    table = read("a,area\n1,North\n2,North  \n3,\u00a0North\n4,North\u200b\n")
    assert set(table["area"]) == {"North"}


def test_fiscal_years_stay_text(read):
    table = read("a,b,c\n2023/24,FY2024,2023-24\n2023/24,FY2025,2024-25\n")
    assert table.iloc[0].tolist() == ["2023/24", "FY2024", "2023-24"]


ARCHIVES = {
    "zip": zipped({"out/book.csv": CLEAN, "__MACOSX/out/._book.csv": "x", "README.txt": "x"}),
    "zipped workbook": zipped({"book.xlsx": as_workbook(CLEAN)}),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "gzipped Stata": gzip.compress(written(EXPECTED.to_stata, write_index=False)),
}


@pytest.mark.parametrize("form", ARCHIVES)
def test_archives(read, form):
    assert_frame_equal(read(ARCHIVES[form]), EXPECTED)


def test_one_of_several_zipped_tables(read):
    content = zipped({"claims.csv": "a,b\n1,2\n", "policies.csv": CLEAN})
    with pytest.raises(bc.DataError, match="--sheet.*'claims.csv', 'policies.csv'"):
        read(content)
    assert_frame_equal(read(content, sheet="policies.csv"), EXPECTED)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(read, version):
    expected = EXPECTED.assign(start=pd.Timestamp("2024-02-01"), age=[40, np.nan, 50])
    saved = expected.astype({"region": "category"})
    options = {"write_index": False, "version": version, "convert_dates": {"start": "td"}}
    assert_frame_equal(read(written(saved.to_stata, **options)), expected)


def ibm_float(value):
    exponent = 64
    while value >= 1:
        value, exponent = value / 16, exponent + 1
    return bytes([exponent]) + int(value * 2**56).to_bytes(7) if value else bytes(8)


def sas_transport(fields, rows):
    """A version 5 transport file whose fields, (name, format), all take eight bytes."""

    def record(name, tail="0" * 30):
        return f"HEADER RECORD*******{name:8}HEADER RECORD!!!!!!!{tail}  ".encode()

    def padded(data):
        return data + b" " * (-len(data) % 80)

    def names(second, third):
        when = "01JAN24:00:00:00"
        return f"{'SAS':8}{second:8}{third:8}{'9.4':40}{when}{when:80}".encode()

    described = b""
    for i, (name, form) in enumerate(fields):
        start = struct.pack(">4h", 2 if form == "$" else 1, 0, 8, i + 1)
        described += (start + f"{name:48}{form:8}".encode()).ljust(140, b"\0")
    cells = [
        v.encode().ljust(8) if isinstance(v, str) else ibm_float(v) for row in rows for v in row
    ]
    return b"".join(
        [
            record("LIBRARY") + names("SAS", "SASLIB"),
            record("MEMBER", "000000000000000001600000000140") + record("DSCRPTR"),
            names("BOOK", "SASDATA") + record("NAMESTR", f"{len(fields):010}{0:020}"),
            padded(described) + record("OBS") + padded(b"".join(cells)),
        ]
    )


TRANSPORT = sas_transport(
    [("town", "$"), ("claims", ""), ("start", "DATE")],
    [["Zürich", 0, 23_407], ["", 2, 23_407], ["", 0.5, 23_407]],
)


def test_sas_transport_keeps_its_zeros_dates_and_last_rows(read):
    expected = {"town": ["Zürich", None, None], "claims": [0, 2, 0.5]}
    expected = pd.DataFrame(expected).assign(start=pd.Timestamp("2024-02-01"))
    assert_frame_equal(read(TRANSPORT), expected, check_exact=True)


@pytest.mark.parametrize(
    "content",
    [ARCHIVES["zip"], ARCHIVES["xz"], TRANSPORT, written(EXPECTED.to_stata, version=118)],
    ids=["zip", "xz", "SAS", "Stata"],
)
def test_a_file_cut_short_never_crashes_or_loses_rows(read, content):
    for size in range(12, len(content) - 80, 23):
        with suppress(bc.DataError):
            assert len(read(content[:size])) == 3


def parquet(values):
    table = pa.table({"a": values})
    return written(lambda file: pyarrow.parquet.write_table(table, file, store_schema=False))


LONG = b"a,b\n" + b"1,2\n" * 8_000_000
EXPANDING = {
    "gzip": lambda: gzip.compress(LONG),
    "zip": lambda: zipped({"a.csv": LONG}),
    "cells": lambda: gzip.compress(LONG[:2_000_000]),
    "workbook": lambda: zipped({"[Content_Types].xml": "", "xl/sharedStrings.xml": LONG}),
    "wide workbook": lambda: as_workbook(CLEAN * 20, **{f"XFD{i}": 1 for i in range(1, 80)}),
    "Parquet rows": lambda: parquet(np.zeros(4_000_000)),
    "Parquet label": lambda: parquet(pa.DictionaryArray.from_arrays([0] * 4000, ["x" * 10_000])),
}


@pytest.mark.parametrize("form", EXPANDING)
def test_a_file_that_expands_is_refused_before_the_memory_is_taken(read, form):
    content = EXPANDING[form]()
    tracemalloc.start()
    try:
        with pytest.raises(bc.LimitError, match="4,000,000 bytes.*--size-limit"):
            read(content, size_limit=4_000_000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(LONG)


def test_a_stray_cell_costs_nothing(read):
    content = as_workbook(CLEAN + "D,EU,1,0\n" * 200, XFD2="checked")
    table = read(content, size_limit=1_000_000)
    assert list(table) == [*EXPECTED, "Unnamed: 16383"] and len(table) == 203
