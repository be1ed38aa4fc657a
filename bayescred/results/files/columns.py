"""A table as plain arrays and JSON, so that a file restores it exactly without pickle."""

import datetime
import decimal
import fractions
import re
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype

from bayescred.errors import FileFormatError


class _Span(NamedTuple):
    """An interval whose ends wait for their column's time zone."""

    left: pd.Timestamp
    right: pd.Timestamp
    closed: str


# Tag, type, to JSON, from JSON. Subclasses come before their bases.
_LABELS: list[tuple[str, type, Callable[[Any], Any], Callable[[Any], Any]]] = [
    ("timestamp", datetime.datetime, lambda v: v.isoformat(), pd.Timestamp),
    ("date", datetime.date, lambda v: v.isoformat(), datetime.date.fromisoformat),
    (
        "period",
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda v: pd.Period(ordinal=v[0], freq=v[1]),
    ),
    ("time", datetime.time, lambda v: v.isoformat(), datetime.time.fromisoformat),
    ("duration", datetime.timedelta, lambda v: str(pd.Timedelta(v)), pd.Timedelta),
    ("fraction", fractions.Fraction, str, lambda v: fractions.Fraction(*map(int, v.split("/")))),
    ("decimal", decimal.Decimal, str, decimal.Decimal),
    ("uuid", uuid.UUID, str, uuid.UUID),
    ("bytes", bytes, bytes.hex, bytes.fromhex),
    (
        "tuple",
        tuple,
        lambda v: [label_to_json(x) for x in v],
        lambda v: tuple(map(label_from_json, v)),
    ),
    (
        "interval",
        pd.Interval,
        lambda v: [label_to_json(v.left), label_to_json(v.right), v.closed],
        lambda v: _interval(*map(label_from_json, v)),
    ),
]


def _interval(left: Any, right: Any, closed: str) -> pd.Interval | _Span:
    """Its ends must share a zone, though summer time may have given them different offsets."""
    if getattr(left, "tz", None) and left.tz != right.tz:
        return _Span(left, right, closed)
    return pd.Interval(left, right, closed)


def label_to_json(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):  # whose `item` may be a bare number
        value = pd.Index([value])[0]
    value = value.item() if isinstance(value, np.generic) else value
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, str | int | float | None):
        return value
    for tag, kind, write, _ in _LABELS:
        if isinstance(value, kind):
            return {tag: write(value)}
    raise FileFormatError(
        f"A label of type {type(value).__name__} cannot be saved. Convert its column to text, and "
        "refit."
    )


def label_from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    [(tag, content)] = value.items()
    return {name: read for name, _, _, read in _LABELS}[tag](content)


def _type_name(dtype: np.dtype | ExtensionDtype) -> str:
    return "object" if isinstance(dtype, pd.ArrowDtype | pd.SparseDtype) else str(dtype)


def _factorized(values: pd.Series) -> tuple[np.ndarray, Iterable[object]]:
    if values.dtype != object:
        return pd.factorize(values)
    # pandas would end a text at a NUL character, and so merge labels.
    missing, numbers = values.isna(), dict[object, int]()
    try:
        codes = [-1 if m else numbers.setdefault(v, len(numbers)) for v, m in zip(values, missing)]
    except TypeError:
        return np.arange(len(values)), values
    return np.array(codes), numbers


def _zone(name: str, moments: list[pd.Timestamp]) -> datetime.tzinfo | None:
    """The zone that pandas printed as `name`, or else a fixed offset, if it shows the moments at
    the times of day at which they were saved."""
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.+)'\)", name):
        name = f"dateutil/{file[1]}"
    offsets = [moment.utcoffset() for moment in moments]
    candidates = ["UTC" if name == "tzutc()" else name, *map(datetime.timezone, offsets[:1])]
    for candidate in candidates:
        with suppress(TypeError, ValueError, KeyError, OSError):
            zone = pd.DatetimeTZDtype(tz=candidate).tz
            if [moment.tz_convert(zone).utcoffset() for moment in moments] == offsets:
                return zone
    return None


