"""Whatever a label holds, it stays one cell of text in a file that reopens."""

import numpy as np
import pandas as pd
import pytest

import bayescred as bc
from bayescred.data.writing import SUFFIXES, write_table

CHARACTERS = [*map(chr, range(1, 32)), *'",;|\x7f\x85\u2028\uffffŁ', "\r\n", "_x000D_", '"\r"']
PEERS = {
    ".csv": pd.read_csv,
    ".tsv": lambda path: pd.read_csv(path, sep="\t"),
    ".xlsx": pd.read_excel,
    ".parquet": pd.read_parquet,
}


def premiums(labels):
    return pd.DataFrame({"risk": labels, "premium": np.arange(len(labels)) + 0.25})


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_label_comes_back(tmp_path, suffix):
    table = premiums([f"a{c * 3}b{i}" for i, c in enumerate(CHARACTERS)])
    write_table(table, path := tmp_path / f"out{suffix}")
    pd.testing.assert_frame_equal(bc.read_table(path), table)
    assert PEERS[suffix](path)["premium"].tolist() == table["premium"].tolist()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_nul_character(tmp_path, suffix):
    table, path = premiums(["a\0b", "\0=1"]), tmp_path / f"out{suffix}"
    if suffix in (".csv", ".tsv"):
        with pytest.warns(bc.DataWarning, match="NUL"):
            write_table(table, path)
        assert bc.read_table(path)["risk"].tolist() == ["a␀b", "␀=1"]
    else:
        write_table(table, path)
        assert bc.read_table(path)["risk"].tolist() == ["a\0b", "␀=1"]


def test_a_workbook_loses_no_digit_and_cuts_no_label(tmp_path):
    path = tmp_path / "out.xlsx"
    write_table(premiums([2**53 + 1, 7]), path)
    assert bc.read_table(path)["risk"].tolist() == [2**53 + 1, 7]
    with pytest.raises(bc.LimitError, match="32,767"):
        write_table(premiums(["x" * 40_000]), path)
