"""Coordinates in which a bounded parameter has normal tails.

On PyMC's log scale, a variance that may be zero has a long exponential tail, along which the other
parameters stop following it. No near-normal proposal covers such a bent ridge. The normal quantile
scale folds that tail into two or three units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special


def _hazard(z: np.ndarray) -> np.ndarray:
    return np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))


@dataclass(frozen=True)
class Warp:
    start: np.ndarray  # PyMC's values at the origin
    positive: np.ndarray  # coordinates that PyMC holds as logs
    bounded: np.ndarray  # and as log-odds

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """PyMC's values, their derivatives, and the derivatives of the logs of those."""
        values, slopes, bends = points.copy(), np.ones_like(points), np.zeros_like(points)
        with np.errstate(all="ignore"):
            z = points[:, self.positive]
            exponential, up = -special.log_ndtr(-z), _hazard(z)
            values[:, self.positive] = np.log(exponential / np.log(2))
            slopes[:, self.positive] = up / exponential
            bends[:, self.positive] = up - z - up / exponential
            z = points[:, self.bounded]
            up, down = _hazard(z), _hazard(-z)
            values[:, self.bounded] = special.log_ndtr(z) - special.log_ndtr(-z)
            slopes[:, self.bounded] = up + down
            bends[:, self.bounded] = (up * (up - z) - down * (down + z)) / (up + down)
        return self.start + values, slopes, bends
