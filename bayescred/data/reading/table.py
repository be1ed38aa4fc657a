"""`read_table`, from a path to a typed table."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import pandas as pd

from bayescred.data.reading.cells import Grid, places
from bayescred.data.reading.convert import Conventions, convert
from bayescred.data.reading.formats import load
from bayescred.data.reading.headers import duplicate, key, locate, trim
from bayescred.data.reading.totals import (
    labelled_totals,
    refuse_totals,
    summed_totals,
    warn_of_level,
)
from bayescred.errors import DataError


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    optional: Iterable[str] = (),
    text: Iterable[str] = (),
    numbers: Iterable[str] = (),
    decimal: str | None = None,
    thousands: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    levels: Literal["merge", "keep"] | None = None,
    totals: Literal["drop", "keep"] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV (plain or gzipped), Excel or Parquet file.

    An option left as None is worked out from the file. If the file does not settle it,
    the error names the option.

    Parameters
    ----------
    path
        The file. Its contents decide the format, not its name.
    columns
        The columns to check and return, by default all. Headers are matched ignoring case,
        stray spaces and space versus underscore, and take the spelling given here.
    optional
        Like `columns`, but these may be absent.
    text
        Columns that stay text whatever they look like.
    numbers
        Columns in which every filled cell must be a number.
    decimal, thousands
        The marks in numbers. `thousands=""` allows no grouping.
    dayfirst
        Whether 01/02/2024 is 1 February.
    encoding, separator
        The encoding and the field separator of a text file.
    header_row
        The line of the header, counting from 1.
    sheet
        The name of a worksheet, or its position counting from 1.
    levels
        Whether to "merge" or "keep" labels that differ only in case or spaces.
    totals
        Whether to "drop" or "keep" rows that look like totals.

    Returns
    -------
    pandas.DataFrame
        Columns of int64, float64, datetime64, periods or `str`. Empty cells are missing.

    Raises
    ------
    DataError
        If the file is unreadable or ambiguous, or a cell does not fit its column.
    """
    separator = "\t" if separator in ("\\t", "tab") else separator
    _check_options(decimal, thousands, separator, levels, totals)
    optional, text, numbers = _names(optional), _names(text), _names(numbers)
    if both := [name for name in text if key(name) in map(key, numbers)]:
        raise DataError(f"Column {both[0]!r} cannot be both text and numbers. Choose one.")
    if columns is None:
        required = [name for name in text + numbers if key(name) not in map(key, optional)]
    else:
        required = _names(columns)

    grid = load(
        Path(path).expanduser(), required + optional, encoding, separator, header_row, sheet
    )
    header = [trim(name) for name in grid.header]
    used = locate(header, required, optional)
    empty = grid.body.apply(_is_empty)
    if empty.all(axis=None):
        raise DataError("The file has a header but no rows. Export the table again.")
    if columns is None:
        used = _all_columns(header, used, empty)
    if not used:
        raise DataError("None of the file's columns was asked for. Name some, or omit columns=.")
    rules = Conventions(
        text=[name for name in used if key(name) in map(key, text)],
        numbers=[name for name in used if key(name) in map(key, numbers)],
        decimal=decimal,
        thousands=thousands,
        dayfirst=dayfirst,
        levels=levels,
    )
    return _read_rows(grid, empty, used, rules, totals).reset_index(drop=True)


def _read_rows(
    grid: Grid, empty: pd.DataFrame, used: dict[str, int], rules: Conventions, totals: str | None
) -> pd.DataFrame:
    filled = ~empty.all(axis=1)
    body, empty = grid.body[filled], empty[filled]
    _refuse_notes(empty, grid.unit)
    cells = body.iloc[:, list(used.values())].set_axis(list(used), axis=1)
    if totals == "keep":
        return convert(cells, grid, rules)

    # Labelled totals go first, since their label may stand in a column of years or dates.
    lines, doubtful = labelled_totals(body, empty, used, rules.text)
    if len(lines) == len(body) or (len(lines) and totals is None):
        raise refuse_totals(lines, grid.unit, "going by the label")
    if len(lines):
        cells = cells.drop(lines)
    for name in doubtful:
        warn_of_level(name)
    table = convert(cells, grid, rules)
    gaps = empty.loc[:, empty.sum() == 1].any(axis=1)
    lines = summed_totals(table, gaps, rules.numbers)
    if len(lines) and totals is None:
        raise refuse_totals(lines, grid.unit, "its amounts are the sums of the other rows")
    return convert(cells.drop(lines), grid, rules) if len(lines) else table


def _refuse_notes(empty: pd.DataFrame, unit: str) -> None:
    """Stop text set apart under the table from becoming a row."""
    rows = empty.index[~empty.iloc[:, 1:].all(axis=1)]
    notes = empty.index[empty.index > rows[-1]] if len(rows) else []
    if len(notes) and notes[-1] - rows[-1] > len(notes):
        raise DataError(
            f"There seems to be a note under the table, on {places(unit, notes)}. Delete it, "
            "or fill in the other cells if it is data."
        )


def _names(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _is_empty(cells: pd.Series) -> pd.Series:
    return cells.isna() | (cells.str.strip() == "") if cells.dtype == "str" else cells.isna()


def _all_columns(header: list[str], named: dict[str, int], empty: pd.DataFrame) -> dict[str, int]:
    spelling = {i: name for name, i in named.items()}
    used: dict[str, int] = {}
    for i, name in enumerate(header):
        if name or not empty.iloc[:, i].all():
            name = spelling.get(i) or name or f"Unnamed: {i}"
            if name in used:
                raise duplicate(name, [used[name], i])
            used[name] = i
    return used


def _check_options(
    decimal: str | None,
    thousands: str | None,
    separator: str | None,
    levels: str | None,
    totals: str | None,
) -> None:
    for name, value, allowed in [
        ("decimal", decimal, [".", ","]),
        ("thousands", thousands, [mark for mark in (",", ".", " ", "'", "") if mark != decimal]),
        ("levels", levels, ["merge", "keep"]),
        ("totals", totals, ["drop", "keep"]),
    ]:
        if value is not None and value not in allowed:
            raise DataError(f"{name}= (--{name}) must be one of {allowed}, not {value!r}.")
    if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n'):
        raise DataError(f"separator= (--separator) must be one character, not {separator!r}.")
