"""Read dates, months and quarters."""

import re
from datetime import date

import pandas as pd

from bayescred.data.reading.cells import Column
from bayescred.errors import DataError

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {n[:size]: i for i, n in enumerate(_NAMES.split(), 1) for size in (3, 4, len(n))}
_NAME = f"(?:{'|'.join(_MONTHS)})"
_GAP = "[-/., ]+"
_YEAR = r"(?:1[89]|2\d)\d\d"
_Y, _SHORT_Y = f"(?P<y>{_YEAR})", rf"(?P<y>{_YEAR}|\d\d)"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_TIME = r"[t ]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_ZONE = r" ?(?:z|utc|[+-]\d\d(?::?\d\d)?)"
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
            dates += _times(values)
        if dates.isna().any():
            raise DataError(
                f"{column.describe(dates.isna())}, which cannot be read like its other dates. "
                "Correct those cells, check dayfirst= (--dayfirst, --monthfirst), or pass "
                f"text=[{column.name!r}] if the column holds labels."
            )
        return column.expand(dates if frequency == "D" else dates.dt.to_period(frequency))
    return None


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
