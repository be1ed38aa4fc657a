"""A book's distinct histories, in an order that depends only on their content."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from bayescred.data.grouping import distinct, distinct_rows, ranges, starts
from bayescred.data.rows import Rows

PART_SIZE = 4096  # histories: small enough for a core's cache, and the unit of parallel work
_BY_ROW = ("pattern", "offset", "response", "weight", "step")


def _rounded(values: np.ndarray) -> np.ndarray:
    """To thirteen digits, so that 0.1 + 0.2 years and 0.3 years are the same history."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**42), exponent - 42)


@dataclass(frozen=True)
class Histories:
    """A history is one risk's rows. Risks with the same history are computed once."""

    patterns: int  # how many log rates the rows refer to
    start: np.ndarray  # history h is rows start[h] to start[h + 1] - 1
    copies: np.ndarray  # how many risks have each history
    pattern: np.ndarray  # this and the rest are by row
    offset: np.ndarray  # the row's mean when its log rate is zero
    response: np.ndarray
    weight: np.ndarray | None = None  # for averages
    step: np.ndarray | None = None  # the period, for a family in which time matters

    @classmethod
    def of(
        cls,
        rows: Rows,
        pattern: np.ndarray,
        offset: np.ndarray,
        weight: np.ndarray | None = None,
        step: np.ndarray | None = None,
    ) -> tuple[Self, np.ndarray]:
        """The distinct histories, and which one each risk has. A history's rows are in the order
        of `step` if it is given, and otherwise have the largest response first."""
        offset = _rounded(offset)
        keys = [key for key in (step, -rows.response, pattern, offset, weight) if key is not None]
        index, lengths, of_risk = _distinct_histories(rows, keys)
        histories = cls(
            patterns=int(pattern.max(initial=-1)) + 1,
            start=np.concatenate([[0], np.cumsum(lengths)]),
            copies=np.bincount(of_risk, rows.risk_copies),
            pattern=pattern[index],
            offset=offset[index],
            response=rows.response[index],
            weight=None if weight is None else weight[index],
            step=None if step is None else step[index],
        )
        return histories, of_risk

    def __len__(self) -> int:
        return len(self.copies)

    def part(self, first: int, stop: int) -> tuple[Self, np.ndarray]:
        """Some of the histories, and the patterns that they use."""
        rows = slice(self.start[first], self.start[stop])
        used, pattern = np.unique(self.pattern[rows], return_inverse=True)
        part = replace(
            self,
            patterns=len(used),
            start=self.start[first : stop + 1] - self.start[first],
            copies=self.copies[first:stop].copy(),
            pattern=pattern,
            offset=self.offset[rows].copy(),
            response=self.response[rows].copy(),
            weight=None if self.weight is None else self.weight[rows].copy(),
            step=None if self.step is None else self.step[rows].copy(),
        )
        return part, used

    def every(self, stride: int) -> Self:
        """One history in `stride`, standing for them all. They are sorted by length and claims,
        so it is a stratified sample."""
        kept = np.arange(stride // 2, len(self), stride)
        lengths = np.diff(self.start)[kept]
        rows = ranges(self.start[kept], lengths)
        columns = {name: getattr(self, name) for name in _BY_ROW}
        columns = {name: own if own is None else own[rows] for name, own in columns.items()}
        start, copies = np.append(0, np.cumsum(lengths)), stride * self.copies[kept]
        return replace(self, start=start, copies=copies, **columns)

    def bounds(self, size: int = PART_SIZE, rows: int | None = None) -> list[tuple[int, int]]:
        """Runs of at most `size` histories and, where their lengths allow, about that many rows."""
        edges = np.linspace(0, len(self), -(-len(self) // max(size, 1)) + 1).astype(int)
        if rows is not None:
            marks = np.arange(0, self.start[-1], rows)
            edges = np.union1d(edges, np.searchsorted(self.start, marks))
        return list(zip(edges[:-1], edges[1:]))

    def by_pattern(self, values: np.ndarray) -> sparse.csr_array:
        """Histories by patterns, summing the rows' `values`."""
        return sparse.csr_array((values, self.pattern, self.start), (len(self), self.patterns))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Each history's total of the rows' `values`."""
        return np.bincount(self.owner, values, len(self))

    def pattern_totals(self, values: np.ndarray) -> np.ndarray:
        """Each pattern's total of the rows' `values`, counting every copy of a history."""
        return np.bincount(self.pattern, values * self.copies[self.owner], self.patterns)

    @cached_property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), np.diff(self.start))

    @cached_property
    def longest(self) -> int:
        return int(np.diff(self.start).max())

    @cached_property
    def row_sums(self) -> sparse.csr_array:
        """Histories by rows."""
        rows = len(self.response)
        return sparse.csr_array((np.ones(rows), np.arange(rows), self.start), (len(self), rows))

    @cached_property
    def offsets(self) -> sparse.csr_array:
        """Histories by patterns."""
        return self.by_pattern(self.offset)


def _distinct_histories(
    rows: Rows, keys: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of one risk for each distinct history, their lengths, and each risk's history."""
    kind = distinct(keys, len(rows))[0]
    order = np.argsort(rows.risk * (kind.max(initial=0) + 1) + kind, kind="stable")
    first = starts(rows.risk, rows.risks)
    lengths = np.diff(first)
    claim_rows = rows.by_risk(1.0 * (rows.response > 0))
    of_risk, examples, count = np.zeros(rows.risks, dtype=np.int64), [], 0
    for length in np.unique(lengths):
        risks = np.flatnonzero(lengths == length)
        kinds = kind[order[first[risks, None] + np.arange(length)]]
        # Like lengths and claims side by side: the lanes of one block then do the same work.
        rank, one = distinct_rows(np.column_stack([claim_rows[risks].astype(int), kinds]))
        of_risk[risks] = count + rank
        examples.append(risks[one])
        count += len(one)
    kept = np.concatenate(examples)
    return order[ranges(first[kept], lengths[kept])], lengths[kept], of_risk
