"""Histories of weighted averages, with the sums that their likelihoods need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayescred.data.grouping import distinct
from bayescred.likelihoods.families.histories import Histories


@dataclass(frozen=True)
class MeanCells:
    """Rows with the same pattern and manual rate have the same mean, and make one cell."""

    pattern: np.ndarray
    log_offset: np.ndarray
    weights: sparse.csr_array  # histories by cells
    amounts: sparse.csr_array  # the same, of weight times response
    in_pattern: sparse.csr_array  # patterns by cells


class AmountHistories(Histories):
    @property
    def volume(self) -> np.ndarray:
        """`weight`, which amounts always have."""
        assert self.weight is not None
        return self.weight

    @cached_property
    def row_copies(self) -> np.ndarray:
        return self.copies[self.owner]

    @cached_property
    def total_weight(self) -> np.ndarray:
        return self.summed(self.volume)

    @cached_property
    def cells(self) -> MeanCells:
        cell, first = distinct([self.pattern, self.offset], len(self.response))
        count = len(first)

        def by_cell(values: np.ndarray) -> sparse.csr_array:
            return sparse.csr_array((values, (self.owner, cell)), (len(self), count))

        members = (np.ones(count), (self.pattern[first], np.arange(count)))
        return MeanCells(
            pattern=self.pattern[first],
            log_offset=np.log(self.offset[first]),
            weights=by_cell(self.volume),
            amounts=by_cell(self.volume * self.response),
            in_pattern=sparse.csr_array(members, (self.patterns, count)),
        )
