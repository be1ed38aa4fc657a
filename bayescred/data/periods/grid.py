"""Arithmetic on dates, held as days since 1970, in steps of whole months or days."""

import re
from dataclasses import dataclass

import numpy as np

from bayescred.data.schema.storable import storable
from bayescred.errors import DataError

DAYS_A_YEAR = 365.25
SLOTS = 32  # a phase within a step of months is month * SLOTS + day of the month
_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MONTHS_IN = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
_DAYS_IN = {"week": 7, "day": 1}


def month_and_day(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Months since 1970, and the day of the month. 29 February counts as the 28th."""
    if len(days) and np.ptp(days) + 1 < len(days):  # far fewer dates than rows
        month, day = month_and_day(np.arange(days.min(), days.max() + 1))
        return month[days - days.min()], day[days - days.min()]
    month = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    return month, np.minimum(days - first_day(month) + 1, month_length(month))


def first_day(month: np.ndarray) -> np.ndarray:
    return month.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def month_length(month: np.ndarray) -> np.ndarray:
    return _MONTH_DAYS[month % 12]


def iso(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


@storable
@dataclass(frozen=True)
class Length:
    """The length of a period. A phase says where in that cycle the periods turn over."""

    months: int = 0
    days: int = 0

    @classmethod
    def parse(cls, text: object) -> "Length":
        found = re.fullmatch(r"([1-9]\d{0,3})? *([a-z-]+?)s?", str(text).strip().lower())
        if not found or found[2] not in _MONTHS_IN | _DAYS_IN:
            raise DataError(
                "period_length= must be 'year', 'half-year', 'quarter', 'month', 'week', 'day' or "
                f"a multiple such as '2 months'; got {text!r}."
            )
        count = int(found[1] or 1)
        return cls(count * _MONTHS_IN.get(found[2], 0), count * _DAYS_IN.get(found[2], 0))

    def __str__(self) -> str:
        size, units = (self.months, _MONTHS_IN) if self.months else (self.days, _DAYS_IN)
        for name, unit in units.items():
            if size == unit:
                return name
        if self.months and self.months % 12 == 0:
            return f"{self.months // 12} years"
        return f"{size} {'months' if self.months else 'days'}"

    @property
    def years(self) -> float:
        return self.months / 12 + self.days / DAYS_A_YEAR

    @property
    def about_days(self) -> float:
        return self.months * DAYS_A_YEAR / 12 + self.days

    @property
    def phases(self) -> int:
        return self.months * SLOTS + self.days

    def phase(self, days: np.ndarray) -> np.ndarray:
        if not self.months:
            return days % self.days
        month, day = month_and_day(days)
        return month % self.months * SLOTS + day

    def index(self, days: np.ndarray, phase: np.ndarray | int) -> np.ndarray:
        """The number of the last turn on or before each date."""
        if not self.months:
            return (days - phase) // self.days
        month, day = month_and_day(days)
        early = day < np.minimum(phase % SLOTS, month_length(month))
        return (month - early - phase // SLOTS) // self.months

    def turn(self, index: np.ndarray, phase: np.ndarray | int) -> np.ndarray:
        """The date of each numbered turn."""
        if not self.months:
            return index * self.days + phase
        month = index * self.months + phase // SLOTS
        day = phase % SLOTS
        return np.minimum(first_day(month) + day, first_day(month + 1)) - 1

    def fits(self, days: np.ndarray, phase: np.ndarray | int) -> np.ndarray:
        """Whether each date has the phase, where a short month's end stands for any later day."""
        if not self.months:
            return days % self.days == phase
        month, day = month_and_day(days)
        same_month = month % self.months == phase // SLOTS
        return same_month & (day == np.minimum(phase % SLOTS, month_length(month)))

    def after(self, days: np.ndarray) -> np.ndarray:
        phase = self.phase(days)
        return self.turn(self.index(days, phase) + 1, phase)


YEAR = Length(months=12)
