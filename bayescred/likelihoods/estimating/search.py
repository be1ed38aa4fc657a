"""The search for a log-link model's maximum likelihood.

It runs over the rating factors' coefficients, the family's parameters and the terms' sigmas. The
terms' effects are integrated out by `laplace`, whose maximum `term_posterior` corrects. A term with
few entries has its effects searched for instead, under a pilot prior.

Laplace's gradient is dear, so the search starts from the maximum of a series of working models,
each of which costs one pass over the book. That is the performance iteration of Gu (1992).
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescred.likelihoods.base import Evaluation
from bayescred.likelihoods.estimating.expansion import Expansion, Pilot
from bayescred.likelihoods.estimating.information import WholeInformation
from bayescred.likelihoods.estimating.laplace import Laplace
from bayescred.likelihoods.estimating.random_effects import RandomEffects
from bayescred.likelihoods.estimating.term_posterior import TermPosterior
from bayescred.likelihoods.estimating.working_model import (
    LEAST_SIGMA,
    SMALL_GAIN,
    Solution,
    WorkingModel,
    positive_inverse,
)
from bayescred.likelihoods.log_link_base import HeadStart, LogLinkBase
from bayescred.numerics.optimise import COMPLEX_STEP, Maximum, maximise

NEARLY_ZERO = 1e-3  # an estimate below this is tried at exactly zero
# Laplace's gradient rests on an inner search, so it is differenced over a longer step.
_LAPLACE_TOLERANCE, LAPLACE_STEP = 1e-6, 3e-4
_SIGMA_START = 0.2
_NEW_SIGMA = 0.1  # of a term that joins a fitted model
_HIGHER = 1e-4  # in the log-likelihood, for another maximum to count
_CORRECTIONS = 6  # Newton's steps at most
_CORRECTED = 0.1  # a step of fewer s.e.s than this is the last
_RUNAWAY = 10  # times the shortest step so far, or one s.e.; steps may overshoot by less
_LONGEST_SIGMA_STEP, _SIGMA_SETTLED = 0.2, 0.005  # half a typical sigma, and too little to matter
_WORKING_MODELS, _HALVINGS = 30, 12  # at most
_ROUGHLY_SETTLED = 0.2  # in a typical log rate; a screening takes the next step itself
_SMALL_MOVE = 1.0  # in squared s.e.s; Newton's next would be far smaller
_LONGEST_FAMILY_STEP, _FAMILY_STEP, _OFF_ZERO = 1.0, 1e-4, 0.05  # in free values
# A large book that fixes its curves well needs no measured Hessian, and no second-order matching.
_DEAR_HESSIAN = 1e6  # rows times coordinates
_FEW_PARAMETERS = 0.02  # effective ones, for each row
_ROUGH_TOLERANCE = 2.0  # the search then stops within about a seventh of a standard error


@dataclass(frozen=True)
class Approach:
    """Where the working models lead."""

    point: np.ndarray
    model: WorkingModel
    solution: Solution


class Search:
    """Its coordinates start from the Poisson GLM, along axes that are orthonormal over the book."""

    def __init__(self, likelihood: LogLinkBase) -> None:
        self.likelihood, self.layout = likelihood, likelihood.layout
        self.free, self.basis = likelihood.free_parameters, likelihood.pooled.axes.known
        self.pilot = Pilot(likelihood)
        is_mixed = len(likelihood.predictor.components) > len(self.pilot.components)
        self.laplace = (
            Laplace(likelihood, RandomEffects(likelihood, likelihood.whole[0]))
            if is_mixed
            else None
        )
        self.components = self.laplace.effects.components if self.laplace else []
        self._sigma_columns = [own.sigma_column for own in self.components]
        self._family_columns = [self.layout.columns[own.name].start for own in self.free]
        starts = [
            np.zeros(self.basis.shape[1]),
            np.zeros(len(self.pilot.columns)),
            np.array([parameter.start for parameter in self.free]),
            np.full(len(self.components), _SIGMA_START),
        ]
        self.start = np.concatenate(starts)
        ends = np.cumsum([len(own) for own in starts])
        blocks = (slice(end - len(own), end) for own, end in zip(starts, ends))
        self.of_beta, self.of_pilot, self.of_family, self.of_sigmas = blocks
        self.approach: Approach | None = None  # the latest

    def _family(self, points: np.ndarray) -> np.ndarray:
        values = zip(self.free, points[:, self.of_family].T)
        found = [parameter.constraint.from_free(x) for parameter, x in values]
        return np.reshape(found, (len(self.free), len(points))).T

    def to_structure(self, points: np.ndarray) -> np.ndarray:
        beta = self.likelihood.pooled.glm + points[:, self.of_beta] @ self.basis.T
        out = self.layout.join(len(points), beta=beta)
        out[:, self._family_columns] = self._family(points)
        out[:, self._sigma_columns] = np.abs(points[:, self.of_sigmas])
        out[:, self.pilot.columns] = points[:, self.of_pilot]
        return out

    def _in_points(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Slopes in the structures, as slopes in the search's coordinates."""
        stretch = self._family(points + COMPLEX_STEP * 1j).imag / COMPLEX_STEP
        blocks = [
            slopes[:, self.layout.columns["beta"]] @ self.basis,
            slopes[:, self.pilot.columns],
            slopes[:, self._family_columns] * stretch,
            slopes[:, self._sigma_columns] * np.sign(points[:, self.of_sigmas]),
        ]
        return np.hstack(blocks)

    def evaluate(self, structures: np.ndarray) -> Evaluation:
        value, slopes = (self.laplace or self.likelihood).loglik_and_gradient(structures)
        return Evaluation(value + self.pilot.log_density(structures, slopes), slopes)

    def objective(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slopes = self.evaluate(self.to_structure(points))
        return value, self._in_points(points, slopes)

    @property
    def family_roots(self) -> list[int]:
        """The family's coordinates that are square roots of variances."""
        family = enumerate(self.free, self.of_family.start)
        return [place for place, parameter in family if parameter.constraint.is_root]

    @cached_property
    def _expansion(self) -> Expansion:
        assert self.laplace is not None
        return Expansion(self.likelihood, self.laplace.effects, self.pilot)

    @cached_property
    def _information(self) -> WholeInformation:
        effects = self._expansion.effects
        return WholeInformation(self.likelihood, effects.part, effects.owner)

    def _with_effects(self, points: np.ndarray, effects: np.ndarray) -> np.ndarray:
        structures = self.to_structure(points)
        structures[:, self._expansion.effects.columns] = effects
        return structures

    def _working_model(self, point: np.ndarray, effects: np.ndarray) -> tuple[WorkingModel, float]:
        """Its fixed variables are the coordinates before the sigmas. The family's rows are found by
        differences. The log-likelihood comes too."""
        points = np.tile(point, (1 + len(self.free), 1))
        points[1:, self.of_family] += _FAMILY_STEP * np.eye(len(self.free))
        structures, fixed = self._with_effects(points, effects), self.of_family.stop
        value, slopes = self.likelihood.loglik_and_gradient(structures)
        value += self.pilot.log_density(structures, slopes)
        held = self._expansion.at(structures[0], slopes[0], self._information.at(structures[0]))
        by_fixed = self._in_points(points, slopes)[:, :fixed]
        rows = (by_fixed[0] - by_fixed[1:]) / _FAMILY_STEP
        square = np.vstack([np.hstack([held.fixed, rows[:, : len(held.fixed)].T]), rows])
        cross = (slopes[0] - slopes[1:])[:, self._expansion.effects.columns] / _FAMILY_STEP
        model = replace(
            held, by_fixed=by_fixed[0], fixed=square, cross=np.vstack([held.cross, cross])
        )
        return model, float(value[0])

    def _uncoupled(self, model: WorkingModel) -> WorkingModel:
        """With each of the family's parameters moving on its own, and not far."""
        own, fixed, cross = self.of_family, model.fixed.copy(), model.cross.copy()
        least = 2 * np.abs(model.by_fixed[own]) / _LONGEST_FAMILY_STEP + 1e-9
        fixed[own], fixed[:, own], cross[own] = 0, 0, 0
        fixed[own, own] = np.diag(np.maximum(np.abs(np.diag(model.fixed)[own]), least))
        return replace(model, fixed=fixed, cross=cross)

    def _stepped(
        self, point: np.ndarray, model: WorkingModel, solution: Solution, value: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The point and the effects after Newton's step, halved until it gains."""
        sigma, drift = solution.sigma[model.components.owner], model.components.drift

        def log_prior(effects: np.ndarray) -> float:
            return -((effects / sigma + drift * sigma / 2) ** 2).sum() / 2

        floor = value + log_prior(model.effects) - 1e-9 * abs(value)
        share = 1.0
        for _ in range(_HALVINGS):
            moved = np.append(point[: self.of_family.stop] + share * solution.move, solution.sigma)
            effects = model.effects + share * (solution.effects - model.effects)
            structures = self._with_effects(moved[None], effects)
            [found] = self.likelihood.loglik(structures) + self.pilot.log_density(structures)
            if found + log_prior(effects) >= floor:
                return moved, effects
            share /= 2
        return np.append(point[: self.of_family.stop], solution.sigma), model.effects

    @np.errstate(all="ignore")
    def approached(
        self, point: np.ndarray, effects: np.ndarray | None = None, settled: float = 0.0
    ) -> Approach:
        """A step that moves the log rates by less than `settled` is the last too. Raises
        LinAlgError if the working models lose their way."""
        if effects is None:
            effects = np.zeros(len(self._expansion.effects.columns))
        for _ in range(_WORKING_MODELS):
            model, value = self._working_model(point, effects)
            sigma = np.maximum(np.abs(point[self.of_sigmas]), LEAST_SIGMA)
            solution = model.maximised(sigma)
            stride = np.abs(solution.move[self.of_family]).max(initial=0)
            if not (solution.is_concave and stride < _LONGEST_FAMILY_STEP):
                model = self._uncoupled(model)
                solution = model.maximised(sigma)
            if not np.isfinite(solution.log_evidence):
                raise np.linalg.LinAlgError
            point, effects = self._stepped(point, model, solution, value)
            move, change = solution.move, solution.effects - model.effects
            size = move @ model.fixed @ move + 2 * move @ model.cross @ change
            size = abs(size + change @ (model.information @ change))
            # The first axis shifts every log rate alike.
            in_all = np.diag(model.fixed)[self.of_beta][:1].sum()
            if size < max(_SMALL_MOVE, in_all * settled**2):
                break
        return Approach(point, model, solution)

    @property
    def is_rough(self) -> bool:
        """Whether the working model's curvature can stand for the measured one."""
        if self.approach is None or all(own.term.basis is None for own in self.components):
            return False
        used, rows = self.approach.solution.credibility.sum(), len(self.likelihood.experience.rows)
        return rows * len(self.start) > _DEAR_HESSIAN and used < _FEW_PARAMETERS * rows

    def climb(self, start: np.ndarray, effects: np.ndarray | None = None) -> Maximum:
        if self.laplace is None:
            return maximise(self.objective, start)
        with suppress(np.linalg.LinAlgError):
            self.approach = found = self.approached(start, effects)
            self.laplace.start_from(found.solution)
            guess = positive_inverse(found.model.curvature(found.solution))
            # At zero a root has no slope, so the exact search could not leave it.
            point, roots = found.point.copy(), self.family_roots
            point[roots] = np.maximum(np.abs(point[roots]), _OFF_ZERO)
            rough = self.is_rough
            tolerance = _ROUGH_TOLERANCE if rough else _LAPLACE_TOLERANCE
            best = maximise(
                self.objective,
                point,
                tolerance=tolerance,
                step=LAPLACE_STEP,
                guess=guess,
                trust=rough,
            )
            if best.converged:
                return best
        self.approach = None
        self.laplace.start_from(None)
        return maximise(self.objective, start, tolerance=_LAPLACE_TOLERANCE, step=LAPLACE_STEP)

    def _first(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The point and the effects to start from."""
        if (known := self.likelihood.head_start) is None:
            return self.start, None
        point, effects = self.start.copy(), []
        if len(known.beta) == len(self.basis):
            point[self.of_beta] = np.linalg.lstsq(
                self.basis, known.beta - self.likelihood.pooled.glm
            )[0]
        point[self.of_family] = known.family
        for place, own in enumerate(self.components, self.of_sigmas.start):
            point[place] = known.sigmas.get(own.sigma_name, _NEW_SIGMA)
            effects.append(known.effects.get(own.sigma_name, np.zeros(own.count)))
        return point, np.concatenate(effects) if effects else None

    def rough_fit(self) -> tuple[np.ndarray, HeadStart]:
        """A structure near the maximum, with its effects; and the same for a larger model."""
        if self.laplace is None:
            point = self.maximum().point
            [structure] = self.to_structure(point[None])
        else:
            found = self.approached(*self._first(), _ROUGHLY_SETTLED)
            point = found.point
            [structure] = self._with_effects(point[None], found.solution.effects)
        sigmas = {own.sigma_name: structure[own.sigma_column] for own in self.components}
        effects = {own.sigma_name: structure[own.columns] for own in self.components}
        beta = structure[self.layout.columns["beta"]]
        return structure, HeadStart(beta, point[self.of_family], sigmas, effects)

    def maximum(self) -> Maximum:
        if self.laplace:
            self.laplace.rank_at(self.to_structure(self.start[None])[0])
        best = self.climb(*self._first())
        names = [parameter.name for parameter in self.free]
        for changes in self.likelihood.other_starts(self.to_structure(best.point[None])):
            start, approach = self.start.copy(), self.approach
            for name, free in changes.items():
                start[self.of_family.start + names.index(name)] = free
            if (other := self.climb(start)).value > best.value + _HIGHER:
                best = other
            else:
                self.approach = approach
        return best

    def _matched(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """By `TermPosterior`: the gradient, and a scoring step in each sigma's square."""
        structures, laplace = self.to_structure(point[None]), self.laplace
        if laplace is None or (integral := laplace.integral(structures[0])) is None:
            return None
        posterior = TermPosterior(laplace, structures[0], integral)
        slopes = posterior.gradient()[None].copy()
        self.pilot.log_density(structures, slopes)
        steps = [posterior.scoring_step(own.sigma_column) for own in self.components]
        return self._in_points(point[None], slopes)[0], np.array(steps)

    def corrected(self, best: Maximum) -> Maximum:
        """Laplace's maximum, moved to where the more exact gradient vanishes. Plain Poisson rows
        have no parameters of their own, and their expected information is the observed one."""
        if not (self.laplace and self.free and best.converged) or self.is_rough:
            return best
        # Near zero the curvature in a sigma says little of how far away its maximum lies. Such a
        # sigma is scored by its square, which can also leave zero.
        is_weak = (best.point**2 < np.diag(best.covariance))[self.of_sigmas]
        weak = self.of_sigmas.start + np.flatnonzero(is_weak)
        point = best.point.copy()
        point[weak] = np.maximum(np.abs(point[weak]), NEARLY_ZERO)
        usable, share, last_size, least = best.point, 1.0, np.inf, np.inf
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
            if size <= _RUNAWAY * max(least, 1):
                usable = point
            last_size, least = size, min(size, least)
            point = point + share * step / max(1.0, stride / _LONGEST_SIGMA_STEP)
            if size < _CORRECTED and np.abs(step[weak]).max(initial=0) < _SIGMA_SETTLED:
                break
        # Along a nearly flat direction the steps can run away; the nearest point is then kept.
        return replace(best, point=point if last_size <= _RUNAWAY * max(least, 1) else usable)

    def zero_notes(self) -> dict[int, str]:
        """For each column that may be estimated at zero, what to say if it is."""
        notes = {
            self.layout.columns[own.name].start: own.zero_note
            for own in self.free
            if own.constraint.low == 0
        }
        for own in self.components:
            if own.term.basis is not None:  # a straight or a flat curve is no surprise
                continue
            note = f"{own.sigma_name} is estimated at zero, so its levels all pay alike."
            notes[own.sigma_column] = note
        return notes

    def snapped(self, best: Maximum) -> tuple[np.ndarray, float]:
        """The maximum, with variances at exactly zero where that does as well."""
        [structure], loglik = self.to_structure(best.point[None]), best.value
        slack = SMALL_GAIN if self.is_rough else 1e-5 if self.laplace else 1e-6
        for column in reversed(self.zero_notes()):
            if structure[column] < NEARLY_ZERO:
                trial = np.where(np.arange(len(structure)) == column, 0, structure)
                if (value := float(self.evaluate(trial[None]).value[0])) > best.value - slack:
                    structure, loglik = trial, value
        return structure, loglik
