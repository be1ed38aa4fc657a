"""A model's posterior, set out for the samplers that compile nothing."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from bayescred.bayes.metropolis import PoorProposal, climb, find_mode
from bayescred.bayes.modes import Line
from bayescred.bayes.posterior import Density, Evaluator, Posterior
from bayescred.bayes.proposal import Batched
from bayescred.bayes.run import Settings
from bayescred.bayes.survey import Survey, suspects
from bayescred.bayes.white import White, whitened
from bayescred.likelihoods.base import Likelihood
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.models.model import CredibilityModel
from bayescred.numerics.optimise import Maximum
from bayescred.numerics.progress import progress
from bayescred.numerics.threads import slices

_MOST_PARAMETERS = 1_100  # for Metropolis: room for the widest design, whose Hessian is dense
_SAMPLE_ROWS = 40_000  # of a large book, to come near its mode
_MOST_MOVES = 3  # from one mode to a heavier one
_CLEAR_GAIN = 0.1  # in its log mass; the same mode, found twice, differs by less
_NORMAL_DRAWS = 1500  # more than the parameters, so that their covariance is full
_BATCH_CELLS = 500_000


def levels_of(model: CredibilityModel) -> int:
    likelihood = model.likelihood
    return (
        len(likelihood.predictor.effect_columns) if isinstance(likelihood, LogLinkLikelihood) else 0
    )


def _log_mass(mode: Maximum) -> float:
    return mode.value + np.linalg.slogdet(mode.covariance)[1] / 2


@dataclass
class Target:
    model: CredibilityModel
    likelihood: Likelihood
    settings: Settings
    survey: Survey | None = None  # the latest, which each search for the mode leaves

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.model, self.likelihood)

    @cached_property
    def _sample(self) -> Likelihood:
        whole = self.likelihood
        return whole.thinned(_SAMPLE_ROWS) if isinstance(whole, LogLinkLikelihood) else whole

    def whiten(self, many_gradients: bool) -> White:
        """Coordinates in which an integrated log-link model's posterior is nearly normal."""
        likelihood = self.likelihood
        assert isinstance(likelihood, LogLinkLikelihood)
        posterior = self.posterior.under(likelihood, many_gradients)
        if not np.isfinite(posterior.logp(posterior.start[None])[0]):
            raise PoorProposal("the posterior density is zero at the starting point")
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
                raise PoorProposal("the posterior's curvature is not finite") from None

    @cached_property
    def white(self) -> White | None:
        """For Metropolis, which needs them only for levels."""
        if self.model.latent or not levels_of(self.model):
            return None
        return self.whiten(many_gradients=False)

    def density(self, likelihood: Evaluator) -> Density:
        posterior = self.posterior.under(likelihood)
        return replace(self.white, posterior=posterior) if self.white else posterior

    @cached_property
    def mode(self) -> Maximum:
        if (size := len(self.posterior.start)) > _MOST_PARAMETERS:
            raise PoorProposal(f"{size:,} parameters are too many for it")
        whole, rough = self.density(self.likelihood), None
        if self._sample is not self.likelihood and not self.white:  # white ones start at the mode
            rough = self.density(self._sample)
        with progress(self.settings.progressbar, "Finding the mode"):
            mode = find_mode(whole, rough)
            for left in reversed(range(1 + _MOST_MOVES)):
                survey = self._survey(self.white, mode.point, mode.covariance.dot)
                if not left or (move := survey.better_start) is None:
                    break
                other = climb(whole, mode.point + move)
                if not _log_mass(other) > _log_mass(mode) + _CLEAR_GAIN:
                    break
                mode = other
            return mode

    @property
    def lines(self) -> list[Line]:
        """Those along which part of the posterior lies far from `mode`."""
        return self.survey.lines if self.mode and self.survey else []

    def _survey(self, white: White | None, centre: np.ndarray, times_covariance: Batched) -> Survey:
        names = suspects(self.model)
        self.survey = Survey.around(self.posterior, white, centre, times_covariance, names)
        return self.survey

    def missed_mode(self, draws: xr.DataTree) -> str:
        """In words, a part of the posterior that any sampler's draws have passed over."""
        model = self.model
        if not suspects(model):
            return ""
        if model.latent:  # a joint mode with the effects says little of the parameters
            if model.built.added([*model.basic_RVs, *model.potentials]):
                return ""
            return Target(model.without_effects(), self.likelihood, self.settings).missed_mode(
                draws
            )
        if self.survey is None:
            with suppress(PoorProposal):
                _ = self.white or self.mode
        public = {variable: name for name, variable in model.noted.items()}
        return self.survey.missed(draws, lambda name: public.get(name, name)) if self.survey else ""

    def normal_draws(self, spread: float) -> np.ndarray:
        """Structures from the normal approximation at the mode, widened by `spread`."""
        rng, mode = np.random.default_rng([self.settings.seed, 3]), self.mode
        normals = rng.standard_normal((_NORMAL_DRAWS, len(mode.point)))
        points = mode.point + spread * normals @ np.linalg.cholesky(mode.covariance).T
        _, structures = self.posterior.priors(self.white.points(points) if self.white else points)
        return structures[np.isfinite(structures).all(axis=1)]

    def variables(
        self, points: np.ndarray, white: White | None
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """From chains by draws by coordinates, which are overwritten to spare memory."""
        points = points.reshape(self.settings.total, -1)
        if white:
            for batch in slices(len(points), _BATCH_CELLS // points.shape[1]):
                points[batch] = white.points(points[batch])
        return self.posterior.variables(points)
