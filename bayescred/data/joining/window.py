"""Cover that the claims listing does not span. It would be fitted as experience with no claim."""

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.grouping import label_codes
from bayescred.data.joining.covers import LONGEST_DAYS, Covers
from bayescred.data.periods.grid import iso
from bayescred.errors import DataWarning, warn

_CHANCE = 1e-5  # of so long a time without a claim, if claims come at a steady rate
_MATERIAL = 0.01  # of the exposure


def warn_of_window(policies: pd.DataFrame, start: str, spells: Covers, days: np.ndarray) -> bool:
    """Warn of cover long before the first of the claims' `days`, or long after the last."""
    if (ancient := spells.stop - spells.start > LONGEST_DAYS).any():
        warn(
            f"Column {start!r} has dates such as {iso(spells.start[ancient].min())} "
            f"{checks.where_at(policies, spells.row[ancient])}, which earn over 50 years of "
            "exposure each. If they stand for an unknown start, correct them, or give the first "
            "day that the claims listing covers as since= (--since).",
            DataWarning,
        )
        return True
    # Claims may be dated by their month or year, so each distinct day is one piece of evidence.
    days = np.unique(days)
    if len(days) < 2 or not (spells.stop > spells.start).any():
        return False
    earned = _earned_before(spells, days)
    before, after = earned[0], 1 - _earned_before(spells, days[-1:] + 1)[0]
    # A seasonal peril, or claims dated by their month, leave gaps about as long in between.
    usual = max(2 * np.diff(earned).max(), _MATERIAL, 1 - _CHANCE ** (1 / len(days)))
    faults = []
    if before > usual:
        faults.append(
            f"{before:.0%} of the exposure, from {iso(spells.start.min())}, lies before the first "
            f"claim, on {iso(days[0])}. Give the first day that the listing covers as since= "
            "(--since)."
        )
    if after > usual:
        faults.append(
            f"{after:.0%} of the exposure, to {iso(spells.stop.max() - 1)}, lies after the last "
            f"claim, on {iso(days[-1])}. Give the last day that the listing covers as valuation= "
            "(--valuation)."
        )
    if faults:
        opening = "The covers run outside the claims listing, which makes rates too low."
        warn(" ".join([opening, *faults]), DataWarning)
    return bool(faults)


def _earned_before(spells: Covers, days: np.ndarray) -> np.ndarray:
    """The share of all days of cover that come before each day."""

    def since(dates: np.ndarray) -> np.ndarray:
        dates = np.sort(dates)
        passed = np.searchsorted(dates, days)
        return passed * days - np.append(0, np.cumsum(dates))[passed]

    return (since(spells.start) - since(spells.stop)) / (spells.stop - spells.start).sum()


def warn_of_claimless_periods(
    table: pd.DataFrame, period: str, target: np.ndarray, days: np.ndarray | None
) -> None:
    """Warn of whole periods that the listing seems to lack. `target` holds the claims' rows."""
    codes, labels = label_codes(table[period].fillna(table[period].iloc[0]))
    exposure = np.ones(len(table))
    if "exposure" in table and table["exposure"].dtype.kind in "if":
        exposure = table["exposure"].fillna(0).clip(lower=0).to_numpy(float)
    if not len(target) or not 0 < exposure.sum() < np.inf:
        return
    claims = np.bincount(codes[target], minlength=len(labels))
    events = len(target) if days is None else len(np.unique(days))
    warn_of_gaps(period, labels, np.bincount(codes, exposure), claims, events)


def warn_of_gaps(
    period: str, labels: pd.Index, exposure: np.ndarray, claims: np.ndarray, events: int
) -> None:
    """The arrays hold each period's totals, in order. `events` counts the independent claims."""
    shares = exposure / exposure.sum()
    empty = (claims == 0) & (shares > 0)
    # Neighbouring periods are judged together, since each month may be small.
    run = np.cumsum(~empty)
    share = np.bincount(run, shares * empty)[run]
    lacking = empty & (share > max(_MATERIAL, 1 - (_CHANCE / len(labels)) ** (1 / events)))
    if lacking.any():
        warn(
            f"There is no claim in {period} {checks.listing(labels[lacking], 8)}, with "
            f"{shares[lacking].sum():.0%} of the exposure, though the other periods have "
            f"{claims.sum():,.0f}. If the listing does not cover that time, rates will be too low: "
            "remove those rows, or add their claims.",
            DataWarning,
        )