def _typed(labels: list[Any], name: str) -> pd.Series:
    """The labels as the type that pandas printed as `name`."""
    values = pd.Series(labels, dtype=object)
    if zoned := re.fullmatch(r"datetime64\[(\w+), (.+)\]", name):
        zone = _zone(zoned[2], [label for label in labels if label is not None])
        return values if zone is None else values.astype(pd.DatetimeTZDtype(zoned[1], zone))
    if zoned := re.fullmatch(r"interval\[(datetime64\[\w+, .+\]), (\w+)\]", name):
        ends = [getattr(label, end, None) for label in labels for end in ("left", "right")]
        moments = _typed(ends, zoned[1]).array
        return pd.Series(pd.IntervalIndex.from_arrays(moments[::2], moments[1::2], zoned[2]))
    dtype = pd.api.types.pandas_dtype(name)
    if isinstance(dtype, np.dtype) and dtype.kind not in "iufbOmM":  # the others have any width
        raise ValueError("a column of its table has the wrong type")
    return values.astype(dtype)


def _encode(values: pd.Series) -> tuple[np.ndarray, dict[str, Any]]:
    dtype = values.dtype
    about: dict[str, Any]
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        return values.to_numpy({"b": np.int8, "f": float}.get(dtype.kind)), {"dtype": dtype.name}
    if isinstance(dtype, pd.CategoricalDtype):
        codes, labels = values.cat.codes, dtype.categories
        about = {"ordered": bool(dtype.ordered), "label_dtype": _type_name(labels.dtype)}
    else:
        (codes, labels), about = _factorized(values), {"dtype": _type_name(dtype)}
    return np.asarray(codes, dtype=np.int64), about | {"labels": [label_to_json(v) for v in labels]}


def _decode(values: np.ndarray, about: dict[str, Any]) -> np.ndarray | ExtensionArray:
    """Raises ValueError where the values are not what `_encode` would have given."""
    if values.ndim != 1:
        raise ValueError("a column of its table has the wrong shape")
    if "labels" not in about:
        dtype = np.dtype(about["dtype"])
        if dtype.kind not in "iufb" or values.dtype.kind != dtype.kind.replace("b", "i"):
            raise ValueError("a column of its table has the wrong type")
        return values.astype(dtype)
    labels = [label_from_json(v) for v in about["labels"]]
    if values.dtype.kind != "i" or ((values < -1) | (values >= len(labels))).any():
        raise ValueError("a column of its table has codes that name no label")
    if "ordered" in about:
        typed = _typed(labels, about["label_dtype"]) if "label_dtype" in about else labels
        categories = pd.Index(typed, getattr(typed, "dtype", None), tupleize_cols=False)
        return pd.Categorical.from_codes(values, categories, about["ordered"])
    # The code of a missing value is -1, which picks the None.
    return _typed(labels + [None] * bool((values < 0).any()), about["dtype"]).array.take(values)


def to_arrays(frame: pd.DataFrame) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    index = [pd.Series(frame.index.get_level_values(i)) for i in range(frame.index.nlevels)]
    encoded = [_encode(values) for values in (*index, *(frame[name] for name in frame))]
    about = {
        "index": [label_to_json(name) for name in frame.index.names],
        "names": list(frame.columns),
        "columns": [column for _, column in encoded],
    }
    arrays = {f"column_{i}": values for i, (values, _) in enumerate(encoded)}
    try:  # now, while the fit is still at hand
        from_arrays(arrays, about)
    except (TypeError, ValueError, KeyError) as error:
        raise FileFormatError(
            f"The table was not saved, because it could not be read back ({error!a}). Reset its "
            "index, convert any unusual column to plain numbers or text, and refit."
        ) from None
    return arrays, about


def bytes_to_decode(arrays: dict[str, np.ndarray], about: dict[str, Any]) -> int:
    """What `from_arrays` would allocate. A column of text repeats a label in every row."""
    total = 0
    for i, column in enumerate(about["columns"]):
        values = arrays[f"column_{i}"]
        total += 16 * values.size
        if "labels" in column and "ordered" not in column and column["dtype"] != "object":
            lengths = [len(str(label).encode(errors="replace")) for label in column["labels"]]
            total += int(np.take([*lengths, 0], values, mode="clip").sum())
    return total


def from_arrays(arrays: dict[str, np.ndarray], about: dict[str, Any]) -> pd.DataFrame:
    columns = [_decode(arrays[f"column_{i}"], column) for i, column in enumerate(about["columns"])]
    names = [label_from_json(name) for name in about["index"]]
    index: pd.Index = pd.MultiIndex.from_arrays(columns[: len(names)], names=names)
    if len(names) == 1:
        index = pd.Index(columns[0], name=names[0], tupleize_cols=False)
    table = dict(zip(about["names"], columns[len(names) :], strict=True))
    return pd.DataFrame(table).set_axis(index)
