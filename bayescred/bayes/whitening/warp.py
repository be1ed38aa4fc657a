"""Coordinates in which a bounded parameter has normal tails.

On PyMC's log scale, a variance that may be zero has a long exponential tail, along which the other
parameters stop following it. No near-normal proposal covers such a bent ridge. The normal quantile
scale folds that tail into two or three units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special


class _Positive:
    """The log of an exponential variable, from its normal quantile."""

    def values(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exponential = -special.log_ndtr(-z)
        return np.log(exponential / np.log(2)), exponential - np.log(exponential) - z**2 / 2

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exponential, hazard = -special.log_ndtr(-z), _hazard(z)
        return hazard / exponential, hazard - hazard / exponential - z


class _Bounded:
    """The log-odds of a uniform variable, from its normal quantile."""

    def values(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below, above = special.log_ndtr(z), special.log_ndtr(-z)
        return below - above, -(below + above + z**2 / 2)

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _hazard(-z) + _hazard(z), _hazard(z) - _hazard(-z) - z


class _Rooted:
    """The log of a variable whose square root is 1 + z."""

    def values(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_root = np.log1p(z)  # NaN for a root below zero
        return 2 * log_root, -log_root

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 2 / (1 + z), -1 / (1 + z)


type _Kind = _Positive | _Bounded | _Rooted


@dataclass(frozen=True)
class Warp:
    start: np.ndarray  # PyMC's values at the origin
    positive: np.ndarray  # coordinates that PyMC holds as logs
    bounded: np.ndarray  # and as log-odds
    rooted: np.ndarray  # logs of the levels' sigmas, which are closest to normal as square roots

    @cached_property
    def _kinds(self) -> list[tuple[_Kind, np.ndarray]]:
        kinds: list[_Kind] = [_Positive(), _Bounded(), _Rooted()]
        masks = (self.positive, self.bounded, self.rooted)
        return [(kind, np.flatnonzero(mask)) for kind, mask in zip(kinds, masks) if mask.any()]

    @np.errstate(all="ignore")
    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """PyMC's values, and the log Jacobian up to a constant."""
        values, log_jacobian = points.copy(), np.zeros(len(points))
        for kind, columns in self._kinds:
            values[:, columns], terms = kind.values(points[:, columns])
            log_jacobian += terms.sum(axis=1)
        return self.start + values, log_jacobian

    @np.errstate(all="ignore")
    def slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each of PyMC's values, and of the log Jacobian, in each coordinate."""
        stretch, by_jacobian = np.ones(points.shape), np.zeros(points.shape)
        for kind, columns in self._kinds:
            stretch[:, columns], by_jacobian[:, columns] = kind.slopes(points[:, columns])
        return stretch, by_jacobian

    def part(self, coordinates: np.ndarray) -> "Warp":
        masks = (self.positive, self.bounded, self.rooted)
        return Warp(self.start[coordinates], *(mask[coordinates] for mask in masks))


def _hazard(z: np.ndarray) -> np.ndarray:
    """The standard normal's density over its upper tail."""
    return np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
