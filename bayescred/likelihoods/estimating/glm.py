"""The Poisson GLM and weighted least squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayescred.data.rows import Rows
from bayescred.numerics.linear.matrices import orthonormaliser, triangular_factor

_NO_CLAIMS = 1e-7  # expected; the GLM stops when a claimless level has about 1e-10
_NO_MOVE = 1e-7
_UNKNOWN = 50.0  # in a log rate


def poisson_glm(design: np.ndarray, claims: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Maximum-likelihood coefficients, by Newton's method with step halving."""
    basis = orthonormaliser(design, exposure)
    x = design @ basis
    coefficients = np.log(max(claims.sum(), 0.5) / exposure.sum()) * (exposure @ x) / exposure.sum()

    def loglik(trial: np.ndarray) -> tuple[float, np.ndarray]:
        log_rate = x @ trial
        with np.errstate(over="ignore"):
            mean = exposure * np.exp(log_rate)
        return claims @ log_rate - mean.sum(), mean

    value, mean = loglik(coefficients)
    for _ in range(100):
        score = (claims - mean) @ x
        step = np.linalg.lstsq((x.T * mean) @ x, score, rcond=1e-15)[0]
        if score @ step < 1e-10:
            return basis @ (coefficients + step)
        while not (found := loglik(coefficients + step))[0] >= value - 1e-12 * abs(value):
            step /= 2
        coefficients, (value, mean) = coefficients + step, found
    return basis @ coefficients


class Axes(NamedTuple):
    """Directions in the coefficients, as columns."""

    known: np.ndarray  # orthonormal over the book
    # These move only claimless rows, by up to 1 in the log rate. The likelihood rises along them
    # for ever, so a search leaves them where the GLM stopped.
    flat: np.ndarray

    def unknown(self, normals: np.ndarray) -> np.ndarray:
        """Draws along the flat axes, so wide that an interval plainly says nothing."""
        return _UNKNOWN * normals @ self.flat.T


@dataclass(frozen=True)
class Pooled:
    """Distinct design rows with their totals: all that a Poisson GLM needs."""

    design: np.ndarray
    claims: np.ndarray  # or amounts
    exposure: np.ndarray

    @classmethod
    def of(cls, rows: Rows, averages: bool = False) -> "Pooled":
        amounts = rows.response * rows.volume if averages else rows.response
        claims = np.bincount(rows.pattern, amounts * rows.copies)
        return cls(rows.design, claims, np.bincount(rows.pattern, rows.offset * rows.copies))

    @cached_property
    def glm(self) -> np.ndarray:
        return poisson_glm(self.design, self.claims, self.exposure)

    @cached_property
    def claimless(self) -> np.ndarray:
        """The design rows whose rate has its maximum likelihood at zero."""
        expected = self.exposure * np.exp(self.design @ self.glm)
        vanishing = (self.claims == 0) & (expected < _NO_CLAIMS)
        if not vanishing.any():
            return vanishing
        moves = np.abs(self.design[vanishing] @ self._axes(vanishing).flat)
        vanishing[vanishing] = moves.max(axis=1, initial=0) > _NO_MOVE
        return vanishing

    @cached_property
    def axes(self) -> Axes:
        return self._axes(self.claimless)

    def _axes(self, vanishing: np.ndarray) -> Axes:
        basis = orthonormaliser(self.design, self.exposure)
        if not vanishing.any():
            return Axes(basis, basis[:, :0])
        weights = np.where(vanishing, 0, self.exposure / self.exposure.sum())
        _, sizes, turn = np.linalg.svd(triangular_factor(self.design, weights) @ basis)
        flat = basis @ turn[sizes < _NO_MOVE].T
        longest = np.abs(self.design[vanishing] @ flat).max(axis=0)
        return Axes(basis @ turn[sizes >= _NO_MOVE].T, flat / longest)


def poisson_glm_on(rows: Rows) -> np.ndarray:
    return Pooled.of(rows).glm


def least_squares(rows: Rows, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weight = np.bincount(rows.pattern, weights)
    basis = orthonormaliser(rows.design, weight)
    return (
        basis @ (np.bincount(rows.pattern, weights * values) @ rows.design @ basis) / weight.sum()
    )


def poisson_loglik(rows: Rows, mean: np.ndarray) -> float:
    each = special.xlogy(rows.response, mean) - mean - special.gammaln(rows.response + 1)
    return float(rows.copies @ each)
