"""A column of dates as whole days since 1970."""

from datetime import date

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.origin import lines_of, origin_of
from bayescred.data.reading.cells import Column
from bayescred.data.reading.dates import read_dates
from bayescred.data.reading.zones import wall_clock
from bayescred.errors import DataError


def read_days(frame: pd.DataFrame, column: str, dayfirst: bool | None) -> np.ndarray:
    """Each date by its own clock, as floats with NaN for an empty cell."""
    values = frame[column]
    if values.isna().all() or (values.dtype == "str" and (values.dropna().str.strip() == "").all()):
        return np.full(len(frame), np.nan)
    if values.dtype.kind != "M":
        values = _parsed(frame, column, dayfirst)
    days = wall_clock(values, column).to_numpy().astype("datetime64[D]")
    return np.where(np.isnat(days), np.nan, days.astype(np.int64))


def _parsed(frame: pd.DataFrame, column: str, dayfirst: bool | None) -> pd.Series:
    text = frame[column].astype("str")
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)(\.0)?$", r"\1-\2-\3", regex=True)
    origin, lines = origin_of(frame), lines_of(frame, np.ones(len(frame), bool))
    if origin is not None and lines is not None:
        cells = Column(column, text.set_axis(pd.Index(lines)), origin.unit)
    else:
        cells = Column(column, text, "row")
    dates = read_dates(cells, dayfirst)
    if dates is None or dates.dtype.kind != "M":
        raise DataError(
            f"Column {column!r} must hold dates, such as 2024-01-31 or 20240131, but has "
            f"{checks.listed(frame[column].dropna().unique(), 3)}. Convert it with "
            "pandas.to_datetime; for a spreadsheet's day numbers, add unit='D' and "
            "origin='1899-12-30'."
        )
    return dates


def one_day(value: date | str, name: str, dayfirst: bool | None) -> int:
    """A date given as an option."""
    day = read_days(pd.DataFrame({name: [value]}), name, dayfirst)[0]
    if np.isnan(day):
        raise DataError(f"{name}= must be a date, such as '2024-12-31'; got {value!r}.")
    return int(day)


def as_dates(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]").astype("datetime64[us]")
