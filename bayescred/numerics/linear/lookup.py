"""Rows that each take a number from a table, or blend a few of its entries."""

from collections import deque
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from bayescred.numerics.compiling import kernel


@kernel
def _gather(
    table: np.ndarray, first: int, entries: np.ndarray, shares: np.ndarray, out: np.ndarray
) -> None:
    for i in range(out.shape[0]):
        own, total = table[i, first:], out[i]
        for k in range(len(entries)):
            entry = entries[k]
            if len(shares):
                for j in range(len(total)):
                    total[j] += own[np.uint64(entry[j])] * shares[k, j] if entry[j] >= 0 else 0.0
            else:
                for j in range(len(total)):
                    total[j] += own[np.uint64(entry[j])] if entry[j] >= 0 else 0.0


@kernel
def _scatter(values: np.ndarray, entries: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[0]):
        own, total = values[i], out[i]
        for j in range(len(own)):
            for k in range(len(entries)):
                if entries[k, j] >= 0:
                    total[np.uint64(entries[k, j])] += (
                        own[j] * shares[k, j] if len(shares) else own[j]
                    )


_WORTH_KEEPING = 1e6  # multiplications
_WHOLE = np.empty((0, 0))


# A book's many tables share these, which nothing may change.
@lru_cache(maxsize=1)
def _ones(count: int) -> np.ndarray:
    return np.ones(count)


@lru_cache(maxsize=1)
def _starts(rows: int, width: int) -> np.ndarray:
    return np.arange(rows + 1, dtype=np.int32) * width


@dataclass(frozen=True)
class Lookup:
    """Row j is the sum of table[entries[:, j]] * shares[:, j]. The table is some `columns` of a
    vector, or their product with a `basis`. Arrays of vectors have one vector in each row."""

    columns: slice
    entries: np.ndarray  # 32-bit, and -1 for none
    shares: np.ndarray | None = None  # None if they are all 1
    basis: np.ndarray | None = None  # entries by columns
    # The latest large tables, with the coefficients that gave them. Blocks of rows share these.
    tables: deque[tuple[np.ndarray, np.ndarray]] = field(default_factory=lambda: deque(maxlen=3))

    @property
    def is_plain(self) -> bool:
        """Whether each row is one of the columns."""
        return self.basis is None and self.shares is None and len(self.entries) == 1

    @property
    def table_size(self) -> int:
        return self.columns.stop - self.columns.start if self.basis is None else len(self.basis)

    @property
    def _shares(self) -> np.ndarray:
        return _WHOLE if self.shares is None else self.shares

    def take(self, rows: np.ndarray) -> "Lookup":
        shares = None if self.shares is None else self.shares.take(rows, axis=1)
        return replace(self, entries=self.entries.take(rows, axis=1), shares=shares)

    def _table(self, vectors: np.ndarray) -> np.ndarray:
        """Without a basis it is the vectors themselves, since a large group is dear to copy."""
        if self.basis is None:
            return np.ascontiguousarray(vectors, dtype=float)
        coefficients = vectors[:, self.columns]
        if len(vectors) * self.basis.size < _WORTH_KEEPING:
            return coefficients @ self.basis.T
        for known, table in tuple(self.tables):
            if np.array_equal(known, coefficients):
                return table
        table = coefficients @ self.basis.T
        self.tables.append((coefficients.copy(), table))
        return table

    def add_product(self, vectors: np.ndarray, out: np.ndarray) -> None:
        """Add each vector's rows to `out`."""
        first = self.columns.start if self.basis is None else 0
        _gather(self._table(vectors), first, self.entries, self._shares, out)

    def add_pull_back(self, values: np.ndarray, out: np.ndarray) -> None:
        """The transpose of `add_product`."""
        by_entry = np.zeros((len(values), self.table_size))
        _scatter(values, self.entries, self._shares, by_entry)
        out[:, self.columns] += by_entry if self.basis is None else by_entry @ self.basis

    def by_entry(self) -> sparse.csr_array:
        """Rows by the table's entries."""
        width, rows = self.entries.shape
        entries = self.entries.T.ravel()
        shares = _ones(len(entries)) if self.shares is None else self.shares.T.ravel()
        if entries.min(initial=0) < 0:
            shares, entries = shares * (entries >= 0), np.maximum(entries, 0)
        parts = (shares, entries, _starts(rows, width))
        return sparse.csr_array(parts, (rows, self.table_size))
