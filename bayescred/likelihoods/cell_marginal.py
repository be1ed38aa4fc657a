"""Empirical Bayes for Tomberlin's model: the cell effects are integrated out as well.

Given the other parameters, cells are independent unless a driver has rows in two. Each cell's
effect is therefore integrated by quadrature around the joint mode, which is exact for drivers who
stay put; those who move enter through Laplace's approximation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse, special
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

from bayescred.data.matrices import orthonormaliser
from bayescred.likelihoods.base import Estimate
from bayescred.likelihoods.glm import poisson_glm
from bayescred.likelihoods.histories import Histories
from bayescred.likelihoods.optimise import maximise
from bayescred.likelihoods.threads import slices, spread

if TYPE_CHECKING:
    from bayescred.likelihoods.cells import CellLikelihood

_NODES = np.arange(-8, 6.1, 0.75)  # conditional standard deviations; the left tail is the longer
_DRAWS = 1000


@dataclass(frozen=True)
class _Integral:
    loglik: float
    mode: np.ndarray  # standardised cell effects
    scale: np.ndarray
    log_weights: np.ndarray  # nodes by cells


class CellMarginal:
    def __init__(self, likelihood: "CellLikelihood") -> None:
        self.likelihood, self.cells = likelihood, likelihood.cells
        self.integrals = likelihood.of_part.integrals
        rows = likelihood.experience.rows
        if not likelihood.individual:  # rows are independent, so none ties two cells together
            rows = replace(rows, risk=np.arange(len(rows)), risks=len(rows))
        self.book = book = Histories.of(rows)[0]
        cell = book.cell[book.pattern]
        self.cell_claims = np.bincount(book.cell, book.design_claims, self.cells)
        home = np.zeros(len(book), dtype=int)
        home[book.owner] = cell
        moves = book.summed(1.0 * (cell != home[book.owner])) > 0
        self.moves = bool(moves.any())
        weights = book.copies * ~moves
        self.stayers = sparse.csr_array(
            (weights, (np.arange(len(book)), home)), (len(book), self.cells)
        )
        self.stayer_claims = book.totals @ self.stayers

    @cached_property
    def _alike(self) -> list[tuple[Histories, np.ndarray]]:
        """Batches of drivers with the same total claims, and a history with that total."""
        batches = []
        for claims in self.book.total_levels[0]:
            history = Histories.of_single_rows(np.ones(1), np.array([claims]))
            drivers = np.flatnonzero(self.book.totals == claims)
            batches += [(history, drivers[piece]) for piece in slices(len(drivers), 256)]
        return batches

    def _moments(self, expected: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Each driver's conditional mean and variance. Only their total claims and expectation
        matter, so drivers with the same claims go through the kernel together, as draws do."""
        out = np.array([np.ones(len(expected)), np.zeros(len(expected))])
        for history, drivers in self._alike if variances.any() else ():
            repeated = np.repeat(variances, len(drivers), axis=0)
            found = self.integrals.moments(history, expected[drivers, None], repeated)
            out[:, drivers] = found[:, 0]
        return out

    def _integral(
        self, beta: np.ndarray, sigma: float, shared_var: float, start: np.ndarray
    ) -> _Integral:
        book, variances = self.book, np.array([[shared_var, 0.0, 0.0]])
        main = book.design @ beta - sigma**2 / 2

        def pointwise(z: np.ndarray) -> np.ndarray:
            log_rate = main + sigma * z[:, book.cell]
            return self.integrals.pointwise(book, log_rate, np.repeat(variances, len(z), axis=0))

        z = np.nan_to_num(start, posinf=0, neginf=0)
        for _ in range(200):
            rate = np.exp(main + sigma * z[book.cell])
            total = book.exposures @ rate
            mean, variance = self._moments(total, variances)
            if self.moves:
                by_cell = book.exposures @ (book.in_cell * rate[:, None])
                expected = (book.copies * mean) @ by_cell
                shared = by_cell.T @ (by_cell * (book.copies * variance)[:, None])
                hessian = sparse.diags_array(1 + sigma**2 * expected) - sigma**2 * shared
                factor, diagonal = splu(sparse.csc_array(hessian)), hessian.diagonal()
            own_expected = (total * mean) @ self.stayers
            own_bend = sigma**2 * (own_expected - (total**2 * variance) @ self.stayers)
            if not self.moves:
                expected, diagonal = own_expected, 1 + own_bend
            slope = sigma * (self.cell_claims - expected) - z
            step = factor.solve(slope) if self.moves else slope / diagonal
            if np.abs(step * np.sqrt(diagonal)).max() < 1e-7:
                break
            z += step / max(1.0, abs(sigma) * np.abs(step).max())
        scale = diagonal**-0.5
        shifts = np.append(0.0, _NODES)[:, None] * scale
        each = pointwise(z + shifts)
        shifts = shifts[1:]
        # What the stayers add beyond their quadratic approximation.
        linear = sigma * (self.stayer_claims - own_expected) * shifts
        rest = (each[1:] - each[0]) @ self.stayers - linear + own_bend * shifts**2 / 2
        log_weights = rest - _NODES[:, None] ** 2 / 2 + np.log(0.75 / np.sqrt(2 * np.pi))
        log_det = np.log(np.abs(factor.U.diagonal()) if self.moves else diagonal).sum()
        loglik = each[0] @ book.copies - z @ z / 2 - log_det / 2
        return _Integral(
            loglik + special.logsumexp(log_weights, axis=0).sum(), z, scale, log_weights
        )

    def _log_effects(self, found: _Integral, sigma: float) -> np.ndarray:
        """Evenly spread draws from each cell's conditional distribution, with its exact mean."""
        rng = np.random.default_rng(0)
        fine = np.linspace(_NODES[0], _NODES[-1], 561)
        density = np.exp(CubicSpline(_NODES, np.maximum(found.log_weights, -200))(fine))
        density /= density.sum(axis=0)
        cdf = np.cumsum(density, axis=0) - density / 2
        probs = (np.arange(_DRAWS) + 0.5) / _DRAWS
        nodes = np.array([rng.permutation(np.interp(probs, own, fine)) for own in cdf.T]).T
        draws = sigma * (found.mode + found.scale * nodes)
        mean = (density * np.exp(sigma * (found.mode + found.scale * fine[:, None]))).sum(axis=0)
        return draws + np.log(mean / np.exp(draws).mean(axis=0)) - sigma**2 / 2

    def estimate(self) -> Estimate:
        design, claims, exposure = self.likelihood.pooled
        basis, centre = orthonormaliser(design, exposure), poisson_glm(design, claims, exposure)
        terms, individual = len(centre), self.likelihood.individual

        def unpack(x: np.ndarray) -> tuple[np.ndarray, float, float]:
            return centre + basis @ x[:terms], abs(x[terms]), np.expm1(x[-1] ** 2) * individual

        latest = np.zeros(self.cells)  # each search for the cells' mode starts from the last

        def integral(x: np.ndarray) -> _Integral:
            with np.errstate(all="ignore"):
                return self._integral(*unpack(x), latest)

        def value_and_slopes(x: np.ndarray) -> np.ndarray:
            here, shifts = integral(x), 1e-4 * np.eye(len(x))
            latest[:] = here.mode
            around = spread(lambda y: integral(y).loglik, [*(x + shifts), *(x - shifts)])
            return np.r_[here.loglik, np.subtract(around[: len(x)], around[len(x) :]) / 2e-4]

        def objective(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = np.array([value_and_slopes(x) for x in points])
            return found[:, 0], found[:, 1:]

        start = np.r_[0 * centre, [0.1, 0.6][: 1 + individual]]
        best = maximise(objective, start, tolerance=1e-6, step=1e-3)
        point, boundary = best.point.copy(), []
        for j, name in list(enumerate(["cell_sigma", "shared_var"], terms))[: 1 + individual]:
            trial = np.where(np.arange(len(point)) == j, 0, point)
            if integral(trial).loglik > best.value - 1e-5:
                point = trial
                boundary.append(f"{name} is estimated at zero.")
        found = integral(point)
        effects = self._log_effects(found, unpack(point)[1])
        root = np.linalg.cholesky(best.covariance)

        def structures(points: np.ndarray) -> np.ndarray:
            cells = effects[np.arange(len(points)) % _DRAWS]
            return np.array(
                [np.r_[b, u, s, v, 0, 0] for (b, s, v), u in zip(map(unpack, points), cells)]
            )

        return Estimate(
            structures(np.tile(point, (_DRAWS, 1))),
            found.loglik,
            lambda normals: structures(best.point + normals @ root.T),
            len(point),
            best.converged,
            boundary,
        )
