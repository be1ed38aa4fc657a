"""Empirical Bayes for a term with few entries, such as the calendar.

A book has too few periods to plug in an estimate of `calendar_sigma`: it would often be zero, and
next year's total far too sure. So it is averaged over its posterior, under its default prior.

The log effects u are first fitted beside the other parameters, held by a pilot prior. Few entries
are large ones, so their log-likelihood is close to the quadratic h'u - u'Su / 2, and given sigma
they are normal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayescred.likelihoods.terms.placed import Component

_PILOT_STEP = 0.3  # in the log rate, for each of a monotone curve's steps
_SIGMAS = np.geomspace(1e-3, 20, 600)  # in units of the prior's scale


def _walk(component: Component) -> np.ndarray:
    return np.eye(component.count) if component.term.walk is None else component.term.walk


def pilot_precision(component: Component) -> np.ndarray:
    if component.term.kind.positive:
        return np.eye(component.count) / _PILOT_STEP**2
    inverse = np.linalg.inv(component.term.kind.sigma_scale * _walk(component))
    return inverse.T @ inverse


@dataclass(frozen=True)
class Marginal:
    """The quadratic, with the other parameters at their best for each u."""

    linear: np.ndarray  # h
    square: np.ndarray  # S
    pilot_value: float  # its maximum, with the pilot's log density added

    @classmethod
    def of(
        cls, precision: np.ndarray, mode: np.ndarray, centre: np.ndarray, pilot: np.ndarray
    ) -> "Marginal":
        """From u's `precision` and `mode` under the pilot, whose own are the last arguments."""
        sizes, axes = np.linalg.eigh(precision - pilot)
        square, pull = (axes * np.maximum(sizes, 0)) @ axes.T, pilot @ (mode - centre)
        linear = square @ mode + pull
        return cls(linear, square, (linear - square @ mode / 2) @ mode - pull @ (mode - centre) / 2)


@dataclass(frozen=True)
class _Given:
    """By sigma."""

    loglik: np.ndarray  # with u integrated out, against the quadratic's value at u = 0
    centre: np.ndarray  # this and the scale are of z, along the axes
    scale: np.ndarray


class Quadratic:
    def __init__(self, component: Component, marginal: Marginal) -> None:
        walk, self._sigmas = _walk(component), component.term.kind.sigma_scale * _SIGMAS
        self._variances = component.drift * walk.sum(axis=1)
        self._linear, self._square = marginal.linear, marginal.square
        information, axes = np.linalg.eigh(walk.T @ self._square @ walk)
        self._information, self._axes = np.maximum(information, 0), walk @ axes

    def _prior_means(self, sigma: np.ndarray) -> np.ndarray:
        return -np.outer(sigma**2, self._variances) / 2

    def given(self, sigma: np.ndarray) -> _Given:
        mean, s = self._prior_means(sigma), sigma[:, None]
        pull = s * ((self._linear - mean @ self._square) @ self._axes)
        precision = 1 + s**2 * self._information
        at_mean = mean @ self._linear - ((mean @ self._square) * mean).sum(axis=1) / 2
        loglik = at_mean + (pull**2 / precision - np.log(precision)).sum(axis=1) / 2
        return _Given(loglik, pull / precision, precision**-0.5)

    def draws(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Of sigma, evenly spread over its posterior, and of u, in mirrored pairs."""
        rng = np.random.default_rng(1)
        log_prior = np.log(_SIGMAS) - _SIGMAS**2 / 2  # on a geometric grid
        mass = special.softmax(self.given(self._sigmas).loglik + log_prior)
        probs = (rng.permutation(count // 2) + 0.5) / (count // 2)
        sigma = np.tile(np.interp(probs, np.cumsum(mass) - mass / 2, self._sigmas), 2)
        normals = rng.standard_normal((count // 2, len(self._information)))
        found = self.given(sigma)
        z = found.centre + found.scale * np.vstack([normals, -normals])
        return sigma, sigma[:, None] * z @ self._axes.T + self._prior_means(sigma)
