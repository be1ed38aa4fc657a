"""The factorisation of a positive definite matrix: diagonal, dense, or an arrow of both.

    P = [ D   C ]      G = D^-1 C,   S = A - C' G
        [ C'  A ]

D is the arrow's shaft, and A its head. Eliminating D leaves S, which is dense and small. Nothing of
the size of D squared is ever held.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

type Matrix = np.ndarray | sparse.csr_array

_WORTH_FILLING = 0.1  # of C; a dense product is then the faster


def eliminated(square: np.ndarray, cross: Matrix, diagonal: np.ndarray) -> np.ndarray:
    """S, from A, C and D."""
    taken = cross.T @ (cross / diagonal[:, None])
    taken = taken.toarray() if sparse.issparse(taken) else taken
    return np.subtract(square, taken, out=taken)


@dataclass(frozen=True)
class Arrow:
    shaft: np.ndarray  # the rows of D
    head: np.ndarray  # the others, in the order of elimination
    diagonal: np.ndarray
    cross: Matrix
    square: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array, in_shaft: np.ndarray, rank: np.ndarray) -> "Arrow":
        """The head is eliminated in the order of its `rank`."""
        shaft, head = np.flatnonzero(in_shaft), np.flatnonzero(~in_shaft)
        head, diagonal = head[np.argsort(rank[head])], matrix.diagonal()[shaft]
        if not len(head):
            return cls(shaft, head, diagonal, np.empty((len(shaft), 0)), np.empty((0, 0)))
        if matrix.nnz >= _WORTH_FILLING * len(in_shaft) ** 2:
            whole = matrix.toarray().take(head, axis=1)
            return cls(shaft, head, diagonal, whole[shaft], whole[head])
        columns = matrix[:, head]
        cross = columns[shaft]
        if cross.nnz >= _WORTH_FILLING * len(shaft) * len(head):
            cross = cross.toarray()
        return cls(shaft, head, diagonal, cross, columns[head].toarray())

    def precision(self, sigma: np.ndarray) -> "Factorisation":
        """I + sigma H sigma, where this is H."""
        of_shaft, of_head = sigma[self.shaft], sigma[self.head]
        square = self.square * of_head
        square *= of_head[:, None]
        square.flat[:: len(square) + 1] += 1
        cross = self.cross * of_shaft[:, None] * of_head
        cross = cross.tocsr() if sparse.issparse(cross) else cross
        diagonal = 1 + of_shaft**2 * self.diagonal
        return Factorisation(replace(self, diagonal=diagonal, cross=cross, square=square))


class Factorisation:
    """Arrays of vectors have one vector in each row."""

    def __init__(self, arrow: Arrow) -> None:
        self._shaft, self._head, self._diagonal = arrow.shaft, arrow.head, arrow.diagonal
        gain = arrow.cross / arrow.diagonal[:, None]
        self._gain: Matrix = gain.tocsr() if sparse.issparse(gain) else gain
        left = eliminated(arrow.square, arrow.cross, arrow.diagonal)
        self._root = linalg.cholesky(left.T, overwrite_a=True, check_finite=False).T

    @property
    def log_det(self) -> float:
        return float(np.log(self._diagonal).sum() + 2 * np.log(np.diag(self._root)).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For one vector, or several."""
        return self.coloured(self.whitened_slopes(np.atleast_2d(right))).reshape(right.shape)

    def coloured(self, normals: np.ndarray) -> np.ndarray:
        """Standard normals, turned into draws whose covariance is the inverse."""
        if not len(self._head):
            return normals / np.sqrt(self._diagonal)
        out = np.empty_like(normals)
        head = linalg.solve_triangular(self._root.T, normals[:, self._head].T, check_finite=False)
        out[:, self._head] = head.T
        of_shaft = normals[:, self._shaft] / np.sqrt(self._diagonal)
        out[:, self._shaft] = of_shaft - (self._gain @ head).T
        return out

    def whitened_slopes(self, slopes: np.ndarray) -> np.ndarray:
        """Slopes in such draws, as slopes in the normals: the transpose of `coloured`."""
        if not len(self._head):
            return slopes / np.sqrt(self._diagonal)
        out, of_shaft = np.empty_like(slopes), slopes[:, self._shaft]
        out[:, self._shaft] = of_shaft / np.sqrt(self._diagonal)
        reduced = slopes[:, self._head] - of_shaft @ self._gain
        head = linalg.solve_triangular(self._root, reduced.T, lower=True, check_finite=False)
        out[:, self._head] = head.T
        return out

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        return linalg.lapack.dtrtri(self._root.T)[0] if len(self._head) else self._root

    @cached_property
    def variances(self) -> np.ndarray:
        """The inverse's diagonal."""
        out, root = np.empty(len(self._shaft) + len(self._head)), self._inverse_root
        out[self._head] = np.einsum("ij,ij->i", root, root)
        out[self._shaft] = 1 / self._diagonal + ((self._gain @ root) ** 2).sum(axis=1)
        return out

    def inverse_at(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Entries of the inverse, none of them off the diagonal of the shaft's block."""
        out = self.variances[i]
        if len(self._head):
            columns = np.empty((len(self.variances), len(self._head)))
            columns[self._head] = square = self._inverse_root @ self._inverse_root.T
            columns[self._shaft] = -(self._gain @ square)
            place = np.full(len(columns), -1)
            place[self._head] = np.arange(len(self._head))
            if len(i) >= _WORTH_FILLING * len(columns) ** 2:
                whole = np.diag(self.variances)
                whole[:, self._head], whole[self._head] = columns, columns.T
                return whole.take(i * len(whole) + j)
            swap = place[j] < 0  # it is symmetric, so the head's index may come second
            row, column = np.where(swap, j, i), place[np.where(swap, i, j)]
            out = np.where(column < 0, out, columns[row, column])
        return out
