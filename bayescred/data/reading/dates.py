"""Read dates, months and quarters."""

import re
from datetime import date

import pandas as pd

from bayescred.data.reading.cells import Column
from bayescred.data.reading.zones import local_midnights, written_in_utc
from bayescred.errors import DataError, DataWarning, warn

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {n[:size]: i for i, n in enumerate(_NAMES.split(), 1) for size in (3, 4, len(n))}
_NAME = f"(?:{'|'.join(_MONTHS)})"
_GAP = "[-/., ]+"
_YEAR = r"(?:1[89]|2\d)\d\d"
_Y, _SHORT_Y = f"(?P<y>{_YEAR})", rf"(?P<y>{_YEAR}|\d\d)"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_TIME = r"[t ]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_ZONE = r" ?(?:z|utc|[+-]\d\d(?::?\d\d)?)"
_SURELY_SWAPPED = 8  # so many dates all fall by the 12th in under one column in a thousand
# The fields a and b are the day and the month in an order yet to be settled.
_FORMS = {
    "D": [
        rf"(?P<y>\d{{4}})[-/.](?P<m>\d\d?|{_NAME})[-/.]{_DAY}",
        r"(?P<a>\d\d?)(?:[-/]|\. ?)(?P<b>\d\d?)(?:[-/]|\. ?)(?P<y>\d{4}|\d\d)",
        rf"{_DAY}[-/. ]*(?P<m>{_NAME})[-/., ]*{_SHORT_Y}",
        rf"(?P<m>{_NAME}){_GAP}{_DAY}{_GAP}{_SHORT_Y}",
    ],
    "M": [
        rf"{_Y}(?:[-/]|-?m)(?P<m>\d\d?)",
        rf"(?P<m>\d\d?)[-/]{_Y}",
        rf"(?P<m>\d\d)\.{_Y}",
        rf"(?P<m>{_NAME})[-/., ]*{_SHORT_Y}",
        rf"{_Y}[-/ ]*(?P<m>{_NAME})",
    ],
    "Q": [
        rf"{_Y}[-/ ]*q(?P<q>[1-4])",
        rf"q(?P<q>[1-4])[-/ ]*{_Y}",
        rf"(?P<q>[1-4])q[-/ ]*{_Y}",
    ],
}


def read_dates(column: Column, dayfirst: bool | None) -> pd.Series | None:
    """The column as dates or periods, or None if it mostly holds something else."""
    values = column.values.str.lower()
    if _spans_years(values):
        return None
    for frequency, forms in _FORMS.items():
        shape = re.sub(r"\?P<\w>", "?:", "|".join(forms))
        clock = f"(?:{_TIME}(?:{_ZONE})?)?" if frequency == "D" else ""
        shaped = values.str.fullmatch(f"(?:{shape}){clock}")
        if column.share(shaped) <= 0.5:
            continue
        days = values.where(shaped, "").str.replace(f"{_TIME}.*", "", regex=True)
        fields = {day: _fields(day, forms) for day in days.unique() if day}
        first, second = (
            pd.to_datetime(days.map({day: _date(f, order) for day, f in fields.items()}))
            for order in (True, False)
        )
        if column.share(first.notna() | second.notna()) <= 0.5:
            return None
        dates = _choose_order(column, first, second, dayfirst).dt.as_unit("us")
        if frequency == "D":
            _check_for_swaps(column, dates, first.isna() != second.isna())
            dates += _times(values)
        if dates.isna().any():
            raise DataError(
                f"{column.describe(dates.isna())}, which cannot be read like its other dates. "
                "Correct those cells, check dayfirst= (--dayfirst, --monthfirst), or pass "
                f"text=[{column.name!r}] if the column holds labels."
            )
        if frequency != "D":
            return column.expand(dates.dt.to_period(frequency))
        dates = column.expand(dates)
        return local_midnights(dates, column.name) if written_in_utc(values) else dates
    return None


def _check_for_swaps(column: Column, dates: pd.Series, one_order: pd.Series) -> None:
    """A spreadsheet that expects the other order converts the dates that it can, with day and
    month swapped, and leaves the rest as text. `one_order` marks text with only one reading."""
    converted = column.values.str.match(r"\d{4}-")
    day, month = dates.dt.day, dates.dt.month
    moved = converted & (day != month)
    if not moved.any() or day[converted].max() > 12 or not (converted | one_order).all():
        return
    remedy = (
        "A spreadsheet has probably swapped the day and month of these dates. Export them again "
        "as year-month-day, or read the original file before a spreadsheet has saved it."
    )
    if one_order.any():
        message = (
            f"{column.describe(moved)}. No date stored like these has a day above 12, and every "
            f"one left as text has. {remedy}"
        )
        if moved.sum() >= _SURELY_SWAPPED:
            raise DataError(message)
        warn(message, DataWarning)
    elif (month == 1).all() and dates.dt.year.nunique() > 1 and day.nunique() > 3 and day.max() > 9:
        # The first of every month is converted, so no text is left to show it.
        warn(f"{column.describe(moved)}, and nothing after 12 January. {remedy}", DataWarning)


def _spans_years(values: pd.Series) -> bool:
    """Whether 2011/12 stands beside the like of 2010/11, and so is not December."""
    if len(values) < 2 or not values.str.fullmatch(r"\d{4}[-/]\d\d").all():
        return False
    return all((int(value[:4]) + 1) % 100 == int(value[5:]) for value in values)


def _fields(text: str, forms: list[str]) -> dict[str, str]:
    return next((found.groupdict() for form in forms if (found := re.fullmatch(form, text))), {})


def _date(fields: dict[str, str], dayfirst: bool) -> str | None:
    day, month = fields.get("d", "1"), fields.get("m") or str(3 * int(fields.get("q", 0)))
    if "a" in fields:
        day, month = (fields["a"], fields["b"]) if dayfirst else (fields["b"], fields["a"])
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        return date(year, _MONTHS.get(month) or int(month), int(day)).isoformat()
    except ValueError:
        return None


def _choose_order(
    column: Column, day_first: pd.Series, month_first: pd.Series, dayfirst: bool | None
) -> pd.Series:
    if dayfirst is None:
        dayfirst = day_first.count() >= month_first.count()
        differ = day_first.notna() & (day_first != month_first)
        if day_first.count() == month_first.count() and differ.any():
            raise DataError(
                f"{column.describe(differ)}, which is ambiguous: the day or the month may come "
                "first. Pass dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)."
            )
    return day_first if dayfirst else month_first


def _times(values: pd.Series) -> pd.Series:
    """The time of day as written: a shift to UTC could move a row into another period."""
    clock = values.str.replace(f"^.*?({_TIME}).*$", r"\1", regex=True).str.lstrip("t ")
    codes, distinct = pd.factorize(clock.where(values.str.contains(_TIME), "0:00"))
    times = pd.to_datetime("2000-01-01 " + distinct, format="mixed", errors="coerce")
    return pd.Series((times - pd.Timestamp("2000-01-01")).take(codes))
