"""The log-likelihood as a quadratic around one structure: a linear mixed model that stands for it.

Its variables are the terms' coefficients u = sigma z - drift sigma^2 / 2, and some *fixed* ones y.
With d for a move from the structure,

    l = g_y' dy + g_u' du - (dy' A dy + 2 dy' B du + du' H du) / 2.

Given the sigmas, y is at its maximum and z is integrated out, with no pass over the book.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayescred.numerics.linear.factorisation import Arrow, Factorisation

LEAST_SIGMA = 1e-5  # it stands for zero, from which no sigma could grow again
_IDLE, _WAKING = 0.05, 0.2  # effective parameters, of a component that is put at zero or leaves it
_GREATEST_GROWTH = 30.0  # of a variance in one update
_UPDATES = 8  # at most, for one model
SMALL_GAIN = 0.02  # in the log evidence
_REACH, _FREE_SIGMA = 5.0, 0.3  # one model may raise a sigma by that factor, or to that
_LEAST_CURVATURE = 1e-9  # of the greatest


class Components(NamedTuple):
    """By coefficient."""

    owner: np.ndarray  # the place of its variance component
    drift: np.ndarray

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, values)


@dataclass(frozen=True)
class Solution:
    sigma: np.ndarray  # by component
    move: np.ndarray  # dy
    z: np.ndarray
    effects: np.ndarray  # u
    log_evidence: float  # against the value at the structure
    precision: Factorisation  # of z, given y
    response: np.ndarray  # of z to each of y
    covariance: np.ndarray  # of y
    is_concave: bool  # if not, y has no maximum, and the covariance only gives a way uphill

    @property
    def credibility(self) -> np.ndarray:
        """Each coefficient's part in the effective number of parameters."""
        return np.maximum(1 - self.precision.variances, 1e-15)


def positive_inverse(matrix: np.ndarray) -> np.ndarray:
    """Far from a maximum, a measured curvature need not be positive."""
    scale = np.maximum(np.abs(np.diag(matrix)), 1e-300) ** -0.5
    sizes, axes = np.linalg.eigh(scale[:, None] * (matrix + matrix.T) / 2 * scale)
    axes = scale[:, None] * axes
    return (axes / np.maximum(np.abs(sizes), _LEAST_CURVATURE)) @ axes.T


@dataclass(frozen=True)
class WorkingModel:
    components: Components
    effects: np.ndarray  # u at the structure
    by_fixed: np.ndarray  # g_y
    by_effects: np.ndarray  # g_u
    fixed: np.ndarray  # A
    cross: np.ndarray  # B
    information: sparse.csr_array  # H
    arrow: Arrow  # H again, ready to factorise

    def solved(self, sigma: np.ndarray) -> Solution:
        each = sigma[self.components.owner]
        at_zero = -self.components.drift * each**2 / 2 - self.effects  # du where z = 0
        by_effects = self.by_effects - self.information @ at_zero
        by_fixed = self.by_fixed - self.cross @ at_zero
        precision, cross = self.arrow.precision(each), self.cross * each
        solved = precision.solve(np.vstack([each * by_effects, -cross]))
        held, response = solved[0], solved[1:]
        of_fixed = self.fixed + cross @ response.T
        covariance = positive_inverse(of_fixed)
        move = covariance @ (by_fixed - cross @ held)
        z = held + move @ response
        value = at_zero @ (self.by_effects + by_effects) + z @ (each * by_effects) + move @ by_fixed
        effects = self.effects + at_zero + each * z
        evidence = float(value - precision.log_det) / 2
        concave = bool(np.trace(covariance @ of_fixed) > len(move) - 1.5)
        return Solution(sigma, move, z, effects, evidence, precision, response, covariance, concave)

    def _updated(self, solution: Solution) -> np.ndarray:
        """Better sigmas, by the update of Fellner and Schall (Wood and Fasiolo, 2017)."""
        used = self.components.totals(solution.credibility)
        growth = np.minimum(self.components.totals(solution.z**2) / used, _GREATEST_GROWTH)
        # The update nears zero, and leaves it, only by a constant factor each time.
        growth = np.where(growth < 1, growth * (used > _IDLE), np.maximum(growth, _WAKING / used))
        return np.maximum(solution.sigma * np.sqrt(growth), LEAST_SIGMA)

    def maximised(self, sigma: np.ndarray) -> Solution:
        """After some updates of the sigmas, which stay within the quadratic's reach."""
        solution, most = self.solved(sigma), np.maximum(_REACH * sigma, _FREE_SIGMA)
        for _ in range(_UPDATES):
            before = solution.log_evidence
            solution = self.solved(np.minimum(self._updated(solution), most))
            if not solution.log_evidence - before > SMALL_GAIN:
                break
        return solution

    def variance_errors(self, solution: Solution) -> np.ndarray:
        """Of each sigma's square, with the coefficients taken as independent."""
        return solution.sigma**2 * np.sqrt(2 / self.components.totals(solution.credibility**2))

    def curvature(self, solution: Solution) -> np.ndarray:
        """Of the log evidence, in y and then the sigmas. Theirs is the average of the observed and
        the expected (Gilmour, Thompson and Cullis, 1995)."""
        index, sigma = self.components.owner, solution.sigma
        parts = solution.z * (index == np.arange(len(sigma))[:, None])
        of_sigmas = 2 * parts @ (parts - solution.precision.solve(parts)).T
        slopes = self.components.totals(solution.z**2 - solution.credibility)
        of_sigmas += np.diag(np.abs(slopes))  # all that is left at zero
        cross = -2 * solution.response @ parts.T / sigma
        of_fixed = np.linalg.inv(solution.covariance)
        return np.block([[of_fixed, cross], [cross.T, of_sigmas / np.outer(sigma, sigma)]])
