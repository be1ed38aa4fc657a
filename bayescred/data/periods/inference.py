"""A book's calendar, from its options where it has them and otherwise from its dates."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescred.data.book import Book, Options
from bayescred.data.periods.anniversaries import anniversaries
from bayescred.data.periods.calendar import Calendar, DateCalendar
from bayescred.data.periods.fixed import fixed_calendar
from bayescred.data.periods.grid import (
    DAYS_A_YEAR,
    SLOTS,
    YEAR,
    Length,
    month_and_day,
    month_length,
)
from bayescred.data.periods.length import (
    Dated,
    length_of,
    near_multiples,
    side_by_exposure,
    tolerance,
)
from bayescred.data.periods.notation import FIRST_YEAR, LAST_YEAR, Notation, coded, notation_of
from bayescred.data.rows import Rows
from bayescred.errors import DataError, DataWarning, warn

_STAGGERED = 0.1  # with more renewing on days of their own, a newcomer's first day is its own
_SHARED_DAY = 0.4  # a day that fewer risks have is no common renewal date
_WHOLE = 0.98  # a last step with this share of the renewals has them all
_ROUNDING = 5  # days of cover that an exposure given to two decimals may be out by
_IRREGULAR = 0.5  # with more periods opened off their anniversary, the cut is in doubt


def calendar_of(book: Book, frame: pd.DataFrame, rows: Rows) -> tuple[Calendar, np.ndarray]:
    """The calendar of a book's informative rows, and each row's time."""
    column, options = str(book.period), book.options
    if book.rules.fixed_periods:
        fixed = fixed_calendar(frame, column, rows.risk)
        return fixed, fixed.times(frame)
    code = options.get("period_format")
    notation = coded(str(code)) if code else notation_of(frame, column)
    time = notation.ticks(frame, column)
    if not notation.dated:
        return _counted(column, notation, time, options), time
    dated = Dated.of(time, rows.risk, rows.volume if book.exposure else None)
    length = _length(book, notation, dated)
    calendar = DateCalendar(column, notation, length.years, length=length)
    cover = _days_of_cover(rows.volume, length) if book.exposure else None
    return _cut(calendar, dated, replace(rows, time=time), cover, options), time


def _counted(column: str, notation: Notation, time: np.ndarray, options: Options) -> Calendar:
    if options.get("period_start") or options.get("period_dates"):
        raise DataError(
            f"period_start= and period_dates= are for dates, but column {column!r} holds "
            f"{notation.name}. Leave them out, or give dates."
        )
    values = np.sort(pd.unique(time))
    numbers = notation.code == "number"
    # Two values show no regular step: 2019 and 2021 are more likely years with a gap.
    stride = int(np.gcd.reduce(np.diff(values))) if numbers and len(values) > 2 else 1
    yearly = notation.unit == YEAR or (numbers and FIRST_YEAR <= values[0] <= LAST_YEAR)
    given, years = options.get("period_length"), None
    if isinstance(given, int):
        if given < 1:
            raise DataError(f"period_length= must be at least 1; got {given}.")
        stride = given
    elif given is not None:
        years = Length.parse(given).years
        stride = int(years) if yearly and years % 1 == 0 else stride
    if years is None and yearly:
        years = float(stride)
    return Calendar(column, notation, years, stride, int(values[0] % stride))


def _length(book: Book, notation: Notation, dated: Dated) -> Length:
    if (given := book.options.get("period_length")) is not None:
        return Length.parse(given)
    if dated.continues.any():
        return length_of(dated, notation.unit) or YEAR
    # No risk has two dates, so the only evidence is the book's dates and its exposures.
    days = np.unique(dated.days)
    length = length_of(Dated(days, np.zeros_like(days), None), notation.unit) or YEAR
    if length.years >= 1 or dated.exposure is None or notation.unit:
        return length
    full = np.quantile(dated.exposure, 0.95)
    if not (0.9 <= full <= 1.01 or 330 <= full <= 366):
        return length
    if length.about_days < 28:
        return YEAR  # annual policies, written day by day
    if book.risk:
        warn(
            f"Column {book.period!r} moves by the {length}, but each risk has one date and about a "
            "year's exposure, so the periods are taken to be years. Settle it with "
            f"period_length='year' or period_length='{length}'.",
            DataWarning,
        )
    return YEAR if book.risk else length


def _given_phase(length: Length, start: object, ends: bool) -> int:
    text = str(start)
    text = f"2001-{text}" if re.fullmatch(r"\d\d-\d\d", text) else text
    date = pd.to_datetime(text, format="%Y-%m-%d", errors="coerce")
    if pd.isna(date):
        raise DataError(
            "period_start= must be a month and day such as '04-01', a date such as '2023-04-01', "
            f"or 'anniversary'; got {start!r}."
        )
    day = np.array([date.to_datetime64()], dtype="datetime64[D]").astype(np.int64) - ends
    return _common_phase(length, day) if ends else int(length.phase(day)[0])


def _common_phase(length: Length, days: np.ndarray) -> int:
    days = days[:: 1 + len(days) // 100_003]
    return int(anniversaries(length, days, np.zeros_like(days), 1).phase[0])


def _cut(
    calendar: DateCalendar, dated: Dated, rows: Rows, cover: np.ndarray | None, options: Options
) -> DateCalendar:
    """Where the periods turn over, for the book and for each risk."""
    length, days = calendar.length, dated.days
    start, side = options.get("period_start"), options.get("period_dates")
    if side not in (None, "start", "end"):
        raise DataError(f"period_dates= must be 'start' or 'end'; got {side!r}.")
    side = side or side_by_exposure(dated)
    if start not in (None, "anniversary"):
        return replace(
            calendar, phase=_given_phase(length, start, side == "end"), ends=side == "end"
        )
    phase = _common_phase(length, days)
    on_common = length.fits(days, phase)
    ends = side == "end" if side else _dated_by_end(length, days, on_common, phase)
    calendar = replace(calendar, phase=phase, ends=ends)
    if on_common.all() and not start:
        return calendar
    if not start and cover is not None and _stops_at_turns(calendar, rows.time, cover):
        return calendar
    unsplit = near_multiples(dated.gaps, length).all()
    slack = 2 * tolerance(length) if unsplit else 0
    missed_by = np.abs(days - length.turn(length.index(days + slack, phase), phase))
    if slack and not start and (missed_by <= slack).all():
        return replace(calendar, slack=slack)
    calendar = _with_anniversaries(calendar, dated, rows.risks, on_common, bool(start), side)
    on_own = length.fits(days, phase if calendar.own is None else calendar.own[dated.risk])
    if calendar.staggered and slack and not on_own.all():
        calendar = replace(calendar, slack=slack)
    if calendar.staggered:
        calendar = _with_whole_last_step(calendar, dated)
    if not unsplit and not start:
        _warn_if_irregular(calendar, dated, on_own)
    return calendar


def _days_of_cover(exposure: np.ndarray, length: Length) -> np.ndarray | None:
    """Exposures in days, if the largest is a full period in years, months or days."""
    cover = exposure * (length.about_days / exposure.max())
    units = (DAYS_A_YEAR, DAYS_A_YEAR / 12, 1)
    full = any(0.97 < exposure.max() * unit / length.about_days < 1.03 for unit in units)
    return cover if full and length.months >= 6 else None


def _stops_at_turns(calendar: DateCalendar, days: np.ndarray, cover: np.ndarray) -> bool:
    """Whether cover never runs across the book's turn, as in a book cut at every year end."""
    length, phase = calendar.length, calendar.phase
    inside = ~length.fits(days, phase)
    days, cover = days[inside], cover[inside]
    index = length.index(days, phase)
    if calendar.ends:
        room = days - length.turn(index, phase)
    else:
        room = length.turn(index + 1, phase) - days
    # Full periods that miss the turn by a day or two are wandering dates, not pieces.
    pieces = cover < length.about_days - _ROUNDING
    return bool(np.mean((cover <= room + _ROUNDING) & pieces) > 0.98)


