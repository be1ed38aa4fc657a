"""Ways to name the columns of a table from `join_claims` that lose or double its money."""

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.book import Book
from bayescred.data.joining.window import warn_of_gaps
from bayescred.data.periods import Calendar
from bayescred.data.pieces import NO_PERIOD, CutCovers, pieces_of
from bayescred.data.rows import Rows
from bayescred.errors import DataWarning, warn

_TOTALS = {"claims", "loss", "excess"}


def warn_of_misuse(book: Book, frame: pd.DataFrame, counts: bool) -> None:
    """`frame` is the book's own table, or more rows to be read as it is."""
    volume, read = book.exposure or book.weight, book.formula.response_columns
    summed, outcomes = [volume] if volume else [], book.formula.outcomes
    if counts or len(outcomes) < len(read):
        # A count or a ratio is made of totals, though the exposure may scale a yearly divisor.
        summed += outcomes if "exposure" in read else read
    if book.manual_rate and volume:
        _warn_of_shared_rate(frame, book.manual_rate, volume)
    elif book.manual_rate and counts:
        summed.append(book.manual_rate)  # with no exposure, it is the row's expected claims
    _warn_of_repeats(frame, list(dict.fromkeys(summed)))
    if "reconciliation" in frame.attrs and not counts and book.formula.response_is_linear:
        if book.weight:
            _warn_of_total_as_average(book, frame, book.weight)
        if _warn_of_wrong_weight(book, frame):
            return
    if not volume and "exposure" not in book.columns and not book.manual_rate:
        _warn_of_unused_exposure(frame)


def warn_of_missing_periods(book: Book, rows: Rows, calendar: Calendar) -> None:
    """A join that was given no period could not see that its listing lacks one."""
    if not book.frame.attrs.get(NO_PERIOD) or not set(book.formula.outcomes) <= _TOTALS:
        return
    if "claims" not in book.frame or book.frame["claims"].dtype.kind != "i":
        return
    claims = book.frame["claims"].to_numpy()[rows.source]
    if events := int(np.count_nonzero(claims)):
        steps, codes = np.unique(rows.step, return_inverse=True)
        totals = np.bincount(codes, rows.volume), np.bincount(codes, claims)
        labels = pd.Index([calendar.label(step) for step in steps.tolist()])
        warn_of_gaps(calendar.column, labels, *totals, events)


def _warn_of_total_as_average(book: Book, frame: pd.DataFrame, weight: str) -> None:
    read = book.formula.response_columns
    table = frame.filter([*_TOTALS, "severity"]).select_dtypes("number")
    if book.formula.outcomes != read or not set(read) <= _TOTALS & set(table):
        return
    # The user may have divided the columns since the join.
    if read == ["claims"]:
        as_joined = (table["claims"] % 1 == 0).all()
    else:
        as_joined = (
            "loss" in read
            and {"claims", "severity"} <= set(table)
            and np.allclose(
                table["loss"], (table["claims"] * table["severity"]).fillna(table["loss"])
            )
        )
    filled = table[read].to_numpy(float).any(axis=1)
    if as_joined and not np.isclose(frame[weight].to_numpy(float), 1)[filled].all():
        warn(
            f"Column {book.response!r} holds each row's total, but with weight= it is read as an "
            f"average, and so is multiplied by {weight!r}. Write the response as "
            f"I({book.response.removeprefix('I')} / {weight}).",
            DataWarning,
        )


def _warn_of_wrong_weight(book: Book, frame: pd.DataFrame) -> bool:
    """An average gives back its money only when it is weighted by what it was divided by."""
    outcomes = book.formula.outcomes
    divisors = [name for name in book.formula.response_columns if name not in outcomes]
    if outcomes == ["severity"]:
        divisors = ["claims", *divisors]
    elif not set(outcomes) <= _TOTALS:
        return False
    if len(divisors) != 1 or (divisor := divisors[0]) not in frame:
        return False
    sizes = pd.to_numeric(frame[divisor], errors="coerce")
    sizes = sizes[sizes > 0]
    if book.weight is None and sizes.max() > 1.02 * sizes.min():
        least, most = f"{sizes.min():.3g}", f"{sizes.max():.3g}"
        fault = f"with no weight a row with {least} counts as much as one with {most}"
    elif {book.weight, divisor} == {"claims", "exposure"}:
        fault = f"is weighted by {book.weight!r}, so its mean does not give back the total"
    else:
        return False
    warn(
        f"Column {book.response!r} is an average over {divisor!r}, but {fault}. Name "
        f"weight={divisor!r} (--weight {divisor}).",
        DataWarning,
    )
    return True


def _as_joined(frame: pd.DataFrame, pieces: CutCovers, column: str) -> pd.Series | None:
    """The rows that are only part of a cover, if they still hold the join's values of `column`."""
    names, partial = pieces.names, pieces.partial
    if column not in partial or column in names:
        return None
    if not all(name in frame and frame[name].dtype == partial[name].dtype for name in names):
        return None

    def among_pieces(by: list[str]) -> pd.Series:
        found = pd.MultiIndex.from_frame(frame[by]).isin(pd.MultiIndex.from_frame(partial[by]))
        return pd.Series(found, frame.index)

    same = among_pieces([*names, column])
    unchanged = same.equals(among_pieces(names)) and (same & (frame[column] != 0)).any()
    return same if unchanged else None


def _warn_of_repeats(frame: pd.DataFrame, columns: list[str]) -> None:
    """Warn if any of these columns, which are added up, holds a whole cover's amount in a piece."""
    pieces = pieces_of(frame)
    if pieces is None:
        return
    for column in (c for c in columns if c not in pieces.prorated):
        if (repeated := _as_joined(frame, pieces, column)) is not None:
            warn(
                f"Column {column!r} is repeated whole in the pieces that join_claims cut covers "
                f"into, {checks.where(frame, repeated)}, so too much of it is counted. If it is "
                f"for the whole cover, share it by days with prorate={column!r} (--prorate "
                f"{column}). If it is for a year, multiply it by the exposure.",
                DataWarning,
            )


def _warn_of_shared_rate(frame: pd.DataFrame, rate: str, volume: str) -> None:
    pieces = pieces_of(frame)
    if (
        pieces is None
        or rate not in pieces.prorated
        or volume not in ("exposure", *pieces.prorated)
    ):
        return
    if (shared := _as_joined(frame, pieces, rate)) is not None:
        warn(
            f"Column {rate!r} was shared by days {checks.where(frame, shared)}, but as the manual "
            f"rate it is multiplied by {volume!r}, so those days are counted twice. If it is for a "
            "year, leave it out of prorate= (--prorate). Otherwise divide it by the exposure.",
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
