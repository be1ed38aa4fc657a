"""The weighted sum of exp(row @ vector) over the rows of a `CodedMatrix`, and its gradient.

A row is a *lead* (its codes and numbers) plus a *tail* (its lookups), and exp(lead + tail) is
exp(lead) exp(tail). There are far fewer distinct leads and tails than rows, so a row costs two
multiplications in place of an exponential and a look-up in every block.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayescred.numerics.compiling import kernel
from bayescred.numerics.linear.coded_matrix import CodedMatrix
from bayescred.numerics.running.threads import slices

_WIDTH = 4  # vectors at a time: their sums stay in registers, and four chains are the default


@kernel
def _sparse_times(
    start: np.ndarray, column: np.ndarray, weight: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """A CSR matrix times four columns. SciPy's own loop takes several times as long."""
    for row in range(len(out)):
        a = b = c = d = 0.0
        for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            at, share = np.uint32(column[entry]), weight[entry]
            a += share * values[at, 0]
            b += share * values[at, 1]
            c += share * values[at, 2]
            d += share * values[at, 3]
        out[row, 0], out[row, 1], out[row, 2], out[row, 3] = a, b, c, d


def _times(matrix: sparse.csr_array, vectors: np.ndarray) -> np.ndarray:
    """vectors @ matrix.T"""
    out = np.empty((len(vectors), matrix.shape[0]))
    values, found = np.zeros((matrix.shape[1], _WIDTH)), np.empty((matrix.shape[0], _WIDTH))
    for own in slices(len(vectors), _WIDTH):
        count = own.stop - own.start
        values[:, :count] = vectors[own].T
        _sparse_times(matrix.indptr, matrix.indices, matrix.data, values, found)
        out[own] = found[:, :count].T
    return out


def _distinct_tails(matrix: CodedMatrix) -> tuple[CodedMatrix, np.ndarray]:
    """A matrix of the distinct tails alone, and which of them each row has."""
    which = np.zeros(len(matrix), np.int64)
    for lookup in matrix.lookups:
        which = pd.factorize(which * (lookup.table_size + 1) + lookup.entries[0])[0]
    example = np.empty(which.max() + 1, int)
    example[which] = np.arange(len(matrix))
    lookups = tuple(own.take(example) for own in matrix.lookups)
    return replace(CodedMatrix.of(np.empty((len(example), 0)), []), lookups=lookups), which


@dataclass(frozen=True)
class ExponentialSum:
    leads: CodedMatrix
    tails: CodedMatrix
    weights: sparse.csr_array  # leads by tails
    transposed: sparse.csr_array

    @classmethod
    def of(cls, matrix: CodedMatrix, weight: np.ndarray) -> "ExponentialSum":
        """Only neighbouring rows share a lead, so the matrix should be sorted. Its lookups
        must be plain."""
        changes = np.diff(matrix.coded.entries).any(axis=0) | np.diff(matrix.dense).any(axis=0)
        first = np.flatnonzero(np.append(True, changes))
        leads = replace(matrix, lookups=()).take(first)
        tails, tail = _distinct_tails(matrix)
        start = np.append(first, len(matrix))
        weights = sparse.csr_array((weight, tail.astype(np.int32), start.astype(np.int32)))
        return cls(leads, tails, weights, weights.T.tocsr())

    def __call__(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        of_leads, of_tails = np.exp(self.leads.times(vectors)), np.exp(self.tails.times(vectors))
        by_lead = of_leads * _times(self.weights, of_tails)
        by_tail = of_tails * _times(self.transposed, of_leads)
        width = vectors.shape[1]
        gradient = self.leads.pull_back(by_lead, width) + self.tails.pull_back(by_tail, width)
        return by_lead.sum(axis=1), gradient
