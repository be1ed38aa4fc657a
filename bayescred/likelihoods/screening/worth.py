"""What each fitted term is worth, by the working model at the fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescred.likelihoods.estimating.averaged_sigma import Marginal, Quadratic
from bayescred.likelihoods.estimating.expansion import Expansion, Pilot
from bayescred.likelihoods.estimating.information import WholeInformation
from bayescred.likelihoods.estimating.positive_steps import PositiveSteps
from bayescred.likelihoods.estimating.random_effects import RandomEffects
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.terms.placed import Placed

_UNMOVED = 1e-6  # in a coefficient


class Worth(NamedTuple):
    kind: str
    scale: float
    spread: float
    edf: float
    lost: float


class _Valuation:
    def __init__(self, rater: LogLinkBase, structures: np.ndarray) -> None:
        self._rater, self._structures = rater, structures
        self._structure = structure = structures.mean(axis=0)
        self._effects, self._pilot = RandomEffects(rater, rater.whole[0]), Pilot(rater)
        self._expansion = Expansion(rater, self._effects, self._pilot)
        gradient = rater.loglik_and_gradient(structure[None]).gradient
        self._pilot.log_density(structure[None], gradient)
        information = WholeInformation(rater, self._effects.part, self._effects.owner).at(structure)
        self._model = self._expansion.at(structure, gradient[0], information)
        self._sigma = structure[[own.sigma_column for own in self._effects.components]]
        self._solution = self._model.solved(self._sigma)

    def _spread(self, log_effect: np.ndarray) -> float:
        rows = self._rater.experience.rows
        return float(np.sqrt(np.cov(log_effect, aweights=rows.volume * rows.copies, bias=True)))

    def of_factor(self, columns: np.ndarray) -> Worth:
        rows, axes = self._rater.experience.rows, self._rater.pooled.axes.known
        beta, count = self._structure[columns], axes.shape[1]
        covariance = axes[columns] @ self._solution.covariance[:count, :count] @ axes[columns].T
        # A level with no claims has a coefficient of minus infinity, which no quadratic can value.
        sizes, moved = np.linalg.svd(self._rater.pooled.axes.flat[columns].T)[1:]
        contrasts = moved[(sizes > _UNMOVED).sum() :]
        known, covariance = contrasts @ beta, contrasts @ covariance @ contrasts.T
        lost = known @ np.linalg.pinv(covariance, hermitian=True) @ known / 2
        spread = self._spread((rows.design[:, columns] @ beta)[rows.pattern])
        return Worth("factor", np.nan, spread, len(columns), float(lost))

    def _of_averaged(self, placed: Placed) -> tuple[float, float]:
        [component], pilot, first = placed.components, self._pilot, self._expansion.of_pilot.start
        at = pilot.places[pilot.components.index(component)]
        own = slice(first + at.start, first + at.stop)
        precision = np.linalg.inv(self._solution.covariance[own, own])
        mode = self._structure[placed.columns] + self._solution.move[own]
        marginal = Marginal.of(precision, mode, pilot.centre[at], pilot.precision[at, at])
        sigma, effects = (
            self._structures[:, placed.sigma_column],
            self._structures[:, placed.columns],
        )
        edf = float((marginal.square * np.cov(effects.T)).sum())
        if component.term.kind.positive:
            steps = PositiveSteps(component, marginal.linear, marginal.square)
            return edf, steps.log_evidence(sigma, effects)
        return edf, float(Quadratic(component, marginal).given(sigma.mean(keepdims=True)).loglik[0])

    def of_term(self, placed: Placed) -> Worth:
        term, structure = placed.term, self._structure
        if term.kind.averaged:
            edf, lost = self._of_averaged(placed)
        else:
            is_own = np.array([own.term is term for own in self._effects.components])
            edf = float(self._model.components.totals(self._solution.credibility) @ is_own)
            lost = (
                self._solution.log_evidence - self._model.solved(self._sigma * ~is_own).log_evidence
            )
        [log_effect] = placed.log_effects(
            structure[None], placed.codes(self._rater.experience.rows)
        )
        scale = float(np.linalg.norm(structure[[own.sigma_column for own in placed.components]]))
        return Worth(term.kind.name, scale, self._spread(log_effect), edf, lost)


def worth_of_terms(rater: LogLinkBase, structures: np.ndarray) -> pd.DataFrame:
    valuation, blocks = _Valuation(rater, structures), rater.experience.design.blocks()
    names = [own.name for own in blocks if own.name != "1"]
    found = [valuation.of_factor(own.columns) for own in blocks if own.name != "1"]
    names += [own.term.written for own in rater.predictor.terms]
    found += map(valuation.of_term, rater.predictor.terms)
    return pd.DataFrame(found, pd.Index(names, name="term", dtype="str"), Worth._fields)
