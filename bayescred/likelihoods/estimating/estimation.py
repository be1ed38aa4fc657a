"""Maximum likelihood for any log-link model.

The search runs over the rating factors' coefficients, the family's parameters and the terms'
sigmas. The terms' effects are integrated out by `laplace`, whose maximum `term_posterior` corrects.
A term with few entries has its effects searched for instead, and `averaged_sigma` finishes it.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayescred.likelihoods.base import Estimate, Evaluation
from bayescred.likelihoods.estimating.averaged_sigma import Quadratic, pilot_precision
from bayescred.likelihoods.estimating.laplace import Laplace
from bayescred.likelihoods.estimating.term_posterior import TermPosterior
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.parameters import STANDARD_DEVIATION
from bayescred.likelihoods.terms.placed import Component
from bayescred.numerics.near_zero import NearZero
from bayescred.numerics.optimise import Maximum, jacobian, maximise, through

EFFECT_DRAWS = 1000  # of the terms' effects, which carry their uncertainty into the premiums
_NEARLY_ZERO = 1e-3  # an estimate below this is tried at exactly zero
_VAGUE_SIGMA = 0.25  # a sigma's standard error over itself; past it, intervals cover too little
_SIGMA_START = 0.2
_HIGHER = 1e-4  # in the log-likelihood, for another maximum to count
# Laplace's gradient rests on an inner search, so it is differenced over a longer step.
_LAPLACE_TOLERANCE, _LAPLACE_STEP = 1e-6, 3e-4
_CORRECTIONS, _CORRECTED = (
    6,
    0.1,
)  # Newton's steps at most; one of fewer s.e.s than this is the last
_LONGEST_SIGMA_STEP, _SIGMA_SETTLED = 0.2, 0.005  # half a typical sigma, and too little to matter


class Search:
    """Its coordinates start from the Poisson GLM, along axes that are orthonormal over the book."""

    def __init__(self, likelihood: LogLinkBase) -> None:
        self.likelihood, self.layout = likelihood, likelihood.layout
        predictor, pooled = likelihood.predictor, likelihood.pooled
        self.free, self.basis = likelihood.free_parameters, pooled.axes.known
        self.averaged = [own for own in predictor.components if own.term.kind.averaged]
        integrated = [own for own in predictor.terms if not own.term.kind.averaged]
        self.laplace = Laplace(likelihood, integrated) if integrated else None
        self.components = self.laplace.components if self.laplace else []
        self.pilot = linalg.block_diag(np.empty((0, 0)), *map(pilot_precision, self.averaged))
        self.searched = np.r_[(slice(0), *(own.columns for own in self.averaged))]
        starts = [
            np.zeros(self.basis.shape[1]),
            np.array([parameter.start for parameter in self.free]),
            np.full(len(self.components), _SIGMA_START),
            np.zeros(len(self.pilot)),
        ]
        self.start = np.concatenate(starts)
        ends = np.cumsum([len(own) for own in starts])
        blocks = (slice(end - len(own), end) for own, end in zip(starts, ends))
        self.of_beta, self.of_family, self.of_sigmas, self.of_effects = blocks

    def to_structure(self, points: np.ndarray) -> np.ndarray:
        values = zip(self.free, points[:, self.of_family].T)
        family = {parameter.name: parameter.constraint.from_free(x) for parameter, x in values}
        beta = self.likelihood.pooled.glm + points[:, self.of_beta] @ self.basis.T
        out = self.layout.join(len(points), beta=beta, **family)
        sigmas = STANDARD_DEVIATION.from_free(points[:, self.of_sigmas])
        out[:, [own.sigma_column for own in self.components]] = sigmas
        out[:, self.searched] = points[:, self.of_effects]
        return out

    def evaluate(self, structures: np.ndarray) -> Evaluation:
        found = (self.laplace or self.likelihood).loglik_and_gradient(structures)
        return self._with_pilot(structures, found)

    def _with_pilot(self, structures: np.ndarray, found: Evaluation) -> Evaluation:
        value, gradient = found
        pull = structures[:, self.searched] @ self.pilot
        gradient[:, self.searched] -= pull
        penalty = (pull * structures[:, self.searched]).sum(axis=1) / 2
        return Evaluation(value - penalty, gradient)

    @property
    def roots(self) -> list[int]:
        """The coordinates that are square roots of variances."""
        family = enumerate(self.free, self.of_family.start)
        own = [place for place, parameter in family if parameter.constraint.is_root]
        return [*own, *np.r_[self.of_sigmas]]

    def _climb(self, start: np.ndarray) -> Maximum:
        objective = through(self.to_structure, self.evaluate)
        if self.laplace:
            return maximise(objective, start, tolerance=_LAPLACE_TOLERANCE, step=_LAPLACE_STEP)
        return maximise(objective, start)

    def maximum(self) -> Maximum:
        if self.laplace:
            self.laplace.rank_levels(self.to_structure(self.start[None])[0])
        best = self._climb(self.start)
        names = [parameter.name for parameter in self.free]
        for changes in self.likelihood.other_starts(self.to_structure(best.point[None])):
            start = self.start.copy()
            for name, free in changes.items():
                start[self.of_family.start + names.index(name)] = free
            if (other := self._climb(start)).value > best.value + _HIGHER:
                best = other
        return best

    def _matched(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """By `TermPosterior`: the gradient, and a scoring step in each sigma's square."""
        structures, laplace = self.to_structure(point[None]), self.laplace
        if laplace is None or (integral := laplace.integral(structures[0])) is None:
            return None
        posterior = TermPosterior(laplace, structures[0], integral)
        found = Evaluation(np.zeros(1), posterior.gradient()[None])
        [slopes] = self._with_pilot(structures, found).gradient
        steps = [posterior.scoring_step(own.sigma_column) for own in self.components]
        return jacobian(self.to_structure, point) @ slopes, np.array(steps)

    def corrected(self, best: Maximum) -> Maximum:
        """Laplace's maximum, moved to where the more exact gradient vanishes. Plain Poisson rows
        have no parameters of their own, and their expected information is the observed one."""
        if not (self.laplace and self.free and best.converged):
            return best
        # Near zero the curvature in a sigma says little of how far away its maximum lies. Such a
        # sigma is scored by its square, which can also leave zero.
        is_weak = (best.point**2 < np.diag(best.covariance))[self.of_sigmas]
        weak = self.of_sigmas.start + np.flatnonzero(is_weak)
        point = best.point.copy()
        point[weak] = np.maximum(np.abs(point[weak]), _NEARLY_ZERO)
        usable, share, last_size = best.point, 1.0, np.inf
        for _ in range(_CORRECTIONS):
            if (found := self._matched(point)) is None:
                return replace(best, point=usable)
            gradient, square_steps = found
            of_weak, gradient[weak] = gradient[weak], 0
            step = best.covariance @ gradient
            squares = np.maximum(point[weak] ** 2 + square_steps[is_weak], 0)
            step[weak] = np.sqrt(squares) - point[weak]
            size = np.sqrt(abs(step @ gradient + step[weak] @ of_weak))
            stride = np.abs(step[self.of_sigmas]).max()
            share /= 2 if size > max(last_size, 1) else 1
            usable, last_size = point, size
            point = point + share * step / max(1.0, stride / _LONGEST_SIGMA_STEP)
            if size < _CORRECTED and np.abs(step[weak]).max(initial=0) < _SIGMA_SETTLED:
                break
        return replace(best, point=point)

    def zero_notes(self) -> dict[int, str]:
        """For each column that may be estimated at zero, what to say if it is."""
        notes = {
            self.layout.columns[own.name].start: own.zero_note
            for own in self.free
            if own.constraint.low == 0
        }
        for own in self.components:
            note = f"{own.sigma_name} is estimated at zero, so its levels all pay alike."
            notes[own.sigma_column] = note
        return notes

    def vague_sigmas(self, best: Maximum, structure: np.ndarray) -> list[str]:
        """A sentence for each group whose sigma is too uncertain to be treated as known."""
        errors = np.sqrt(np.diag(best.covariance)[self.of_sigmas])
        return [
            f"The spread between the levels of {own.name} is only roughly known ({sigma:.2g}, "
            f"with a standard error of {error:.2g}). Empirical Bayes treats it as exact, so the "
            "levels' intervals are too narrow. bayescred.fit(model) allows for that."
            for own, error in zip(self.components, errors)
            if 0 < (sigma := structure[own.sigma_column]) < error / _VAGUE_SIGMA
        ]

    def snapped(self, best: Maximum) -> tuple[np.ndarray, float]:
        """The maximum, with variances at exactly zero where that does as well."""
        [structure], loglik = self.to_structure(best.point[None]), best.value
        slack = 1e-5 if self.laplace else 1e-6
        for column in reversed(self.zero_notes()):
            if structure[column] < _NEARLY_ZERO:
                trial = np.where(np.arange(len(structure)) == column, 0, structure)
                if (value := float(self.evaluate(trial[None]).value[0])) > best.value - slack:
                    structure, loglik = trial, value
        return structure, loglik


