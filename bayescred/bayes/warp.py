"""Coordinates in which a bounded parameter has normal tails.

On PyMC's log scale, a variance that may be zero has a long exponential tail, along which the other
parameters stop following it. No near-normal proposal covers such a bent ridge. The normal quantile
scale folds that tail into two or three units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Warp:
    start: np.ndarray  # PyMC's values at the origin
    positive: np.ndarray  # coordinates that PyMC holds as logs
    bounded: np.ndarray  # and as log-odds

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """PyMC's values, and the log Jacobian up to a constant."""
        values = points.copy()
        with np.errstate(all="ignore"):
            z = points[:, self.positive]
            exponential = -special.log_ndtr(-z)
            values[:, self.positive] = np.log(exponential / np.log(2))
            log_jacobian = (exponential - np.log(exponential) - z**2 / 2).sum(axis=1)
            z = points[:, self.bounded]
            below, above = special.log_ndtr(z), special.log_ndtr(-z)
            values[:, self.bounded] = below - above
        return self.start + values, log_jacobian - (below + above + z**2 / 2).sum(axis=1)
