"""The block A' W B of a weighted cross-product, and its transpose, the forms a_r' V b_r.

A and B are sparse matrices over the entries of two tables. The sums are taken entry by entry, and
a table's basis is applied to the small result, so no design matrix is ever built.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayescred.numerics.compiling import inline, kernel
from bayescred.numerics.linear.lookup import Lookup

_NEVER_SPARSE = 20_000  # cells; to find which are empty would cost more than to keep them
_ALWAYS_DENSE, _DENSE_PER_ROW = 100_000, 4  # cells; a dense block spares each row a search


class Compressed(NamedTuple):
    """A CSR matrix as the kernels take it."""

    start: np.ndarray
    column: np.ndarray
    value: np.ndarray
    single: bool = False  # whether each row is a single 1, which has a faster loop

    @classmethod
    def of(cls, matrix: sparse.csr_array, single: bool = False) -> "Compressed":
        start, column = (np.asarray(own, np.int32) for own in (matrix.indptr, matrix.indices))
        return cls(start, column, matrix.data, single)


@inline
def _place(stored: Compressed, width: int, i: int, j: int) -> np.uint64:
    """Where (i, j) lies among the stored values. A `width` says that they are dense."""
    if width:
        return np.uint64(i * width + j)
    low, high = stored.start[i], stored.start[i + 1] - 1
    while low < high:
        middle = (low + high) // 2
        if stored.column[middle] < j:
            low = middle + 1
        else:
            high = middle
    return np.uint64(low)


@kernel
def _add_products(
    left: Compressed, right: Compressed, weight: np.ndarray, out: Compressed, width: int
) -> None:
    if width and left.single and right.single:
        for row in range(len(weight)):
            out.value[np.uint64(left.column[row] * width + right.column[row])] += weight[row]
        return
    for row in range(len(weight)):
        for a in range(np.uint64(left.start[row]), np.uint64(left.start[row + 1])):
            i, scaled = left.column[a], weight[row] * left.value[a]
            for b in range(np.uint64(right.start[row]), np.uint64(right.start[row + 1])):
                out.value[_place(out, width, i, right.column[b])] += scaled * right.value[b]


@kernel
def _add_forms(
    left: Compressed,
    left_rows: np.ndarray,
    right: Compressed,
    right_rows: np.ndarray,
    middle: Compressed,
    width: int,
    out: np.ndarray,
) -> None:
    if width and left.single and right.single:
        for row in range(len(out)):
            i, j = left.column[np.uint64(left_rows[row])], right.column[np.uint64(right_rows[row])]
            out[row] += middle.value[np.uint64(i * width + j)]
        return
    for row in range(len(out)):
        one, other, total = left_rows[row], right_rows[row], 0.0
        for a in range(np.uint64(left.start[one]), np.uint64(left.start[one + 1])):
            for b in range(np.uint64(right.start[other]), np.uint64(right.start[other + 1])):
                place = _place(middle, width, left.column[a], right.column[b])
                total += left.value[a] * middle.value[place] * right.value[b]
        out[row] += total


@dataclass(frozen=True)
class Side:
    """A table: which of its entries each row takes, and the columns that it comes from."""

    rows: sparse.csr_array
    first_column: int
    basis: np.ndarray | None = None  # entries by columns
    single: bool = False  # whether each row takes one entry whole

    @classmethod
    def of(cls, lookup: Lookup, first_column: int) -> "Side":
        single = lookup.shares is None and len(lookup.entries) == 1 and lookup.entries.min() >= 0
        return cls(lookup.by_entry(), first_column, lookup.basis, bool(single))

    @property
    def compressed(self) -> Compressed:
        return Compressed.of(self.rows, self.single)

    @property
    def columns(self) -> np.ndarray:
        count = (self.rows if self.basis is None else self.basis).shape[1]
        return self.first_column + np.arange(count, dtype=np.int32)


def dense_sum(
    shape: tuple[int, int], *products: tuple[Compressed, Compressed, np.ndarray]
) -> np.ndarray:
    """Of A' W B over each (A, B, W)."""
    nowhere = np.empty(0, np.int32)
    total = Compressed(nowhere, nowhere, np.zeros(shape[0] * shape[1]))
    for one, other, weight in products:
        _add_products(one, other, weight, total, shape[1])
    return total.value.reshape(shape)


class CrossProduct:
    """`i` and `j` are the columns of the places at which the block may be other than zero."""

    def __init__(self, left: Side, right: Side, meetings: Callable[[], sparse.csr_array]) -> None:
        """`meetings` gives the pairs of entries that any product will touch."""
        self._left, self._right = left, right
        self._shape = height, width = left.rows.shape[1], right.rows.shape[1]
        is_dense = height * width <= _ALWAYS_DENSE + _DENSE_PER_ROW * left.rows.shape[0]
        self._has_basis = left.basis is not None or right.basis is not None
        if is_dense and self._has_basis:
            met = sparse.csr_array(self._shape)
        elif height * width <= _NEVER_SPARSE and left is not right:
            met = sparse.csr_array(np.ones(self._shape))
        else:
            met = meetings().tocsr()
        met.sort_indices()
        # A diagonal block leaves nothing to search for.
        self._width = width * (is_dense and (self._has_basis or met.nnz > height))
        self._met = Compressed.of(met)
        self._entry = np.repeat(np.arange(height), np.diff(met.indptr)), met.indices
        if self._has_basis:
            self.i = np.repeat(left.columns, len(right.columns))
            self.j = np.tile(right.columns, len(left.columns))
        else:
            self.i, self.j = left.columns[self._entry[0]], right.columns[self._entry[1]]

    def values(self, *products: tuple[Compressed, Compressed, np.ndarray]) -> np.ndarray:
        """The sum of A' W B over each (A, B, W), at the places."""
        met, left, right = self._met, self._left.basis, self._right.basis
        total = np.zeros(self._shape[0] * self._width or len(met.column))
        for one, other, weight in products:
            _add_products(one, other, weight, met._replace(value=total), self._width)
        if not self._has_basis:
            return total.reshape(self._shape)[self._entry] if self._width else total
        block: np.ndarray | sparse.csr_array
        if self._width:
            block = total.reshape(self._shape)
        else:
            block = sparse.csr_array((total, met.column, met.start), self._shape)
        block = block if right is None else block @ right
        return (block if left is None else left.T @ block).ravel()

    def middle(self, values: np.ndarray) -> Compressed:
        """V between the tables' entries, from its values at the places."""
        left, right = self._left.basis, self._right.basis
        if self._has_basis:
            block = values.reshape(len(self._left.columns), -1)
            if self._width:
                block = block if left is None else left @ block
                values = (block if right is None else block @ right.T).ravel()
            elif right is not None:
                block = block if left is None else left @ block
                values = np.einsum("ek,ek->e", block[self._entry[0]], right[self._entry[1]])
            elif left is not None:
                values = np.einsum("ek,ek->e", left[self._entry[0]], block.T[self._entry[1]])
        elif self._width:
            block = np.zeros(self._shape)
            block[self._entry] = values
            values = block.ravel()
        return self._met._replace(value=values)

    def add_forms(
        self,
        left: tuple[Compressed, np.ndarray],
        middle: Compressed,
        right: tuple[Compressed, np.ndarray],
        out: np.ndarray,
    ) -> None:
        """Add a' V b to each of `out`. Each side is a matrix, and the row to take from it."""
        _add_forms(*left, *right, middle, self._width, out)
