"""Messages name a row as its file does, and never give a line that is not the row's."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, count_data, eb

import bayescred as bc

DATA = pd.DataFrame({"policy": list("AABBCCDD"), "year": [1, 2] * 4, "e": 1.0, "n": range(8)})
DATA.loc[5, "e"] = np.nan


@pytest.fixture
def table(tmp_path):
    text = DATA.to_csv(index=False).replace("\nB", "\n\nB", 1)
    (tmp_path / "book.csv").write_text(f"Motor book\n\n{text}")
    return bc.read_table(tmp_path / "book.csv")


def message(data, formula="n ~ 1"):
    with pytest.raises(bc.DataError) as raised:
        bc.Portfolio(data, formula, risk="policy", period="year", exposure="e")
    return str(raised.value)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t,
        lambda t: t[t.year == 2],
        lambda t: t.sort_values("n", ascending=False),
        lambda t: t.assign(e=t.e / 365, extra=1),
        lambda t: t.astype({"policy": "category"}),
        lambda t: pd.concat([t[4:], t[:4]]),
    ],
)
def test_the_line_survives_work_on_the_table(table, change):
    assert "on line 10 of 'book.csv'" in message(change(table))


def test_renumbered_rows_never_get_another_rows_line(table):
    rng = np.random.default_rng(0)
    for _ in range(60):
        kept = rng.permutation([5, *rng.choice([0, 1, 2, 3, 4, 6, 7], rng.integers(7), False)])
        part = table.iloc[kept]
        for changed in (
            part.reset_index(drop=True),
            part.reset_index(drop=True).assign(n=range(len(part))),
            pd.concat([part[:1], part[1:]], ignore_index=True),
            part.merge(table[["policy"]].drop_duplicates()),
        ):
            text, row = message(changed), changed.index[changed.e.isna()][0]
            assert "on line 10 of" in text or f"in row {row}" in text


def test_a_workbook_names_its_own_row(tmp_path):
    DATA.to_excel(tmp_path / "book.xlsx", index=False, startrow=2)
    assert "in row 9 of 'book.xlsx'" in message(bc.read_table(tmp_path / "book.xlsx"))


def test_the_table_is_an_ordinary_one(table, tmp_path):
    pd.testing.assert_index_equal(table.index, pd.RangeIndex(8), exact=True)
    table.to_parquet(tmp_path / "copy.parquet")
    assert "in row 5." in message(pd.read_parquet(tmp_path / "copy.parquet"))
    assert b"BBCC" not in pickle.dumps(table[table.policy == "A"])
    assert "in row 5." in message(pickle.loads(pickle.dumps(table)))


def read_back(rows, tmp_path):
    rows.to_csv(tmp_path / "book.csv", index=False)
    return bc.read_table(tmp_path / "book.csv")


def test_warnings_about_a_book_name_its_lines(tmp_path):
    rows = count_data(20, 3)
    flagged = read_back(rows.assign(v=[1, 2, 3] + [0] * 57, n=[0] * 3 + [*rows.n[3:]]), tmp_path)
    with pytest.warns(bc.SparseLevelWarning, match="on lines 2, 3, 4 of 'book.csv'"):
        bc.poisson_shared(bc.Portfolio(flagged, "n ~ v", **COUNTS))
    table = read_back(rows, tmp_path)
    with pytest.warns(bc.DataWarning, match="blank on line 7 of 'book.csv'"):
        bc.Portfolio(table.assign(g=table.g.mask(table.index == 5, " ")), "n ~ g", **COUNTS)
    joined = read_back(rows.assign(n=1).iloc[[0, 0, *range(1, 60)]], tmp_path)
    with pytest.warns(bc.DataWarning, match=r"on lines 2, 3 of 'book.csv'.*bc\.join_claims"):
        bc.Portfolio(joined, "n ~ g", **COUNTS)


def test_warnings_about_history_name_the_lines(tmp_path):
    rows = count_data(20, 3)
    table = read_back(pd.concat([rows, rows.assign(g="z")]), tmp_path)
    result = eb(bc.poisson_shared(bc.Portfolio(table, "n ~ g", **COUNTS)))
    new = table.head(1)
    with pytest.warns(bc.DataWarning, match="same periods .* on lines 2, 62 of 'book.csv'"):
        result.premiums(new, history=new.assign(g="b", e=0.01, n=0))
    with pytest.warns(bc.DataWarning, match="no exposure or weight on line 2 of 'book.csv'"):
        result.premiums(new, history=read_back(rows.head(2).assign(e=[0, 1], n=0), tmp_path))
