"""Checks on a user's columns. Each error names the column, the first rows and the remedy."""

import difflib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayescred.data import column_types
from bayescred.data.origin import lines_of, origin_of
from bayescred.errors import DataError, LimitError

MAX_DESIGN_COLUMNS = 1_000
MAX_ROWS_PER_RISK = 10_000
MAX_ARRAY_CELLS = 250_000_000


def as_frame(data: object, name: str = "data", *, may_be_empty: bool = False) -> pd.DataFrame:
    """A pandas, Polars or Arrow table, or one row as a Series or dict, with plain columns.

    Every table that a user passes comes in through here.
    """
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, dict):
        data = pd.DataFrame([data] if all(np.ndim(v) == 0 for v in data.values()) else data)
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        from_pandas = getattr(getattr(data, "schema", None), "pandas_metadata", None)
        data = data.to_pandas()
        if isinstance(data, pd.DataFrame) and not from_pandas:
            data = column_types.with_sorted_categories(data)
    if not isinstance(data, pd.DataFrame):
        remedy = "Read a file with bayescred.read_table(path)."
        if hasattr(data, "collect") or hasattr(data, "compute"):
            remedy = f"Call its .{'collect' if hasattr(data, 'collect') else 'compute'}() first."
        raise DataError(
            f"`{name}` must be a pandas, Polars or Arrow table, not {type(data).__name__}. {remedy}"
        )
    if len(data) == 0 and not may_be_empty:
        raise DataError(f"`{name}` is empty: it has no rows. Check the filter that made it.")
    return column_types.plain_table(data)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and a count of the rest."""
    items = list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def listed(values: Iterable[object], most: int = 5) -> str:
    """The same, with text in quotes."""
    return listing((repr(v.item() if isinstance(v, np.generic) else v) for v in values), most)


def wrapped_sum(line: str, width: int = 100) -> str:
    """A long formula or equation, broken before its plus signs."""
    first, *parts = line.split(" + ")
    lines = [first]
    for part in parts:
        if len(lines[-1]) + len(part) + 3 > width:
            lines.append(f"    + {part}")
        else:
            lines[-1] += f" + {part}"
    return "\n".join(lines)


def where(frame: pd.DataFrame, chosen: np.ndarray | pd.Series) -> str:
    """Such as "on lines 4, 9 of 'book.csv'" or, where no file is known, "in rows 2, 7"."""
    chosen = np.asarray(chosen, dtype=bool)
    origin, lines = origin_of(frame), lines_of(frame, chosen)
    if origin is None or lines is None:
        by_index = " (by the table's index, not the file's lines)" if origin else ""
        rows = frame.index[chosen].unique()  # a join may repeat the index
        return f"in row{'s' * (len(rows) != 1)} {listed(rows)}{by_index}"
    place = "on line" if origin.unit == "line" else "in row"
    lines = pd.unique(lines)  # a cover that was cut in two is still one line
    return f"{place}{'s' * (len(lines) > 1)} {listed(lines)} of {origin.file!r}"


def where_at(frame: pd.DataFrame, positions: np.ndarray) -> str:
    """The same, for rows given by their positions."""
    chosen = np.zeros(len(frame), dtype=bool)
    chosen[positions] = True
    return where(frame, chosen)


def refuse(
    frame: pd.DataFrame, bad: np.ndarray | pd.Series, column: str, fault: str, remedy: str
) -> None:
    """Raise if any row is `bad`, naming rows as their file does, or else by the table's index."""
    if np.asarray(bad).any():
        raise DataError(f"Column {column!r} has {fault} {where(frame, bad)}. {remedy}")


def near_match(name: str, frame: pd.DataFrame) -> str | None:
    known = {str(c).strip().lower(): str(c) for c in frame.columns}
    close = difflib.get_close_matches(str(name).strip().lower(), known, n=1, cutoff=0.75)
    return known[close[0]] if close else None


def require(frame: pd.DataFrame, column: str, role: str) -> None:
    found = list(frame.columns).count(column)
    if found > 1:
        raise DataError(f"Column {column!r} ({role}) appears {found} times. Rename the extra ones.")
    if not found:
        close = near_match(column, frame)
        hint = f"Did you mean {close!r}?" if close else "Add it, or correct the name."
        if column == "offset":
            hint = "Offsets are named with exposure= and manual_rate=, not in the formula."
        if column in frame.index.names:
            hint = "It is in the index: call .reset_index() first."
        raise DataError(
            f"Column {column!r} ({role}) is not in the table. {hint} "
            f"The columns are {listed(frame.columns, 20)}."
        )


def complete(frame: pd.DataFrame, column: str) -> None:
    refuse(frame, frame[column].isna(), column, "missing values", "Fill them or remove the rows.")


def numbers(frame: pd.DataFrame, column: str) -> np.ndarray:
    """The column as finite floats."""
    complete(frame, column)
    values = frame[column]
    if not pd.api.types.is_numeric_dtype(values):
        values = values.astype(object)
        other = ~values.map(lambda v: hasattr(v, "__float__") and not isinstance(v, str))
        unreadable = other & pd.to_numeric(values.astype(str), errors="coerce").isna()
        refuse(
            frame,
            unreadable if unreadable.any() else other,
            column,
            "values that are not numbers",
            "Convert it with pandas.to_numeric, or read the file with bayescred.read_table.",
        )
    out = values.to_numpy(dtype=float)
    refuse(frame, np.isinf(out), column, "infinite values", "Correct them or remove the rows.")
    return out


def volumes(frame: pd.DataFrame, column: str, role: str) -> np.ndarray:
    out = numbers(frame, column)
    refuse(frame, out < 0, column, f"negative {role}", f"Was it logged? Give the {role} itself.")
    return out


def whole_counts(frame: pd.DataFrame, values: np.ndarray, column: str) -> None:
    refuse(frame, values < 0, column, "negative counts", "Net reversals off, or remove the rows.")
    refuse(
        frame,
        values != np.floor(values),
        column,
        "fractional counts",
        "Give whole claim counts with exposure=. For money, write the response as "
        "I(loss / exposure), name the exposure as weight=, and use tweedie_shared. Other averages "
        "also take weight=, with gamma_shared, hachemeister or buhlmann_straub.",
    )


def choice(name: str, value: object, allowed: Iterable[object]) -> None:
    allowed = list(allowed)
    if value not in allowed:
        raise ValueError(f"{name} must be one of {listed(allowed, 20)}, not {value!r}.")


def probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.9; got {value!r}.")


def at_least(name: str, value: object, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def room(rows: int, columns: int, job: str, remedy: str) -> None:
    if rows * columns > MAX_ARRAY_CELLS:
        raise LimitError(
            f"{job} needs {rows:,} by {columns:,} values; the limit is {MAX_ARRAY_CELLS:,} "
            f"in all. {remedy}"
        )
