"""What a book says of its levels' log effects: the expected curvature of its log-likelihood.

With x_r the indicators of row r's levels and W_r the row's information,

    H = sum_r W_r x_r x_r' - sum_h c_h s_h s_h',    s_h = sum of W_r x_r over history h,

where c_h = v / (1 + v sum W_r) takes out what the risk's own effect, of log variance v, could
explain. It is exact for Poisson rows with a gamma effect or none. H's entries are found once, and
after that only their values are summed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayescred.data import checks
from bayescred.data.grouping import count_distinct, distinct, ranges, renumbered, starts
from bayescred.likelihoods.families.histories import Histories

_MOST_WHOLLY_DENSE = 1500  # levels; their full matrix then takes about a tenth of a second


@dataclass(frozen=True)
class Weights:
    row: np.ndarray  # W
    variance: float  # v


class LevelInformation:
    def __init__(
        self, histories: Histories, level: np.ndarray, counts: list[int], has_effect: bool
    ) -> None:
        """`level` is sets by rows, numbered through all the sets, whose sizes are `counts`."""
        self.size, self._has_effect = sum(counts), has_effect
        self._copies = histories.copies[histories.owner]
        largest = int(np.argmax(counts))
        self.diagonal_block = np.repeat(np.arange(len(counts)) == largest, counts)
        row_pairs = (level[:, None] * self.size + level[None]).reshape(-1, level.shape[1])
        keys = row_pairs.ravel()
        if has_effect:
            keys = np.append(keys, self._pair_histories(histories, level, largest))
        slots, slot = renumbered(keys, self.size**2)
        self.i, self.j = np.divmod(slots, self.size)
        self._row_slot = slot[: row_pairs.size].reshape(row_pairs.shape)
        self._pair_slot = slot[row_pairs.size :]

    def _pair_histories(self, histories: Histories, level: np.ndarray, largest: int) -> np.ndarray:
        """An *entry* is one non-zero of an s_h. Returns the place in H of each pair of entries."""
        rows = level.shape[1]
        self._owner, first = distinct([histories.owner, level[largest]], rows)
        moves = len(first) > count_distinct(histories.owner)
        # A risk that moves ties two levels of the largest set together. In a small matrix that
        # costs nothing. In a large one, its stay in each level counts as a risk of its own.
        if moves and self.size <= _MOST_WHOLLY_DENSE:
            self._owner, first = distinct([histories.owner], rows)
            self.diagonal_block[:] = False
        self._owner_copies = self._copies[first]
        entry, example = distinct([np.tile(self._owner, len(level)), level.ravel()], level.size)
        self._row_entry = entry.reshape(level.shape)
        self._entry_owner, entry_level = self._owner[example % rows], level.ravel()[example]
        begin = starts(self._entry_owner, len(first))
        partners = np.diff(begin)[self._entry_owner]
        remedy = "Use bayescred.fit, or name a smaller unit as the risk."
        checks.room(int(partners.sum()), 5, "Pairing the levels within each risk", remedy)
        self._left = np.repeat(np.arange(len(example)), partners)
        self._right = ranges(begin[self._entry_owner], partners)
        return entry_level[self._left] * self.size + entry_level[self._right]

    def _by_history(self, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """The entries of every s_h, and 1 / (1 + v sum W) by history."""
        s = np.bincount(self._row_entry.ravel(), np.tile(weights.row, len(self._row_entry)))
        return s, 1 / (1 + weights.variance * np.bincount(self._owner, weights.row))

    def values(self, weights: Weights) -> np.ndarray:
        """H at the places (i, j)."""
        counted = weights.row * self._copies
        out = np.sum([np.bincount(slot, counted, len(self.i)) for slot in self._row_slot], axis=0)
        if self._has_effect:
            s, left_over = self._by_history(weights)
            scaled = s * (weights.variance * left_over * self._owner_copies)[self._entry_owner]
            out -= np.bincount(self._pair_slot, scaled[self._left] * s[self._right], len(self.i))
        return out

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self.j, starts(self.i, self.size)), (self.size,) * 2)

    def trace_slopes(self, weights: Weights, covariance: np.ndarray) -> Weights:
        """The slopes of trace(V H) in each W_r and in v, given V at the places (i, j):

        x_r' V x_r - 2 c_h x_r' V s_h + c_h^2 s_h' V s_h,    and    -s_h' V s_h / (1 + v sum W)^2.
        """
        by_row = covariance[self._row_slot].sum(axis=0)
        if not self._has_effect:
            return Weights(by_row * self._copies, 0.0)
        s, left_over = self._by_history(weights)
        image = np.bincount(self._left, covariance[self._pair_slot] * s[self._right])  # V s_h
        square = np.bincount(self._entry_owner, s * image)
        c = weights.variance * left_over
        by_row += (c**2 * square)[self._owner]
        by_row -= 2 * c[self._owner] * image[self._row_entry].sum(axis=0)
        return Weights(by_row * self._copies, -float(self._owner_copies @ (square * left_over**2)))
