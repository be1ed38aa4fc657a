"""Validated rows as plain arrays: what every model and estimator works from."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.grouping import ranges, renumbered, starts, sum_by


class _Convertible(Protocol):
    def to_pandas(self) -> pd.DataFrame: ...


# What users may pass as rows: a pandas, Polars or Arrow table, or one row as a Series or dict.
type Table = pd.DataFrame | pd.Series | Mapping[str, object] | _Convertible


@dataclass(frozen=True)
class Rows:
    design: np.ndarray  # distinct design rows
    risks: int
    pattern: np.ndarray  # this and the rest have one entry per row
    risk: np.ndarray
    response: np.ndarray
    volume: np.ndarray  # exposure or weight
    manual_rate: np.ndarray
    copies: np.ndarray  # multiplicity
    time: np.ndarray
    step: np.ndarray  # time in whole periods
    cell: np.ndarray
    source: np.ndarray  # position in the user's table
    level: np.ndarray  # rows by the formula's terms: each one's code

    @classmethod
    def plain(cls, risk: np.ndarray, risks: int, volume: np.ndarray) -> "Rows":
        """Rows of which nothing more is known yet."""
        zero, one = np.zeros(len(risk), dtype=np.int64), np.ones(len(risk))
        return cls(
            design=np.empty((1, 0)),
            risks=risks,
            pattern=zero,
            risk=risk,
            response=0 * one,
            volume=volume,
            manual_rate=one,
            copies=one,
            time=zero,
            step=zero,
            cell=zero,
            source=np.arange(len(risk)),
            level=np.empty((len(risk), 0), dtype=np.int64),
        )

    def __len__(self) -> int:
        return len(self.risk)

    @property
    def x(self) -> np.ndarray:
        return self.design[self.pattern]

    @property
    def offset(self) -> np.ndarray:
        """Expected claims when every coefficient is zero."""
        return self.volume * self.manual_rate

    @property
    def risk_copies(self) -> np.ndarray:
        out = np.ones(self.risks)
        out[self.risk] = self.copies
        return out

    def by_risk(self, values: np.ndarray) -> np.ndarray:
        return sum_by(self.risk, values, self.risks)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Totals over the book: unlike `by_risk`, they count multiplicities."""
        return np.bincount(self.cell, values * self.copies)

    def expected(self, beta: np.ndarray) -> np.ndarray:
        """Claims at the rating factors' rate, before any effect."""
        return np.exp(self.design @ beta)[self.pattern] * self.offset

    def manual_average(self, beta: np.ndarray) -> np.ndarray:
        """The same for an average under a log link, which its weight does not scale."""
        return np.exp(self.design @ beta)[self.pattern] * self.manual_rate

    def take(self, index: np.ndarray | slice) -> "Rows":
        return replace(self, **{name: getattr(self, name)[index] for name in _PER_ROW})

    def compact(self) -> "Rows":
        """Without the design rows that no row uses."""
        used, pattern = renumbered(self.pattern, len(self.design))
        if len(used) == len(self.design):
            return self
        return replace(self, design=self.design[used], pattern=pattern)

    def sorted(self) -> "Rows":
        risk, time = np.diff(self.risk), np.diff(self.time)
        if ((risk > 0) | ((risk == 0) & (time > 0))).all():
            return self
        return self.take(np.lexsort((self.volume, self.pattern, self.time, self.risk)))

    def joined(self, other: "Rows") -> "Rows":
        other = replace(other, pattern=other.pattern + len(self.design))
        joined: dict[str, Any] = {
            n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in _PER_ROW
        }
        return replace(self, design=np.vstack([self.design, other.design]), **joined)

    def expanded(self, copies: np.ndarray | None = None) -> "Rows":
        """With each multiplicity written out as separate risks."""
        copies = (self.risk_copies if copies is None else copies).astype(int)
        if (copies == 1).all() and (self.copies == 1).all() and (np.diff(self.risk) >= 0).all():
            return self
        checks.room(
            int(copies[self.risk].sum()), 20, "Writing out every multiplicity", "Use fewer."
        )
        index = np.repeat(np.arange(len(self)), copies[self.risk])
        copy = np.arange(len(index)) - np.searchsorted(index, index)
        rows = self.take(index)
        risk = (np.cumsum(copies) - copies)[rows.risk] + copy
        return replace(
            rows, risks=int(copies.sum()), risk=risk, copies=np.ones(len(index))
        ).sorted()


_PER_ROW = [f.name for f in fields(Rows)][2:]


@dataclass(frozen=True)
class Quote:
    """Rows to price, and the past of their risks, both numbered by the same risk codes."""

    new: Rows
    past: Rows
    frame: pd.DataFrame  # the user's rows, with the index that the premium table gets
    known: np.ndarray  # for each risk code, its place in the book, or -1
    amended: np.ndarray  # for each risk code, whether history= added to its past
    copy: np.ndarray | None = None  # for each risk code, its place in a written-out multiplicity

    def take(self, index: np.ndarray) -> "Quote":
        kept, risk = renumbered(self.new.risk[index], self.new.risks)
        return Quote(
            replace(self.new.take(index), risk=risk, risks=len(kept)).compact(),
            recoded(self.past, kept),
            self.frame.iloc[index],
            self.known[kept],
            self.amended[kept],
            None if self.copy is None else self.copy[kept],
        )

    def expanded(self) -> "Quote":
        """With each multiplicity written out as separate risks."""
        copies = self.new.risk_copies
        if (copies == 1).all():
            return self
        new = replace(self.new, source=np.arange(len(self.new))).expanded()
        past = self.past.expanded(copies)
        repeats = copies.astype(int)
        known, amended = np.repeat(self.known, repeats), np.repeat(self.amended, repeats)
        copy = ranges(np.zeros(len(repeats), int), repeats)
        return Quote(new, past, self.frame.iloc[new.source], known, amended, copy)


def recoded(rows: Rows, risks: np.ndarray) -> Rows:
    """The rows of `risks`, numbered by their place in that list; -1 stands for no rows."""
    unchanged = len(risks) == rows.risks and (risks == np.arange(rows.risks)).all()
    if unchanged and (np.diff(rows.risk) >= 0).all():
        return rows.compact()
    code = np.full(rows.risks + 1, -1)
    code[risks] = np.arange(len(risks))
    keep = np.flatnonzero(code[rows.risk] >= 0)
    keep = keep[np.argsort(code[rows.risk[keep]], kind="stable")]
    return replace(rows.take(keep), risk=code[rows.risk[keep]], risks=len(risks)).compact()


def repeated(rows: Rows, risks: np.ndarray) -> Rows:
    """The same for a list that may name a risk several times. `rows` must be sorted by risk."""
    first = starts(rows.risk, rows.risks)
    lengths = np.diff(first)[risks]
    copies = rows.take(ranges(first[risks], lengths))
    return replace(copies, risk=np.repeat(np.arange(len(risks)), lengths), risks=len(risks))
