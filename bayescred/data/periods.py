"""Periods as whole steps, so that "next" and "adjacent" mean the same for every kind."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.errors import DataError


def _read(frame: pd.DataFrame, column: str) -> tuple[str, Any]:
    checks.complete(frame, column)
    values = frame[column]
    if isinstance(values.dtype, pd.CategoricalDtype):
        if values.cat.ordered and pd.api.types.is_string_dtype(values.cat.categories):
            return f"the ordered levels {list(values.cat.categories)}", values.cat.codes
        values = values.astype(values.cat.categories.dtype)
    if isinstance(values.dtype, pd.PeriodDtype):
        return str(values.dtype), values.array.asi8
    if pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64"):
        return "dates", pd.DatetimeIndex(values).tz_localize(None).as_unit("s")
    remedy = "Give whole numbers, dates (pandas.to_datetime) or pandas periods."
    checks.refuse(
        frame,
        pd.api.types.is_string_dtype(values) and np.ones(len(values), bool),
        column,
        "text for periods",
        remedy,
    )
    numbers = checks.numbers(frame, column)
    checks.refuse(frame, numbers != np.floor(numbers), column, "fractional periods", remedy)
    return "whole numbers", numbers


@dataclass(frozen=True)
class Calendar:
    """How a book's period column is read. Dates move in the step that its risks usually take."""

    column: str
    kind: str
    months: int = 0
    days: int = 1

    @classmethod
    def of(cls, frame: pd.DataFrame, column: str, risk: np.ndarray) -> "Calendar":
        kind, values = _read(frame, column)
        if kind != "dates":
            return cls(column, kind)
        order = np.lexsort((values.asi8, risk))
        gaps = np.diff(values.asi8[order])[np.diff(risk[order]) == 0]
        gaps = gaps[gaps > 0] if gaps.any() else np.diff(np.unique(values.asi8))
        # The lower quartile, since skipped periods only lengthen gaps.
        days = np.quantile(gaps, 0.25, method="lower") / 86_400 if len(gaps) else 365
        if days < 28:
            return cls(column, kind, days=max(1, round(days)))
        return cls(column, kind, months=min((1, 3, 6, 12), key=lambda m: abs(days / 30.44 - m)))

    def read(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's exact time, and the step it falls in."""
        kind, values = _read(frame, self.column)
        if kind != self.kind:
            raise DataError(
                f"Column {self.column!r} holds {kind}, but the book's periods are {self.kind}. "
                "Convert it to match."
            )
        if kind != "dates":
            steps = np.asarray(values, dtype=np.int64)
            return steps, steps
        if self.months:
            months = values.year.to_numpy(np.int64) * 12 + values.month.to_numpy() - 1
            return values.asi8, months // self.months
        return values.asi8, values.asi8 // (86_400 * self.days)

    def following(self, values: pd.Series) -> Any:
        """The period after the last of `values`."""
        if self.kind.startswith("the ordered"):
            later = values.cat.categories[values.cat.codes.max() + 1 :]
            return later[0] if len(later) else f"the period after {values.max()}"
        if self.kind != "dates":
            return values.astype(object).max() + 1
        step = pd.DateOffset(months=self.months) if self.months else pd.DateOffset(days=self.days)
        return pd.Timestamp(values.astype(object).max()) + step
