"""The periods that cover is cut into. Dates are whole days since 1970."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.errors import DataError

MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}


@dataclass(frozen=True)
class CalendarPeriods:
    """Years that start on a given day, or calendar quarters or months, numbered from 1970."""

    length: str = "year"
    first_month: int = 1
    first_day: int = 1

    @classmethod
    def of(cls, length: str, start: str | None) -> "CalendarPeriods":
        checks.choice("period_length", length, MONTHS_IN)
        if start is None:
            return cls(length)
        found = re.fullmatch(r"(?:\d{4}-)?(0[1-9]|1[0-2])-(0[1-9]|1\d|2[0-8])", str(start))
        if not found or length != "year":
            raise DataError(
                "To join claims, period_start= is the month and day (up to the 28th) on which a "
                f"year starts, such as '04-01'; got {start!r} for a {length}."
            )
        return cls(length, int(found[1]), int(found[2]))

    def number(self, days: np.ndarray) -> np.ndarray:
        """The period that each day falls in."""
        shifted = (days - (self.first_day - 1)).astype("datetime64[D]")
        months = shifted.astype("datetime64[M]").astype(np.int64)
        return (months - (self.first_month - 1)) // MONTHS_IN[self.length]

    def opening(self, numbers: np.ndarray) -> np.ndarray:
        """The first day of each period."""
        months = (numbers * MONTHS_IN[self.length] + self.first_month - 1).astype("datetime64[M]")
        return months.astype("datetime64[D]").astype(np.int64) + self.first_day - 1

    def labels(self, numbers: np.ndarray) -> pd.Index:
        """Such as 2023, or "2023/24" for a year that does not start on 1 January."""
        if self.length != "year":
            return pd.PeriodIndex.from_ordinals(numbers, freq=self.length[0].upper())
        if self == CalendarPeriods():
            return pd.Index(numbers + 1970)
        years, codes = np.unique(numbers + 1970, return_inverse=True)
        return pd.Index([f"{y}/{(y + 1) % 100:02}" for y in years], dtype="str").take(codes)

    def years_between(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Each day counts as 1/365 or 1/366 of its own year, so a whole year is exactly 1."""
        years = CalendarPeriods("year", self.first_month, self.first_day)

        def place(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            number = years.number(days)
            opening = years.opening(number)
            return number, (days - opening) / (years.opening(number + 1) - opening)

        (first_year, first_part), (last_year, last_part) = place(start), place(stop)
        return (last_year - first_year) + (last_part - first_part)
