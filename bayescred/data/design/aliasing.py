"""Design columns that earlier ones determine."""

from dataclasses import dataclass

import numpy as np

from bayescred.data.schema.storable import storable
from bayescred.numerics.linear.matrices import triangular_factor

_DEPENDENT = 1e-11  # of a column's length: rounding leaves about 1e-15
_NEGLIGIBLE = 1e-7


@storable
@dataclass(frozen=True)
class Aliases:
    """In the fitted rows, matrix[:, dropped] equals matrix[:, kept] @ weights."""

    kept: np.ndarray
    dropped: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray  # each column's root mean square

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Aliases":
        r = triangular_factor(matrix, np.ones(len(matrix)))
        norms = np.linalg.norm(r, axis=0)
        free = np.abs(np.diag(r)) > _DEPENDENT * norms
        weights = np.empty((len(r), 0))
        if not free.all():
            unit = r / np.where(norms > 0, norms, 1)
            free = _independent(unit)
            weights = np.linalg.lstsq(unit[:, free], unit[:, ~free])[0]
            weights[np.abs(weights) < _NEGLIGIBLE] = 0
            weights *= norms[~free] / norms[free, None]
        sizes = norms / np.sqrt(len(matrix))
        return cls(np.flatnonzero(free), np.flatnonzero(~free), weights, sizes)

    def causes(self, place: int) -> np.ndarray:
        """The kept columns that determine the dropped column at this place."""
        return self.kept[self.weights[:, place] != 0]

    def broken(self, matrix: np.ndarray) -> np.ndarray:
        """Rows by dropped columns: where a rate would rest on a coefficient never estimated."""
        kept, dropped = matrix[:, self.kept], matrix[:, self.dropped]
        scale = np.abs(kept) @ np.abs(self.weights) + self.sizes[self.dropped]
        return np.abs(dropped - kept @ self.weights) > 10 * _NEGLIGIBLE * scale


def _independent(columns: np.ndarray) -> np.ndarray:
    """Gram-Schmidt, since the diagonal of a QR means nothing after its first zero."""
    basis = np.empty_like(columns)
    free = np.zeros(columns.shape[1], dtype=bool)
    for j, column in enumerate(columns.T):
        found = basis[: free.sum()]
        rest = column - (found @ column) @ found
        rest -= (found @ rest) @ found
        if (length := np.linalg.norm(rest)) > _DEPENDENT:
            basis[free.sum()] = rest / length
            free[j] = True
    return free
