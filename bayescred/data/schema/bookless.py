"""A schema without its book, as in a fit that was saved with data=False.

Whatever reads the rows, the table or the risks' labels gets NoBookError, so nothing can compute on
an empty book by accident. Only quotes may, through `for_quotes`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayescred.data.book import Book
from bayescred.data.experience import Experience
from bayescred.data.periods.calendar import DateCalendar
from bayescred.data.schema.schema import Schema
from bayescred.data.schema.storable import storable
from bayescred.errors import NoBookError


@storable
@dataclass(frozen=True, eq=False)
class Outline:
    """What is kept of a book that is left out. It tells nothing of any one risk."""

    size_in_words: str
    never_negative: bool
    nil_share: float
    examples: dict[str, pd.Index]  # by column: its levels, or else a made-up value of its type

    @classmethod
    def of(cls, experience: Experience, columns: list[str]) -> "Outline":
        levels, examples = experience.level_columns, {}
        for name in columns:
            values = experience.book.frame[name]
            if name in levels or values.dtype == bool:
                examples[name] = pd.Index(values.iloc[experience.rows.source].unique())
                continue
            dtype = values.dtype
            dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
            made_up = [1] if dtype.kind in "iuf" else ["?"] if dtype == "str" else []
            examples[name] = pd.Index(made_up, dtype=dtype)
        return cls(
            experience.size_in_words, experience.never_negative, experience.nil_share, examples
        )


def without_anniversaries(schema: Schema) -> Schema:
    calendar = schema.calendar
    if not isinstance(calendar, DateCalendar) or calendar.own is None:
        return schema
    return replace(schema, calendar=replace(calendar, own=np.array([calendar.phase])))


class _Missing:
    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            return self
        raise NoBookError


class _Roles(Book):
    frame = _Missing()  # type: ignore[assignment]

    def __init__(self, schema: Schema, outline: Outline) -> None:
        vars(self).update(vars(schema.book(pd.DataFrame())), _examples=outline.examples)
        del vars(self)["frame"]

    def examples(self, column: str) -> pd.Series:
        return pd.Series(vars(self)["_examples"].get(column, ()))


class Bookless(Experience):
    has_book = False
    rows = labels = row_risk = _unmerged = _Missing()  # type: ignore[assignment]

    def __init__(self, schema: Schema, outline: Outline, credits_risks: bool = True) -> None:
        self.schema, self.outline, self.credits_risks = schema, outline, credits_risks
        self.counts, self.cell_columns = schema.counts, schema.cells.columns
        self.book = _Roles(schema, outline)

    @property
    def size_in_words(self) -> str:
        return f"{self.outline.size_in_words}, which were not saved"

    @property
    def never_negative(self) -> bool:
        return self.outline.never_negative

    @property
    def nil_share(self) -> float:
        return self.outline.nil_share

    @cached_property
    def for_quotes(self) -> Experience:
        """With a book of no risks, to which every risk is new."""
        empty = Bookless(self.schema, self.outline, self.credits_risks)
        frame = pd.DataFrame({name: own[:0] for name, own in self.outline.examples.items()})
        rows = self.schema.no_rows()
        labels = pd.Index([], dtype="str", name=self.book.risk)
        vars(empty).update(rows=rows, labels=labels, row_risk=rows.risk, _unmerged=None)
        vars(empty).update(book=self.schema.book(frame), for_quotes=empty)
        return empty
