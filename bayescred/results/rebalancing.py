"""Relativities held within limits, in premiums that still sum to a chosen total."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize

from bayescred.data import checks, renewals
from bayescred.data.experience import Experience
from bayescred.data.rows import Quote, Table
from bayescred.errors import DataWarning, warn
from bayescred.results.audit.audit import Audit
from bayescred.results.audit.balance import TOLERANCE
from bayescred.results.display import number
from bayescred.results.explaining.ledger import Ledger
from bayescred.results.fitted import Fitted

# How far a table of risks may be from the book in force before a sum over it misleads. Part-years
# alone put unit exposure a fifth above the real one.
_LAPSED_SHARE, _VOLUME_RATIO = 0.05, 4 / 3
_FAR = 0.1  # between the manual and technical totals: worth a word even if chance explains it


def rebalance(
    fitted: Fitted,
    audit: Audit,
    new: Table | None,
    history: Table | None,
    total: float | str | None,
    floor: float | None,
    cap: float | None,
) -> pd.DataFrame:
    if isinstance(total, str):
        checks.choice("total", total, ["manual", "technical", "actual"])
    quote = fitted.quote(new, history, weighted=True)
    table = fitted.table(quote, fitted.unwanted_interval)
    manual, relativity = table["manual"].to_numpy(), table["relativity"].to_numpy()
    bad = (manual < 0) | ~(relativity >= 0) | np.isinf(relativity)
    checks.refuse(table, bad, "premium", "no positive relativity", "Price these rows separately.")
    base = manual * fitted.amounts(quote)
    technical = base @ relativity
    target = _target(fitted, total, base.sum(), technical)
    low, high = floor or 0.0, np.inf if cap is None else cap
    if not 0 <= low <= high or not high > 0:
        raise ValueError(f"Need 0 <= floor <= cap; got floor={floor!r} and cap={cap!r}.")

    def limited(log_factor: float) -> np.ndarray:
        return np.clip(relativity * np.exp(log_factor), low, high)

    least, most = base @ limited(-50), base @ limited(50)
    if not least * (1 - 1e-12) <= target <= most * (1 + 1e-12) or not target > 0:
        raise ValueError(
            f"No premiums within this floor and cap sum to {number(target)}: the manual total "
            f"is {number(base.sum())}. Widen the limits, or change total=."
        )
    if new is None:
        _warn_unless_in_force(fitted.experience, quote, history)
    if total is None:
        _warn_if_income_moves(audit, fitted.experience.has_book, target, technical)
    reachable = min(max(target, least), most)
    log_factor = optimize.brentq(lambda f: base @ limited(f) - reachable, -50, 50, xtol=1e-14)
    out = table[["manual", "credibility"]].assign(
        technical=table["premium"],
        relativity=limited(log_factor),
        premium=manual * limited(log_factor),
    )
    out.attrs["factor"] = float(np.exp(log_factor))
    return out


def _target(fitted: Fitted, total: float | str | None, manual: float, technical: float) -> float:
    if total == "actual":
        return manual * Ledger(fitted).actual_over_manual
    if total == "technical":
        return technical
    return manual if total is None or total == "manual" else float(total)


def _warn_if_income_moves(audit: Audit, has_book: bool, manual: float, technical: float) -> None:
    move = manual / technical - 1
    if abs(move) <= TOLERANCE:
        return
    # Only the book can show that a small move is chance.
    if abs(move) > _FAR or not has_book or audit.manual_balance.findings:
        warn(
            f"The premiums are balanced to the manual total, {number(manual)}, but their "
            f"technical total is {number(technical)}, so income moves by {move:+.0%}. To keep "
            "it, pass total='technical'; to match the book's claims, total='actual'.",
            DataWarning,
        )


def _warn_unless_in_force(experience: Experience, quote: Quote, history: Table | None) -> None:
    """The default table has one row for every risk that the book ever had."""
    book = experience.book
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        live = renewals.in_force(experience, history)
    volume = book.exposure or book.weight
    each = live[volume].to_numpy(float) if volume else np.ones(len(live))
    risks = live[book.risk].nunique() if book.risk else len(live)
    ratio = each.sum() / quote.new.volume.sum()
    faults = []
    if (lapsed := len(quote.new) - risks) > _LAPSED_SHARE * len(quote.new):
        faults.append(f"{lapsed:,} of its {len(quote.new):,} risks have left the book")
    if not 1 / _VOLUME_RATIO < ratio < _VOLUME_RATIO:
        faults.append(
            f"its {volume or 'rows'} total {number(quote.new.volume.sum())}, against "
            f"{number(each.sum())} in force"
        )
    if faults:
        warn(
            f"This sums a table with one row for each risk, but {' and '.join(faults)}. To sum "
            "over next year's book, pass result.in_force() as the rows.",
            DataWarning,
        )
