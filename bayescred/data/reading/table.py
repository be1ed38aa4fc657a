"""`read_table`, from a path to a typed table."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from bayescred.data.origin import Origin, remember
from bayescred.data.reading.cells import Grid
from bayescred.data.reading.convert import Conventions, convert
from bayescred.data.reading.formats import load
from bayescred.data.reading.headers import duplicate, key, locate, trim
from bayescred.data.reading.margins import has_units_row
from bayescred.data.reading.request import SIZE_LIMIT, ReadOptions
from bayescred.data.reading.totals import (
    labelled_totals,
    refuse_totals,
    summed_totals,
    warn_of_level,
)
from bayescred.errors import DataError, LimitError

_Marks = str | float | Iterable[str | float]


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    optional: Iterable[str] = (),
    text: Iterable[str] = (),
    numbers: Iterable[str] = (),
    codes: Iterable[str] = (),
    decimal: str | None = None,
    thousands: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    levels: Literal["merge", "keep"] | None = None,
    totals: Literal["drop", "keep"] | None = None,
    na: _Marks | Mapping[str, _Marks] = (),
    dash: Literal["zero", "missing"] | None = None,
    notes: Literal["drop", "keep"] | None = None,
    units_row: bool | None = None,
    row_names: bool | None = None,
    size_limit: float | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata or SAS file, plain or compressed.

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
    codes
        Columns of labels, such as trade codes. They stay text if any is not a number, or would
        lose a zero as one, as 1.10 would.
    decimal, thousands
        The marks in numbers. `thousands=""` allows no grouping.
    dayfirst
        Whether 01/02/2024 is 1 February.
    encoding, separator
        The encoding and the field separator of a text file.
    header_row
        The line of the header, counting from 1.
    sheet
        The name of a worksheet, or its position counting from 1; or a file in a zip file.
    levels
        Whether to "merge" or "keep" labels that differ only in case or spaces.
    totals
        Whether to "drop" or "keep" rows that look like totals.
    na
        Further marks of a missing value, such as `["?", -999]`, for every column that is not in
        `text`; or a mapping from columns to their marks. `NA`, `N/A`, `NULL` and `.` are always
        missing among numbers or dates, and labels among text.
    dash
        Whether a dash among numbers is "zero", as in accounts, or "missing".
    notes
        Whether to "drop" or "keep" rows under the table that look like notes.
    units_row
        Whether the row under the header holds units, and is to be left out.
    row_names
        Whether a header that is one name short lacks its first name, as R writes it.
    size_limit
        The most bytes that the file may expand to, by default 2**30.

    Returns
    -------
    pandas.DataFrame
        Columns of int64, float64, datetime64, periods or `str`. Empty cells are missing.
        The index counts from 0, but later messages about these rows give their lines in the file.

    Raises
    ------
    DataError
        If the file is unreadable or ambiguous, or a cell does not fit its column.
    LimitError
        If the file would expand past `size_limit`.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "book.csv")
    ...     _ = path.write_text("region,age,paid\\nNA,NA,-\\nEU,40,12.5\\n")
    ...     read_table(path, dash="zero")
      region   age  paid
    0     NA   NaN   0.0
    1     EU  40.0  12.5
    """
    separator = "\t" if separator in ("\\t", "tab") else separator
    _check_options(decimal, thousands, separator, levels, totals)
    _check_choice("dash", dash, ["zero", "missing"])
    _check_choice("notes", notes, ["drop", "keep"])
    _check_choice("units_row", units_row, [True, False])
    _check_choice("row_names", row_names, [True, False])
    if size_limit is not None and not (isinstance(size_limit, int | float) and size_limit > 0):
        raise DataError(f"size_limit= (--size-limit) is a number of bytes, not {size_limit!r}.")
    optional, text, numbers, codes = map(_names, (optional, text, numbers, codes))
    if both := [name for name in text if key(name) in map(key, numbers)]:
        raise DataError(f"Column {both[0]!r} cannot be both text and numbers. Choose one.")
    if columns is None:
        required = [name for name in text + numbers + codes if key(name) not in map(key, optional)]
    else:
        required = _names(columns)

    request = ReadOptions(
        wanted=required + optional,
        encoding=encoding,
        separator=separator,
        header_row=header_row,
        sheet=sheet,
        notes=notes,
        row_names=row_names,
        size_limit=size_limit or SIZE_LIMIT,
    )
    try:
        grid = load(Path(path).expanduser(), request)
    except MemoryError:
        raise LimitError("The file does not fit in memory. Export fewer rows or columns.") from None
    used = locate(grid, required, optional)
    empty = grid.body.apply(_is_empty)
    if not empty.all(axis=None):
        filled = ~empty.all(axis=1)
        if units_row is None:
            units_row = has_units_row(grid, grid.body[filled], dash_is_data=bool(dash or na))
        if units_row:
            empty.loc[filled.idxmax()] = True
    if empty.all(axis=None):
        raise DataError("The file has a header but no rows. Export the table again.")
    if columns is None:
        used = _all_columns(grid, used, empty)
    if not used:
        raise DataError("None of the file's columns was asked for. Name some, or omit columns=.")
    rules = Conventions(
        text=[name for name in used if key(name) in map(key, text)],
        numbers=[name for name in used if key(name) in map(key, numbers)],
        codes=[name for name in used if key(name) in map(key, codes)],
        decimal=decimal,
        thousands=thousands,
        dayfirst=dayfirst,
        levels=levels,
        na=_marks(na, list(used), text),
        dash=dash,
    )
    table = _read_rows(grid, empty, used, rules, totals)
    lines = table.index.to_numpy()
    return remember(Origin(Path(path).name, grid.unit, table.reset_index(drop=True), lines))


