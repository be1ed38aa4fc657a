"""Raters that give an amount's premium and its mean squared error, and keep everything positive.

The true mean takes the log-normal law with those two moments. Around it, a row has the variance
dispersion * mean^power / weight. At the powers 1 and 2, log scores use the conjugate law instead.
"""

from abc import abstractmethod

import numpy as np
from scipy import special

from bayescred.data.rows import Quote, Rows
from bayescred.likelihoods.base import Prices
from bayescred.likelihoods.families.amounts.noise import draw_amounts
from bayescred.likelihoods.families.amounts.tweedie_effect import EffectPosterior, integrate
from bayescred.likelihoods.families.amounts.tweedie_series import series
from bayescred.likelihoods.families.effects import SMALLEST_VARIANCE, rising
from bayescred.likelihoods.moments import MomentRater, Moments
from bayescred.numerics.sampling import shared_normals


def lognormal_power(variance: np.ndarray | float, power: float) -> np.ndarray | float:
    """E theta^power for a log-normal theta with mean 1."""
    return (1 + variance) ** (power * (power - 1) / 2)


class AmountMomentRater(MomentRater):
    """Its `noise` is the dispersion."""

    @abstractmethod
    def power(self, structure: np.ndarray) -> float: ...

    @property
    def multiplicative(self) -> bool:
        return True

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> Prices:
        found, power = self.moments(structures[0], quote), self.power(structures[0])
        spread = found.relative(found.variance, 2)
        probs, log_variance = np.array([[1 - prob], [1 + prob]]) / 2, np.log1p(spread)
        lower, upper = found.premium * np.exp(
            special.ndtri(probs) * np.sqrt(log_variance) - log_variance / 2
        )
        noise = self.noise(structures[0]) * found.premium**power * lognormal_power(spread, power)
        sd, process = np.sqrt(found.variance), noise / quote.new.volume
        return Prices(found.manual, found.credibility, found.premium, sd, lower, upper, process)

    def draw_means(
        self, structures: np.ndarray, quote: Quote, rng: np.random.Generator, seed: int
    ) -> np.ndarray:
        found, new, draws = self.moments(structures[0], quote), quote.new, len(structures)
        # The errors divide the log variance as they divide the variance.
        total = np.log1p(found.relative(found.variance, 2))
        to_log = np.sqrt(total / np.where(total > 0, found.variance, 1))
        errors = rng.standard_normal((draws, new.risks))[:, new.risk] * np.sqrt(found.own_variance)
        for place, (codes, sd) in enumerate(found.shared):
            errors += shared_normals(seed + place, codes, draws) * sd
        return found.premium * np.exp(errors * to_log - total / 2)

    def observe(
        self, structures: np.ndarray, means: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        return self.observe_wider(structures, means, rows, rng, 1.0)

    def observe_wider(
        self,
        structures: np.ndarray,
        means: np.ndarray,
        rows: Rows,
        rng: np.random.Generator,
        widening: float,
    ) -> np.ndarray:
        dispersion = self.noise(structures[0]) / rows.volume
        return draw_amounts(means, dispersion, self.power(structures[0]), rng, widening)

    def log_density(self, structures: np.ndarray, quote: Quote, response: np.ndarray) -> np.ndarray:
        found, power = self.moments(structures[0], quote), self.power(structures[0])
        spread = np.maximum(found.relative(found.variance, 2), SMALLEST_VARIANCE)
        # In units of the premium, the mean is 1.
        dispersion = self.noise(structures[0]) * found.premium ** (power - 2) / quote.new.volume
        ratio = np.maximum(response, 0) / found.premium
        with np.errstate(divide="ignore", invalid="ignore"):
            if power == 1:
                out = _scaled_negative_binomial(ratio, dispersion, spread)
            elif power == 2:
                out = np.where(ratio > 0, _beta_prime(ratio, dispersion, spread), -np.inf)
            else:
                out = _tweedie_lognormal(ratio, dispersion, spread, power)
        return np.where(response < 0, -np.inf, out - (response > 0) * np.log(found.premium))


def _tweedie_lognormal(
    y: np.ndarray, dispersion: np.ndarray, spread: np.ndarray, power: float
) -> np.ndarray:
    claimed, expected = y / (dispersion * (power - 1)), 1 / (dispersion * (2 - power))
    out = integrate(EffectPosterior.of(claimed, expected, power, np.log1p(spread))).value
    out[y > 0] += series(np.log(y[y > 0]), np.log(dispersion[y > 0]), power).value
    return out


def _beta_prime(y: np.ndarray, dispersion: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A gamma whose mean is inverse gamma with the variance `spread`."""
    k, s = 1 / dispersion, spread / (1 + spread)
    mixing = rising(k, s)[0] + np.log1p(s * k) - (1 + 1 / s + k) * np.log1p(s * k * y)
    return k * np.log(k * y) - np.log(y) - special.gammaln(k) + mixing


def _scaled_negative_binomial(
    y: np.ndarray, dispersion: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Continued between the multiples of the dispersion, on which a power of 1 puts its mass."""
    claims, mean = y / dispersion, 1 / dispersion
    out = rising(claims, spread)[0] - special.gammaln(claims + 1) + claims * np.log(mean)
    return out - (claims + 1 / spread) * np.log1p(spread * mean) + (y > 0) * np.log(mean)


def scaled_by(found: Moments, manual: np.ndarray) -> Moments:
    """From relativities to money. A linear premium's error is an average over histories; as for
    counts, it is shared out in proportion to the premium, so that a low one is not swamped."""
    own = found.own_variance * found.premium / found.manual
    shared = [(codes, sd * manual) for codes, sd in found.shared]
    premium = found.premium * manual
    return Moments(found.manual * manual, found.credibility, premium, own * manual**2, shared)
