"""Empirical Bayes for any log-link model: the maximum, the terms' effects, and standard errors."""

from functools import cached_property

import numpy as np

from bayescred.likelihoods.base import Estimate
from bayescred.likelihoods.estimating.averaged_sigma import Marginal, Quadratic
from bayescred.likelihoods.estimating.positive_steps import PositiveSteps
from bayescred.likelihoods.estimating.search import LAPLACE_STEP, NEARLY_ZERO, Search
from bayescred.likelihoods.estimating.term_posterior import TermPosterior
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.numerics.near_zero import NearZero
from bayescred.numerics.optimise import Maximum

EFFECT_DRAWS = 1000  # of the terms' effects, which carry their uncertainty into the premiums
_VAGUE_SIGMA = 0.25  # a sigma's standard error over itself; past it, intervals cover too little
_FLAT = 1e-4  # a smaller sigma is shown as zero
_RECENTRINGS = 4  # of the pilot, at most
_CENTRED = 0.03  # in a log rate; the quadratic's error is about half its square


class _PilotDraws:
    """Of the terms that a pilot held, under their own priors."""

    def __init__(self, search: Search, best: Maximum) -> None:
        pilot, own = search.pilot, search.of_pilot
        self.mode, covariance = best.point[own], best.covariance[own, own]
        self.effects = np.empty((EFFECT_DRAWS, len(self.mode)))
        self.sigmas = np.empty((EFFECT_DRAWS, len(pilot.components)))
        self.loglik_change = 0.0
        self._marginal = np.linalg.inv(covariance)
        held = np.linalg.inv(best.covariance)[own, own]
        for place, (component, at) in enumerate(zip(pilot.components, pilot.places)):
            under = (self.mode[at], pilot.centre[at], pilot.precision[at, at])
            profiled = Marginal.of(np.linalg.inv(covariance[at, at]), *under)
            if component.term.kind.positive:
                steps = PositiveSteps(component, profiled.linear, profiled.square)
                sigma, effects = steps.draws(EFFECT_DRAWS)
                evidence = steps.log_evidence(sigma, effects)
            else:
                normal = Quadratic(component, profiled)
                sigma, effects = normal.draws(EFFECT_DRAWS)
                # At the mean of sigma. The other parameters are not integrated, so the volume is
                # the conditional one.
                typical, given = sigma.mean(keepdims=True), Marginal.of(held[at, at], *under)
                at_mean, alone = normal.given(typical), Quadratic(component, given).given(typical)
                evidence = float(at_mean.loglik[0] + np.log(alone.scale / at_mean.scale).sum())
            self.sigmas[:, place], self.effects[:, at] = sigma, effects
            self.loglik_change += evidence - profiled.pilot_value
        # The base rate and any trend give way to these effects.
        self.response = self._marginal @ best.covariance[own, : search.of_sigmas.start]

    def recentred(self, search: Search, best: Maximum) -> np.ndarray | None:
        """A monotone curve may lie far from the free one, where the quadratic no longer holds. The
        pilot is then moved to put the mode there, and the point to search from is returned."""
        pilot, away, far = search.pilot, self.effects.mean(axis=0) - self.mode, False
        for component, at in zip(pilot.components, pilot.places):
            if component.term.kind.positive:
                far |= np.abs(component.term.basis @ away[at]).max() > _CENTRED
        if not far:
            return None
        pilot.centre += np.linalg.solve(pilot.precision, self._marginal @ away)
        point = best.point.copy()
        point[: search.of_pilot.stop] += (away @ self.response)[: search.of_pilot.stop]
        return point


class _TermDraws:
    """Draws of every term's effects, to put into structures."""

    def __init__(self, search: Search, structure: np.ndarray, of_pilot: _PilotDraws) -> None:
        self._search, self._of_pilot = search, of_pilot
        self._moves = (of_pilot.effects - of_pilot.mode) @ of_pilot.response
        if search.laplace:
            integral = search.laplace.integral(structure)
            assert integral is not None
            posterior = TermPosterior(search.laplace, structure, integral, not search.is_rough)
            self._effects = posterior.draws(EFFECT_DRAWS)
            if search.approach:
                solution = search.approach.solution
                self._effects += posterior.sigma * (self._moves @ solution.response)

    def into(self, structures: np.ndarray) -> np.ndarray:
        search, draw = self._search, np.arange(len(structures)) % EFFECT_DRAWS
        pilot, of_pilot = search.pilot, self._of_pilot
        if search.laplace:
            structures[:, search.laplace.effects.columns] = self._effects[draw]
        moved = of_pilot.effects[draw] - structures[:, pilot.columns]
        of_beta = of_pilot.response[:, search.of_beta] @ search.basis.T
        structures[:, search.layout.columns["beta"]] += moved @ of_beta
        structures[:, pilot.columns] = of_pilot.effects[draw]
        structures[:, [own.sigma_column for own in pilot.components]] = of_pilot.sigmas[draw]
        return structures