class _TermDraws:
    """Draws of the terms' effects, to put into structures."""

    def __init__(self, search: Search, best: Maximum, structure: np.ndarray) -> None:
        self.search, self.loglik_change = search, 0.0
        if search.laplace:
            integral = search.laplace.integral(structure)
            assert integral is not None
            self.effects = TermPosterior(search.laplace, structure, integral).draws(EFFECT_DRAWS)
        self.averaged: list[tuple[np.ndarray, np.ndarray]] = []  # draws of sigma, and of effects
        for component in search.averaged:
            first = search.of_effects.start + int((search.searched < component.columns.start).sum())
            self._average(component, slice(first, first + component.count), best)
        # The base rate and any trend give way to these effects.
        own = search.of_effects
        response = np.linalg.solve(best.covariance[own, own], best.covariance[own, search.of_beta])
        self.beta_response = response @ search.basis.T

    def _average(self, component: Component, own: slice, best: Maximum) -> None:
        mode = best.point[own]
        profiled = Quadratic(component, mode, np.linalg.inv(best.covariance[own, own]))
        sigma, effects = profiled.draws(EFFECT_DRAWS)
        self.averaged.append((sigma, effects))
        # From the pilot's maximum to the likelihood with these effects integrated out, at the mean
        # of sigma. The other parameters are not integrated, so the volume is the conditional one.
        held = Quadratic(component, mode, np.linalg.inv(best.covariance)[own, own])
        at_mean = profiled.given(sigma.mean(keepdims=True))
        volume = np.log(held.given(sigma.mean(keepdims=True)).scale / at_mean.scale).sum()
        self.loglik_change += float(at_mean.loglik[0] - profiled.pilot_value + volume)

    def into(self, structures: np.ndarray) -> np.ndarray:
        search, draw = self.search, np.arange(len(structures)) % EFFECT_DRAWS
        if search.laplace:
            structures[:, search.laplace.columns] = self.effects[draw]
        before = structures[:, search.searched]
        for component, (sigma, effects) in zip(search.averaged, self.averaged):
            structures[:, component.columns] = effects[draw]
            structures[:, component.sigma_column] = sigma[draw]
        moved = structures[:, search.searched] - before
        structures[:, search.layout.columns["beta"]] += moved @ self.beta_response
        return structures


