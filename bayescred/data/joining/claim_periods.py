"""The period that a claim's date falls in, among those that the policies name."""

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.joining.keys import NO_MATCH
from bayescred.data.joining.periods import CalendarPeriods
from bayescred.data.periods.notation import FiscalYears, Notation, PandasPeriods, coded, notation_of
from bayescred.errors import DataError

_YEARS = range(1900, 3000)
# What tells codes such as 202301 from one another, where the join's other options show it.
_CODES = {"year": "yyyyyy", "quarter": "yyyyqq", "month": "yyyymm"}


def period_codes(
    policies: pd.DataFrame,
    period: str,
    days: np.ndarray,
    periods: CalendarPeriods,
    code: str | None,
) -> tuple[np.ndarray, np.ndarray]:
    """A code for the period of each policy row, and for that of each of the claims' `days`."""
    notation = coded(code) if code else _notation(policies, period, periods)
    codes, ticks = pd.factorize(notation.ticks(policies, period), sort=True)
    calendar_years = periods.first_month == periods.first_day == 1
    # A date names the period that it opens. 202304 is a month, unless it is said to open more.
    opens = notation.dated and (periods.opening(periods.number(ticks)) == ticks).all()
    own_length = isinstance(notation, PandasPeriods) or (notation.unit and calendar_years)
    if opens and not own_length:
        return codes, _places(periods.number(days), periods.number(ticks))
    if notation.dated and notation.unit and own_length:
        last = np.searchsorted(ticks, days, side="right") - 1
        inside = (last >= 0) & (days < notation.unit.after(ticks)[last])
        return codes, np.where(inside, last, NO_MATCH)
    if isinstance(notation, FiscalYears):
        # FY2024 may be 2023/24 or 2024/25.
        by_first_year = bool(notation.end_digits) and not calendar_years
    else:
        by_first_year = not notation.dated and all(int(tick) in _YEARS for tick in ticks)
    if by_first_year and periods.length == "year":
        return codes, _places(periods.number(days) + 1970, ticks)
    asked = ""
    if isinstance(notation, FiscalYears) and notation.end_digits and calendar_years:
        asked = ", or say when the year starts, as in period_start='04-01' (--period-start)"
    raise DataError(
        f"The claims' dates do not show which of the periods "
        f"{checks.listed(policies[period].unique(), 3)} a claim falls in. Name start= and end=, "
        f"or give the claims a column {period!r}{asked}."
    )


def _notation(policies: pd.DataFrame, period: str, periods: CalendarPeriods) -> Notation:
    checks.complete(policies, period)
    written = pd.DataFrame({period: policies[period].drop_duplicates().tolist()})
    if periods != CalendarPeriods():
        stated = coded(_CODES[periods.length])
        if all(stated.tick(value) is not None for value in written[period]):
            return stated
    try:
        return notation_of(written, period)
    except DataError:
        return Notation()


def _places(numbers: np.ndarray, known: np.ndarray) -> np.ndarray:
    return pd.Index(known).get_indexer(pd.Index(numbers))
