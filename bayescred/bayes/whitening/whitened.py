"""The posterior of a model with levels, in coordinates where it is close to standard normal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from bayescred.bayes.density.posterior import Posterior
from bayescred.bayes.whitening.coordinates import Coordinates, PullBack
from bayescred.bayes.whitening.curvature import coordinates_at
from bayescred.likelihoods.log_link import LogLinkLikelihood

_ROUNDS, _STEPS_A_ROUND = 12, 25  # of the search for the mode; the curvature is found each round
_SETTLED = 0.5  # a round that gains less log density than this was started close enough
# The s.d. of a sigma's warped coordinate: a guess at the posterior's, and the default prior's.
_FIRST_SIGMA_SCALE, _PRIOR_SIGMA_SCALE = 0.05, 0.35
_FIRST_SIGMA_MOVE = -0.5  # to a quarter of the prior's scale, where most real sigmas lie
_NEAR = 1000.0  # after a round that gains less, the measured curvature is worth trying
_STEP = 1e-3


@dataclass(frozen=True)
class WhitenedPosterior:
    """A white point w stands at  centre + scale w + w[sigmas] @ tilt  in `coordinates`."""

    posterior: Posterior
    coordinates: Coordinates
    centre: np.ndarray
    scale: np.ndarray
    tilt: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self.centre))

    def _place(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        tilted = white[:, self.coordinates.sigmas.coordinates] @ self.tilt
        return self.coordinates.place(self.centre + self.scale * white + tilted)

    @np.errstate(all="ignore")
    def points(self, white: np.ndarray) -> np.ndarray:
        """The posterior's own."""
        return self._place(white)[0]

    @np.errstate(all="ignore")
    def logp(self, white: np.ndarray) -> np.ndarray:
        points, log_jacobian, _ = self._place(white)
        return np.nan_to_num(
            self.posterior.logp(points) + log_jacobian, nan=-np.inf, neginf=-np.inf
        )

    @np.errstate(all="ignore")
    def logp_and_gradient(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, log_jacobian, pull_back = self._place(white)
        value, gradient = self.posterior.logp_and_gradient(points)
        return value + log_jacobian, self._in_white(pull_back(gradient))

    def _in_white(self, gradient: np.ndarray) -> np.ndarray:
        out = gradient * self.scale
        out[:, self.coordinates.sigmas.coordinates] += gradient @ self.tilt.T
        return out

    def slope(self, white: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of `points(white) @ weights`, at one point."""
        pull_back = self._place(white[None])[2]
        return self._in_white(pull_back(weights[None]) - pull_back(0 * weights[None]))[0]

    def adjusted(self, shift: np.ndarray, stretch: np.ndarray) -> "WhitenedPosterior":
        """So that the new w stands where  shift + stretch w  did."""
        own = self.coordinates.sigmas.coordinates
        centre = self.centre + self.scale * shift + shift[own] @ self.tilt
        tilt = stretch[own, None] * self.tilt
        return replace(self, centre=centre, scale=self.scale * stretch, tilt=tilt)

    def with_sigmas_measured(self) -> "WhitenedPosterior":
        """With the sigmas whitened too, and the rest following their mode as they move."""
        own = self.coordinates.sigmas.coordinates
        if not len(own):
            return self
        shifts = np.zeros((1 + len(own), len(self.centre)))
        shifts[np.arange(1, len(shifts)), own] = _STEP
        _, slopes = self.logp_and_gradient(shifts)
        follow = np.nan_to_num(slopes[1:] - slopes[0]) / _STEP
        curvature = -follow[:, own]
        follow[:, own] = 0
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2 - follow @ follow.T)
        least = (_FIRST_SIGMA_SCALE / _PRIOR_SIGMA_SCALE) ** 2
        # Triangular, so that the Jacobian stays constant whatever its other entries are.
        root = np.linalg.cholesky((axes / np.maximum(np.abs(sizes), least)) @ axes.T).T
        whole = root @ follow * self.scale
        whole[:, own] = root * self.scale[own]
        scale = self.scale.copy()
        scale[own] = np.diag(whole[:, own])
        whole[np.arange(len(own)), own] = 0
        return replace(self, scale=scale, tilt=whole)


def _climb(white: WhitenedPosterior, free: np.ndarray) -> tuple[np.ndarray, float]:
    """Some steps towards the mode, and the log density that they gain."""
    values: list[float] = []

    def descent(w: np.ndarray) -> tuple[float, np.ndarray]:
        [value], [gradient] = white.logp_and_gradient(w[None])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # A high but finite wall, since the line search cannot interpolate infinity.
            return 10 + abs(min(values, default=0) - max(values, default=0)), 0 * w
        values.append(value)
        return values[0] - value, -gradient * free

    options = {"maxiter": _STEPS_A_ROUND, "ftol": 0, "gtol": 0.01, "maxfun": 3 * _STEPS_A_ROUND}
    found = optimize.minimize(descent, white.start, jac=True, method="L-BFGS-B", options=options)
    return found.x, -found.fun


def whitened(
    posterior: Posterior, likelihood: LogLinkLikelihood, start: np.ndarray | None = None
) -> WhitenedPosterior:
    """At the mode in these coordinates, whose sigmas are near those of Laplace's approximation."""
    point = posterior.start + _FIRST_SIGMA_MOVE * posterior.warp.rooted if start is None else start
    if not np.isfinite(posterior.logp(point[None])[0]):
        point = posterior.start
    gain = np.inf
    for round_ in range(_ROUNDS):
        coordinates = coordinates_at(posterior, likelihood, point, near_mode=gain < _NEAR)
        own = coordinates.sigmas.coordinates
        scale, free = np.ones((2, len(point)))
        scale[own] = _FIRST_SIGMA_SCALE / np.where(
            posterior.warp.rooted[own], 1, _PRIOR_SIGMA_SCALE
        )
        white = WhitenedPosterior(
            posterior, coordinates, 0 * point, scale, np.zeros((len(own), len(point)))
        )
        if round_:
            white = white.with_sigmas_measured()
        else:  # the levels have no estimates yet for the sigmas to learn from
            free[own] = 0
        best, gain = _climb(white, free)
        if round_ and gain < _SETTLED:
            break
        [point] = white.points(best[None])
    return white.adjusted(best, np.ones(len(point)))
