"""Pricing a Dask frame, one partition at a time."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol, runtime_checkable

import pandas as pd

from bayescred.data.book import Book
from bayescred.errors import DataError
from bayescred.numerics.running.cluster import telling_clients
from bayescred.results.fitted import COLUMNS

type Price = Callable[[pd.DataFrame], pd.DataFrame]

_DATES = partial(pd.to_datetime, format="ISO8601")
# How to read text back, by what pandas infers the book's column to hold.
_READERS: dict[str, Callable[[pd.Series], pd.Series]] = {
    **dict.fromkeys(
        ("integer", "floating", "decimal", "mixed-integer-float"),
        lambda text: pd.to_numeric(text.astype(object)),
    ),
    "boolean": lambda text: text.map({"True": True, "False": False}),
    "date": lambda text: _DATES(text).dt.date,
    "datetime": _DATES,
    "datetime64": _DATES,
}


@runtime_checkable
class Partitioned(Protocol):
    """A Dask frame."""

    def map_partitions(self, *args: object, **options: object) -> pd.DataFrame: ...


def priced_lazily(new: Partitioned, price: Price, book: Book) -> pd.DataFrame:
    import dask.dataframe

    held = dask.delayed((price, book), traverse=False)
    return new.map_partitions(_priced, held, meta=_empty(dask.dataframe.utils.make_meta(new)))


def _empty(like: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(columns=COLUMNS, index=like.index, dtype=float)


def _kind(column: pd.Series) -> str:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return pd.api.types.infer_dtype(column.cat.categories if categorical else column)


def _read_back(text: pd.Series, kind: str, is_label: bool) -> pd.Series:
    """Dask turns a column of objects, such as decimals, flags or dates, into text."""
    with suppress(KeyError, ValueError, TypeError):
        read, given = _READERS[kind](text), text.notna()
        exact = (read.astype(str) == text)[given].all()  # the risk "007" is not the risk 7
        if read[given].notna().all() and (exact or not is_label):
            return read
    return text


def _priced(frame: pd.DataFrame, held: tuple[Price, Book]) -> pd.DataFrame:
    if not len(frame):
        return _empty(frame)
    (price, book), frame, unread = held, frame.copy(), []
    for name in frame.columns:
        if _kind(frame[name]) != "string":
            continue
        if (kind := _kind(book.examples(name))) not in ("string", "empty"):
            frame[name] = _read_back(frame[name], kind, name == book.risk)
            if _kind(frame[name]) == "string":
                unread.append(name)
    try:
        with telling_clients():
            return price(frame)
    except DataError as error:
        if not unread:
            raise
        raise type(error)(
            f"{error} Dask may have turned the columns {unread} into text: make the frame under "
            "dask.config.set({'dataframe.convert-string': False})."
        ) from None
