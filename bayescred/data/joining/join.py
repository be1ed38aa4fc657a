"""`join_claims`, from two listings to the table that a `Portfolio` wants."""

import datetime
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from bayescred.data import checks, pieces
from bayescred.data.days import one_day
from bayescred.data.joining import window
from bayescred.data.joining.covers import refuse_endless
from bayescred.data.joining.keys import NO_MATCH
from bayescred.data.joining.listing import ClaimListing
from bayescred.data.joining.matching import Match, MatchingOptions, match_covers, match_keys
from bayescred.data.joining.periods import MONTHS_IN, CalendarPeriods
from bayescred.data.origin import inherit
from bayescred.errors import DataError, DataWarning, warn

# A table's own exposure is usually rounded, and may count a year's days in another way.
_SAME_EXPOSURE = 4 / 365


def join_claims(
    policies: object,
    claims: object,
    on: str | Sequence[str] | Mapping[str, str],
    *,
    period: str | None = None,
    amount: str | None = None,
    cap: float | None = None,
    date: str | None = None,
    start: str | None = None,
    end: str | None = None,
    valuation: datetime.date | str | None = None,
    period_length: Literal["year", "quarter", "month"] | None = None,
    period_start: str | None = None,
    end_inclusive: bool | None = None,
    dayfirst: bool | None = None,
    prorate: str | Sequence[str] = (),
    claim_id: str | None = None,
    orphans: Literal["drop"] | None = None,
    after_valuation: Literal["drop"] | None = None,
    overlaps: Literal["latest", "keep"] | None = None,
    nil: Literal["keep", "drop"] | None = None,
    negative: Literal["keep", "zero", "net", "drop"] | None = None,
    since: datetime.date | str | None = None,
    period_format: str | None = None,
) -> pd.DataFrame:
    """The policy rows, each with the number and the cost of its claims.

    A claim is matched by its keys and period or, given `date`, `start` and `end`, by its keys and
    the cover that holds its date. No claim is left out unless an option says so.

    Parameters
    ----------
    policies, claims
        pandas, Polars or Arrow tables, with a row for each cover and a row for each claim.
    on
        The columns that identify a policy, or a mapping from their names in `policies` to those
        in `claims`. 7, 7.0 and "7" are the same key.
    period
        The column of periods. If `policies` has none of this name, covers are cut at period ends
        and it is made.
    amount
        The claims' column of costs. Omitted, claims are only counted.
    cap
        The most that one claim adds to `loss`. The rest goes to `excess`.
    date
        The claims' column of accident dates.
    start, end
        The policies' columns of cover dates, from which `exposure` is worked out in years.
    valuation
        The last day of experience. Later cover is left out, and an empty `end` runs to this day.
    period_length
        "year", "quarter" or "month". By default a year, unless `period` is named as one of these.
    period_start
        The day on which a year starts, such as "04-01". Such years are labelled as "2023/24".
    end_inclusive
        Whether the end date is a day of cover. By default, as the renewals and whole months show.
    dayfirst
        Whether the text 01/02/2024 is 1 February.
    prorate
        Columns of `policies`, such as the premium, to share by days when a cover is cut.
    claim_id
        The claims' column of claim numbers, if each row is a payment. Payments are added up first.
    orphans, after_valuation
        "drop" leaves out claims that match no policy, and claims after the valuation date.
    overlaps
        For covers that share days: "latest" gives those days to the one that starts last, and
        "keep" counts them in both. Either way their claims go to that last one.
    nil
        Whether to "keep" or "drop" claims that cost nothing.
    negative
        Whether to "keep" negative amounts as claims, count them as claims of "zero" cost, "net"
        them off the loss without counting them, or "drop" them.
    since
        The first day that the claims listing covers. Earlier cover is left out, and earlier claims
        are orphans.
    period_format
        How numbers in the policies' `period` code it, such as "yyyyqq", as for `Portfolio`.

    Returns
    -------
    pandas.DataFrame
        The columns of `policies`, with `claims`; given `amount`, with `loss`, `excess` and
        `severity` (`loss / claims`, missing where there is no claim); and given dates, with
        `exposure`. `attrs["reconciliation"]` accounts for every line of the listing.

    Examples
    --------
    >>> policies = pd.DataFrame({"policy": [7], "from": "2022-07-01", "to": "2023-06-30"})
    >>> claims = pd.DataFrame({"policy": "7", "on": "2023-02-01", "paid": [400, 2500]})
    >>> join_claims(policies, claims, "policy", period="year", amount="paid", cap=1000,
    ...             date="on", start="from", end="to").iloc[:, 3:].round(3)
       year  exposure  claims    loss  excess  severity
    0  2022     0.504       0     0.0     0.0       NaN
    1  2023     0.496       2  1400.0  1500.0     700.0
    """
    checks.choice("orphans", orphans, [None, "drop"])
    checks.choice("after_valuation", after_valuation, [None, "drop"])
    checks.choice("overlaps", overlaps, [None, "latest", "keep"])
    checks.choice("nil", nil, [None, "keep", "drop"])
    checks.choice("negative", negative, [None, "keep", "zero", "net", "drop"])
    checks.choice("end_inclusive", end_inclusive, [None, True, False])
    if cap is not None and not (amount and isinstance(cap, Real) and float(cap) > 0):
        raise DataError(f"cap= must be a positive amount, and needs amount=; got {cap!r}.")
    shared = [prorate] if isinstance(prorate, str) else list(prorate)
    if not (start and end) and (start or end or shared or valuation is not None):
        raise DataError("Name both start= and end=. They are needed for valuation= and prorate=.")
    if since is not None and not (start and date):
        raise DataError("since= needs the dates of cover and of claims: start=, end= and date=.")

    table = checks.as_frame(policies, "policies")
    # A new book may have had no claim yet.
    lines = checks.as_frame(claims, "claims", may_be_empty=True)
    keys = _keys(on)
    for name in filter(None, [*keys, start, end, *shared]):
        checks.require(table, name, "of the policies")
    for name in filter(None, [*keys.values(), amount, date, claim_id]):
        checks.require(lines, name, "of the claims")
    if shared and start and end:
        refuse_endless(table, (start, end), dayfirst)
    if period and period not in table and (close := _respelt(period, table)):
        raise DataError(f"Column {period!r} (period) is not in the table. Did you mean {close!r}?")
    named_length = str(period).lower() if str(period).lower() in MONTHS_IN else "year"
    rules = MatchingOptions(
        keys=keys,
        period=period,
        date=date,
        periods=CalendarPeriods.of(period_length or named_length, period_start),
        period_format=period_format,
        since=None if since is None else one_day(since, "since", dayfirst),
        valuation=None if valuation is None else one_day(valuation, "valuation", dayfirst),
        end_inclusive=end_inclusive,
        overlaps=overlaps,
        dayfirst=dayfirst,
    )
    if start and end:
        match = match_covers(table, lines, (start, end), rules)
    else:
        match = match_keys(table, lines, rules)

    listing = ClaimListing(lines, amount)
    if claim_id and len(lines):
        when = date if match.days is not None else period if period in lines else None
        listing.add_up_payments(claim_id, list(keys.values()), when, match.days)
    fault, remedy = "Claims fall after the valuation date", "Check valuation="
    listing.drop_or_refuse(match.late, "after_valuation", after_valuation, fault, remedy)
    _settle_orphans(listing, match, rules, orphans)
    listing.settle_amounts(nil, negative)
    totals = listing.totals(match.target, len(match.source), cap, match.days)
    joined = _assemble(table, match, totals, shared)
    _check_window(table, joined, match, start, period)
    if start and end:
        made = [*match.columns, *totals]
        pieces.remember(joined, _pieces(joined, match, [*keys, start, end], end, made, shared))
    joined.attrs[pieces.NO_PERIOD] = not period and match.days is None
    joined.attrs["reconciliation"] = listing.account
    return joined


