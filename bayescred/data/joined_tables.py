"""Ways to name the columns of a table from `join_claims` that lose or double its money."""

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.book import Book
from bayescred.data.pieces import pieces_of
from bayescred.errors import DataWarning, warn


def warn_of_misuse(book: Book, frame: pd.DataFrame, counts: bool) -> None:
    """`frame` is the book's own table, or more rows to be read as it is."""
    volume, read = book.exposure or book.weight, book.formula.response_columns
    summed, outcomes = [volume] if volume else [], book.formula.outcomes
    if counts or len(outcomes) < len(read):
        # A count or a ratio is made of totals, though the exposure may scale a yearly divisor.
        summed += outcomes if "exposure" in read else read
    _warn_of_repeats(frame, list(dict.fromkeys(summed)))
    if not volume and "exposure" not in book.columns and not book.manual_rate:
        _warn_of_unused_exposure(frame)
    if book.weight and book.response in ("claims", "loss") and "reconciliation" in frame.attrs:
        _warn_of_total_as_average(frame, book.response, book.weight)


def _warn_of_total_as_average(frame: pd.DataFrame, response: str, weight: str) -> None:
    table = frame.filter(["claims", "loss", "severity"]).select_dtypes("number")
    if response not in table:
        return
    total = table[response]
    # The user may have divided the column since the join.
    if response == "claims":
        as_joined = (total % 1 == 0).all()
    else:
        as_joined = table.shape[1] == 3 and np.allclose(
            total, (table["claims"] * table["severity"]).fillna(total)
        )
    if as_joined and not np.isclose(frame[weight].to_numpy(float), 1)[total != 0].all():
        warn(
            f"Column {response!r} holds each row's total, but with weight= it is read as an "
            f"average, and so is multiplied by {weight!r}. Write the response as "
            f"I({response} / {weight}).",
            DataWarning,
        )


def _warn_of_repeats(frame: pd.DataFrame, columns: list[str]) -> None:
    """Warn if any of these columns, which are added up, holds a whole cover's amount in a piece."""
    pieces = pieces_of(frame)
    if pieces is None:
        return
    names, partial = pieces.names, pieces.partial
    if not all(name in frame and frame[name].dtype == partial[name].dtype for name in names):
        return

    def among_pieces(by: list[str]) -> pd.Series:
        found = pd.MultiIndex.from_frame(frame[by]).isin(pd.MultiIndex.from_frame(partial[by]))
        return pd.Series(found, frame.index)

    for column in (c for c in columns if c in partial and c not in names):
        repeated = among_pieces([*names, column])
        if repeated.equals(among_pieces(names)) and (repeated & (frame[column] != 0)).any():
            warn(
                f"Column {column!r} is repeated whole in the pieces that join_claims cut covers "
                f"into, {checks.where(frame, repeated)}, so too much of it is counted. If it is "
                f"for the whole cover, share it by days with prorate={column!r} (--prorate "
                f"{column}). If it is for a year, multiply it by the exposure.",
                DataWarning,
            )


def _warn_of_unused_exposure(frame: pd.DataFrame) -> None:
    if pieces_of(frame) is None or "exposure" not in frame:
        return
    if not pd.to_numeric(frame["exposure"], errors="coerce").between(0.99, 1.01).all():
        warn(
            "The book does not use the column 'exposure' that join_claims worked out, so a row "
            "that lasts a day counts as much as a year. For claim counts name exposure='exposure' "
            "(--exposure); for money, model I(loss / exposure) with weight='exposure' (--weight).",
            DataWarning,
        )
