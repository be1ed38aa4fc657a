"""What `join_claims` did to the covers, so that a `Portfolio` can check how they are used.

The record travels in the table's `attrs`, and is believed only where the values still bear it out.
"""

from dataclasses import dataclass

import pandas as pd

from bayescred.data import checks
from bayescred.data.origin import Tag
from bayescred.errors import DataWarning, warn

_KEY = "bayescred_covers"


@dataclass(frozen=True, eq=False)
class Pieces:
    names: list[str]  # the columns that tell one piece from another
    end: str
    # The rows that are only part of a cover, with the numbers that were copied from the whole.
    partial: pd.DataFrame


def remember(table: pd.DataFrame, pieces: Pieces) -> None:
    table.attrs[_KEY] = Tag.of(pieces.end, pieces)


def pieces_of(frame: pd.DataFrame) -> Pieces | None:
    held = getattr(frame.attrs.get(_KEY), "held", None)
    return held if isinstance(held, Pieces) else None


def warn_of_repeats(frame: pd.DataFrame, columns: list[str]) -> None:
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


def warn_of_unused_exposure(frame: pd.DataFrame) -> None:
    if pieces_of(frame) is None or "exposure" not in frame:
        return
    if not pd.to_numeric(frame["exposure"], errors="coerce").between(0.99, 1.01).all():
        warn(
            "The book does not use the column 'exposure' that join_claims worked out, so a row "
            "that lasts a day counts as much as a year. For claim counts name exposure='exposure' "
            "(--exposure); for money, model I(loss / exposure) with weight='exposure' (--weight).",
            DataWarning,
        )