def _keys(on: str | Sequence[str] | Mapping[str, str]) -> dict[str, str]:
    if not on:
        raise DataError("on= must name the columns that identify a policy, such as on='policy'.")
    if isinstance(on, Mapping):
        return dict(on)
    return {name: name for name in ([on] if isinstance(on, str) else on)}


def _respelt(name: str, table: pd.DataFrame) -> str | None:
    return next((str(c) for c in table if str(c).strip().lower() == name.strip().lower()), None)


def _settle_orphans(
    listing: ClaimListing, match: Match, rules: MatchingOptions, choice: str | None
) -> None:
    orphans = listing.kept & (match.target == NO_MATCH)
    if not orphans.any():
        return
    lines = listing.frame
    names = [*rules.keys.values(), rules.date or rules.period]
    first = lines.iloc[[orphans.argmax()]].astype("str")
    shown = ", ".join(f"{n} {first[n].iloc[0]}" for n in dict.fromkeys(names) if n in lines)
    if choice and 2 * orphans.sum() > listing.kept.sum() > 5:
        warn(
            f"Most claims match no policy and were left out: {listing.describe(orphans)}. The "
            f"first has {shown}. Check that both tables write their keys alike.",
            DataWarning,
        )
    fault = "Claims match no policy" + (" in force on their date" if rules.date else "")
    remedy = f"The first has {shown}. Correct them, add their policies"
    listing.drop_or_refuse(orphans, "orphans", choice, fault, remedy)


