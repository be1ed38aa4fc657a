"""A cross-product with two sums: over rows, and over the totals of the rows that share an owner."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayescred.numerics.linear.cross_product import Compressed, CrossProduct, Side, dense_sum
from bayescred.numerics.linear.factorisation import Matrix

_MOST_DENSE_ENTRIES = 1_500_000


class Summed(NamedTuple):
    side: Side
    by_owner: sparse.csr_array | None  # its totals by owner


@dataclass(frozen=True)
class Products:
    """The two sums' weights, and the `sides` that fill a matrix's `size` columns."""

    by_row: np.ndarray
    summing: sparse.csr_array | None  # owners by rows; None if there is no second sum
    by_owner: np.ndarray
    size: int
    sides: Sequence[Summed] = ()

    def of_side(self, side: Side) -> Summed:
        return Summed(side, None if self.summing is None else self.summing @ side.rows)

    def _sums(self, one: Summed, other: Summed) -> list[tuple[Compressed, Compressed, np.ndarray]]:
        sums = [(one.side.compressed, other.side.compressed, self.by_row)]
        if one.by_owner is not None and other.by_owner is not None:
            sums.append((Compressed.of(one.by_owner), Compressed.of(other.by_owner), self.by_owner))
        return sums

    def values(self, block: CrossProduct, one: Summed, other: Summed) -> np.ndarray:
        return block.values(*self._sums(one, other))

    def _block(self, one: Summed, other: Summed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        def meetings() -> sparse.csr_array:
            if one.side.single and other.side.single and one.by_owner is None:
                return one.side.rows.T @ other.side.rows
            left, right = (
                own.side.rows if own.by_owner is None else own.by_owner for own in (one, other)
            )
            met = marks(left).T @ marks(right)
            return (
                met
                if one.by_owner is None
                else met + marks(one.side.rows).T @ marks(other.side.rows)
            )

        block = CrossProduct(one.side, other.side, meetings)
        return self.values(block, one, other), block.i, block.j

    def cross(self, new: Summed) -> sparse.csr_array:
        """The block between a new side's columns, which start at zero, and the matrix's."""
        values, i, j = map(np.concatenate, zip(*(self._block(new, own) for own in self.sides)))
        return sparse.csr_array((values, (i, j)), (len(new.side.columns), self.size))

    def between_entries(self, one: Summed, other: Summed) -> Matrix:
        """The block between two new sides' entries, before any basis."""
        left, right = one.side.rows, other.side.rows
        if (shape := (left.shape[1], right.shape[1]))[0] * shape[1] <= _MOST_DENSE_ENTRIES:
            return dense_sum(shape, *self._sums(one, other))
        out = left.T @ (right * self.by_row[:, None])
        if one.by_owner is not None and other.by_owner is not None:
            out = out + one.by_owner.T @ (other.by_owner * self.by_owner[:, None])
        return sparse.csr_array(out)


def marks(matrix: sparse.csr_array) -> sparse.csr_array:
    """A 1 wherever it stores a number, so that no product of such matrices can cancel."""
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
