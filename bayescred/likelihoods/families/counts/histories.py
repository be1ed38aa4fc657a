"""Histories of claim counts, with the sums that every evaluation needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bayescred.data.grouping import distinct
from bayescred.data.rows import Rows
from bayescred.likelihoods.families.histories import Histories


def row_constants(claims: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The part of a Poisson row's log-likelihood that no parameter touches."""
    out, some = np.zeros(len(claims)), np.flatnonzero(claims)
    out[some] = claims[some] * np.log(offset[some]) - special.gammaln(claims[some] + 1)
    return out


class KernelRows(NamedTuple):
    """The arrays that the compiled kernels take."""

    start: np.ndarray
    pattern: np.ndarray
    offset: np.ndarray
    claims: np.ndarray
    level: np.ndarray  # the place of the row's count in `CountHistories.levels`


@dataclass(frozen=True)
class CountHistories(Histories):
    @classmethod
    def of_single_rows(cls, offset: np.ndarray, claims: np.ndarray) -> "CountHistories":
        """One row each, all at the same rate."""
        size = len(claims)
        return cls(1, np.arange(size + 1), np.ones(size), np.zeros(size, np.int64), offset, claims)

    @classmethod
    def by_patterns(cls, rows: Rows, pattern: np.ndarray) -> "CountHistories":
        """One history for each pattern, holding the book's totals."""
        claims = np.bincount(pattern, rows.response * rows.copies)
        offset = np.bincount(pattern, rows.offset * rows.copies)
        size = len(claims)
        return cls(size, np.arange(size + 1), np.ones(size), np.arange(size), offset, claims)

    @classmethod
    def by_risks_and_patterns(cls, rows: Rows, pattern: np.ndarray) -> "CountHistories":
        """With a risk's rows added together where they have the same pattern."""
        total, first = distinct([rows.risk, pattern], len(rows))
        pooled = replace(rows.take(first), response=np.bincount(total, rows.response))
        return cls.of(pooled, pattern[first], np.bincount(total, rows.offset))[0]

    @cached_property
    def levels(self) -> np.ndarray:
        """The distinct claim counts of a row, zero first."""
        return np.union1d([0.0], self.response)

    @cached_property
    def kernel_rows(self) -> KernelRows:
        level = np.searchsorted(self.levels, self.response)
        return KernelRows(self.start, self.pattern, self.offset, self.response, level)

    @cached_property
    def level_counts(self) -> sparse.csr_array:
        """How many rows of each history have each count."""
        ones, shape = np.ones(len(self.response)), (len(self), len(self.levels))
        return sparse.csr_array((ones, self.kernel_rows.level, self.start), shape)

    @cached_property
    def level_rows(self) -> np.ndarray:
        return self.copies @ self.level_counts

    @cached_property
    def totals(self) -> np.ndarray:
        return self.summed(self.response)

    @cached_property
    def total_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct totals, and which one each history has."""
        return np.unique(self.totals, return_inverse=True)

    @cached_property
    def constants(self) -> np.ndarray:
        """The part of each history's log-likelihood that no parameter touches."""
        return self.summed(row_constants(self.response, self.offset))

    @cached_property
    def constant(self) -> float:
        return float(self.constants @ self.copies)

    @cached_property
    def pattern_claims(self) -> np.ndarray:
        return self.pattern_totals(self.response)

    @cached_property
    def pattern_exposure(self) -> np.ndarray:
        return self.pattern_totals(self.offset)