def _check_window(
    policies: pd.DataFrame,
    joined: pd.DataFrame,
    match: Match,
    start: str | None,
    period: str | None,
) -> None:
    matched = match.target != NO_MATCH
    days = None if match.days is None else match.days[matched]
    if start and match.earned:
        dated = np.zeros(0, int) if days is None else days
        if window.warn_of_window(policies, start, match.earned, dated):
            return
    if period:
        window.warn_of_claimless_periods(joined, period, match.target[matched], days)


def _pieces(
    joined: pd.DataFrame,
    match: Match,
    names: list[str],
    end: str,
    made: list[str],
    prorated: list[str],
) -> pieces.CutCovers:
    copied = [n for n, dtype in joined.dtypes.items() if dtype.kind in "iuf" and n not in made]
    partial = joined.loc[np.asarray(match.share) < 1, list(dict.fromkeys([*names, *copied]))]
    return pieces.CutCovers(names, end, partial, prorated)


def _assemble(
    policies: pd.DataFrame, match: Match, totals: dict[str, np.ndarray], prorate: list[str]
) -> pd.DataFrame:
    source = policies.iloc[match.source]
    was_cut = pd.Index(match.source).has_duplicates
    table = source.reset_index(drop=True) if was_cut else source.copy(deep=False)
    for name in prorate:
        table[name] = checks.numbers(policies, name)[match.source] * match.share
    for name, values in {**match.columns, **totals}.items():
        measured = name == "exposure" or name in totals
        if measured and name in table and not _agree(table[name], np.asarray(values), name, match):
            kept = f"{name}_input"
            while kept in table:
                kept += "_"
            warn(
                f"The policies have their own column {name!r}, which differs from the one worked "
                f"out here and is kept as {kept!r}. Name {kept!r} to use your own, or drop or "
                "rename it to confirm.",
                DataWarning,
            )
            table = table.rename(columns={name: kept})
        table[name] = values
    return inherit(table, source)


def _agree(own: pd.Series, found: np.ndarray, name: str, match: Match) -> bool:
    values = pd.to_numeric(own, errors="coerce").to_numpy(float, na_value=np.nan)
    if name != "exposure":
        return bool(np.allclose(values, found, rtol=1e-9, atol=0, equal_nan=True))
    # The policies' own exposure may be that of the whole cover, or only what it has earned.
    readings = (values, values * np.asarray(match.share))
    return any(np.allclose(years, found, rtol=1e-9, atol=_SAME_EXPOSURE) for years in readings)
