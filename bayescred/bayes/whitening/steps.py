"""Coordinates for positive coefficients, such as a monotone curve's steps.

A step that the book fixes well is nearly normal itself, and one near zero is nearly normal in its
log. So each is  c = unit softplus(x),  where the unit is its standard error, and x is whitened.
While sigma is far below the units, the steps shrink in proportion to it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayescred.likelihoods.terms.placed import Component

_LEAST_INFORMATION = 1e-2  # so that a step of which the book says nothing has a unit too
_SMALLEST_STEP = 1e-12


class StepPosition(NamedTuple):
    """What the pull-back needs."""

    x: np.ndarray
    steps: np.ndarray
    following: np.ndarray  # the slope of x in log sigma

    @property
    def log_slope(self) -> np.ndarray:
        """Of log c in x."""
        return special.expit(self.x) / np.logaddexp(0, self.x)


@dataclass(frozen=True)
class StepBlock:
    """Every positive coefficient of a model. They come first among the moves."""

    coordinates: np.ndarray  # of z, in a point
    owners: np.ndarray  # steps by sigmas, with a 1 for each step's own
    sigma: np.ndarray  # this and the next two are by step, at the reference
    steps: np.ndarray
    centre: np.ndarray  # x
    following: np.ndarray
    units: np.ndarray
    root: np.ndarray  # x moves by w @ root
    log_shares: np.ndarray
    inverse_walk: np.ndarray

    @classmethod
    def of(
        cls,
        components: list[Component],
        coordinates: np.ndarray,
        owners: np.ndarray,
        sigmas: np.ndarray,
        z: np.ndarray,
        information: np.ndarray,
    ) -> "StepBlock":
        """`information` is that of the steps, with every later block integrated out."""
        walk = linalg.block_diag(*(own.term.walk for own in components))
        log_shares = np.concatenate([own.log_shares for own in components])
        sigma, inverse_walk = owners @ sigmas, np.linalg.inv(walk)
        steps = np.maximum(sigma * np.exp(log_shares + walk @ z), _SMALLEST_STEP)
        units = (np.diag(information) + _LEAST_INFORMATION) ** -0.5
        x = steps / units + np.log(-np.expm1(-steps / units))
        slope = units * special.expit(x)  # of c in x
        of_prior = inverse_walk * slope / steps
        # A step that the book presses towards zero is held by the bend of the softplus too.
        pressed = np.maximum(-z @ inverse_walk, 0) * slope / steps * special.expit(-x)
        curvature = slope[:, None] * information * slope + of_prior.T @ of_prior + np.diag(pressed)
        following = np.linalg.solve(curvature, of_prior.T @ inverse_walk.sum(axis=1)).clip(0, 1)
        sizes, axes = np.linalg.eigh(curvature)
        root = (axes / np.sqrt(sizes)).T
        return cls(
            coordinates, owners, sigma, steps, x, following, units, root, log_shares, inverse_walk
        )

    def place(
        self, white: np.ndarray, sigmas: np.ndarray, moves: np.ndarray, points: np.ndarray
    ) -> StepPosition:
        sigma = sigmas @ self.owners.T
        shrinking = self.following * self.sigma / sigma
        shrinkage = shrinking + 1 - self.following
        x = self.centre + white[:, self.coordinates] @ self.root - np.log(shrinkage)
        steps = self.units * np.logaddexp(0, x)
        moves[:, : len(self.steps)] = steps - self.steps
        points[:, self.coordinates] = (
            np.log(steps / sigma) - self.log_shares
        ) @ self.inverse_walk.T
        return StepPosition(x, steps, shrinking / shrinkage)

    def pull(
        self, found: StepPosition, gradient: np.ndarray, by_moves: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """`place` backwards, with the log Jacobian. It returns the slopes in the logs of sigmas."""
        through_z = gradient[:, self.coordinates] @ self.inverse_walk
        by_logs = through_z + by_moves[:, : len(self.steps)] * found.steps
        by_x = (by_logs - 1) * found.log_slope + special.expit(-found.x)
        out[:, self.coordinates] = by_x @ self.root.T
        return (by_x * found.following - through_z) @ self.owners
