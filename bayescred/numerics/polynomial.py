"""A polynomial fitted to a function's gradients, where each gradient gives many equations."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from bayescred.numerics.running.threads import slices, spread

_BATCH = 256  # points at a time, so that their monomials stay in cache
_RIDGE = 1e-9  # keeps the normal equations solvable where monomials coincide
_HIGHEST_RIDGE_POWER = 5


@dataclass(frozen=True)
class Polynomial:
    """A sum of monomials in some *bases*: the linear forms x @ forms, then |x|^2, then 1."""

    forms: np.ndarray
    monomials: np.ndarray  # each row lists the bases that it multiplies, padded with the 1
    coefficients: np.ndarray

    @classmethod
    def _of(cls, forms: np.ndarray, monomials: list[tuple[int, ...]]) -> "Polynomial":
        degree, one = max(map(len, monomials)), forms.shape[1] + 1
        padded = np.array([(*own, *[one] * (degree - len(own))) for own in monomials])
        return cls(forms, padded, np.zeros(len(padded)))

    @classmethod
    def cubic(cls, size: int) -> "Polynomial":
        """Every term up to the third degree, and the fourth-degree terms that matter most."""
        axes, norm = range(size), size
        low = [m for degree in (1, 2, 3) for m in combinations_with_replacement(axes, degree)]
        fourth = [(i, i, i, i) for i in axes] + [(i, i, norm) for i in axes]
        return cls._of(np.eye(size), low + fourth)

    @classmethod
    def of_ridges(cls, ridges: np.ndarray, common: np.ndarray) -> "Polynomial":
        """For many dimensions: a curve along each ridge, and the way in which its curvature and the
        whole function's change along the `common` directions. Both are in columns."""
        size, count = ridges.shape
        forms = np.hstack([np.eye(size), ridges, common])
        own, shared = range(size, size + count), range(size + count, forms.shape[1])
        norm = forms.shape[1]
        monomials: list[tuple[int, ...]] = [(i,) for i in range(size)]
        monomials += [(i, norm) for i in range(size)] + [(norm,), (norm, norm)]
        for k in own:
            monomials += [(k,) * power for power in range(2, _HIGHEST_RIDGE_POWER + 1)]
            monomials += [(k, k, g) for g in shared]
        for degree in (2, 3, 4):
            monomials += combinations_with_replacement(shared, degree)
        for pair in combinations_with_replacement(shared, 2):
            monomials += [(*pair, i) for i in (*range(size), norm)]
        return cls._of(forms, monomials)

    def _bases(self, points: np.ndarray) -> np.ndarray:
        """Bases by points."""
        norm = (points**2).sum(axis=1) / np.sqrt(points.shape[1])
        return np.vstack([(points @ self.forms).T, norm, np.ones(len(points))])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        out = np.empty(len(points))
        for batch in slices(len(points), _BATCH):
            bases = self._bases(points[batch])
            products = bases[self.monomials[:, 0]]
            for factor in self.monomials.T[1:]:
                used = np.flatnonzero(factor < len(bases) - 1)
                products[used] *= bases[factor[used]]
            out[batch] = self.coefficients @ products
        return out

    def _slopes(self, point: np.ndarray) -> np.ndarray:
        """Monomials by coordinates."""
        factors = self._bases(point[None])[self.monomials, 0]
        count, degree = factors.shape
        others = np.column_stack(
            [np.delete(factors, j, axis=1).prod(axis=1) for j in range(degree)]
        )
        starts = np.arange(count + 1) * degree
        shape = (count, self.forms.shape[1] + 2)
        by_base = sparse.csr_array((others.ravel(), self.monomials.ravel(), starts), shape)
        return by_base @ np.vstack([self.forms.T, 2 * point / np.sqrt(len(point)), 0 * point])

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.coefficients @ self._slopes(point) for point in points])

    def fitted(self, points: np.ndarray, gradients: np.ndarray) -> "Polynomial":
        """By least squares. Its value at the origin is zero."""

        def normal_equations(own: slice) -> tuple[np.ndarray, np.ndarray]:
            design = np.hstack([self._slopes(point) for point in points[own]])
            return design @ design.T, design @ gradients[own].ravel()

        halves = slices(len(points), -(-len(points) // 2))
        grams, rights = zip(*spread(normal_equations, halves))
        gram, right = reduce(np.add, grams), reduce(np.add, rights)
        gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
        solved = linalg.cho_solve(linalg.cho_factor(gram), right)
        return replace(self, coefficients=solved)
