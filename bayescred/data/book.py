"""What a `Portfolio` holds, as the rest of the package sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pandas as pd

from bayescred.data import checks, column_types
from bayescred.data.days import as_dates, read_days
from bayescred.data.formula import Formula
from bayescred.data.formula.groups import WrittenGroup
from bayescred.data.pieces import pieces_of
from bayescred.data.schema.rules import USUAL_RULES, Rules
from bayescred.errors import DataError

ROLES = ("risk", "period", "exposure", "weight", "manual_rate", "multiplicity")

type Options = dict[str, str | int | bool | None]


@dataclass(eq=False)
class Book:
    """A table, its formula, and the column that plays each role."""

    frame: pd.DataFrame
    formula: Formula
    risk: str | None = None
    period: str | None = None
    exposure: str | None = None
    weight: str | None = None
    manual_rate: str | None = None
    multiplicity: str | None = None
    # How to read the table where it has two readings. Files store these as JSON.
    options: Options = field(default_factory=dict)
    portfolio: object = field(default=None, repr=False)  # the user's handle on this book

    @classmethod
    def of(
        cls,
        data: object,
        formula: str,
        roles: Mapping[str, str | None],
        scope: Mapping[str, object] | None,
        options: Mapping[str, str | int | bool | None] | None = None,
        rules: Rules = USUAL_RULES,
    ) -> "Book":
        """`scope` holds the user's own functions and constants, which the formula may call. It is
        None for a formula from a file, which is only interpreted."""
        # A saved table keeps the types that it was fitted in, so that its design is the same.
        saved = scope is None and isinstance(data, pd.DataFrame) and len(data)
        frame = cast(pd.DataFrame, data) if saved else checks.as_frame(data)
        parsed = Formula(formula, frame.columns, scope, rules)
        for role, column in roles.items():
            if not isinstance(column, str | None):
                raise DataError(
                    f"{role}= must be the name of one column, not {type(column).__name__}. "
                    "Add the values to the table and name that column."
                )
            if column is not None:
                checks.require(frame, column, role)
        if roles.get("weight") and roles.get("exposure"):
            raise DataError(
                "weight= is for an average response; exposure= is for claim counts. Name one kind "
                "only."
            )
        parsed.require_columns(frame)
        book = cls(frame.copy(), parsed, options=dict(options or {}))
        vars(book).update(roles)
        # Files hold flags as text, and the text "True" is not equal to True.
        for name in () if saved else parsed.computed_columns:
            book.frame[name] = column_types.as_flag(frame[name])
        joined = pieces_of(frame)
        if joined and joined.end in frame and frame[joined.end].dtype.kind == "M":
            book.options.setdefault("cover_end", joined.end)
        if book.cover_end:
            checks.require(frame, book.cover_end, "cover_end")
            days = read_days(frame, book.cover_end, None)
            if frame[book.cover_end].dtype.kind != "M" and book.cover_end not in book.columns:
                book.frame[book.cover_end] = as_dates(days)
        return book

    @property
    def response(self) -> str:
        return self.formula.response

    @property
    def rules(self) -> Rules:
        return self.formula.rules

    @property
    def cover_end(self) -> str | None:
        return cast(str | None, self.options.get("cover_end"))

    def ends(self, frame: pd.DataFrame) -> np.ndarray:
        """The day on which each row's cover ends: infinite if it has no end, or none is known."""
        if self.cover_end is None or self.cover_end not in frame:
            return np.full(len(frame), np.inf)
        return np.nan_to_num(read_days(frame, self.cover_end, None), nan=np.inf)

    @property
    def groups(self) -> list[WrittenGroup]:
        """The formula's groups, less `(1 | <the risk column>)`, which is the risk's own effect."""
        return [group for group in self.formula.groups if group.columns != (self.risk,)]

    @property
    def writes_risk_effect(self) -> bool:
        return len(self.groups) < len(self.formula.groups)

    @property
    def roles(self) -> dict[str, str | None]:
        return {role: getattr(self, role) for role in ROLES}

    @property
    def columns(self) -> list[str]:
        """Every column that the formula or a role names."""
        formula = self.formula
        read = [*formula.response_columns, *formula.variables, *formula.term_columns]
        return list(dict.fromkeys(filter(None, [*read, *self.roles.values()])))

    def examples(self, column: str) -> pd.Series:
        """Values that show the column's type and levels, or none if there is no such column."""
        return self.frame[column] if column in self.frame else pd.Series()

    def on(self, frame: pd.DataFrame) -> "Book":
        """The same formula and roles on other rows."""
        formula = self.formula
        return Book.of(frame, formula.text, self.roles, formula.scope, self.options, self.rules)
