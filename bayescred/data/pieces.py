"""What `join_claims` did to the covers, so that a `Portfolio` can check how they are used.

The record travels in the table's `attrs`, and is believed only where the values still bear it out.
"""

from dataclasses import dataclass

import pandas as pd

from bayescred.data.origin import Tag

_KEY = "bayescred_covers"
# In `attrs`: the claims were matched with no period, so none was checked for lack of them.
NO_PERIOD = "bayescred_joined_without_period"


@dataclass(frozen=True, eq=False)
class CutCovers:
    names: list[str]  # the columns that tell one piece from another
    end: str
    # The rows that are only part of a cover, with the numbers that were copied from the whole.
    partial: pd.DataFrame
    prorated: list[str]  # the numbers of `partial` that were shared by days instead


def remember(table: pd.DataFrame, pieces: CutCovers) -> None:
    table.attrs[_KEY] = Tag.of(pieces.end, pieces)


def pieces_of(frame: pd.DataFrame) -> CutCovers | None:
    held = getattr(frame.attrs.get(_KEY), "held", None)
    return held if isinstance(held, CutCovers) else None
