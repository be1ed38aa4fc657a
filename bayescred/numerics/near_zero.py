"""Draws around a maximum in which some coordinates are the square roots of variances.

Near zero the curvature in such a root says little, and folding its draws at zero would give an
interval that excludes zero, and even the estimate. So the variance itself is drawn, on the scale
at which the profile log-likelihood falls, and draws below zero stay at zero.
"""

from collections.abc import Iterable

import numpy as np
from scipy import optimize

from bayescred.numerics.optimise import Maximum, Objective

_NEAR = 2.0  # standard errors of the root, which is one of the variance
_REACH = 1.645  # where the scale is measured: the upper end of a 90% interval
_FIRST_STEP, _LONGEST_STEP = 1e-3, 4.0  # in the root


class NearZero:
    def __init__(self, objective: Objective, best: Maximum, roots: Iterable[int]) -> None:
        self._objective, self._best = objective, best
        self._errors = np.sqrt(np.diag(best.covariance))
        near = (own for own in roots if abs(best.point[own]) < _NEAR * self._errors[own])
        self._scales = {own: self._scale(own) for own in near}

    def _scale(self, own: int) -> float:
        """Of the variance."""
        point, covariance = self._best.point, self._best.covariance
        column = covariance[own]
        of_others = covariance - np.outer(column, column) / column[own]

        def profile(root: float) -> float:
            """With one Newton's step in the other coordinates."""
            trial = np.where(np.arange(len(point)) == own, root, point)
            [value], [gradient] = self._objective(trial[None])
            return float(value + gradient @ of_others @ gradient / 2)

        start = abs(point[own])
        floor = profile(start) - _REACH**2 / 2
        inside, step = 0.0, max(min(self._errors[own], 1.0) / 4, _FIRST_STEP)
        while step < _LONGEST_STEP and profile(start + step) > floor:
            inside, step = step, 2 * step
        if step < _LONGEST_STEP:
            step = optimize.brentq(
                lambda s: np.nan_to_num(profile(start + s) - floor, nan=-1, neginf=-1),
                inside,
                step,
                rtol=0.01,
            )
        return ((start + step) ** 2 - start**2) / _REACH

    def points(self, departures: np.ndarray) -> np.ndarray:
        """From normal departures that have the maximum's covariance."""
        point = self._best.point
        out = point + departures
        for own, scale in self._scales.items():
            normals = np.copysign(1, point[own]) * departures[:, own] / self._errors[own]
            out[:, own] = np.sqrt(np.maximum(point[own] ** 2 + scale * normals, 0))
        return out