def _dated_by_end(length: Length, days: np.ndarray, on_common: np.ndarray, phase: int) -> bool:
    """Periods that turn at a month's end are dated by their ends, unless pieces trail the last."""
    if not length.months:
        return False
    month = month_and_day(days[on_common][:1])[0]
    if phase % SLOTS < month_length(month)[0] or (phase % SLOTS < 31 and length.months < 12):
        return False
    return (days > days[on_common].max()).sum() <= (days < days[on_common].min()).sum()


def _with_anniversaries(
    calendar: DateCalendar,
    dated: Dated,
    risks: int,
    on_common: np.ndarray,
    asked: bool,
    side: object,
) -> DateCalendar:
    length, days, risk = calendar.length, dated.days, dated.risk
    own = anniversaries(length, days, risk, risks, side == "end")
    common_votes = np.bincount(risk[on_common], minlength=risks)
    index = length.index(days, calendar.phase)
    turns = np.bincount(risk[1:], np.diff(index) * dated.continues[:-1], risks)
    present, renewed = own.votes > 0, own.votes > 1
    judged = turns > 0 if (turns > 0).any() else present
    shared = not asked and np.mean(common_votes[judged] > 0) >= _SHARED_DAY
    # A book cut at every year end has rows on that day whatever its anniversaries.
    cut = 2 * common_votes > turns
    cut &= np.mean(cut[judged]) >= _SHARED_DAY  # a few risks have such rows by chance
    follows = shared & (common_votes > 0) & ((common_votes >= own.votes) | cut)
    staggered = not shared or (renewed & ~follows).sum() > _STAGGERED * renewed.sum()
    if not staggered:
        follows |= ~renewed
    if follows[present].all():
        return calendar
    ends = calendar.ends
    if staggered and not side:
        on_own = length.fits(days, own.phase[risk])
        ends = (ends and bool(shared)) or _pieces_lead(dated, on_own, renewed[risk])
        own = anniversaries(length, days, risk, risks, ends) if ends else own
    phases = np.where(follows | ~present, calendar.phase, own.phase)
    return replace(calendar, own=phases, staggered=bool(staggered), ends=ends)