def _read_rows(
    grid: Grid, empty: pd.DataFrame, used: dict[str, int], rules: Conventions, totals: str | None
) -> pd.DataFrame:
    filled = ~empty.all(axis=1)
    body, empty = grid.body[filled], empty[filled]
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


def _marks(
    na: _Marks | Mapping[str, _Marks], used: list[str], text: list[str]
) -> dict[str, list[str]]:
    """The caller's marks of a missing value in each column."""

    def spelt(marks: _Marks) -> list[str]:
        return [
            str(m).strip() for m in ([marks] if isinstance(marks, str | int | float) else marks)
        ]

    if not isinstance(na, Mapping):
        everywhere = spelt(na)
        return {name: [] if key(name) in map(key, text) else everywhere for name in used}
    if unknown := [name for name in na if key(name) not in map(key, used)]:
        raise DataError(f"na= names {unknown[0]!r}, which is not among the columns read: {used}.")
    by_key = {key(name): spelt(marks) for name, marks in na.items()}
    return {name: by_key.get(key(name), []) for name in used}


def _names(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _is_empty(cells: pd.Series) -> pd.Series:
    return cells.isna() | (cells.str.strip() == "") if cells.dtype == "str" else cells.isna()


def _all_columns(grid: Grid, named: dict[str, int], empty: pd.DataFrame) -> dict[str, int]:
    spelling = {i: name for name, i in named.items()}
    used: dict[str, int] = {}
    for i, name in enumerate(map(trim, grid.header)):
        if name or not empty.iloc[:, i].all():
            name = spelling.get(i) or name or f"Unnamed: {grid.position(i)}"
            if name in used:
                raise duplicate(name, [grid.position(used[name]), grid.position(i)])
            used[name] = i
    return used


def _check_choice(name: str, value: object, allowed: Sequence[object]) -> None:
    if value is not None and value not in allowed:
        flag = name.replace("_", "-")
        raise DataError(f"{name}= (--{flag}) must be one of {allowed}, not {value!r}.")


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
        _check_choice(name, value, allowed)
    if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n'):
        raise DataError(f"separator= (--separator) must be one character, not {separator!r}.")
