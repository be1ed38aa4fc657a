"""A tall matrix whose repeated blocks are held as codes, so that a product costs by blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayescred.numerics.compiling import kernel

_MOST_MERGED = 256  # blocks share one code while their combinations are this few


@kernel
def _gather(values: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[0]):
        own, total = values[i], out[i]
        for block in range(codes.shape[0]):
            code = codes[block]
            for j in range(len(total)):
                total[j] += own[np.uint64(code[j])] if code[j] >= 0 else 0.0


@kernel
def _scatter(values: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[0]):
        own, total = values[i], out[i]
        for j in range(len(own)):
            for block in range(codes.shape[0]):
                if codes[block, j] >= 0:
                    total[np.uint64(codes[block, j])] += own[j]


def _row_codes(block: np.ndarray) -> np.ndarray:
    """Equal rows get equal codes. Two others would need a random projection to tie exactly."""
    projection = np.zeros(len(block))
    weights = 1 + np.random.default_rng(0).random(size=(block.shape[1],))
    for column, weight in zip(block.T, weights):
        projection += weight * column
    return pd.factorize(projection)[0]


@dataclass(frozen=True)
class CodedMatrix:
    """Row j is the sum of table[codes[:, j]], the numbers in dense[:, j], and a one in each of
    the columns ones[:, j]. Arrays of vectors have one vector in each row."""

    table: np.ndarray  # the blocks' distinct rows, over the leading columns
    codes: np.ndarray
    dense: np.ndarray
    dense_columns: np.ndarray
    ones: np.ndarray  # -1 for none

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
        no_ones = np.empty((0, len(matrix)), np.int32)
        return cls(table, all_codes, dense, np.flatnonzero(is_dense), no_ones)

    def __len__(self) -> int:
        return self.codes.shape[1]

    def take(self, rows: np.ndarray) -> "CodedMatrix":
        return replace(
            self,
            codes=self.codes.take(rows, axis=1),
            dense=self.dense.take(rows, axis=1),
            ones=self.ones.take(rows, axis=1),
        )

    def distinct_ones(self) -> tuple["CodedMatrix", np.ndarray]:
        """A matrix of the distinct patterns of ones alone, and which of them each row has."""
        which = np.zeros(len(self), np.int64)
        for columns in self.ones:
            which = pd.factorize(which * (int(columns.max()) + 2) + columns)[0]
        example = np.empty(which.max() + 1, int)
        example[which] = np.arange(len(self))
        no_codes, no_numbers = (np.empty((0, len(example)), kind) for kind in (np.int32, float))
        ones = self.ones.take(example, axis=1)
        return CodedMatrix(np.empty((0, 0)), no_codes, no_numbers, np.empty(0, int), ones), which

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """vectors @ matrix.T"""
        of_dense = vectors[:, self.dense_columns]
        # BLAS is slow at a product over a single column.
        out = of_dense * self.dense if len(self.dense) == 1 else np.dot(of_dense, self.dense)
        if len(self.codes):
            _gather(vectors[:, : self.table.shape[1]] @ self.table.T, self.codes, out)
        if len(self.ones):
            _gather(np.ascontiguousarray(vectors, dtype=float), self.ones, out)
        return out

    def pull_back(self, values: np.ndarray, width: int) -> np.ndarray:
        """values @ matrix, with `width` columns in all."""
        out, values = np.zeros((len(values), width)), np.ascontiguousarray(values)
        if len(self.codes):
            by_code = np.zeros((len(values), len(self.table)))
            _scatter(values, self.codes, by_code)
            out[:, : self.table.shape[1]] = by_code @ self.table
        out[:, self.dense_columns] = values @ self.dense.T
        if len(self.ones):
            _scatter(values, self.ones, out)
        return out

    def to_sparse(self, width: int) -> sparse.csr_array:
        def placed(values: np.ndarray, columns: np.ndarray, count: int) -> sparse.csr_array:
            """Each row of the arguments puts one number in every row of the result."""
            columns, values = np.broadcast_arrays(columns.T, values.T)
            starts = np.arange(len(self) + 1) * columns.shape[1]
            return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(self), count))

        table = sparse.csr_array(self.table)
        table.resize((len(self.table), width))
        out = placed(np.ones(1), self.codes, len(self.table)) @ table
        out += placed(self.dense, self.dense_columns[:, None], width)
        return out + placed(1.0 * (self.ones >= 0), np.maximum(self.ones, 0), width)
