"""A block of rows priced relative to their manual rate, from draws or from a few points."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayescred.likelihoods.base import FEW_DRAWS
from bayescred.likelihoods.families.family import EffectMoments, Entries, Family
from bayescred.likelihoods.families.histories import Histories
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.parameters import Draws
from bayescred.likelihoods.pricing.averaging import RATE_CELLS, Averaging
from bayescred.likelihoods.pricing.doubt import (
    ROUNDING,
    WHOLE,
    Doubtful,
    Ends,
    gamma_ends,
    suits_points,
)
from bayescred.likelihoods.pricing.few_points import (
    POINTS,
    WIDEST_ALONE,
    WIDEST_LOG_RATE,
    Points,
)
from bayescred.likelihoods.terms.predictor import Patterns
from bayescred.numerics.running.threads import slices
from bayescred.numerics.sampling import stratified

_MOST_BETWEEN = 0.5  # the variance that parameters may add to a true mean, over the effect's own
_WELL_KNOWN_LOG_RATE = 0.05  # with a smaller s.d., a subset of the draws is good enough as it is
_WELL_KNOWN_NOVELTY = 0.02  # the same where a new level or period adds its heavy-tailed spread


@dataclass(frozen=True)
class Priced:
    """As `Prices`, with any number of quantiles."""

    manual: np.ndarray
    credibility: np.ndarray
    premium: np.ndarray
    premium_sd: np.ndarray
    process_var: np.ndarray
    ends: np.ndarray  # rows by probs

    @classmethod
    def joined(cls, blocks: list["Priced"]) -> "Priced":
        return cls(*map(np.concatenate, zip(*(vars(block).values() for block in blocks))))

    @classmethod
    def of_ends(cls, ends: np.ndarray) -> "Priced":
        manual, credibility, premium, premium_sd, process_var = np.ones((5, len(ends)))
        return cls(manual, credibility, premium, premium_sd, process_var, ends)

    def take(self, index: np.ndarray) -> "Priced":
        return Priced(*(values[index] for values in vars(self).values()))


@dataclass
class _Means:
    """Sums or means over draws, by entry, at unit offset."""

    credibility: np.ndarray
    rate: np.ndarray
    premium: np.ndarray
    second_moment: np.ndarray  # of the true mean
    noise: np.ndarray

    @classmethod
    def of(cls, sums: list["_Means"], count: int) -> "_Means":
        totals = (np.sum([vars(own)[name] for own in sums], axis=0) for name in vars(sums[0]))
        return cls(*(total / count for total in totals))

    def relative(self, ends: np.ndarray, noise_power: float) -> Priced:
        """At a manual premium of 1. `process_var` holds only the family's `noise`."""
        with np.errstate(invalid="ignore"):
            variance = self.second_moment - self.premium**2
        variance[variance < ROUNDING * self.second_moment] = 0
        return Priced(
            manual=np.ones(len(self.rate)),
            credibility=self.credibility,
            premium=self.premium / self.rate,
            premium_sd=np.sqrt(variance) / self.rate,
            ends=ends,
            process_var=self.noise / self.rate**noise_power,
        )


