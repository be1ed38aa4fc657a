"""Draws around a maximum in which some coordinates are the square roots of variances.

Near zero the curvature in such a root says little, and folding its draws at zero would give an
interval that excludes zero, and even the estimate. So the variance itself is drawn, on the scale
at which the profile log-likelihood falls, and draws below zero stay at zero.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayescred.numerics.optimise import Maximum, Objective

_NEAR = 2.0  # standard errors of the root, which is one of the variance
_REACH = 1.645  # where the scales are measured: the ends of a 90% interval
_FALL = _REACH**2 / 2
_FIRST_STEP, _LONGEST_STEP = 1e-3, 4.0  # in the root
_PROFILE_STEPS, _PROFILE_TOLERANCE = 12, 0.01


class _Scales(NamedTuple):
    """Of a variance, on each side of its estimate."""

    below: float
    above: float


class NearZero:
    def __init__(
        self,
        objective: Objective,
        best: Maximum,
        roots: Iterable[int],
        errors: Mapping[int, float] | None = None,
    ) -> None:
        """`errors` are those of any variances whose profile need not be measured."""
        self._objective, self._best = objective, best
        self._errors = np.sqrt(np.diag(best.covariance))
        near = (own for own in roots if abs(best.point[own]) < _NEAR * self._errors[own])
        given = {own: _Scales(error, error) for own, error in (errors or {}).items()}
        self._scales = {own: given.get(own) or self._measured(own) for own in near}

    @np.errstate(all="ignore")
    def _profile(self, own: int, root: float) -> float:
        """The maximum over the other coordinates, by steps on their curvature at the estimate."""
        column = self._best.covariance[own]
        of_others = self._best.covariance - np.outer(column, column) / column[own]
        point = np.where(np.arange(len(column)) == own, root, self._best.point)
        [value], [gradient] = self._objective(point[None])
        length = 1.0
        for _ in range(_PROFILE_STEPS):
            step = of_others @ gradient
            if not step @ gradient > _PROFILE_TOLERANCE:
                break
            [tried], [slopes] = self._objective((point + length * step)[None])
            if tried > value:
                point, value, gradient = point + length * step, tried, slopes
            else:
                length /= 3
        return float(np.nan_to_num(value, nan=-1e300, neginf=-1e300))

    def _measured(self, own: int) -> _Scales:
        start = abs(self._best.point[own])
        top = self._profile(own, start)

        def spare(root: float) -> float:
            return max(_FALL - top + self._profile(own, root), -10 * _FALL)

        inside, step = 0.0, max(min(self._errors[own], 1.0) / 4, _FIRST_STEP)
        while step < _LONGEST_STEP and spare(start + step) > 0:
            inside, step = step, 2 * step
        high = start + step
        if step < _LONGEST_STEP:
            high = optimize.brentq(spare, start + inside, high, xtol=step / 200)
        above = (high**2 - start**2) / _REACH
        if (at_zero := spare(0)) < 0:
            low = optimize.brentq(spare, 0, start, xtol=start / 200)
            return _Scales((start**2 - low**2) / _REACH, above)
        # Zero then gets the share of the draws that the likelihood-ratio test gives it.
        signed_root = np.sqrt(2 * max(_FALL - at_zero, 0))
        return _Scales(start**2 / signed_root if signed_root else above, above)

    def points(self, departures: np.ndarray) -> np.ndarray:
        """From normal departures that have the maximum's covariance."""
        point = self._best.point
        out = point + departures
        for own, scales in self._scales.items():
            normals = np.copysign(1, point[own]) * departures[:, own] / self._errors[own]
            moves = normals * np.where(normals < 0, scales.below, scales.above)
            out[:, own] = np.sqrt(np.maximum(point[own] ** 2 + moves, 0))
        return out
