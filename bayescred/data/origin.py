"""Where a table's rows stand in the file that it was read from, for use in messages.

The table's index stays 0, 1, 2, ..., so the line numbers travel in `attrs`. pandas keeps `attrs`
through operations that renumber the rows, so a line is only named once the table's values have
been checked against those that were read.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

_KEY = "bayescred_file"


@dataclass(frozen=True, eq=False)
class Origin:
    """A table as it was read, and the line of the file that holds each of its rows."""

    file: str
    unit: str  # "line" in a text file, "row" in the others
    table: pd.DataFrame
    lines: np.ndarray


class Tag(str):
    """Text that holds an object. As text it suits every use of `attrs`, such as Parquet's JSON."""

    held: object

    @classmethod
    def of(cls, text: str, held: object) -> "Tag":
        tag = cls(text)
        tag.held = held
        return tag

    def __deepcopy__(self, memo: object) -> "Tag":
        return self  # pandas copies attrs in every operation

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)  # a pickle must not carry rows that were filtered out


def remember(origin: Origin) -> pd.DataFrame:
    """The origin's table, able to name its lines."""
    as_read = origin.table.copy(deep=False)
    as_read.attrs = {}
    tag = Tag.of(origin.file, replace(origin, table=as_read))
    table = as_read.copy(deep=False)
    table.attrs = {**origin.table.attrs, _KEY: tag}
    return table


def origin_of(frame: pd.DataFrame) -> Origin | None:
    held = getattr(frame.attrs.get(_KEY), "held", None)
    return held if isinstance(held, Origin) else None


def inherit(made: pd.DataFrame, source: pd.DataFrame) -> pd.DataFrame:
    """`made`, whose rows come one for one from those of `source`, able to name their lines."""
    origin, lines = origin_of(source), lines_of(source, np.ones(len(source), bool))
    if origin is None or lines is None or not made.index.is_unique:
        return made
    return remember(replace(origin, table=made, lines=lines))


def lines_of(frame: pd.DataFrame, chosen: np.ndarray) -> np.ndarray | None:
    """The lines of the chosen rows, or None unless they are certain."""
    origin = origin_of(frame)
    if origin is None or frame.index.dtype.kind != "i" or not frame.columns.is_unique:
        return None
    read = origin.table
    position = read.index.get_indexer(frame.index)
    if (position < 0).any():
        return None
    shared = [name for name in read.columns if name in frame.columns]
    unchanged = [name for name in shared if _same(frame[name], read[name].iloc[position])]
    if len(unchanged) < len(read.columns):
        # Columns were edited or dropped, or the rows renumbered. The rest must identify the rows.
        if 2 * len(unchanged) <= len(shared):
            return None
        if read.duplicated(unchanged, keep=False).to_numpy()[position[chosen]].any():
            return None
    return origin.lines[position[chosen]]


def _same(now: pd.Series, read: pd.Series) -> bool:
    if now.dtype == read.dtype:
        return now.array.equals(read.array)
    filled = read.notna().to_numpy()
    if (now.notna().to_numpy() != filled).any():
        return False
    return now[filled].tolist() == read[filled].tolist()
