"""Spells of cover: where they end, where they overlap, and which one holds a given day."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.days import read_days
from bayescred.data.grouping import ranges
from bayescred.data.joining.keys import NO_MATCH
from bayescred.data.joining.periods import CalendarPeriods

# More days than lie between any two dates, so that key * _SPAN + day orders by key, then by day.
_SPAN = 2**23
# Past this an end date is a stand-in for "no end", such as 9999-12-31.
LONGEST_DAYS = 50 * 366
_LONG_DAYS = 10 * 366


@dataclass(frozen=True)
class Covers:
    """Spells from the day `start` up to, but not including, the day `stop`."""

    row: np.ndarray  # in the table of policies
    key: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def take(self, chosen: np.ndarray) -> "Covers":
        return Covers(self.row[chosen], self.key[chosen], self.start[chosen], self.stop[chosen])

    def reaching(self, day: int) -> "Covers":
        """Those that are not over before the day."""
        return self.take((self.stop > day) | (self.start >= day))

    def plus(self, other: "Covers") -> "Covers":
        return Covers(
            np.concatenate([self.row, other.row]),
            np.concatenate([self.key, other.key]),
            np.concatenate([self.start, other.start]),
            np.concatenate([self.stop, other.stop]),
        )

    def in_order(self) -> "Covers":
        """Those of a day or more, by key and then by start."""
        lasting = self.take(self.stop > self.start)
        return lasting.take(np.argsort(lasting.key * _SPAN + lasting.start, kind="stable"))

    def overlapping(self) -> np.ndarray:
        """Which spells share a day with another of the same key. They must be in order."""
        start, stop = self.key * _SPAN + self.start, self.key * _SPAN + self.stop
        found = np.zeros(len(start), bool)
        found[1:] = start[1:] < np.maximum.accumulate(stop)[:-1]
        found[:-1] |= stop[:-1] > start[1:]
        return found

    def uppermost(self) -> "Covers":
        """Spells that do not overlap: each day goes to the one that started last."""
        ordered = self.in_order()
        tangled = ordered.overlapping()
        if not tangled.any():
            return ordered
        part = ordered.take(tangled)
        offset = part.key * _SPAN
        spells = _sweep((offset + part.start).tolist(), (offset + part.stop).tolist())
        which, start, stop = np.array(spells).T
        shown = Covers(
            part.row[which], part.key[which], start - offset[which], stop - offset[which]
        )
        return ordered.take(~tangled).plus(shown).in_order()

    def holding(self, key: np.ndarray, day: np.ndarray) -> np.ndarray:
        """The place of the spell that holds each day. Spells of one key must not overlap."""
        lasting = np.flatnonzero(self.stop > self.start)
        if not len(lasting):
            return np.full(len(key), NO_MATCH)
        opening = (self.key * _SPAN + self.start)[lasting]
        order = np.argsort(opening, kind="stable")
        before = np.searchsorted(opening[order], key * _SPAN + day, side="right") - 1
        found = lasting[order[before]]
        held = (self.key[found] == key) & (self.start[found] <= day) & (day < self.stop[found])
        return np.where(held, found, NO_MATCH)

    def cut(self, periods: CalendarPeriods) -> "Covers":
        """One spell for each period that a spell touches."""
        first = periods.number(self.start)
        pieces = periods.number(np.maximum(self.stop - 1, self.start)) - first + 1
        remedy = "Check the end dates, give valuation=, or use longer periods."
        checks.room(int(pieces.sum()), 8, "Cutting the covers at period ends", remedy)
        number = ranges(first, pieces)
        whole = self.take(np.repeat(np.arange(len(pieces)), pieces))
        return replace(
            whole,
            start=np.maximum(whole.start, periods.opening(number)),
            stop=np.minimum(whole.stop, periods.opening(number + 1)),
        )


def _sweep(starts: list[int], stops: list[int]) -> list[tuple[int, int, int]]:
    """(spell, start, stop) for the parts of spells, in order of start, that no later one hides."""
    shown, beneath, now = [], list[int](), starts[0]
    for spell, until in enumerate([*starts, max(stops)]):
        while beneath and now < until:
            top = beneath[-1]
            if stops[top] > now:
                shown.append((top, now, min(stops[top], until)))
                now = min(stops[top], until)
            else:
                beneath.pop()
        beneath.append(spell)
        now = until
    return shown


def read_covers(
    policies: pd.DataFrame,
    key: np.ndarray,
    columns: tuple[str, str],
    valuation: int | None,
    end_inclusive: bool | None,
    dayfirst: bool | None,
) -> tuple[Covers, bool]:
    """Each row's whole cover, and whether its end date is a day of cover."""
    start_name, end_name = columns
    start, end = (read_days(policies, name, dayfirst) for name in columns)
    checks.refuse(policies, np.isnan(start), start_name, "missing dates", "Fill them.")
    endless = _endless(start, end)
    if valuation is None:
        remedy = "If the cover is still running, give the date of the listings as valuation=."
        remedy += f" If it is {start_name!r} that stands for an unknown date, correct that."
        checks.refuse(policies, endless, end_name, "missing or far-off dates", remedy)
    else:
        end = np.where(np.isnan(end), np.maximum(start, valuation + 1), end)
    covers = Covers(np.arange(len(key)), key, start.astype(np.int64), end.astype(np.int64))
    if end_inclusive is None:
        end_inclusive = _ends_are_inclusive(covers.take(~endless))
    covers = replace(covers, stop=covers.stop + end_inclusive)
    remedy = "Correct them. Are start= and end= the right way round?"
    fault = f"dates before those of {start_name!r}"
    checks.refuse(policies, covers.stop < covers.start, end_name, fault, remedy)
    if end_inclusive:
        # A cover that ends on the day the next one starts hands that day over.
        ordered = covers.in_order()
        handed = (ordered.key[1:] == ordered.key[:-1]) & (ordered.start[1:] > ordered.start[:-1])
        handed &= ordered.start[1:] == ordered.stop[:-1] - 1
        covers.stop[ordered.row[:-1][handed]] -= 1
    return covers, end_inclusive


