"""A model's posterior, set out for the samplers that compile nothing."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from bayescred.bayes.density.posterior import Evaluator, Posterior
from bayescred.bayes.density.survey import CHEAP_WORK, ModeSurvey, suspects
from bayescred.bayes.samplers.interface import LogDensity, SamplerError, Settings
from bayescred.bayes.samplers.modes import Modes, are_apart, climb, find_mode, log_mass
from bayescred.bayes.samplers.proposal import Batched
from bayescred.bayes.whitening.whitened import WhitenedPosterior, whitened
from bayescred.likelihoods.base import Evaluation, Likelihood
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.models.model import CredibilityModel
from bayescred.numerics.running.progress import progress
from bayescred.numerics.running.threads import slices

_MOST_PARAMETERS = 1_100  # for Metropolis: room for the widest design, whose Hessian is dense
_SAMPLE_ROWS = 40_000  # of a large book, to come near its mode
_MOST_MOVES = 3  # from one mode to a heavier one
_POWER = 50.0
_HELD = 1e-9  # a coordinate of this scale stays where it starts
_NORMAL_DRAWS = 1500  # more than the parameters, so that their covariance is full
_BATCH_CELLS = 500_000


@dataclass(frozen=True)
class _Tempered:
    """A likelihood raised to a power, so that it outweighs the priors."""

    likelihood: Likelihood

    def loglik(self, structures: np.ndarray) -> np.ndarray:
        return _POWER * self.likelihood.loglik(structures)

    def loglik_and_gradient(self, structures: np.ndarray) -> Evaluation:
        value, gradient = self.likelihood.loglik_and_gradient(structures)
        return Evaluation(_POWER * value, _POWER * gradient)


@dataclass
class Target:
    model: CredibilityModel
    likelihood: Likelihood
    settings: Settings
    survey: ModeSurvey | None = None  # the latest, which each search for the mode leaves

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.model, self.likelihood)

    @property
    def log_link(self) -> LogLinkLikelihood | None:
        """The likelihood, if it has a predictor."""
        return self.likelihood if isinstance(self.likelihood, LogLinkLikelihood) else None

    @property
    def levels(self) -> int:
        return len(self.log_link.predictor.effect_columns) if self.log_link else 0

    @cached_property
    def _sample(self) -> Likelihood:
        return self.log_link.thinned(_SAMPLE_ROWS) if self.log_link else self.likelihood

    def whiten(self, many_gradients: bool) -> WhitenedPosterior:
        """Coordinates in which an integrated log-link model's posterior is nearly normal."""
        likelihood = self.log_link
        assert likelihood is not None
        posterior = self.posterior.under(likelihood, many_gradients)
        if not np.isfinite(posterior.logp(posterior.start[None])[0]):
            raise SamplerError("the posterior density is zero at the starting point")
        with progress(self.settings.progressbar, "Finding the mode"):
            try:
                white = whitened(posterior, likelihood)
                for _ in range(_MOST_MOVES):
                    survey = self._survey(white, white.start, np.copy)
                    if (move := survey.better_start) is None:
                        break
                    white = whitened(posterior, likelihood, survey.points(move[None])[0])
                return white
            except np.linalg.LinAlgError:
                raise SamplerError("the posterior's curvature is not finite") from None

    @cached_property
    def white(self) -> WhitenedPosterior | None:
        """For Metropolis, which needs them only for levels."""
        if self.model.latent or not self.levels:
            return None
        return self.whiten(many_gradients=False)

    def density(self, likelihood: Evaluator) -> LogDensity:
        posterior = self.posterior.under(likelihood)
        return replace(self.white, posterior=posterior) if self.white else posterior

    @cached_property
    def modes(self) -> Modes:
        if (size := len(self.posterior.start)) > _MOST_PARAMETERS:
            raise SamplerError(f"{size:,} parameters are too many for it")
        whole, rough = self.density(self.likelihood), None
        if self._sample is not self.likelihood and not self.white:  # white ones start at the mode
            rough = self.density(self._sample)
        with progress(self.settings.progressbar, "Finding the mode"):
            scales = np.ones(size) if self.white else self.posterior.scales
            found = [find_mode(whole, scales, rough)]

            def also_from(start: np.ndarray) -> None:
                mode = climb(whole, start, scales)
                if np.isfinite(mode.value) and all(are_apart(mode, other) for other in found):
                    found.append(mode)
                    found.sort(key=log_mass, reverse=True)

            for start in [*self._family_starts(found[0].point), *self._other_starts(scales)]:
                also_from(start)
            for left in reversed(range(1 + _MOST_MOVES)):
                main = found[0]
                survey = self._survey(self.white, main.point, main.covariance.dot)
                if left and (move := survey.better_start) is not None:
                    also_from(main.point + move)
                if found[0] is main:
                    break
            return Modes(main, survey.lines, found[1:])

    def _family_starts(self, mode: np.ndarray) -> Iterator[np.ndarray]:
        """Those that a likelihood with several peaks asks for."""
        posterior, likelihood = self.posterior, self.log_link
        if self.white or likelihood is None:
            return
        for changes in likelihood.other_starts(posterior.priors(mode[None])[1]):
            start = posterior.start.copy()
            for name in changes.keys() & posterior.places.keys():
                start[posterior.places[name]] = changes[name]
            yield start

    def _other_starts(self, scales: np.ndarray) -> Iterator[np.ndarray]:
        """Where the book has its way, and where the priors have theirs. A variance can grow to
        excuse a prior, along a curve that no line would follow."""
        names, posterior = suspects(self.model), self.posterior
        if not names or self.likelihood.work > CHEAP_WORK:
            return
        tempered = self.density(_Tempered(self.likelihood))
        yield climb(tempered, tempered.start, scales, tolerance=1).point
        held = np.zeros(len(scales), bool)
        for name in names:
            held[posterior.places[name]] = self.model.rvs_to_transforms[self.model[name]] is None
        if held.any() and not self.white:
            yield climb(posterior, posterior.start, np.where(held, _HELD, scales)).point

    def _survey(
        self, white: WhitenedPosterior | None, centre: np.ndarray, times_covariance: Batched
    ) -> ModeSurvey:
        names = suspects(self.model)
        self.survey = ModeSurvey.around(self.posterior, white, centre, times_covariance, names)
        return self.survey

    def missed_mode(self, draws: xr.DataTree, weighs_modes: bool) -> str:
        """In words, a part of the posterior that the sampler's draws have passed over."""
        model = self.model
        if not suspects(model):
            return ""
        if model.latent:  # a joint mode with the effects says little of the parameters
            if model.built.added([*model.basic_RVs, *model.potentials]):
                return ""
            integrated = Target(model.without_effects(), self.likelihood, self.settings)
            return integrated.missed_mode(draws, weighs_modes)
        if self.survey is None:
            with suppress(SamplerError):
                _ = self.white or self.modes
        if (survey := self.survey) is None:
            return ""
        # Metropolis has weighed the other modes itself, better than Laplace's approximation can.
        if not weighs_modes and not survey.white:
            survey = replace(survey, lines=survey.lines + self.modes.lines_to_others())
        public = {variable: name for name, variable in model.noted.items()}
        return survey.missed(draws, lambda name: public.get(name, name))

    def normal_draws(self, spread: float) -> np.ndarray:
        """Structures from the normal approximation at the mode, widened by `spread`."""
        rng, mode = np.random.default_rng([self.settings.seed, 3]), self.modes.main
        normals = rng.standard_normal((_NORMAL_DRAWS, len(mode.point)))
        points = mode.point + spread * normals @ np.linalg.cholesky(mode.covariance).T
        _, structures = self.posterior.priors(self.white.points(points) if self.white else points)
        return structures[np.isfinite(structures).all(axis=1)]

    def variables(
        self, points: np.ndarray, density: LogDensity
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """From chains by draws by coordinates, which are overwritten to spare memory."""
        points = points.reshape(self.settings.total, -1)
        if isinstance(density, WhitenedPosterior):
            for batch in slices(len(points), _BATCH_CELLS // points.shape[1]):
                points[batch] = density.points(points[batch])
        return self.posterior.variables(points)
