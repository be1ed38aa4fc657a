"""The columns that a tariff may be rated on: known when a risk is priced, and not its name."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import count_distinct
from bayescred.data.rows import Rows
from bayescred.data.terms.axis import holds_dates, is_numeric, is_ordered
from bayescred.errors import DataWarning, warn

_NAMED_AS_ID = re.compile(
    r"(?i:(^|[\W_])(id|nb|no|nr|num|number|ref|key)$|^id[\W_])|^ID"
    r"|[a-z](I[dD]|N[bor]|Num|Number|Ref|Key)$"
)
_WRITTEN_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](\d\d?|[A-Za-z]{3})[-/.](\d{4}|\d\d))([ T]\d\d?:.*)?"
)
_NEARLY_UNIQUE = 0.5  # distinct values for each risk
_DENSE_NUMBERS = 20  # the range of serial numbers is at most this many times their count
_SURE, _FEWEST_SURE = 0.99, 10  # a share of rows that all have claims, and how many it takes
_LUCK = 1e-9  # the chance that so many rows with claims would share a value by accident
_LOCKED = 0.98  # a rank correlation that no rating factor reaches
_SAMPLE = 20_000  # rows, for rank correlations


def _identifies(name: str, values: pd.Series, codes: np.ndarray, rows: Rows) -> bool:
    distinct, risks = codes.max() + 1, count_distinct(rows.risk)
    if distinct < max(_NEARLY_UNIQUE * risks, 30) or is_ordered(values):
        return False
    if not is_numeric(values):
        return True
    numbers = values.to_numpy(float)
    if (numbers != np.floor(numbers)).any():
        return False
    is_serial = distinct in (risks, len(rows)) and np.ptp(numbers) < _DENSE_NUMBERS * distinct
    return is_serial or bool(_NAMED_AS_ID.search(name))


def _reveals_claims(codes: np.ndarray, rows: Rows) -> bool:
    """Whether leaving the column's usual value means a claim, as a claim's cost or type does."""
    claimed = rows.response != 0
    if claimed.all() or not claimed.any():
        return False
    usual = np.bincount(codes[~claimed]).argmax()
    others = claimed[codes != usual]
    lucky = claimed.mean() ** len(others) > _LUCK
    return len(others) >= _FEWEST_SURE and others.mean() >= _SURE and not lucky


def _follows_response(values: pd.Series, rows: Rows) -> bool:
    """Whether it ranks the rows as the response does, or its total, or its rate."""
    if not is_numeric(values):
        return False
    some = np.flatnonzero(rows.response)
    some = some[:: max(1, len(some) // _SAMPLE)]
    y, volume = rows.response[some], rows.volume[some]
    forms = {"x": values.to_numpy(float)[some], "y": y, "total": y * volume, "rate": y / volume}
    if len(np.unique(y)) < _FEWEST_SURE:
        return False
    return bool((pd.DataFrame(forms).corr("spearman").loc["x"].abs().iloc[1:] > _LOCKED).any())


def _fault(name: str, values: pd.Series, rows: Rows) -> str | None:
    if holds_dates(values):
        return "holds dates"
    if values.isna().any() or (is_numeric(values) and np.isinf(values.to_numpy(float)).any()):
        return "has missing or infinite values"
    try:
        codes, levels = pd.factorize(values)
    except TypeError:
        return "holds lists or other objects"
    if not is_numeric(values) and all(_WRITTEN_DATE.fullmatch(str(own)) for own in levels):
        return "holds dates"  # as text, which is how pandas reads them from a CSV file
    if not codes.any():
        return "has one value"
    if _reveals_claims(codes, rows) or _follows_response(values, rows):
        return "seems to be derived from the response"
    return "seems to be an identifier" if _identifies(name, values, codes, rows) else None


def usable_columns(
    experience: Experience, columns: str | Sequence[str] | None
) -> tuple[list[str], dict[str, str]]:
    """The columns to screen, and why each other one is left out."""
    book, rows = experience.book, experience.unmerged
    rated = {*book.formula.variables, *experience.pooling_columns}
    barred = {name: f"is the book's {role}" for role, name in book.roles.items() if name}
    barred |= dict.fromkeys(book.formula.response_columns, "is part of the response")
    if columns is None:
        named = [name for name in book.frame.columns.unique() if isinstance(name, str)]
    else:
        named = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
        # The user may ask about a trend, or about the size of a risk.
        asked = {book.period, book.exposure, book.weight, book.manual_rate} - {
            *book.formula.outcomes
        }
        barred = {name: why for name, why in barred.items() if name not in asked}
    left_out = {}
    for name in named:
        checks.require(book.frame, name, "to screen")
        if name not in rated:
            values = book.frame[name].iloc[rows.source]
            if fault := barred.get(name) or _fault(name, values, rows):
                left_out[name] = fault
    # Unless they were asked for, only those that the user could mend are worth a warning.
    said = {n: why for n, why in left_out.items() if columns is not None or "missing" in why}
    if said:
        reasons = checks.listing((f"{name!r} {why}" for name, why in said.items()), 10)
        warn(
            f"Not screened: {reasons}. A rating factor must be complete, be known before the "
            "period, and describe a risk rather than name it. To rate on one all the same, write "
            "it in the formula.",
            DataWarning,
        )
    return [name for name in named if name not in left_out], left_out
