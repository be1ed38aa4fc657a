"""A block of rows priced relative to their manual rate, from draws or from a few points."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayescred.likelihoods.base import FEW_DRAWS, Prices
from bayescred.likelihoods.families.family import EffectMoments, Entries, Family
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.parameters import Draws
from bayescred.likelihoods.pricing.averaging import RATE_CELLS, Averaging
from bayescred.likelihoods.pricing.few_points import (
    POINTS,
    WIDEST_ALONE,
    WIDEST_LOG_RATE,
    Points,
)
from bayescred.likelihoods.terms.predictor import Patterns
from bayescred.numerics.mixtures import gamma_mixture_quantiles
from bayescred.numerics.running.threads import slices
from bayescred.numerics.sampling import stratified

_MOST_BETWEEN = 0.5  # the variance that parameters may add to a true mean, over the effect's own
_WELL_KNOWN_LOG_RATE = 0.05  # with a smaller s.d., a subset of the draws is good enough as it is
_WELL_KNOWN_NOVELTY = 0.02  # the same where a new level or period adds its heavy-tailed spread
# Limits on `_doubt`, measured to keep interval ends within 0.5%: for the points, for the points on
# a fleet, and for a subset of the draws on a fleet.
_POINTS_DOUBT, _FLEET_DOUBT, _SUBSET_DOUBT = 0.06, 0.03, 0.1
# The credibility of a risk so large that there are few, and they can afford every draw.
_FLEET = 0.5
_WIDEST_EFFECT = 4.0  # a relative variance; beyond it, only the far tail grows
_ROUNDING = 1e-13  # a variance below this share of the second moment is rounding error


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

    def relative(self, ends: np.ndarray, noise_power: float) -> Prices:
        """At a manual premium of 1. `process_var` holds only the family's `noise`."""
        with np.errstate(invalid="ignore"):
            variance = self.second_moment - self.premium**2
        variance[variance < _ROUNDING * self.second_moment] = 0
        lower, upper = ends
        return Prices(
            manual=np.ones(len(self.rate)),
            credibility=self.credibility,
            premium=self.premium / self.rate,
            premium_sd=np.sqrt(variance) / self.rate,
            lower=lower,
            upper=upper,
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


def _relative_variance(moments: EffectMoments) -> np.ndarray:
    return np.clip(moments.variance / moments.mean**2, _ROUNDING, _WIDEST_EFFECT)


def _doubt(rate: np.ndarray, moments: EffectMoments, prob: float) -> np.ndarray:
    """How much a short cut can misplace each entry's interval, in proportion.

    Short cuts keep what is linear in the parameters. What they lose grows with the square of how
    far the parameters move an end, beside the effect's own spread."""
    z = special.ndtri((1 + prob) / 2)
    within = np.log1p(_relative_variance(moments))
    centre, reach = np.log(rate * moments.mean) - within / 2, z * np.sqrt(within)
    moved = np.maximum((centre - reach).var(axis=1), (centre + reach).var(axis=1))
    return z * moved / np.sqrt(within.mean(axis=1))


class _Ends(NamedTuple):
    ends: np.ndarray  # the interval's two ends, by entry
    rate: np.ndarray
    moments: EffectMoments


@dataclass(frozen=True)
class PriceBlock:
    """Distinct rows to price, and the histories of their risks."""

    family: Family
    past: Part
    entries: Entries
    patterns: Patterns  # one for each entry
    probs: tuple[float, float]

    @property
    def _no_ends(self) -> np.ndarray:
        return np.full((2, len(self.patterns)), np.nan)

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
        self, draws: Draws, whole: Draws | None, moments: EffectMoments | None
    ) -> _Means:
        family, histories, entries = self.family, self.past.histories, self.entries
        rate = _rates(self.patterns, draws, whole).T
        credibility = unseen = None
        if family.varies(draws):
            past_rate = _rates(self.past.patterns, draws, whole)
            moments = moments or family.effect_moments(histories, past_rate, draws, entries)
            credibility = family.credibility(histories, past_rate, draws, entries)
        if self.patterns.novelty.any():
            unseen = self.patterns.unseen_variance(draws.structures).T
        return self._sums(draws, rate, moments, credibility, unseen)

    def _ends(self, over: Averaging) -> _Ends:
        """The kernels take a batch of draws at a time, and their answers are averaged."""
        draws, whole = over.interval, over.behind(over.interval)
        count = -(-len(draws) // FEW_DRAWS)
        batches, found = [slice(first, None, count) for first in range(count)], []
        rate = np.empty((len(self.patterns), len(draws)))
        past_rate = np.empty((len(draws), len(self.past.patterns)))
        for own in [slice(None)] if over.pooled else batches:  # each must stand for all the draws
            rate[:, own] = _rates(self.patterns, draws[own], whole, spread=True).T
            past_rate[own] = _rates(self.past.patterns, draws[own], whole)
        moments = EffectMoments(*np.empty((2, *rate.shape)))
        for own in batches:
            given = (
                self.past.histories,
                np.ascontiguousarray(past_rate[own]),
                draws[own],
                self.entries,
            )
            if self.probs[0] == self.probs[1]:
                ends, some = self._no_ends.T, self.family.effect_moments(*given)
            else:
                ends, some = self.family.quantiles(*given, rate[:, own], self.probs)
            moments.mean[:, own], moments.variance[:, own] = some.mean, some.variance
            found.append(ends.T)
        ends = np.mean(found, axis=0)
        if over.pooled and count > 1 and self.probs[0] != self.probs[1]:
            # Gamma effects with the same moments show what that averaging costs in the tails.
            mean, shape = rate * moments.mean, 1 / _relative_variance(moments)
            apart = [gamma_mixture_quantiles(mean[:, b], shape[:, b], self.probs) for b in batches]
            ends *= (gamma_mixture_quantiles(mean, shape, self.probs) / np.mean(apart, axis=0)).T
        return _Ends(ends / rate.mean(axis=1), rate, moments)

    def from_draws(self, over: Averaging) -> Prices:
        """With a `manual` of NaN for the large risks that need every draw."""
        family, draws, few = self.family, over.moments, over.interval
        doubtful = np.zeros(len(self.patterns), bool)
        wanted, moments = self.probs[0] != self.probs[1], None
        if not family.varies(draws):  # nothing smooths the draws, so the interval needs them all
            ends = self._rate_quantiles(over.every_draw.structures) if wanted else self._no_ends
        elif wanted or len(draws) < len(over.every_draw):
            ends, rate, moments = self._ends(over)
            is_subset = min(len(few), len(draws)) < len(over.every_draw)
            if over.stratified and over.exacting and is_subset:
                doubtful = _doubt(rate, moments, over.prob) > _SUBSET_DOUBT
        else:
            ends = self._no_ends
        known = moments if len(few) == len(draws) <= FEW_DRAWS else None
        sums = [
            self._sums_over(draws[batch], over.behind(draws), known)
            for batch in slices(len(draws), FEW_DRAWS)
        ]
        prices = _Means.of(sums, len(draws)).relative(ends, family.noise_power(draws))
        prices.manual[doubtful & (prices.credibility > _FLEET)] = np.nan
        return prices

    def _rate_quantiles(self, structures: np.ndarray) -> np.ndarray:
        """Over the mean rate."""
        found, every = [], np.arange(len(self.patterns))
        for own in slices(len(every), RATE_CELLS // len(structures)):
            log_rate = self.patterns.take(every[own]).spread_log_rates(structures)
            rate = np.sort(np.exp(log_rate.T, order="C"), axis=1)  # quicker than partitioning
            below, share = np.divmod(np.multiply(self.probs, len(structures) - 1), 1)
            low, high = (rate.take(below.astype(int) + k, axis=1, mode="clip") for k in (0, 1))
            found.append((low + share * (high - low)).T / rate.mean(axis=1))
        return np.hstack(found)

    def from_points(self, over: Averaging) -> Prices:
        """With a `manual` of NaN for the entries that a few points cannot carry."""
        family, normal, entries = self.family, over.normal, self.entries
        assert normal is not None
        draws, unseen = normal.points, np.zeros(len(self.patterns))
        if self.patterns.novelty.any():
            unseen = self.patterns.unseen_variance(over.interval.structures).mean(axis=0)
        at = Points.of(normal, self.past, entries, self.patterns, unseen)
        if family.varies(draws):
            given = (at.histories, at.past_rate, draws, entries)
            if self.probs[0] == self.probs[1]:
                ends, moments = self._no_ends, family.effect_moments(*given)
            else:
                ends, moments = family.quantiles(*given, at.rate, self.probs)
                ends = ends.T / at.rate.mean(axis=1)
            sums = self._sums(draws, at.rate, moments, family.credibility(*given))
            between = (at.rate * moments.mean).var(axis=1)
            within = (at.rate**2 * moments.variance).mean(axis=1)
            carried = (at.log_rate_sd < WIDEST_LOG_RATE) & (between < _MOST_BETWEEN * within)
            limit = np.where(sums.credibility > _FLEET * POINTS, _FLEET_DOUBT, _POINTS_DOUBT)
            carried &= _doubt(at.rate, moments, over.prob) < limit
        else:
            sums, sd = self._sums(draws, at.rate, None, None), np.log(at.rate).std(axis=1)
            ends = np.exp(np.outer(special.ndtri(self.probs), sd) - sd**2 / 2)
            carried = (sd < WIDEST_ALONE) & (unseen == 0) & normal.exact
        prices = _Means.of([sums], POINTS).relative(ends, family.noise_power(draws))
        prices.manual[~carried] = np.nan
        return prices
