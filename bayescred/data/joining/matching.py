"""The rows of the joined table, and the one that each claim belongs to."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.days import as_dates, read_days
from bayescred.data.joining.claim_periods import period_codes
from bayescred.data.joining.covers import Covers, read_covers
from bayescred.data.joining.keys import NO_MATCH, combined, key_codes
from bayescred.data.joining.periods import CalendarPeriods
from bayescred.errors import DataError


@dataclass(frozen=True)
class MatchingOptions:
    """The options of `join_claims` that decide where a claim belongs."""

    keys: dict[str, str]  # the policies' names for the key columns, and the claims'
    period: str | None
    date: str | None
    periods: CalendarPeriods
    period_format: str | None
    since: int | None
    valuation: int | None
    end_inclusive: bool | None
    overlaps: str | None
    dayfirst: bool | None


@dataclass(frozen=True)
class Match:
    source: np.ndarray  # for each row of the joined table, its row among the policies
    columns: dict[str, np.ndarray | pd.Index]  # what was worked out from the dates
    share: np.ndarray | None  # of its policy row's days of cover
    target: np.ndarray  # for each claim, its row in the joined table
    late: np.ndarray  # the claims that fall after the valuation date
    days: np.ndarray | None = None  # the claims' dates, if they decided the match
    earned: Covers | None = None  # before they were cut at period ends


def match_keys(policies: pd.DataFrame, claims: pd.DataFrame, rules: MatchingOptions) -> Match:
    """For policies that have no dates of cover."""
    codes = key_codes(policies, claims, rules.keys, rules.dayfirst)
    days = None
    if period := rules.period:
        checks.require(policies, period, "period")
        if rules.date and period not in claims:
            days = _claim_days(claims, rules.date, rules)
            periods = period_codes(policies, period, days, rules.periods, rules.period_format)
        else:
            checks.require(claims, period, "period of the claims; or name their date=")
            periods = key_codes(policies, claims, {period: period}, rules.dayfirst)
        codes = combined(codes, periods)
    elif rules.date:
        raise DataError(
            "date= matches a claim to a cover or to a period. Name start= and end=, or period=."
        )
    key, claim_key = codes
    repeated = pd.Index(key).duplicated(keep=False)
    if repeated.any() and rules.overlaps is None:
        raise _repeated_keys(policies, repeated, rules)
    source = np.arange(len(key))
    if rules.overlaps == "latest":
        source = source[~pd.Index(key).duplicated(keep="last")]
    target = _last_with(key[source], claim_key)
    return Match(source, {}, None, target, np.zeros(len(claims), bool), days)


def match_covers(
    policies: pd.DataFrame, claims: pd.DataFrame, dates: tuple[str, str], rules: MatchingOptions
) -> Match:
    """For policies with a start and an end."""
    key, claim_key = key_codes(policies, claims, rules.keys, rules.dayfirst)
    covers, inclusive = read_covers(
        policies, key, dates, rules.valuation, rules.end_inclusive, rules.dayfirst
    )
    spells = _earned(policies, covers, dates[0], rules)
    if rules.since is not None:  # only now, since overlaps go by the true starts
        spells = spells.reaching(rules.since)
        spells = replace(spells, start=np.maximum(spells.start, rules.since))
    earned = spells
    columns: dict[str, np.ndarray | pd.Index] = {}
    if rules.period and rules.period not in policies:
        spells = spells.cut(rules.periods)
        columns[rules.period] = rules.periods.labels(rules.periods.number(spells.start))
    columns[dates[0]] = as_dates(spells.start)
    columns[dates[1]] = as_dates(spells.stop - inclusive)
    columns["exposure"] = rules.periods.years_between(spells.start, spells.stop)
    days = (covers.stop - covers.start)[spells.row]
    share = np.divide(spells.stop - spells.start, days, out=np.ones(len(days)), where=days > 0)

    day = None
    if rules.date:
        day = _claim_days(claims, rules.date, rules)
        # Such covers often expire at noon, so the last date can still have a claim.
        grace = not inclusive and rules.end_inclusive is None
        target = _by_date(spells, covers.start, claim_key, day, grace)
        late = day > (np.inf if rules.valuation is None else rules.valuation)
    else:
        target = _by_key(policies, claims, spells, claim_key, columns, rules)
        late = (claim_key != NO_MATCH) & ~np.isin(claim_key, spells.key)
    return Match(spells.row, columns, share, target, late, day, earned)


def _earned(policies: pd.DataFrame, covers: Covers, start: str, rules: MatchingOptions) -> Covers:
    """The cover up to the valuation date, with overlaps settled, in the order of the policies."""
    if rules.valuation is not None:
        covers = replace(covers, stop=np.minimum(covers.stop, rules.valuation + 1))
        covers = covers.take(covers.start <= rules.valuation)
        if not len(covers.row):
            raise DataError("Every cover starts after the valuation date. Check valuation=.")
    if rules.since is not None:
        covers = covers.reaching(rules.since)
        if not len(covers.row):
            raise DataError("Every cover ends before the date given as since=. Check it.")
    ordered = covers.in_order()
    tangled = ordered.overlapping()
    if not tangled.any() or rules.overlaps == "keep":
        return covers
    if rules.overlaps is None:
        checks.refuse(
            policies,
            np.isin(np.arange(len(policies)), ordered.row[tangled]),
            start,
            f"overlapping covers for the same {checks.listed(rules.keys)}",
            "If they insure different things, add the column that tells them apart to on= (--on). "
            "Otherwise pass overlaps='latest' (--overlaps latest) to give the shared days to the "
            "cover that starts last, or overlaps='keep' to count them in both.",
        )
    both = covers.uppermost().plus(covers.take(covers.stop == covers.start))
    return both.take(np.lexsort((both.start, both.row)))


def _by_date(
    spells: Covers, starts: np.ndarray, claim_key: np.ndarray, day: np.ndarray, grace: bool
) -> np.ndarray:
    # Spells may still overlap, so number them and keep those on top. A spell that was cut starts
    # with its period, and would hide a later cover: choose the policy row first, then the piece.
    whole = replace(spells, start=starts[spells.row])
    shown = (whole if spells.in_order().overlapping().any() else spells).uppermost()
    if grace:
        day = np.where(shown.holding(claim_key, day) == NO_MATCH, day - 1, day)
    row = np.append(shown.row, NO_MATCH)[shown.holding(claim_key, day)]
    return replace(spells, key=spells.row).holding(row, day)


def _by_key(
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    spells: Covers,
    claim_key: np.ndarray,
    columns: dict[str, np.ndarray | pd.Index],
    rules: MatchingOptions,
) -> np.ndarray:
    key, period = spells.key, rules.period
    if period and period in claims:
        values = columns[period] if period in columns else policies[period].array.take(spells.row)
        labels = pd.DataFrame({period: values})
        key, claim_key = combined(
            (key, claim_key), key_codes(labels, claims, {period: period}, rules.dayfirst)
        )
    claimed = np.isin(key, claim_key) & pd.Index(key).duplicated(keep=False)
    if claimed.any():
        rows = checks.where(policies, np.isin(np.arange(len(policies)), spells.row[claimed]))
        raise DataError(
            f"Claims could belong to more than one period or cover of the policies {rows}. Name "
            "the claims' date as date= (--claim-date), or add a column to on= (--on)."
        )
    return _last_with(key, claim_key)


def _claim_days(claims: pd.DataFrame, date: str, rules: MatchingOptions) -> np.ndarray:
    days = read_days(claims, date, rules.dayfirst)
    checks.refuse(claims, np.isnan(days), date, "missing dates", "Fill them or remove the claims.")
    return days.astype(np.int64)


def _last_with(key: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The last row that has each wanted key."""
    last = np.flatnonzero(~pd.Index(key).duplicated(keep="last"))
    return np.append(last, NO_MATCH)[pd.Index(key[last]).get_indexer(pd.Index(wanted))]


def _repeated_keys(
    policies: pd.DataFrame, repeated: np.ndarray, rules: MatchingOptions
) -> DataError:
    names = checks.listed(dict.fromkeys(filter(None, [*rules.keys, rules.period])))
    return DataError(
        f"The policies have overlapping covers: {names} is repeated "
        f"{checks.where(policies, repeated)}, so a claim could belong to several rows. Tell them "
        "apart with period=, another column in on=, or date=, start= and end=. Otherwise pass "
        "overlaps='latest' (--overlaps latest) to keep only the last such row, or overlaps='keep' "
        "to keep them all and give the claims to the last."
    )