def _pieces_lead(dated: Dated, on_own: np.ndarray, renewed: np.ndarray) -> bool:
    """Dated by their starts, pieces trail a risk's last anniversary; by their ends, they lead its
    first."""
    final = ~dated.continues
    leading = (np.roll(final, 1) & ~on_own & renewed).sum()
    trailing = (final & ~on_own & renewed).sum()
    return bool(leading > 2 * trailing + 2)


def _with_whole_last_step(calendar: DateCalendar, dated: Dated) -> DateCalendar:
    """Calendar years, unless the data stop in mid-year: the last step must hold every renewal."""
    length = calendar.length
    natural = replace(calendar, phase=1 if length.months else 0)
    steps = natural.steps(dated.days, dated.risk)
    starts = natural.start(steps, dated.risk)
    turns = length.phase(np.array([starts.min(), starts.max() + 1]))
    choices = [natural, *(replace(calendar, phase=int(turn)) for turn in turns)]
    last = ~dated.continues
    renewed = []
    for choice in choices:
        final = choice.steps(dated.days[last], dated.risk[last])
        renewed.append((final == final.max()).sum())
    # The last choice always holds most, but may count a few that lapsed at the very end.
    return next(c for c, count in zip(choices, renewed) if count >= _WHOLE * max(renewed))


def _warn_if_irregular(calendar: DateCalendar, dated: Dated, on_own: np.ndarray) -> None:
    step = calendar.steps(dated.days, dated.risk)
    renews = dated.continues[:-1] & (np.diff(step) == 1)
    opened = on_own[:-1] if calendar.ends else on_own[1:]
    if renews.any() and np.mean(~opened[renews]) > _IRREGULAR:
        warn(
            f"Column {calendar.column!r} has dates that follow no regular step, and the periods "
            f"are taken to be {calendar.reading}. Settle it with period_length= and period_start=.",
            DataWarning,
        )
