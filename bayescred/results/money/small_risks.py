"""A large book's total claim count, without drawing each of its small risks.

Given the parameters, the risks are independent, so the total of very many small ones is known from
its mean and variance. A sample of them shows how that mean moves with the parameters, and their
premiums fix its level. Large risks are drawn one by one, under the same parameter draws.
"""

from dataclasses import dataclass

import numpy as np

from bayescred.data.rows import Quote
from bayescred.likelihoods.base import Prices
from bayescred.likelihoods.families.counts.family import CountFamily
from bayescred.likelihoods.families.counts.likelihood import CountLikelihood
from bayescred.likelihoods.families.effects import LAWS
from bayescred.likelihoods.pricing import premiums
from bayescred.results.fitted import Fitted, Picks

_LEAST_SAMPLE = 2000
_SAMPLE_PER_PARAMETER = 50  # a sample overstates the parameters' variance by about one in this
_WORTHY = 4  # small risks for each one sampled; with fewer there is little to save
_LARGEST_SHARE = 1e-3  # of the book's variance, for a risk to count as small
_LOST_SKEWNESS = 0.03  # it would move the VaR at 99.5% by as large a share of the s.d.


@dataclass(frozen=True)
class SmallRisks:
    rater: CountLikelihood
    quote: Quote
    prices: Prices
    is_small: np.ndarray  # by row of the quote
    sample_size: int

    @classmethod
    def of(cls, fitted: Fitted, quote: Quote) -> "SmallRisks | None":
        """None if every risk should be drawn."""
        rater, new = fitted.rater, quote.new
        if not (isinstance(rater, CountLikelihood) and isinstance(rater.family, CountFamily)):
            return None
        levels = sum(len(np.unique(codes)) for codes in new.level.T)
        size = max(_LEAST_SAMPLE, _SAMPLE_PER_PARAMETER * max(rater.layout.size, levels))
        effect = rater.family.effect
        # Under a power tail, one risk's effect can make the total's tail.
        if len(new) < _WORTHY * size or (effect and LAWS[effect].has_power_tail):
            return None
        prices = rater.price(fitted.structures, quote, premiums.NO_INTERVAL)
        variance = prices.process_var + prices.premium_sd**2
        alone = np.bincount(new.risk)[new.risk] == 1  # a risk's rows share its effect
        is_small = alone & (prices.premium > 0) & (variance < _LARGEST_SHARE * variance.sum())
        if is_small.sum() < _WORTHY * size or not np.isfinite(variance).all():
            return None
        third = _lost_third_moment(prices.premium[is_small], variance[is_small])
        is_close = third < _LOST_SKEWNESS * variance.sum() ** 1.5
        return cls(rater, quote, prices, is_small, size) if is_close else None

    def draw(self, picks: Picks, rng: np.random.Generator) -> np.ndarray:
        """Their total under each parameter draw."""
        rows, premium = np.flatnonzero(self.is_small), self.prices.premium
        expected = premium[rows].sum()
        by_chance = (np.arange(self.sample_size) + rng.random(self.sample_size)) / self.sample_size
        rows = rows[np.argsort(self.quote.new.pattern[rows], kind="stable")]
        sample = rows[np.searchsorted(np.cumsum(premium[rows])[:-1], by_chance * expected)]
        quote = self.quote.take(sample)
        means = self.rater.expected_means(picks.structures, quote, picks.shared_seed)
        level = (means / premium[sample]).mean(axis=1)
        # The part of each variance that comes from the parameters is already in the level.
        shared = expected * (means.var(axis=0) / premium[sample]).mean()
        variance = (self.prices.process_var + self.prices.premium_sd**2)[rows].sum() - shared
        shape = expected**2 / max(variance - expected, 1e-9 * expected)
        return rng.poisson(expected * level * rng.gamma(shape, 1 / shape, len(level)))


def _lost_third_moment(premium: np.ndarray, variance: np.ndarray) -> float:
    """By how much one gamma falls short of the sum of these rows' Poisson means, if each is
    log-normal, the most skewed of the laws that get here."""
    mixing = np.maximum(variance - premium, 0)
    each = mixing**2 / premium * (3 + mixing / premium**2)
    return float(each.sum() - 2 * mixing.sum() ** 2 / premium.sum())


def total(fitted: Fitted, small: SmallRisks, draws: int, seed: int | None) -> np.ndarray:
    """Predictive draws of the claims of the whole quote."""
    rng = np.random.default_rng(seed)
    picks = fitted.pick(draws, rng)
    out = small.draw(picks, rng).astype(float)
    if len(large := np.flatnonzero(~small.is_small)):
        for _, claims in fitted.blocks(small.quote.take(large), draws, rng, picks=picks):
            out += claims.sum(axis=1)
    return out
