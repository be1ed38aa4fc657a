"""The calendar's part in empirical Bayes.

A book has too few periods to plug in an estimate of `calendar_sigma`: it would often be zero, and
next year's total far too sure. So it is averaged over its posterior, under its default prior.

The periods' log effects u are first fitted beside the other parameters, held by a pilot prior.
Periods are large, so their log-likelihood is close to the quadratic h'u - u'Su / 2, and given sigma
they are normal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayescred.likelihoods.terms.levels import CALENDAR_SCALE, Periods

_SIGMAS = np.geomspace(1e-4, 2, 600)


def _walk(periods: Periods) -> np.ndarray:
    return np.eye(periods.count) if periods.walk is None else periods.walk


def pilot_precision(periods: Periods) -> np.ndarray:
    inverse = np.linalg.inv(CALENDAR_SCALE * _walk(periods))
    return inverse.T @ inverse


@dataclass(frozen=True)
class _Given:
    """By sigma."""

    loglik: np.ndarray  # with u integrated out, against the quadratic's value at u = 0
    centre: np.ndarray  # this and the scale are of z, along the axes
    scale: np.ndarray


class Quadratic:
    def __init__(self, periods: Periods, mode: np.ndarray, precision: np.ndarray) -> None:
        """`mode` and `precision` are those of u under the pilot prior."""
        self._variances, walk = periods.variances, _walk(periods)
        self._linear, self._square = precision @ mode, precision - pilot_precision(periods)
        self.pilot_value = mode @ precision @ mode / 2
        volumes, axes = np.linalg.eigh(walk.T @ self._square @ walk)
        self._volumes, self._axes = np.maximum(volumes, 0), walk @ axes

    def _prior_means(self, sigma: np.ndarray) -> np.ndarray:
        return -np.outer(sigma**2, self._variances) / 2

    def given(self, sigma: np.ndarray) -> _Given:
        mean, s = self._prior_means(sigma), sigma[:, None]
        pull = s * ((self._linear - mean @ self._square) @ self._axes)
        precision = 1 + s**2 * self._volumes
        at_mean = mean @ self._linear - ((mean @ self._square) * mean).sum(axis=1) / 2
        loglik = at_mean + (pull**2 / precision - np.log(precision)).sum(axis=1) / 2
        return _Given(loglik, pull / precision, precision**-0.5)

    def draws(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Of sigma, evenly spread over its posterior, and of u, in mirrored pairs."""
        rng = np.random.default_rng(1)
        log_prior = np.log(_SIGMAS) - (_SIGMAS / CALENDAR_SCALE) ** 2 / 2  # on a geometric grid
        mass = special.softmax(self.given(_SIGMAS).loglik + log_prior)
        probs = (rng.permutation(count // 2) + 0.5) / (count // 2)
        sigma = np.tile(np.interp(probs, np.cumsum(mass) - mass / 2, _SIGMAS), 2)
        normals = rng.standard_normal((count // 2, len(self._volumes)))
        found = self.given(sigma)
        z = found.centre + found.scale * np.vstack([normals, -normals])
        return sigma, sigma[:, None] * z @ self._axes.T + self._prior_means(sigma)
