"""What a book's exposure means, and the ways in which it goes wrong."""

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.book import Book
from bayescred.data.grouping import distinct
from bayescred.data.periods.grid import DAYS_A_YEAR
from bayescred.data.rows import Rows
from bayescred.errors import DataError, DataWarning, warn

YEARS_IN = {"years": 1.0, "months": 1 / 12, "days": 1 / DAYS_A_YEAR}
_CHANCE = 4  # how far differences between risks can raise the odds that twins both claim


def volumes(frame: pd.DataFrame, column: str, role: str) -> np.ndarray:
    """Exposures or weights, with the remedy that fits a duration or a cancellation."""
    checks.require(frame, column, role)
    if pd.api.types.infer_dtype(frame[column]) in ("timedelta", "timedelta64"):
        raise DataError(
            f"Column {column!r} ({role}) holds durations, which have no unit. For years, use "
            f"data[{column!r}] / pandas.Timedelta(days=365.25)."
        )
    values = checks.numbers(frame, column)
    remedy = (
        "If a row is a cancellation or refund, net it off against the row that it reverses, by "
        f"summing the two. Was it logged? Then give the {role} itself."
    )
    if (values <= 0).mean() > 0.5 and (values < 0).sum() > 1:
        remedy = f"Was it logged? Give the {role} itself."
    checks.refuse(frame, values < 0, column, f"negative {role}", remedy)
    return values


def warn_of_joined_claims(book: Book, frame: pd.DataFrame, rows: Rows) -> None:
    """A policy joined to its claims has a row for each, and each repeats the exposure.

    Identical vehicles also repeat, but most of them have no claim, and any may have several.
    """
    claims = rows.response
    listing = claims.max() == 1
    # Where the join kept the policy's own count, a row with k claims appears k times.
    chosen = np.flatnonzero(claims >= (0 if listing else 2))
    if not len(chosen) or len(np.unique(rows.risk[claims >= 1])) == (claims >= 1).sum():
        return
    part = rows.take(chosen)
    factors = [frame[name].iloc[chosen] for name in book.formula.rating_columns]
    group, first = distinct([part.risk, part.time, part.volume, *factors], len(part))
    size, total = np.bincount(group), np.bincount(group, part.response)
    if listing:
        suspect = (size > 1) & (total == size)
        others = (size > 1) & ~suspect
        chance = total[others].sum() / max(1, size[others].sum())
        by_chance = _CHANCE * (chance ** size[size > 1]).sum()
        joined = suspect.any() and (not others.any() or suspect.sum() > 5 + by_chance)
    else:
        suspect = (size > 1) & (total == size * part.response[first])
        suspect &= size % part.response[first] == 0
        joined = suspect.mean() > 0.9
    if joined:
        counted = (part.volume[first] * (size - 1))[suspect].sum()
        place = checks.where_at(frame, chosen[suspect[group]])
        warn(
            f"A risk's period and exposure repeat once for each claim {place}, as when policies "
            f"are joined to a claims listing. That adds {counted:,.6g} to an exposure of "
            f"{rows.volume.sum() - counted:,.6g}. Join them with bc.join_claims(policies, claims, "
            "on=...), which keeps one row for each policy row, or pass repeated_rows='separate' "
            "if every row is cover of its own.",
            DataWarning,
        )


def years_per_unit(rows: Rows, dated: bool, step_years: float | None) -> float | None:
    """The unit of time in which a risk's exposure for a full period is that period's length."""
    totals = rows.volume
    if dated:
        totals = np.bincount(distinct([rows.risk, rows.step], len(rows))[0], totals)
    full = np.quantile(totals, 0.99)
    period = step_years or 1.0
    for unit in YEARS_IN.values():
        cover = full * unit / period
        # Small fleets could pass for months, but do not pile up at a full period.
        piled = np.mean(totals > 0.97 * full) > 0.05
        if 0.9 <= cover <= 1.05 and (piled or unit != YEARS_IN["months"]):
            return unit
    if 0.9 <= full <= 1.05:
        return period
    return 1.0 if full < period else None
