"""Give each column its type."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data import column_types
from bayescred.data.reading.cells import STORED, Column, Grid, places
from bayescred.data.reading.dates import read_dates
from bayescred.data.reading.levels import read_labels
from bayescred.data.reading.numeric import DASH, EXPORTED_NA, TYPED_NA, Numbers, narrow, remedy_for
from bayescred.data.reading.zones import wall_clock
from bayescred.errors import DataError, DataWarning, warn

_PLACEHOLDER = r"(?i:n/?a|n\.a\.|nan|null|none|missing|unknown|-?inf|#.+|[-.?]+)"
_BAND = r"[<>≤≥]=? ?\d+|\d+ ?\+|\d+ ?- ?\d+"


@dataclass
class Conventions:
    """What the caller said about how to read cells."""

    text: Collection[str]
    numbers: Collection[str]
    codes: Collection[str]
    decimal: str | None
    thousands: str | None
    dayfirst: bool | None
    levels: str | None
    na: Mapping[str, Collection[str]]  # further marks of a missing value, by column
    dash: str | None


def convert(body: pd.DataFrame, grid: Grid, rules: Conventions) -> pd.DataFrame:
    """The table with numbers, dates and labels in place of raw cells."""
    read = {name: _read(name, body[name], grid.unit, rules) for name in body}
    proven = {n.mark for n in read.values() if isinstance(n, Numbers) and n.proven}
    table = {}
    for name, found in read.items():
        values = found.convert(proven, grid.separator) if isinstance(found, Numbers) else found
        # The mark -999 also stands for -999.00.
        codes = [float(m) for m in rules.na[name] if re.fullmatch(r"-?\d+(\.\d+)?", m)]
        if codes and values.dtype.kind in "if":
            values = values.mask(values.isin(codes))
        table[name] = values
    typed = pd.DataFrame(table)
    for name in body:
        column_types.note_lost_digits(typed, name, body[name])
    return typed


def _read(name: str, cells: pd.Series, unit: str, rules: Conventions) -> pd.Series | Numbers:
    """A finished column, or numbers that still wait for their decimal mark."""
    if cells.dtype.kind in "iuf":
        cells = column_types.plain(cells)
        if name in rules.text or (cells.dtype.kind == "u" and cells.max() >= 2**63):
            cells = cells.astype("str").str.removesuffix(".0")
        elif np.isinf(cells).any():
            where = places(unit, cells.index[np.isinf(cells)])
            raise DataError(f"Column {name!r} is infinite on {where}. Correct those cells.")
        else:
            return narrow(cells)
    dated = cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype)
    if dated and name not in rules.text and name not in rules.numbers:
        return wall_clock(cells, name).dt.as_unit("us") if cells.dtype.kind == "M" else cells

    column = Column(name, cells.astype("str"), unit)
    if (formulas := column.stored & column.values.str.startswith("=")).any():
        raise DataError(
            f"{column.describe(formulas)}, with no calculated value. Open the workbook in a "
            "spreadsheet program and save it again."
        )
    if marks := rules.na[name]:
        column = column.replacing(column.values.isin(marks), "")
    if name in rules.text:
        return read_labels(column, rules.levels)

    # NA may be North America, so these marks count only if the rest are numbers or dates.
    labels = column
    missing = EXPORTED_NA if name in rules.numbers else f"{EXPORTED_NA}|{TYPED_NA}"
    column = column.replacing(column.values.str.fullmatch(f"(?:{missing})"), "")
    dashes = column.values.str.fullmatch(DASH)
    only_dashes = rules.dash is not None and dashes.any() and dashes.all()
    wordy = len(labels.values) > 0 and not column.values.str.contains(r"\d").any()
    if wordy and not only_dashes and name not in rules.numbers:
        return read_labels(labels, rules.levels)
    undashed = column.replacing(dashes, "") if rules.dash else column
    column = column.replacing(dashes, STORED + "0") if rules.dash == "zero" else undashed
    numbers = Numbers(column, rules.decimal, rules.thousands)
    if name in rules.numbers:
        return numbers
    identifier = numbers.is_identifier() or (name in rules.codes and _are_labels(column, numbers))
    if numbers.either.all() and not identifier:
        return numbers
    if (dates := read_dates(undashed, rules.dayfirst)) is not None:
        return dates
    if not identifier:
        stated = rules.decimal is not None or rules.thousands is not None
        _check_strays(column, numbers.either, stated)
    return read_labels(labels, rules.levels)


def _are_labels(codes: Column, numbers: Numbers) -> bool:
    """Whether codes cannot be numbers: 1.10 is not 1.1, and X9 is no slip."""
    gaps = codes.values.str.fullmatch(f"(?:{_PLACEHOLDER}|{DASH})")
    padded = codes.values.str.fullmatch(r"\d+[.,]\d*[1-9]0+")
    return bool((padded | ~(numbers.either | gaps)).any())


def _check_strays(column: Column, numeric: pd.Series, marks_stated: bool) -> None:
    """Stop a few bad cells from turning a numeric column into a categorical factor."""
    share, strays = column.share(numeric), column.values[~numeric]
    faulty = share > 0 and strays.str.fullmatch(f"(?:{_PLACEHOLDER}|{DASH})").all()
    wrong_marks = marks_stated and Numbers(column, None, None).valid.all()
    if share < 0.5 and not faulty and not wrong_marks:
        return
    message = (
        f"{column.describe(~numeric)}, but is otherwise numeric. Correct or empty those cells, "
        "check decimal= (--decimal) and thousands= (--thousands), or pass "
        f"text=[{column.name!r}] if the column holds labels. "
        f"{remedy_for(column, ~numeric)}"
    )
    banded = strays.str.fullmatch(_BAND).all()
    if wrong_marks or (share >= (0.5 if faulty else 0.8) and not banded):
        raise DataError(message)
    warn(f"{message} It was read as text.", DataWarning)