class _Sampling:
    """The estimate's sampling distribution. It is found when first drawn from."""

    def __init__(self, search: Search, best: Maximum, structures: np.ndarray) -> None:
        self.search, self.best, self.structures = search, best, structures
        self.axes = search.likelihood.pooled.axes
        self.dimension = len(best.point) + self.axes.flat.shape[1]

    @cached_property
    def _near_zero(self) -> NearZero:
        objective = through(self.search.to_structure, self.search.evaluate)
        return NearZero(objective, self.best, self.search.roots)

    def _beta_covariance(self, widening: float) -> np.ndarray:
        """With the other parameters held, and the rows' variance times `widening`."""
        search, own = self.search, self.search.of_beta
        steps = _LAPLACE_STEP * np.eye(len(self.best.point))[own]
        structures = search.to_structure(self.best.point + np.vstack([0 * steps[0], steps]))
        found = search.evaluate(search.likelihood.with_wider_noise(structures, widening))
        slopes = found.gradient[:, search.layout.columns["beta"]] @ search.basis
        curvature = (slopes[0] - slopes[1:]) / _LAPLACE_STEP
        return np.linalg.inv((curvature + curvature.T) / 2)

    @cached_property
    def _root(self) -> np.ndarray:
        """Of the covariance, in which the coefficients allow for the book's own dispersion."""
        own, covariance = self.search.of_beta, self.best.covariance
        widening = self.search.likelihood.widening(self.structures)
        if widening != 1 and own.stop:
            wider = covariance.copy()
            wider[own, own] += self._beta_covariance(widening) - self._beta_covariance(1)
            if np.linalg.eigvalsh(wider)[0] > 0:
                return np.linalg.cholesky(wider)
        # Far from its maximum the likelihood may not be concave; a GLM's rule then serves.
        root = np.linalg.cholesky(covariance)
        root[own] *= np.sqrt(widening)
        return root

    def draw(self, normals: np.ndarray) -> np.ndarray:
        known, unknown = np.hsplit(normals, [len(self.best.point)])
        out = self.search.to_structure(self._near_zero.points(known @ self._root.T))
        out[:, self.search.layout.columns["beta"]] += self.axes.unknown(unknown)
        return out


def estimate(likelihood: LogLinkBase) -> Estimate:
    search = Search(likelihood)
    best = search.maximum()
    snapped, loglik = search.snapped(best)
    best = search.corrected(best)
    [structure] = search.to_structure(best.point[None])
    structure[(snapped == 0) & (np.abs(structure) < _NEARLY_ZERO)] = 0
    terms = _TermDraws(search, best, structure)

    def finished(structures: np.ndarray) -> np.ndarray:
        return likelihood.family.canonical(likelihood.read(terms.into(structures)))

    count = EFFECT_DRAWS if likelihood.predictor.terms else 1
    structures = finished(np.tile(structure, (count, 1)))
    boundary = [note for column, note in search.zero_notes().items() if structures[0, column] == 0]
    loglik += terms.loglik_change
    cautions = search.vague_sigmas(best, structure)
    law = _Sampling(search, best, structures)

    def sampling(normals: np.ndarray) -> np.ndarray:
        return finished(law.draw(normals))

    return Estimate(structures, loglik, sampling, law.dimension, best.converged, boundary, cautions)