class _Sampling:
    """The estimate's sampling distribution. It is found when first drawn from."""

    def __init__(self, search: Search, best: Maximum, structures: np.ndarray) -> None:
        self.search, self.best, self.structures = search, best, structures
        self.axes = search.likelihood.pooled.axes
        self.dimension = len(best.point) + self.axes.flat.shape[1]

    @cached_property
    def _near_zero(self) -> NearZero:
        search, errors = self.search, {}
        sigmas = dict(enumerate(search.components, search.of_sigmas.start))
        if found := search.approach:  # a profile for each of many curves would take minutes
            rough = zip(sigmas.items(), found.model.variance_errors(found.solution))
            errors = {
                place: error
                for (place, own), error in rough
                if search.is_rough or own.term.basis is not None
            }
        return NearZero(search.objective, self.best, [*search.family_roots, *sigmas], errors)

    def _beta_covariance(self, widening: float) -> np.ndarray:
        """With the other parameters held, and the rows' variance times `widening`."""
        search, own = self.search, self.search.of_beta
        steps = LAPLACE_STEP * np.eye(len(self.best.point))[own]
        structures = search.to_structure(self.best.point + np.vstack([0 * steps[0], steps]))
        found = search.evaluate(search.likelihood.with_wider_noise(structures, widening))
        slopes = found.gradient[:, search.layout.columns["beta"]] @ search.basis
        curvature = (slopes[0] - slopes[1:]) / LAPLACE_STEP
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


def _vague_sigmas(search: Search, best: Maximum, structure: np.ndarray) -> list[str]:
    """A sentence for each group whose sigma is too uncertain to be treated as known."""
    errors = np.sqrt(np.diag(best.covariance)[search.of_sigmas])
    return [
        f"The spread between the levels of {own.name} is only roughly known ({sigma:.2g}, "
        f"with a standard error of {error:.2g}). Empirical Bayes treats it as exact, so the "
        "levels' intervals are too narrow. bayescred.fit(model) allows for that."
        for own, error in zip(search.components, errors)
        if own.term.basis is None
        and 0 < (sigma := structure[own.sigma_column]) < error / _VAGUE_SIGMA
    ]


def estimate(likelihood: LogLinkBase) -> Estimate:
    search = Search(likelihood)
    return estimate_from(search, search.maximum())


def estimate_from(search: Search, best: Maximum) -> Estimate:
    likelihood = search.likelihood
    for left in reversed(range(1 + _RECENTRINGS)):
        snapped, loglik = search.snapped(best)
        best = search.corrected(best)
        of_pilot = _PilotDraws(search, best)
        if not left or (start := of_pilot.recentred(search, best)) is None:
            break
        best = search.climb(start, search.approach.solution.effects if search.approach else None)
    [structure] = search.to_structure(best.point[None])
    structure[(snapped == 0) & (np.abs(structure) < NEARLY_ZERO)] = 0
    terms = _TermDraws(search, structure, of_pilot)
    for own in search.components:  # a curve's are not worth a trial each
        structure[own.sigma_column] *= structure[own.sigma_column] > _FLAT

    def finished(structures: np.ndarray) -> np.ndarray:
        return likelihood.family.canonical(likelihood.read(terms.into(structures)))

    count = EFFECT_DRAWS if likelihood.predictor.terms else 1
    structures = finished(np.tile(structure, (count, 1)))
    boundary = [note for column, note in search.zero_notes().items() if structures[0, column] == 0]
    loglik += of_pilot.loglik_change
    cautions = _vague_sigmas(search, best, structure)
    law = _Sampling(search, best, structures)

    def sampling(normals: np.ndarray) -> np.ndarray:
        return finished(law.draw(normals))

    return Estimate(structures, loglik, sampling, law.dimension, best.converged, boundary, cautions)