def _rates(
    patterns: Patterns, draws: Draws, standing_for: Draws | None, spread: bool = False
) -> np.ndarray:
    """Draws by patterns. An uncertain rate is given the distribution that it has over the draws
    that these are `standing_for`. With `spread`, unseen levels vary over the draws."""
    log_rates = Patterns.spread_log_rates if spread else Patterns.log_rates
    out = log_rates(patterns, draws.structures)
    if standing_for is not None:
        is_novel = spread & patterns.novelty.any(axis=0)
        limit = np.where(is_novel, _WELL_KNOWN_NOVELTY, _WELL_KNOWN_LOG_RATE)
        uncertain = np.flatnonzero(out.std(axis=0) > limit)
        for own in slices(len(uncertain), RATE_CELLS // len(standing_for)):
            chosen = uncertain[own]
            whole = log_rates(patterns.take(chosen), standing_for.structures)
            out[:, chosen] = stratified(out[:, chosen], whole)
    return np.exp(out, out=out)


@dataclass(frozen=True)
class PriceBlock:
    """Distinct rows to price, and the histories of their risks."""

    family: Family
    past: Part
    entries: Entries
    patterns: Patterns  # one for each entry
    probs: tuple[float, ...]  # none skips the quantiles, which are most of the cost

    @property
    def _no_ends(self) -> np.ndarray:
        return np.empty((len(self.patterns), 0))

    def _sums(
        self,
        draws: Draws,
        rate: np.ndarray,
        moments: EffectMoments | None,
        credibility: np.ndarray | None,
        unseen_variance: np.ndarray | None = None,
    ) -> _Means:
        mean, second_moment = rate, rate * rate
        if moments:
            mean = rate * moments.mean
            second_moment *= moments.variance + moments.mean * moments.mean
        if unseen_variance is not None:
            second_moment *= np.exp(unseen_variance)
        z = np.zeros((len(rate), 1)) if credibility is None else credibility
        noise = self.family.noise(draws, mean, second_moment)
        return _Means(*(own.sum(axis=1) for own in (z, rate, mean, second_moment, noise)))

    def _sums_over(
        self, draws: Draws, whole: Draws | None, known: Ends | None
    ) -> tuple[_Means, EffectMoments | None]:
        """`known` is what the interval found, if it had the same draws."""
        family, histories, entries = self.family, self.past.histories, self.entries
        is_novel = self.patterns.novelty.any()
        rate = known.rate if known and not is_novel else _rates(self.patterns, draws, whole).T
        unseen = self.patterns.unseen_variance(draws.structures).T if is_novel else None
        if not family.varies(draws):
            return self._sums(draws, rate, None, None, unseen), None
        if known:
            past_rate, moments = known.past_rate, known.moments
        else:
            past_rate = _rates(self.past.patterns, draws, whole)
            moments = family.effect_moments(histories, past_rate, draws, entries)
        credibility = family.credibility(histories, past_rate, draws, entries)
        return self._sums(draws, rate, moments, credibility, unseen), moments

    def _quantiles(
        self, histories: Histories, past_rate: np.ndarray, draws: Draws, rate: np.ndarray
    ) -> tuple[np.ndarray, EffectMoments]:
        given = (histories, np.ascontiguousarray(past_rate), draws, self.entries)
        if not self.probs:
            return self._no_ends, self.family.effect_moments(*given)
        return self.family.quantiles(*given, rate, self.probs)

    def _ends(self, over: Averaging) -> Ends:
        """The kernels take a batch of draws at a time, and their answers are averaged."""
        draws, whole = over.interval, over.behind(over.interval)
        count = -(-len(draws) // FEW_DRAWS)
        batches, found = [slice(first, None, count) for first in range(count)], []
        rate = np.empty((len(self.patterns), len(draws)))
        past_rate = np.empty((len(draws), len(self.past.patterns)))
        standing = WHOLE if over.pooled else batches  # each must stand for all the draws
        for own in standing:
            rate[:, own] = _rates(self.patterns, draws[own], whole, spread=True).T
            past_rate[own] = _rates(self.past.patterns, draws[own], whole)
        moments = EffectMoments(*np.empty((2, *rate.shape)))
        for own in batches:
            ends, some = self._quantiles(
                self.past.histories, past_rate[own], draws[own], rate[:, own]
            )
            moments.mean[:, own], moments.variance[:, own] = some.mean, some.variance
            found.append(ends)
        ends = np.mean(found, axis=0)
        if over.pooled and count > 1 and self.probs:
            ends *= gamma_ends(rate, moments, WHOLE, self.probs)
            ends /= gamma_ends(rate, moments, batches, self.probs)
        return Ends(
            ends / rate.mean(axis=1, keepdims=True), self.probs, rate, past_rate, moments, standing
        )

    def from_draws(self, over: Averaging) -> Priced:
        """With a `manual` of NaN for the large risks that need more draws."""
        family, draws, few = self.family, over.moments, over.interval
        has_every_draw = len(draws) == len(over.every_draw)
        ends, found, doubtful = self._no_ends, None, None
        if not family.varies(draws):  # nothing smooths the draws, so the interval needs them all
            ends = self._rate_quantiles(over.every_draw.structures) if self.probs else ends
        elif self.probs or not has_every_draw:
            found = self._ends(over)
            ends = found.ends
        if over.ends_only:
            return Priced.of_ends(ends)
        if found and over.stratified and min(len(few), len(draws)) < len(over.every_draw):
            doubtful = Doubtful.among(self.entries, found, over.prob)
        known = found if len(few) == len(draws) <= FEW_DRAWS else None
        sums = []
        for batch in slices(len(draws), FEW_DRAWS):
            some, moments = self._sums_over(draws[batch], over.behind(draws), known)
            sums.append(some)
            if doubtful and moments:
                doubtful.keep(moments)
        prices = _Means.of(sums, len(draws)).relative(ends, family.noise_power(draws))
        if doubtful and has_every_draw:
            prices.ends[:] = doubtful.corrected(self.patterns, draws, prices.credibility)
            prices.manual[np.isnan(prices.ends).any(axis=1)] = np.nan
        elif doubtful:
            prices.manual[doubtful.fleets(prices.credibility)] = np.nan
        return prices

    def _rate_quantiles(self, structures: np.ndarray) -> np.ndarray:
        """Over the mean rate."""
        found, every = [], np.arange(len(self.patterns))
        for own in slices(len(every), RATE_CELLS // len(structures)):
            log_rate = self.patterns.take(every[own]).spread_log_rates(structures)
            rate = np.sort(np.exp(log_rate.T, order="C"), axis=1)  # quicker than partitioning
            below, share = np.divmod(np.multiply(self.probs, len(structures) - 1), 1)
            low, high = (rate.take(below.astype(int) + k, axis=1, mode="clip") for k in (0, 1))
            found.append((low + share * (high - low)) / rate.mean(axis=1, keepdims=True))
        return np.vstack(found)

    def from_points(self, over: Averaging) -> Priced:
        """With a `manual` of NaN for the entries that a few points cannot carry."""
        family, normal, entries = self.family, over.normal, self.entries
        assert normal is not None
        draws, unseen = normal.points, np.zeros(len(self.patterns))
        if self.patterns.novelty.any():
            unseen = self.patterns.unseen_variance(over.interval.structures).mean(axis=0)
        at = Points.of(normal, self.past, entries, self.patterns, unseen)
        if family.varies(draws):
            given = (at.histories, at.past_rate, draws)
            ends, moments = self._quantiles(*given, at.rate)
            ends = ends / at.rate.mean(axis=1, keepdims=True)
            sums = self._sums(draws, at.rate, moments, family.credibility(*given, entries))
            between = (at.rate * moments.mean).var(axis=1)
            within = (at.rate**2 * moments.variance).mean(axis=1)
            carried = (at.log_rate_sd < WIDEST_LOG_RATE) & (between < _MOST_BETWEEN * within)
            carried &= suits_points(at.rate, moments, sums.credibility / POINTS, over.prob)
        else:
            sums, sd = self._sums(draws, at.rate, None, None), np.log(at.rate).std(axis=1)
            ends = np.exp(np.outer(sd, special.ndtri(self.probs)) - sd[:, None] ** 2 / 2)
            carried = (sd < WIDEST_ALONE) & (unseen == 0) & normal.exact
        prices = _Means.of([sums], POINTS).relative(ends, family.noise_power(draws))
        prices.manual[~carried] = np.nan
        return prices
