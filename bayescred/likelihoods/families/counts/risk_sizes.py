"""How much of a shift in a risk's log rate its own effect could explain.

Laplace's approximation takes the information that a risk has on such a shift as W / (1 + v W),
where W is the information of its rows at theta = 1. That is exact for Poisson rows and a gamma
effect of variance v. Most risks under a skewed law lie well below theta = 1 and have less, by up to
half under an inverse gamma. Too much of it drives `group_sigma` to zero. A closer figure is

    I = the mean over theta of  W(theta) K(theta) / (W(theta) + K(theta)),

where K is the curvature of log(theta)'s log density. So v is chosen to give the book's total I.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayescred.data.rows import Rows
from bayescred.data.schema.storable import storable
from bayescred.likelihoods.families.effect_law import EffectLaw

_BAND = 0.5  # in the log of a risk's expected claims
_NODES = np.linspace(-10, 10, 101)  # in standard deviations of log(theta)
_NEWTON_STEPS, _TOLERANCE = 50, 1e-9
_NEARLY_NORMAL = 1e-6  # below this spread, the curvature at the mode is all there is


@storable
@dataclass(frozen=True)
class RiskSizes:
    """A book's risks, in bands of their expected claims."""

    risks: np.ndarray
    expected: np.ndarray  # of one risk
    row_mean: np.ndarray  # of the row on which one of its claims is expected to fall
    harmonic_total: float  # 1 + 1/2 + ... + 1/claims, summed over the risks

    @classmethod
    def of(cls, rows: Rows, mean: np.ndarray) -> "RiskSizes":
        mean = np.maximum(mean, 1e-100)  # a GLM gives a level with no claims next to nothing
        expected, squares = rows.by_risk(mean), rows.by_risk(mean**2)
        _, band = np.unique(np.round(np.log(expected) / _BAND), return_inverse=True)
        risks, total, square = (
            np.bincount(band, own * rows.risk_copies) for own in (1, expected, squares)
        )
        harmonic = special.digamma(rows.by_risk(rows.response) + 1) + np.euler_gamma
        return cls(risks, total / risks, square / total, max(harmonic @ rows.risk_copies, 0.5))

    def _level(self, theta: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """The factor on `expected` at which this law gives the book's `harmonic_total`.

        As a law grows more skewed its typical theta falls, and the fitted rates rise to make up
        for it. The harmonic total is like a sum of logs, so it follows the typical risk; and for a
        Poisson count its mean is log(mean) + E1(mean) + Euler's constant."""
        log_level = -chance @ np.log(theta[:, 0])
        for _ in range(_NEWTON_STEPS):
            mean = np.exp(log_level.real) * theta * self.expected
            each = np.where(mean > 1e-6, np.log(mean) + special.exp1(mean) + np.euler_gamma, mean)
            slope = chance.real @ -np.expm1(-mean) @ self.risks
            step = (self.harmonic_total - chance @ each @ self.risks) / slope
            log_level = log_level.real + step
            if abs(step) < _TOLERANCE:
                break
        return np.exp(log_level)

    def _rows_information(self, theta: np.ndarray, overdispersion: np.ndarray) -> np.ndarray:
        return self.expected * theta / (1 + overdispersion * self.row_mean * theta)

    def effect_variance(
        self, law: EffectLaw, spread: np.ndarray, overdispersion: np.ndarray
    ) -> np.ndarray:
        """v, at one structure, whose parameters may be complex."""
        v = law.log_variance(spread)
        if spread.real < _NEARLY_NORMAL:
            return v
        x = _NODES[:, None] * np.sqrt(np.log1p(spread.real))
        theta, d = np.exp(x), law.log_density(spread)
        chance = np.exp(d.log_kernel(x))[:, 0]
        chance /= chance.sum()
        level = self._level(theta, chance)
        curvature = -(2 * d.square + d.up * theta + d.down / theta)
        own = self._rows_information(level * theta, overdispersion)
        total = chance @ (own * curvature / (own + curvature)) @ self.risks
        at_one = self._rows_information(level, overdispersion)
        for _ in range(_NEWTON_STEPS):
            each = at_one / (1 + v * at_one)
            step = (each @ self.risks - total) / (each**2 @ self.risks)
            v = v + step
            if abs(step) < _TOLERANCE:
                break
        return v
