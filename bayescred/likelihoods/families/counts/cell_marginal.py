"""Empirical Bayes for Tomberlin's model: the cell effects are integrated out as well.

Write cell c's log effect as sigma z_c - sigma^2 / 2, with z standard normal, and let l(z) be the
log-likelihood once each driver's own effect is integrated out. We need

    L = integral of exp(l(z)) phi(z) dz.

Laplace's approximation at the joint mode z* is exp(l(z*) - |z*|^2 / 2) / sqrt(det H), where H is
the curvature there. A driver who stays in one cell depends on that z_c alone, so what the stayers
add beyond their quadratic is integrated cell by cell, and multiplies it. The answer is exact when
nobody moves; drivers who do move enter through the approximation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

from bayescred.likelihoods.base import Estimate
from bayescred.likelihoods.estimating import estimation
from bayescred.likelihoods.families.counts.family import CountFamily
from bayescred.likelihoods.families.counts.histories import CountHistories
from bayescred.likelihoods.families.counts.integrals import Variances
from bayescred.likelihoods.families.family import EffectMoments
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.numerics.near_zero import NearZero
from bayescred.numerics.optimise import maximise
from bayescred.numerics.quadrature import MOST_LANES
from bayescred.numerics.running.threads import slices, spread

_NODE_STEP = 0.75  # in conditional standard deviations
_NODES = np.arange(-8, 6.1, _NODE_STEP)  # the left tail is the longer
_DRAWS = 1000  # of the cell effects, for the premiums' intervals
_MODE_TOLERANCE = 1e-7  # in standard deviations; the determinant errs by as much
_DIFFERENCE = 1e-4  # the step of the numerical gradient
# Distinct histories. With more, differencing the exact integral takes minutes.
_MOST_SEARCHED_EXACTLY = 3_000
_STARTS = {"cell_sigma": 0.1, "shared_var": 0.6}  # each as the s.d. of a log effect


class _Point(NamedTuple):
    beta: np.ndarray
    cell_sigma: float
    shared_var: float


@dataclass(frozen=True)
class _Quadratic:
    """l(z) - |z|^2 / 2 around some z, by cell."""

    step: np.ndarray  # Newton's
    curvature: np.ndarray  # the diagonal of H
    log_det: float
    stayers_slope: np.ndarray  # of the stayers' part of l alone
    stayers_curvature: np.ndarray


@dataclass(frozen=True)
class _Integral:
    loglik: float
    mode: np.ndarray  # z*
    scale: np.ndarray  # each cell's conditional s.d.
    log_weights: np.ndarray  # nodes by cells


class CellMarginal:
    def __init__(self, likelihood: LogLinkLikelihood[CountFamily]) -> None:
        self.likelihood, self.family = likelihood, likelihood.family
        self.cells = len(likelihood.predictor.terms[0].term)
        self.part, self.constant = likelihood.whole
        self.book = book = self.part.histories
        [self.cell] = self.part.patterns.matrix.lookups[0].entries  # by pattern
        self.cell_claims = np.bincount(self.cell, book.pattern_claims, self.cells)
        home = np.zeros(len(book), dtype=int)
        home[book.owner] = self.cell[book.pattern]
        moves = book.summed(1.0 * (self.cell[book.pattern] != home[book.owner])) > 0
        self.any_moves = bool(moves.any())
        places = (np.arange(len(book)), home)
        self.stayers = sparse.csr_array((book.copies * ~moves, places), (len(book), self.cells))
        self.stayer_claims = book.totals @ self.stayers

    def _structures(self, point: _Point, z: np.ndarray) -> np.ndarray:
        log_effects = point.cell_sigma * z - point.cell_sigma**2 / 2
        return self.likelihood.layout.join(len(z), **point._asdict(), log_cell_effect=log_effects)

    @cached_property
    def _alike(self) -> list[tuple[CountHistories, np.ndarray]]:
        """Batches of drivers with the same total claims, and a history with that total."""
        batches = []
        for claims in np.unique(self.book.totals):
            history = CountHistories.of_single_rows(np.ones(1), np.array([claims]))
            drivers = np.flatnonzero(self.book.totals == claims)
            batches += [(history, drivers[piece]) for piece in slices(len(drivers), MOST_LANES)]
        return batches

    def _moments(self, expected: np.ndarray, shared_var: float) -> EffectMoments:
        """Of each driver's own effect. Only their total claims and expectation matter, so drivers
        with the same claims go through the kernel together, as draws do."""
        mean, variance = np.ones(len(expected)), np.zeros(len(expected))
        for history, drivers in self._alike if shared_var else ():
            zeros = np.zeros(len(drivers))
            variances = Variances(zeros + shared_var, zeros, zeros)
            found = self.family.integrals.moments(history, expected[drivers, None], variances)
            mean[drivers], variance[drivers] = found.mean[0], found.variance[0]
        return EffectMoments(mean, variance)

    def _quadratic(self, point: _Point, z: np.ndarray) -> _Quadratic:
        """With m_ic driver i's expected claims in cell c, and theta_i their own effect,

        slope_c = sigma (claims_c - sum_i m_ic E theta_i) - z_c
        H_cd    = [c = d] (1 + sigma^2 sum_i m_ic E theta_i) - sigma^2 sum_i m_ic m_id Var theta_i
        """
        book, sigma = self.book, point.cell_sigma
        rate = self.part.rates(self._structures(point, z[None]))[0]
        total = book.offsets @ rate
        theta = self._moments(total, point.shared_var)
        stayers_expected = (total * theta.mean) @ self.stayers
        stayers_spread = (total**2 * theta.variance) @ self.stayers
        stayers_slope = sigma * (self.stayer_claims - stayers_expected)
        stayers_curvature = sigma**2 * (stayers_expected - stayers_spread)
        if not self.any_moves:
            curvature = 1 + stayers_curvature
            step, log_det = (stayers_slope - z) / curvature, np.log(curvature).sum()
            return _Quadratic(step, curvature, log_det, stayers_slope, stayers_curvature)
        by_cell = sparse.csr_array((rate, (np.arange(len(rate)), self.cell)))
        m = book.offsets @ by_cell
        expected = (book.copies * theta.mean) @ m
        shared = m.T @ (m * (book.copies * theta.variance)[:, None])
        hessian = sparse.diags_array(1 + sigma**2 * expected) - sigma**2 * shared
        factor = splu(sparse.csc_array(hessian))
        step = factor.solve(sigma * (self.cell_claims - expected) - z)
        log_det = np.log(np.abs(factor.U.diagonal())).sum()
        return _Quadratic(step, hessian.diagonal(), log_det, stayers_slope, stayers_curvature)

    def _mode(self, point: _Point, start: np.ndarray) -> tuple[np.ndarray, _Quadratic]:
        z = np.nan_to_num(start, posinf=0, neginf=0)
        for _ in range(200):
            local = self._quadratic(point, z)
            if np.abs(local.step * np.sqrt(local.curvature)).max() < _MODE_TOLERANCE:
                break
            # No log effect moves by more than 1 at a time.
            z += local.step / max(1.0, point.cell_sigma * np.abs(local.step).max())
        return z, local

    @np.errstate(all="ignore")
    def _integral(self, point: _Point, start: np.ndarray) -> _Integral:
        mode, local = self._mode(point, start)
        scale = local.curvature**-0.5
        shifts = _NODES[:, None] * scale
        structures = self._structures(point, np.vstack([mode, mode + shifts]))
        log_rate = self.part.patterns.log_rates(structures)
        by_history = self.family.pointwise(self.book, log_rate, self.likelihood.read(structures))
        at_mode, at_nodes = by_history[0], by_history[1:]
        laplace = self.constant + at_mode @ self.book.copies - mode @ mode / 2 - local.log_det / 2
        quadratic = local.stayers_slope * shifts - local.stayers_curvature * shifts**2 / 2
        beyond = (at_nodes - at_mode) @ self.stayers - quadratic
        normal_weights = -(_NODES[:, None] ** 2) / 2 + np.log(_NODE_STEP / np.sqrt(2 * np.pi))
        log_weights = beyond + normal_weights
        correction = special.logsumexp(log_weights, axis=0).sum()
        return _Integral(laplace + correction, mode, scale, log_weights)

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

    def _estimate_of_large_book(self) -> Estimate:
        """The parameters are found as for groups, with analytic gradients. The log-likelihood and
        the cells' effects at those parameters are still this module's."""
        quick, layout = estimation.estimate(self.likelihood), self.likelihood.layout
        at = self.likelihood.read(quick.structures[0])
        point = _Point(np.ravel(at.beta), at.cell_sigma.item(), at.shared_var.item())
        found = self._integral(point, np.zeros(self.cells))
        effects = self._log_effects(found, point.cell_sigma)
        structures = layout.join(_DRAWS, **point._asdict(), log_cell_effect=effects)
        return replace(quick, structures=structures, loglik=found.loglik)

    def estimate(self) -> Estimate:
        if len(self.book) > _MOST_SEARCHED_EXACTLY:
            return self._estimate_of_large_book()
        pooled, layout = self.likelihood.pooled, self.likelihood.layout
        basis = pooled.axes.known
        terms, individual = basis.shape[1], self.family.has_effect
        names = list(_STARTS)[: 1 + individual]
        latest_mode = np.zeros(self.cells)  # each search for the cells' mode starts from the last

        def unpack(x: np.ndarray) -> _Point:
            shared_var = np.expm1(x[terms + 1] ** 2) if individual else 0.0
            return _Point(pooled.glm + basis @ x[:terms], abs(x[terms]), shared_var)

        def loglik(x: np.ndarray) -> float:
            return self._integral(unpack(x), latest_mode).loglik

        def objective(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = [], []
            for x in points:
                here, shifts = self._integral(unpack(x), latest_mode), _DIFFERENCE * np.eye(len(x))
                latest_mode[:] = here.mode
                up, down = np.reshape(spread(loglik, [*(x + shifts), *(x - shifts)]), (2, -1))
                values.append(here.loglik)
                slopes.append((up - down) / (2 * _DIFFERENCE))
            return np.array(values), np.array(slopes)

        start = np.r_[np.zeros(terms), [_STARTS[name] for name in names]]
        best = maximise(objective, start, tolerance=1e-6, step=1e-3)
        chosen, boundary = best.point, []
        for place, name in enumerate(names, terms):
            trial = np.where(np.arange(len(chosen)) == place, 0, chosen)
            if loglik(trial) > best.value - 1e-5:
                chosen = trial
                boundary.append(f"{name} is estimated at zero.")
        point = unpack(chosen)
        found = self._integral(point, latest_mode)
        effects = self._log_effects(found, point.cell_sigma)
        root = np.linalg.cholesky(best.covariance)

        def sampling(normals: np.ndarray) -> np.ndarray:
            known, unknown = np.hsplit(normals, [len(chosen)])
            near_zero = NearZero(objective, best, range(terms, len(chosen)))
            out = np.array(
                [
                    layout.join(**unpack(own)._asdict(), log_cell_effect=effects[draw % _DRAWS])
                    for draw, own in enumerate(near_zero.points(known @ root.T))
                ]
            )
            out[:, layout.columns["beta"]] += pooled.axes.unknown(unknown)
            return out

        structures = layout.join(_DRAWS, **point._asdict(), log_cell_effect=effects)
        dimension = len(chosen) + pooled.axes.flat.shape[1]
        return Estimate(structures, found.loglik, sampling, dimension, best.converged, boundary)
