"""A tall matrix whose repeated blocks are held as codes, so that a product costs by blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayescred.numerics.linear.lookup import Lookup

_MOST_MERGED = 256  # blocks share one code while their combinations are this few


def _row_codes(block: np.ndarray) -> np.ndarray:
    """Equal rows get equal codes. Two others would need a random projection to tie exactly."""
    projection = np.zeros(len(block))
    weights = 1 + np.random.default_rng(0).random(size=(block.shape[1],))
    for column, weight in zip(block.T, weights):
        projection += weight * column
    return pd.factorize(projection)[0]


@dataclass(frozen=True)
class CodedMatrix:
    """Its leading columns are the `coded` blocks and the `dense` numbers, and the `lookups` fill
    the others. Arrays of vectors have one vector in each row."""

    coded: Lookup  # its basis holds the blocks' distinct rows
    dense: np.ndarray  # columns by rows
    dense_columns: np.ndarray
    lookups: tuple[Lookup, ...] = ()

    @classmethod
    def of(cls, matrix: np.ndarray, blocks: Sequence[np.ndarray]) -> "CodedMatrix":
        """`blocks` lists the sets of columns that have few distinct rows."""
        merged: list[tuple[np.ndarray, np.ndarray]] = []  # columns and codes
        for columns in blocks if len(matrix) else ():
            codes = _row_codes(matrix[:, columns])
            if merged:
                last_columns, last_codes = merged[-1]
                both = pd.factorize(last_codes * (codes.max() + 1) + codes)[0]
                if both.max() < _MOST_MERGED:
                    merged.pop()
                    columns, codes = np.append(last_columns, columns), both
            merged.append((columns, codes))
        table = np.zeros((sum(codes.max() + 1 for _, codes in merged), matrix.shape[1]))
        all_codes, first = np.empty((len(merged), len(matrix)), np.int32), 0
        is_dense = np.ones(matrix.shape[1], bool)
        for place, (columns, codes) in enumerate(merged):
            example = np.empty(codes.max() + 1, int)
            example[codes] = np.arange(len(codes))
            table[first : first + len(example), columns] = matrix[np.ix_(example, columns)]
            all_codes[place], is_dense[columns] = first + codes, False
            first += len(example)
        dense = np.ascontiguousarray(matrix[:, is_dense].T)
        coded = Lookup(slice(0, matrix.shape[1]), all_codes, basis=table)
        return cls(coded, dense, np.flatnonzero(is_dense))

    def __len__(self) -> int:
        return self.dense.shape[1]

    def take(self, rows: np.ndarray) -> "CodedMatrix":
        lookups = tuple(own.take(rows) for own in self.lookups)
        dense = self.dense.take(rows, axis=1)
        return replace(self, coded=self.coded.take(rows), dense=dense, lookups=lookups)

    @property
    def _tables(self) -> tuple[Lookup, ...]:
        return (self.coded, *self.lookups) if len(self.coded.entries) else self.lookups

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """vectors @ matrix.T"""
        of_dense = vectors[:, self.dense_columns]
        # BLAS is slow at a product over a single column.
        out = of_dense * self.dense if len(self.dense) == 1 else np.dot(of_dense, self.dense)
        for lookup in self._tables:
            lookup.add_product(vectors, out)
        return out

    def pull_back(self, values: np.ndarray, width: int) -> np.ndarray:
        """values @ matrix, with `width` columns in all."""
        out, values = np.zeros((len(values), width)), np.ascontiguousarray(values)
        out[:, self.dense_columns] = values @ self.dense.T
        for lookup in self._tables:
            lookup.add_pull_back(values, out)
        return out

    def leading(self) -> sparse.csr_array:
        """The leading columns."""
        starts = np.arange(len(self) + 1) * len(self.dense)
        parts = (self.dense.T.ravel(), np.tile(self.dense_columns, len(self)), starts)
        dense = sparse.csr_array(parts, (len(self), self.coded.columns.stop))
        return dense + self.coded.by_entry() @ sparse.csr_array(self.coded.basis)

    def to_sparse(self, width: int) -> sparse.csr_array:
        out = self.leading()
        out.resize((len(self), width))
        every = sparse.eye_array(width, format="csr")
        for own in self.lookups:
            table = every[own.columns]
            if own.basis is not None:
                table = sparse.csr_array(own.basis) @ table
            out += own.by_entry() @ table
        return out
