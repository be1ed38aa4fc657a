"""The factorisation of a positive definite matrix: diagonal, dense, or an arrow of both.

    P = [ D   C ]      G = D^-1 C,   S = A - C' G
        [ C'  A ]

D is the arrow's shaft. Eliminating it leaves S, which is dense and small. Nothing of the size of
D squared is ever held.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

type Matrix = np.ndarray | sparse.csr_array


def eliminated(square: np.ndarray, cross: Matrix, diagonal: np.ndarray) -> np.ndarray:
    """S, from A, C and D."""
    taken = cross.T @ (cross / diagonal[:, None])
    return square - (taken.toarray() if sparse.issparse(taken) else taken)


class Factorisation:
    def __init__(
        self, matrix: sparse.csr_array, shaft: np.ndarray, rank: np.ndarray | None = None
    ) -> None:
        """`shaft` marks the rows of D. The others are eliminated in the order of their `rank`."""
        self._shaft, self._head = np.flatnonzero(shaft), np.flatnonzero(~shaft)
        if rank is not None:
            self._head = self._head[np.argsort(rank[self._head])]
        self._in_shaft = shaft
        self._place = np.cumsum(shaft) - 1
        self._place[self._head] = np.arange(len(self._head))
        self._diagonal = matrix.diagonal()[self._shaft]
        self._gain = sparse.csr_array((len(self._shaft), 0))
        self._root = np.empty((0, 0))  # lower-triangular, of S
        if len(self._head):
            columns = matrix[:, self._head]
            cross = columns[self._shaft]
            self._gain = sparse.csr_array(cross / self._diagonal[:, None])
            self._root = np.linalg.cholesky(
                eliminated(columns[self._head].toarray(), cross, self._diagonal)
            )

    @property
    def log_det(self) -> float:
        return float(np.log(self._diagonal).sum() + 2 * np.log(np.diag(self._root)).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        out, of_shaft = np.empty_like(right), right[self._shaft]
        out[self._shaft] = of_shaft / self._diagonal
        if len(self._head):
            reduced = right[self._head] - of_shaft @ self._gain
            out[self._head] = linalg.cho_solve((self._root, True), reduced, check_finite=False)
            out[self._shaft] -= self._gain @ out[self._head]
        return out

    def coloured(self, normals: np.ndarray) -> np.ndarray:
        """Rows of standard normals, turned into draws whose covariance is the inverse."""
        out = np.empty_like(normals)
        out[:, self._shaft] = normals[:, self._shaft] / np.sqrt(self._diagonal)
        if len(self._head):
            head = linalg.solve_triangular(self._root.T, normals[:, self._head].T)
            out[:, self._head] = head.T
            out[:, self._shaft] -= (self._gain @ head).T
        return out

    def whitened_slopes(self, slopes: np.ndarray) -> np.ndarray:
        """Rows of slopes in such draws, as slopes in the normals: the transpose of `coloured`."""
        out, of_shaft = np.empty_like(slopes), slopes[:, self._shaft]
        out[:, self._shaft] = of_shaft / np.sqrt(self._diagonal)
        if len(self._head):
            reduced = slopes[:, self._head] - of_shaft @ self._gain
            out[:, self._head] = linalg.solve_triangular(self._root, reduced.T, lower=True).T
        return out

    @cached_property
    def _inverse_blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the inverse: the shaft's diagonal, the cross block and the head's block."""
        head = linalg.cho_solve((self._root, True), np.eye(len(self._head)))
        cross = -(self._gain @ head)
        return 1 / self._diagonal - (self._gain * cross).sum(axis=1), cross, head

    def inverse_at(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Entries of the inverse, none of them off the diagonal of the shaft's block."""
        if not len(self._head):
            return 1 / self._diagonal[i]
        diagonal, cross, head = self._inverse_blocks
        swap = self._in_shaft[j]  # it is symmetric, so the shaft's index may come first
        i, j = np.where(swap, j, i), np.where(swap, i, j)
        row, column = self._place[i], self._place[j]
        both, neither = self._in_shaft[j], ~self._in_shaft[i]
        one = ~(both | neither)
        out = np.empty(len(i))
        out[both] = diagonal[row[both]]
        out[one] = cross[row[one], column[one]]
        out[neither] = head[row[neither], column[neither]]
        return out
