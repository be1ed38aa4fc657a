"""Periods under the rule `fixed_periods`, which heeds neither strides nor renewal dates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data.book import Options
from bayescred.data.periods.calendar import Calendar
from bayescred.data.periods.grid import YEAR, Length, iso, month_and_day
from bayescred.data.periods.notation import (
    FIRST_YEAR,
    LAST_YEAR,
    Dates,
    Notation,
    OrderedLevels,
    PandasPeriods,
)
from bayescred.data.schema.storable import storable

_DAY = 86_400


@storable
@dataclass(frozen=True, eq=False)
class FixedDates(Calendar):
    """Times are seconds, and steps are calendar years, half-years, quarters, months or days."""

    length: Length = YEAR

    def times(self, frame: pd.DataFrame) -> np.ndarray:
        days = self.notation.ticks(frame, self.column)
        try:
            return pd.DatetimeIndex(frame[self.column]).tz_localize(None).as_unit("s").asi8
        except ValueError:  # mixed zones, which only later tables can have
            return days * _DAY

    def steps(self, time: np.ndarray, risk: np.ndarray) -> np.ndarray:
        if self.length.months:
            return month_and_day(time // _DAY)[0] // self.length.months
        return time // (_DAY * self.length.days)

    def _first_day(self, step: np.ndarray) -> np.ndarray:
        return self.length.turn(step, 1 if self.length.months else 0)

    def start(self, step: np.ndarray, risk: np.ndarray) -> np.ndarray:
        return self._first_day(step) * _DAY

    def moved_on(self, time: np.ndarray, risk: np.ndarray) -> np.ndarray:
        return self.length.after(time // _DAY) * _DAY + time % _DAY

    def written(self, time: np.ndarray) -> pd.Index:
        return super().written(time // _DAY) + pd.to_timedelta(time % _DAY, unit="s")

    def label(self, step: int) -> str:
        return iso(self._first_day(np.array(step)).item())

    @property
    def reading(self) -> str:
        return f"calendar periods of length: {self.length}"

    @property
    def options(self) -> Options:
        return {}


def fixed_calendar(frame: pd.DataFrame, column: str, risk: np.ndarray) -> Calendar:
    values = frame[column]
    if isinstance(values.dtype, pd.CategoricalDtype):
        if values.cat.ordered and pd.api.types.is_string_dtype(values.cat.categories):
            return Calendar(column, OrderedLevels(values.cat.categories))
        values = values.astype(values.cat.categories.dtype)
    if isinstance(values.dtype, pd.PeriodDtype):
        periods = PandasPeriods(values.dtype, as_dates=False)
        return Calendar(column, periods, periods.unit.years if periods.unit else None)
    if pd.api.types.infer_dtype(values) not in ("date", "datetime", "datetime64"):
        yearly = values.between(FIRST_YEAR, LAST_YEAR).all()
        return Calendar(column, Notation(), 1.0 if yearly else None)
    notation = Dates(getattr(values.dtype, "tz", None))
    seconds = FixedDates(column, notation).times(frame)
    order = np.lexsort((seconds, risk))
    gaps = np.diff(seconds[order])[np.diff(risk[order]) == 0]
    gaps = gaps[gaps > 0] if gaps.any() else np.diff(np.unique(seconds))
    # The lower quartile, since skipped periods only lengthen gaps.
    days = np.quantile(gaps, 0.25, method="lower") / _DAY if len(gaps) else 365
    length = Length(days=max(1, round(days)))
    if days >= 28:
        length = Length(months=min((1, 3, 6, 12), key=lambda months: abs(days / 30.44 - months)))
    return FixedDates(column, notation, length.years, length=length)
