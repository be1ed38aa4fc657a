"""The ways a period is written, each read into whole numbers and written back."""

import datetime
import re
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.periods.grid import Length, first_day, month_and_day
from bayescred.data.schema.storable import storable
from bayescred.errors import DataError, DataWarning, warn

FIRST_YEAR, LAST_YEAR = 1900, 2200  # numbers outside these are not taken for years
FORMATS = ("number", "yyyymmdd", "yyyymm", "yyyyqq", "yyyyq", "yyyyww", "yyyyyy", "yyyyyyyy")
_REMEDY = (
    "Give whole numbers, dates (pandas.to_datetime), pandas periods, or years written alike, "
    "such as 2023/24 or FY2024."
)
_FISCAL = re.compile(r"([A-Za-z]{1,3}[ '-]?)?(\d{4}|\d\d)(?:( ?[/–-] ?)(\d{4}|\d\d))?")
_PART = re.compile(r"(?P<year>\d{4})(?P<mark>[-/ ]?[QH]|[-/]|-?M)(?P<part>\d\d?)", re.IGNORECASE)
_PART_FIRST = re.compile(r"(?P<mark>[QH])(?P<part>\d)[-/ ]?(?P<year>\d{4})", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")


@storable
@dataclass
class Notation:
    """Whole numbers, and the base of the other notations."""

    name = "whole numbers"
    code = cast(str | None, "number")  # the period_format= that asks for it
    dated = False  # whether ticks are days since 1970
    unit = cast(Length | None, None)  # the time that one written value stands for, if known

    def tick(self, value: object) -> int | None:
        """The value's place in time; None if it is not written this way."""
        return _whole(value)

    def write(self, ticks: np.ndarray) -> pd.Index:
        return pd.Index(ticks)

    def ticks(self, frame: pd.DataFrame, column: str) -> np.ndarray:
        checks.require(frame, column, "period")
        checks.complete(frame, column)
        codes, values = _distinct(frame[column])
        found = [self.tick(value) for value in values]
        unread = np.array([tick is None for tick in found], dtype=bool)
        if unread.any():
            fault = f"values such as {checks.listed(values[unread], 1)}"
            remedy = f"But the book's periods are {self.name}. Convert it to match."
            checks.refuse(frame, unread[codes], column, fault, remedy)
        return np.array(found, dtype=np.int64)[codes]


@storable
@dataclass
class OrderedLevels(Notation):
    levels: pd.Index
    code = None

    def __post_init__(self) -> None:
        self.name = f"the ordered levels {checks.listed(self.levels)}"

    def tick(self, value: object) -> int | None:
        if value in self.levels:
            return list(self.levels).index(value)
        found = re.fullmatch(r"(?:the period|(\d+) periods) after (.*)", str(value))
        if found and found[2] == self.levels[-1]:
            return len(self.levels) - 1 + int(found[1] or 1)
        return None

    def write(self, ticks: np.ndarray) -> pd.Index:
        return pd.Index([self._level(int(tick)) for tick in ticks])

    def _level(self, tick: int) -> str:
        if tick < 0:
            return f"{-tick} before {self.levels[0]}"
        beyond = tick - len(self.levels) + 1
        if beyond <= 0:
            return self.levels[tick]
        return f"{'the period' if beyond == 1 else f'{beyond} periods'} after {self.levels[-1]}"


@storable
@dataclass
class FiscalYears(Notation):
    """FY2024 or 2023/24, numbered by the first year written; as a number, 202324."""

    prefix: str
    digits: int
    mark: str
    end_digits: int
    code: str | None = None
    unit = Length(months=12)

    def __post_init__(self) -> None:
        self.name = f"years written as {self.write(np.array([2023]))[0]}"

    def tick(self, value: object) -> int | None:
        text = str(value).strip()
        if self.code:
            text = f"{str(_whole(value))[:4]}/{str(_whole(value))[4:]}"
        found = _FISCAL.fullmatch(text)
        # FY2024 may be 2023/24 or 2024/25, so the two forms are never mixed.
        if not found or bool(found[4]) != bool(self.end_digits):
            return None
        if _letters(found[1]) not in ("", _letters(self.prefix)) and not self.end_digits:
            return None
        year = int(found[2])
        if len(found[2]) == 2:
            year += 2000 if year < 69 else 1900
        follows = not found[4] or int(found[4]) == (year + 1) % 10 ** len(found[4])
        return year if follows and FIRST_YEAR <= year <= LAST_YEAR else None

    def write(self, ticks: np.ndarray) -> pd.Index:
        written = []
        for year in ticks:
            end = str(year + 1)[-self.end_digits :] if self.end_digits else ""
            written.append(f"{self.prefix}{str(year)[-self.digits :]}{self.mark}{end}")
        return pd.Index(written).astype(np.int64 if self.code else "str")


@storable
@dataclass
class Dates(Notation):
    """Dates as the clock on the wall showed them: a shift to UTC could change their period."""

    zone: datetime.tzinfo | None = None
    text: bool = False
    name, code, dated = "dates", None, True

    def tick(self, value: object) -> int | None:
        if isinstance(value, str) and _ISO_DATE.fullmatch(value.strip()):
            value = pd.to_datetime(value.strip(), errors="coerce")
        if not isinstance(value, datetime.date | np.datetime64) or pd.isna(value):
            return None
        moment = pd.Timestamp(value)
        if moment.tzinfo and self.zone:
            local = moment.tz_convert(self.zone)
            moment = local if local == local.normalize() else moment
        # A database that stores UTC shows a European midnight an hour or two early.
        early = moment.utcoffset() == datetime.timedelta(0) and moment.hour >= 22
        return _day(moment.date()) + (early and moment.minute == moment.second == 0)

    def ticks(self, frame: pd.DataFrame, column: str) -> np.ndarray:
        checks.require(frame, column, "period")
        dtype = frame[column].dtype
        if not (isinstance(dtype, np.dtype) and dtype.kind == "M"):
            return super().ticks(frame, column)
        checks.complete(frame, column)
        return frame[column].to_numpy().astype("datetime64[D]").astype(np.int64)

    def write(self, ticks: np.ndarray) -> pd.Index:
        dates = _timestamps(ticks)
        if self.text:
            return dates.strftime("%Y-%m-%d")
        summer = np.ones(len(dates), dtype=bool)
        return dates.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")


@storable
@dataclass
class PandasPeriods(Notation):
    dtype: pd.PeriodDtype
    as_dates: bool = True  # False to count them, even where they have a length
    code = None

    def __post_init__(self) -> None:
        self.name = str(self.dtype)
        units = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
        unit = units.get(self.dtype.freq.rule_code.split("-")[0].removesuffix("E"))
        self.unit = Length.parse(unit) if unit else None
        self.dated = self.as_dates and unit is not None

    def tick(self, value: object) -> int | None:
        if not isinstance(value, pd.Period) or value.freq != self.dtype.freq:
            return None
        return _day(value.start_time.date()) if self.dated else value.ordinal

    def write(self, ticks: np.ndarray) -> pd.Index:
        if self.dated:
            return _timestamps(ticks).to_period(self.dtype.freq)
        return pd.PeriodIndex.from_ordinals(ticks, freq=self.dtype.freq)


@storable
@dataclass
class PartsOfYear(Notation):
    """Months, quarters or half-years: as text such as 2023Q4, or as a number such as 202312."""

    months: int
    template: str
    code: str | None = None
    dated = True

    def __post_init__(self) -> None:
        self.unit = Length(months=self.months)
        self.name = f"{self.unit}s written as {self.template.format(2023, 12 // self.months)}"

    def tick(self, value: object) -> int | None:
        if self.code:
            year, part = divmod(_whole(value) or 0, 10 ** (len(self.code) - 4))
        elif (found := _part(value)) and _months_in(found["mark"]) == self.months:
            year, part = int(found["year"]), int(found["part"])
        else:
            return None
        if not (FIRST_YEAR <= year <= LAST_YEAR and 1 <= part <= 12 // self.months):
            return None
        return int(first_day(np.array((year - 1970) * 12 + (part - 1) * self.months)))

    def write(self, ticks: np.ndarray) -> pd.Index:
        months = month_and_day(ticks)[0]
        written = [self.template.format(1970 + m // 12, m % 12 // self.months + 1) for m in months]
        return pd.Index(written).astype(np.int64 if self.code else "str")


@storable
@dataclass
class CodedDays(Notation):
    """Days as 20231231, or ISO weeks as 202352."""

    code: str = field()  # which keeps it from inheriting a default
    dated = True

    def __post_init__(self) -> None:
        self.unit = Length(days=7) if self.code == "yyyyww" else None
        self.name = f"dates written as {self.code}"

    def tick(self, value: object) -> int | None:
        number = _whole(value) or 0
        try:
            if self.unit:
                date = datetime.date.fromisocalendar(number // 100, number % 100, 1)
            else:
                date = datetime.date(number // 10_000, number // 100 % 100, number % 100)
        except (ValueError, OverflowError):
            return None
        return _day(date) if FIRST_YEAR <= date.year <= LAST_YEAR else None

    def write(self, ticks: np.ndarray) -> pd.Index:
        return _timestamps(ticks).strftime("%G%V" if self.unit else "%Y%m%d").astype(np.int64)


def _distinct(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, distinct = pd.factorize(values)
    return codes, pd.Index(distinct.tolist(), dtype=object, tupleize_cols=False)


def _whole(value: object) -> int | None:
    if isinstance(value, int | np.integer):
        return int(value)
    found = re.fullmatch(r"(-?[0-9]{1,18})(\.0*)?", str(value).strip())
    return int(found[1]) if found else None


def _day(date: datetime.date) -> int:
    return (date - datetime.date(1970, 1, 1)).days


def _timestamps(days: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(days.astype("datetime64[D]")).as_unit("us")


def _letters(prefix: str | None) -> str:
    return (prefix or "").strip(" '-").upper()


def _part(value: object) -> re.Match[str] | None:
    return _PART.fullmatch(str(value).strip()) or _PART_FIRST.fullmatch(str(value).strip())


def _months_in(mark: str) -> int:
    return {"Q": 3, "H": 6}.get(mark[-1].upper(), 1)


def coded(code: str) -> Notation:
    """The notation that period_format= names."""
    if code not in FORMATS:
        raise DataError(f"period_format= must be one of {checks.listed(FORMATS, 9)}; got {code!r}.")
    return {
        "number": Notation(),
        "yyyymmdd": CodedDays(code),
        "yyyyww": CodedDays(code),
        "yyyymm": PartsOfYear(1, "{}{:02}", code),
        "yyyyqq": PartsOfYear(3, "{}{:02}", code),
        "yyyyq": PartsOfYear(3, "{}{}", code),
        "yyyyyy": FiscalYears("", 4, "", 2, code),
        "yyyyyyyy": FiscalYears("", 4, "", 4, code),
    }[code]


def _of_numbers(column: str, values: pd.Index) -> Notation:
    def reads(code: str) -> bool:
        notation = coded(code)
        return all(notation.tick(value) is not None for value in values)

    numbers = np.array([_whole(value) for value in values])
    if len(values) > 1 and reads("yyyyyy"):
        return coded("yyyyyy")
    if reads("yyyyqq") and len(set(numbers // 100)) > 1 and len(set(numbers % 100)) == 4:
        warn(
            f"Column {column!r} has codes from {numbers.min()} to {numbers.max()} that end in 01 "
            "to 04, and they are taken for quarters. Confirm it with period_format='yyyyqq', or "
            "pass period_format='yyyymm' if they are months.",
            DataWarning,
        )
        return coded("yyyyqq")
    for code in ("yyyymmdd", "yyyyyyyy", "yyyymm", "yyyyww", "yyyyq"):
        if reads(code):
            return coded(code)
    return Notation()


def _of_text(value: object) -> list[Notation]:
    """The notations in which this one value could be written."""
    found: list[Notation] = []
    if (year := _FISCAL.fullmatch(str(value).strip())) and (year[1] or year[4]):
        end = year[4] or ""
        if end or len(year[2]) == 4 or "Y" in _letters(year[1]):  # M01 is no year
            found.append(FiscalYears(year[1] or "", len(year[2]), year[3] or "", len(end)))
    if part := _part(value):
        months = _months_in(part["mark"])
        template = "{0}" + part["mark"] + ("{1:02}" if months == 1 else "{1}")
        if part.re is _PART_FIRST:
            template = part["mark"] + "{1}" + part.string[2:-4] + "{0}"
        found.append(PartsOfYear(months, template))
    return found


def dates_itself(values: pd.Series) -> bool:
    """Whether ordered levels, such as 2019/20 and 2021/22, say more than their order does."""
    if not (isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered):
        return False
    levels = values.cat.remove_unused_categories().cat.categories
    if not (len(levels) and pd.api.types.is_string_dtype(levels)):
        return False
    numbers = all((_whole(level) or 0) >= FIRST_YEAR for level in levels)
    for notation in [Notation()] if numbers else [*_of_text(levels[0]), Dates()]:
        ticks = np.array([notation.tick(level) for level in levels], dtype=float)
        if not np.isnan(ticks).any() and (np.diff(ticks) > 0).all():
            return True
    return False


def notation_of(frame: pd.DataFrame, column: str) -> Notation:
    """How a book's period column is written."""
    checks.complete(frame, column)
    dtype = frame[column].dtype
    if isinstance(dtype, np.dtype) and dtype.kind == "M":
        return Dates()
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.ordered and pd.api.types.is_string_dtype(dtype.categories):
            return OrderedLevels(dtype.categories)
        dtype = dtype.categories.dtype
    codes, values = _distinct(frame[column])
    if all(_whole(value) is not None for value in values):
        return _of_numbers(column, values)
    first = min(values, key=str)
    candidates = [*_of_text(first), Dates(getattr(dtype, "tz", None), isinstance(first, str))]
    if isinstance(first, pd.Period):
        candidates = [PandasPeriods(pd.PeriodDtype(first.freq))]
    unread = np.ones(len(values), dtype=bool)
    for notation in [*candidates, Notation()]:
        failed = np.array([notation.tick(value) is None for value in values])
        if not failed.any():
            return notation
        unread = failed if failed.sum() < unread.sum() else unread
    if any(isinstance(value, str) for value in values[unread]):
        checks.refuse(frame, unread[codes], column, "text for periods", _REMEDY)
    numbers = checks.numbers(frame, column)
    checks.refuse(frame, numbers != np.floor(numbers), column, "fractional periods", _REMEDY)
    raise DataError(f"Column {column!r} cannot be read as periods. {_REMEDY}")
