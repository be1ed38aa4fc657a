"""Tomberlin's normal approximation: the joint mode of every log effect, and its curvature.

The individuals' block of the Hessian is diagonal, so it is eliminated first. What is left has one
row per coefficient and cell, and the cost is linear in the distinct histories.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from bayescred.data import checks
from bayescred.data.grouping import distinct
from bayescred.data.rows import Rows
from bayescred.likelihoods.estimating.glm import poisson_glm
from bayescred.likelihoods.families.counts.histories import CountHistories
from bayescred.numerics.linear.matrices import orthonormaliser


def individual_modes(claims: np.ndarray, expected: np.ndarray, variance: float) -> np.ndarray:
    """The root of claims - expected exp(u) = u / variance, by Wright's omega function."""
    with np.errstate(divide="ignore"):
        return variance * claims - special.wrightomega(
            np.log(variance * expected) + variance * claims
        )


@dataclass(frozen=True)
class Mode:
    beta: np.ndarray
    cell_effects: np.ndarray  # logs, with prior mean 0
    cell_rate_sd: np.ndarray  # of each cell's log rate
    beta_root: np.ndarray  # a root of the coefficients' covariance
    updated: np.ndarray  # the two variances after one step
    loglik: float  # equation 3.3.22


class _Trial(NamedTuple):
    value: float  # the joint log density
    rate: np.ndarray  # by pattern
    own: np.ndarray  # each history's log effect at its mode
    fitted: np.ndarray  # and its expected claims there


class JointMode:
    def __init__(self, rows: Rows, cells: int) -> None:
        pattern, example = distinct([rows.pattern, rows.cell], len(rows))
        design, cell = rows.design[rows.pattern[example]], rows.cell[example]
        in_cell = sparse.csr_array((np.ones(len(cell)), (np.arange(len(cell)), cell)))
        self.book = book = CountHistories.of(rows, pattern, rows.offset)[0]
        self.terms, self.cells = design.shape[1], cells
        remedy = "Use empirical_bayes, or fewer cells."
        checks.room(self.terms + cells, 10 * (self.terms + cells), "The EM's covariance", remedy)
        self.basis = orthonormaliser(design, book.pattern_exposure)
        self.x = sparse.hstack([sparse.csr_array(design @ self.basis), in_cell], format="csr")
        start = poisson_glm(design, book.pattern_claims, book.pattern_exposure)
        self._point = np.r_[linalg.solve_triangular(self.basis, start), np.zeros(cells)]
        share = book.pattern_exposure / np.bincount(cell, book.pattern_exposure)[cell]
        self._cell_design = ((in_cell * share[:, None]).T @ self.x).toarray()

    def _at(self, point: np.ndarray, x: sparse.csr_array, variance: float) -> _Trial:
        book, log_rate = self.book, x @ point
        rate = np.exp(log_rate)
        expected = book.offsets @ rate
        own = individual_modes(book.totals, expected, variance)
        each = (
            book.constants
            + book.totals * own
            - expected * np.exp(own)
            - own**2 / (2 * variance or 1)
        )
        z = point[self.terms :]
        return _Trial(
            book.copies @ each + book.pattern_claims @ log_rate - z @ z / 2,
            rate,
            own,
            expected * np.exp(own),
        )

    def solve(self, cell_var: float, individual_var: float) -> Mode:
        """Cell effects are held in units of their s.d., so a variance of zero needs no care."""
        book, terms = self.book, self.terms
        scale = np.r_[np.ones(terms), np.full(self.cells, np.sqrt(cell_var))]
        x, prior = sparse.csr_array(self.x * scale), 1.0 * (np.arange(len(scale)) >= terms)
        point = self._point
        value, rate, own, fitted = self._at(point, x, individual_var)
        for _ in range(200):
            by_design = rate * ((book.copies * np.exp(own)) @ book.offsets)
            links = (book.offsets * np.exp(own)[:, None]) @ (x * rate[:, None])
            own_var = individual_var / (1 + individual_var * fitted)
            hessian = x.T @ (x * by_design[:, None]) - links.T @ (
                links * (book.copies * own_var)[:, None]
            )
            factor = linalg.cho_factor(hessian.toarray() + np.diag(prior + 1e-12))
            slope = (book.pattern_claims - by_design) @ x - prior * point
            step = linalg.cho_solve(factor, slope)
            if slope @ step < 1e-14:
                break
            with np.errstate(all="ignore"):
                floor = value - 1e-12 * abs(value)
                while not (trial := self._at(point + step, x, individual_var)).value >= floor:
                    step /= 2
            point, (value, rate, own, fitted) = point + step, trial
        self._point = point
        covariance, z = linalg.cho_solve(factor, np.eye(len(point))), point[terms:]
        # The M-step, variance = mean(mode^2 + posterior variance), solved for the variance.
        # It has the same fixed point, and reaches it in tens of steps instead of thousands.
        cell_freedom = self.cells - np.trace(covariance[terms:, terms:])
        shrink = 1 / (1 + individual_var * fitted)
        borrowed = (
            (links.T @ (links * (book.copies * own_var * shrink)[:, None]))
            .multiply(covariance)
            .sum()
        )
        own_freedom = book.copies @ (1 - shrink) - borrowed
        updated = [
            cell_var * (z @ z) / max(cell_freedom, 1e-9),
            book.copies @ own**2 / max(own_freedom, 1e-9),
        ]
        log_det = 2 * np.log(np.diag(factor[0])).sum() - book.copies @ np.log(shrink)
        design = self._cell_design * scale
        return Mode(
            self.basis @ point[:terms],
            np.sqrt(cell_var) * z,
            np.sqrt(((design @ covariance) * design).sum(axis=1)),
            self.basis @ np.linalg.cholesky(covariance[:terms, :terms]),
            np.array(updated),
            float(value - log_det / 2),
        )
