"""Raters that give a premium and its mean squared error, and no likelihood.

Intervals and draws take the law that has those two moments: a gamma for counts, a normal for
averages. Under the Poisson-gamma and normal models that is exact.
"""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from bayescred.data.rows import Quote, Rows
from bayescred.likelihoods.base import Prices, Rater
from bayescred.likelihoods.families.effects import (
    SMALLEST_VARIANCE,
    draw_gamma,
    rising,
)
from bayescred.numerics.sampling import shared_normals


@dataclass(frozen=True)
class Moments:
    """One entry per new row."""

    manual: np.ndarray
    credibility: np.ndarray
    premium: np.ndarray
    own_variance: np.ndarray  # of the error that belongs to the row's risk
    # Errors that several risks have in common: who shares each, and its s.d. in each row.
    shared: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    @property
    def variance(self) -> np.ndarray:
        return self.own_variance + sum(sd**2 for _, sd in self.shared)

    def relative(self, values: np.ndarray, power: int) -> np.ndarray:
        positive = self.premium > 0
        return np.where(positive, values, 0) / np.where(positive, self.premium, 1) ** power


class MomentRater(Rater):
    @abstractmethod
    def moments(self, structure: np.ndarray, quote: Quote) -> Moments: ...

    def noise(self, structure: np.ndarray) -> float:
        """The overdispersion of counts, or the within variance of averages."""
        return 0.0

    def overdispersion(self, structures: np.ndarray) -> float:
        return self.noise(structures[0])

    def interval(self, found: Moments, probs: np.ndarray) -> np.ndarray:
        if not self.experience.counts:
            return found.premium + special.ndtri(probs)[:, None] * np.sqrt(found.variance)
        spread = found.relative(found.variance, 2)
        shape = 1 / np.maximum(spread, SMALLEST_VARIANCE)
        return found.premium * np.where(
            spread > 0, special.gammaincinv(shape, probs[:, None]) / shape, 1
        )

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> Prices:
        found, noise = self.moments(structures[0], quote), self.noise(structures[0])
        if self.experience.counts:
            process = found.premium + noise * (found.premium**2 + found.variance)
        else:
            process = noise / self.weighed(quote.new).volume
        lower, upper = self.interval(found, np.array([1 - prob, 1 + prob]) / 2)
        sd = np.sqrt(found.variance)
        return Prices(found.manual, found.credibility, found.premium, sd, lower, upper, process)

    def draw_means(
        self, structures: np.ndarray, quote: Quote, rng: np.random.Generator, seed: int
    ) -> np.ndarray:
        found, risk, draws = self.moments(structures[0], quote), quote.new.risk, len(structures)
        shared = (
            (shared_normals(seed + place, codes, draws), sd)
            for place, (codes, sd) in enumerate(found.shared)
        )
        if not self.experience.counts:
            own = rng.standard_normal((draws, quote.new.risks))[:, risk] * np.sqrt(
                found.own_variance
            )
            return found.premium + own + sum(normals * sd for normals, sd in shared)
        spread = np.zeros(quote.new.risks)
        np.maximum.at(spread, risk, found.relative(found.own_variance, 2))
        means = found.premium * draw_gamma(spread, (draws, len(spread)), rng)[:, risk]
        for normals, sd in shared:
            sigma = np.sign(sd) * np.sqrt(np.log1p(found.relative(sd**2, 2)))
            means *= np.exp(sigma * normals - sigma**2 / 2)
        return means

    def observe(
        self, structures: np.ndarray, means: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        noise = self.noise(structures[0])
        if not self.experience.counts:
            return rng.normal(means, np.sqrt(noise / self.weighed(rows).volume))
        return rng.poisson(np.maximum(means, 0) * draw_gamma(noise, means.shape, rng))

    def log_density(self, structures: np.ndarray, quote: Quote, response: np.ndarray) -> np.ndarray:
        found, noise = self.moments(structures[0], quote), self.noise(structures[0])
        if not self.experience.counts:
            variance = found.variance + noise / self.weighed(quote.new).volume
            return -(np.log(2 * np.pi * variance) + (response - found.premium) ** 2 / variance) / 2
        mean = np.maximum(found.premium, 0)
        spread = np.maximum(
            noise + (1 + noise) * found.relative(found.variance, 2), SMALLEST_VARIANCE
        )
        constant = rising(response, spread)[0] - special.gammaln(response + 1)
        return (
            constant
            + special.xlogy(response, mean)
            - (response + 1 / spread) * np.log1p(spread * mean)
        )