def refuse_endless(policies: pd.DataFrame, columns: tuple[str, str], dayfirst: bool | None) -> None:
    """An amount that was shared up to a stand-in such as 9999-12-31 would all but vanish."""
    start, end = (read_days(policies, name, dayfirst) for name in columns)
    remedy = (
        "prorate= cannot share an amount over a cover with no true end. Fill in the day that it "
        "pays up to or, if it is for a year, multiply it by the exposure after the join."
    )
    fault = "missing dates or far-off ones"
    checks.refuse(policies, _endless(start, end), columns[1], fault, remedy)


def _endless(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    endless = np.isnan(end) | (end - start > LONGEST_DAYS)
    # Covers that start on many days and end on one, long after the last began, have a stand-in too.
    far = end > np.nan_to_num(start, nan=-np.inf).max() + _LONG_DAYS
    endless[far] |= pd.Series(start[far]).groupby(end[far]).transform("nunique").to_numpy() > 2
    return endless


def _ends_are_inclusive(written: Covers) -> bool:
    """Whether a year's cover is written 1 January to 31 December, not to 1 January.

    Renewals show it by the day on which they start, and whole months by the day on which they end.
    """

    def day_of_month(days: np.ndarray) -> np.ndarray:
        dates = days.astype("datetime64[D]")
        return dates - dates.astype("datetime64[M]")

    ordered = written.in_order()
    gaps = (ordered.start[1:] - ordered.stop[:-1])[ordered.key[1:] == ordered.key[:-1]]
    anniversary = day_of_month(ordered.start)
    inclusive = (gaps == 1).sum() + (day_of_month(ordered.stop + 1) == anniversary).sum()
    exclusive = (gaps == 0).sum() + (day_of_month(ordered.stop) == anniversary).sum()
    return bool(inclusive >= exclusive)
