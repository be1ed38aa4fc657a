"""A book's distinct claim histories, in an order that depends only on their content."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from bayescred.data.grouping import distinct, ranges, starts
from bayescred.data.rows import Rows

PART_SIZE = 4096  # histories: small enough for a core's cache, and the unit of parallel work


@dataclass(frozen=True)
class Histories:
    design: np.ndarray  # distinct design rows
    cell: np.ndarray  # the cell of each design row
    start: np.ndarray  # history h is rows start[h] to start[h + 1] - 1, most claims first
    pattern: np.ndarray
    offset: np.ndarray
    claims: np.ndarray
    copies: np.ndarray  # how many risks have each history

    @classmethod
    def of(cls, rows: Rows) -> tuple["Histories", np.ndarray]:
        """The distinct histories, and which one each risk has."""
        pattern, example = distinct([rows.pattern, rows.cell], len(rows))
        offset = rows.offset
        # To thirteen digits, so that 0.1 + 0.2 years and 0.3 years are the same history.
        mantissa, exponent = np.frexp(offset)
        offset = np.ldexp(np.round(mantissa * 2.0**42), exponent - 42)
        kind = distinct([-rows.response, pattern, offset], len(rows))[0]
        order = np.lexsort((kind, rows.risk))
        first = starts(rows.risk, rows.risks)
        lengths = np.diff(first)
        claim_rows = rows.by_risk(1.0 * (rows.response > 0))
        of_risk, examples, count = np.zeros(rows.risks, dtype=np.int64), [], 0
        for length in np.unique(lengths):
            risks = np.flatnonzero(lengths == length)
            kinds = kind[order[first[risks, None] + np.arange(length)]]
            # Like lengths and claims side by side: lanes of one block then do the same work.
            rank, one = distinct([claim_rows[risks], *kinds.T], len(risks))
            of_risk[risks] = count + rank
            examples.append(risks[one])
            count += len(one)
        kept = np.concatenate(examples)
        index = order[ranges(first[kept], lengths[kept])]
        histories = cls(
            design=rows.design[rows.pattern[example]],
            cell=rows.cell[example],
            start=np.concatenate([[0], np.cumsum(lengths[kept])]),
            pattern=pattern[index],
            offset=offset[index],
            claims=rows.response[index],
            copies=np.bincount(of_risk, rows.risk_copies),
        )
        return histories, of_risk

    @classmethod
    def of_single_rows(cls, offset: np.ndarray, claims: np.ndarray) -> "Histories":
        """One row each, all at the same rate."""
        size, zeros = len(claims), np.zeros(len(claims), dtype=np.int64)
        start = np.arange(size + 1)
        return cls(np.empty((1, 0)), zeros[:1], start, zeros, offset, claims, np.ones(size))

    def __len__(self) -> int:
        return len(self.copies)

    def part(self, first: int, last: int) -> "Histories":
        rows = slice(self.start[first], self.start[last])
        used, pattern = np.unique(self.pattern[rows], return_inverse=True)
        return replace(
            self,
            design=np.asfortranarray(self.design[used]),
            cell=self.cell[used],
            start=self.start[first : last + 1] - self.start[first],
            pattern=pattern,
            offset=self.offset[rows].copy(),
            claims=self.claims[rows].copy(),
            copies=self.copies[first:last].copy(),
        )

    def bounds(self, size: int = PART_SIZE) -> list[tuple[int, int]]:
        edges = np.linspace(0, len(self), -(-len(self) // size) + 1).astype(int)
        return list(zip(edges[:-1], edges[1:]))

    def by_design(self, values: np.ndarray) -> sparse.csr_array:
        """Histories by design rows, summing `values`."""
        shape = (len(self), len(self.design))
        return sparse.csr_array((values, self.pattern, self.start), shape=shape)

    def summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, values, len(self))

    @cached_property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), np.diff(self.start))

    @cached_property
    def longest(self) -> int:
        return int(np.diff(self.start).max())

    @cached_property
    def levels(self) -> np.ndarray:
        """The distinct claim counts of a row, zero first."""
        return np.union1d([0.0], self.claims)

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """What the kernels take."""
        level = np.searchsorted(self.levels, self.claims)
        return self.start, self.pattern, self.offset, self.claims, level

    @cached_property
    def level_counts(self) -> sparse.csr_array:
        shape = (len(self), len(self.levels))
        return sparse.csr_array(
            (np.ones(len(self.claims)), self.arrays[4], self.start), shape=shape
        )

    @cached_property
    def row_sums(self) -> sparse.csr_array:
        rows = len(self.claims)
        return sparse.csr_array(
            (np.ones(rows), np.arange(rows), self.start), shape=(len(self), rows)
        )

    @cached_property
    def exposures(self) -> sparse.csr_array:
        return self.by_design(self.offset)

    @cached_property
    def in_cell(self) -> sparse.csr_array:
        """Design rows by cells."""
        return sparse.csr_array((np.ones(len(self.cell)), (np.arange(len(self.cell)), self.cell)))

    @cached_property
    def totals(self) -> np.ndarray:
        return self.summed(self.claims)

    @cached_property
    def total_levels(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.totals, return_inverse=True)

    @cached_property
    def constants(self) -> np.ndarray:
        """The part of each history's log-likelihood that no parameter touches."""
        return self.summed(self.claims * np.log(self.offset) - special.gammaln(self.claims + 1))

    @cached_property
    def design_claims(self) -> np.ndarray:
        return np.bincount(self.pattern, self.claims * self.copies[self.owner], len(self.design))

    @cached_property
    def design_exposure(self) -> np.ndarray:
        return np.bincount(self.pattern, self.offset * self.copies[self.owner], len(self.design))

    @cached_property
    def level_rows(self) -> np.ndarray:
        return self.copies @ self.level_counts
