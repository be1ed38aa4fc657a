"""Money that an average hides: a loss with no weight, and a rounding error taken for a loss."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.book import Book
from bayescred.data.rows import Rows
from bayescred.errors import DataWarning, warn

# A rounding error is below this share of the mean amount, and this far below any true one.
_TINY, _GAP = 1e-9, 1e5


def warn_of_weightless_losses(book: Book, frame: pd.DataFrame, weight: np.ndarray) -> None:
    """Rows with no weight are left out, which loses nothing unless they hold an amount over 0."""
    formula, empty = book.formula, np.flatnonzero(weight == 0)
    if not len(empty) or not set(formula.response_columns) <= set(frame.columns):
        return
    cells = {
        name: pd.to_numeric(frame[name].iloc[empty], errors="coerce").to_numpy(float)
        for name in formula.response_columns
    }
    over_zero = np.zeros(len(empty), bool)
    for name in cells.keys() - set(formula.outcomes):
        over_zero |= cells[name] == 0
    # In loss * index / exposure the index is no amount. In (paid + reserve) / exposure, both are.
    nil = np.zeros(len(empty), bool)
    for name in formula.outcomes if "+" not in formula.response else ():
        nil |= ~(np.abs(cells[name]) > 0)
    for name in formula.outcomes:
        lost = np.isinf(cells[name]) | (over_zero & (np.abs(cells[name]) > 0))
        lost &= ~nil
        if lost.any():
            total = cells[name][lost].sum()
            amount = f"{total:,.2f}" if np.isfinite(total) else "an amount divided by 0"
            warn(
                f"Column {name!r} has {amount} on zero weight (column {book.weight!r}) "
                f"{checks.where_at(frame, empty[lost])}, and that money is left out. Correct the "
                "weight, or move the amount to the row that was on risk.",
                DataWarning,
            )


def without_rounding_errors(book: Book, frame: pd.DataFrame, rows: Rows) -> Rows:
    """Payments and their reversal can leave 5.7e-14, which is no nil to a Tweedie or gamma model
    but a claim that is absurdly small."""
    size = np.abs(rows.response)
    if book.rules.literal_amounts or not size.any():
        return rows
    tiny = (size > 0) & (size < _TINY * size[size > 0].mean())
    if not tiny.any() or (rows.response[~tiny] < 0).any():
        return rows
    if size[(size > 0) & ~tiny].min() < _GAP * size[tiny].max():
        return rows
    # Where no other row is nil, the model may be one that allows none.
    has_nils = not size.all()
    warn(
        f"Column {book.response!r} has amounts close to zero, such as "
        f"{rows.response[tiny][0]:.2g}, {checks.where_at(frame, rows.source[tiny])}. They look "
        "like the rounding error of payments that cancel, and "
        f"{'are taken for 0' if has_nils else 'would distort a gamma or Tweedie model'}. Round "
        "the amounts to the cent.",
        DataWarning,
    )
    return replace(rows, response=np.where(tiny, 0.0, rows.response)) if has_nils else rows
