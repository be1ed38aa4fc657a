"""Which intervals a short cut may misplace, and how to put them right."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from bayescred.data.grouping import distinct
from bayescred.likelihoods.families.family import EffectMoments, Entries
from bayescred.likelihoods.parameters import Draws
from bayescred.likelihoods.pricing.averaging import RATE_CELLS
from bayescred.likelihoods.terms.predictor import Patterns
from bayescred.numerics.mixtures import gamma_mixture_quantiles
from bayescred.numerics.running.threads import slices

# Limits on `_doubt`, measured to keep interval ends within 0.5%: for the points, for the points on
# a fleet, and for a subset of the draws on a fleet.
_POINTS_DOUBT, _FLEET_DOUBT, _SUBSET_DOUBT = 0.06, 0.03, 0.1
_MOVE_ERROR = 0.002  # past this estimate of a correction's error, the ends are found afresh
# The credibility of a risk so large that there are few, and they can afford every draw.
_FLEET = 0.5
_WIDEST_EFFECT = 4.0  # a relative variance; beyond it, only the far tail grows
WHOLE = [slice(None)]  # the draws as one batch
ROUNDING = 1e-13  # a variance below this share of the second moment is rounding error


def _relative_variance(moments: EffectMoments) -> np.ndarray:
    return np.clip(moments.variance / moments.mean**2, ROUNDING, _WIDEST_EFFECT)


def _doubt(rate: np.ndarray, moments: EffectMoments, prob: float) -> np.ndarray:
    """How much a short cut can misplace each entry's interval, in proportion.

    Short cuts keep what is linear in the parameters. What they lose grows with the square of how
    far the parameters move an end, beside the effect's own spread."""
    z = special.ndtri((1 + prob) / 2)
    within = np.log1p(_relative_variance(moments))
    centre, reach = np.log(rate * moments.mean) - within / 2, z * np.sqrt(within)
    moved = np.maximum((centre - reach).var(axis=1), (centre + reach).var(axis=1))
    return z * moved / np.sqrt(within.mean(axis=1))


def suits_points(
    rate: np.ndarray, moments: EffectMoments, credibility: np.ndarray, prob: float
) -> np.ndarray:
    return _doubt(rate, moments, prob) < np.where(credibility > _FLEET, _FLEET_DOUBT, _POINTS_DOUBT)


def gamma_ends(
    rate: np.ndarray, moments: EffectMoments, batches: list[slice], probs: tuple[float, ...]
) -> np.ndarray:
    """The mean of the batches' quantiles, if each effect were the gamma with these moments. These
    are cheap, and the ratio of two shows what one choice of draws costs beside another."""
    mean, shape = rate * moments.mean, 1 / _relative_variance(moments)
    found = [gamma_mixture_quantiles(mean[:, own], shape[:, own], probs) for own in batches]
    return np.mean(found, axis=0)


class Ends(NamedTuple):
    ends: np.ndarray  # entries by probs, over the mean rate
    probs: tuple[float, ...]
    rate: np.ndarray
    past_rate: np.ndarray
    moments: EffectMoments
    batches: list[slice]  # of the draws; the ends are the mean of each one's quantiles


@dataclass(frozen=True)
class Doubtful:
    """The entries whose ends a subset of the draws serves badly."""

    found: Ends
    rows: np.ndarray
    effect: np.ndarray  # by row; a fleet's vehicles share one, so its moments are kept once
    examples: np.ndarray  # an entry for each effect
    kept: list[EffectMoments] = field(default_factory=list)  # for each batch of draws

    @classmethod
    def among(cls, entries: Entries, found: Ends, prob: float) -> "Doubtful | None":
        rows = np.flatnonzero(_doubt(found.rate, found.moments, prob) > _SUBSET_DOUBT)
        if not len(rows):
            return None
        effect, first = distinct([entries.history[rows], entries.step[rows]], len(rows))
        return cls(found, rows, effect, rows[first])

    def fleets(self, credibility: np.ndarray) -> np.ndarray:
        return self.rows[credibility[self.rows] > _FLEET]

    def keep(self, moments: EffectMoments) -> None:
        self.kept.append(moments.take(self.examples))

    def corrected(
        self, patterns: Patterns, every_draw: Draws, credibility: np.ndarray
    ) -> np.ndarray:
        """All the ends, with the fleets' moved to where every draw puts them; or NaN, where the
        effect is too unlike a gamma for that. The moments at every draw must have been kept."""
        found, chosen = self.found, np.flatnonzero(credibility[self.rows] > _FLEET)

        def relative(rate: np.ndarray, moments: EffectMoments, batches: list[slice]) -> np.ndarray:
            return gamma_ends(rate, moments, batches, found.probs) / rate.mean(axis=1)[:, None]

        ends = found.ends.copy()
        for own in slices(len(chosen), RATE_CELLS // len(every_draw)):
            rows, effect = self.rows[chosen[own]], self.effect[chosen[own]]
            rate = np.exp(patterns.take(rows).spread_log_rates(every_draw.structures).T, order="C")
            mean = np.hstack([batch.mean[effect] for batch in self.kept])
            variance = np.hstack([batch.variance[effect] for batch in self.kept])
            moments = found.moments.take(rows)
            of_subset = relative(found.rate[rows], moments, found.batches)
            move = relative(rate, EffectMoments(mean, variance), WHOLE) / of_subset
            # The move errs by about the gamma's own error, in standard deviations of the effect.
            sd = np.sqrt(np.log1p(_relative_variance(moments)).mean(axis=1, keepdims=True))
            error = np.log(move) * np.log(of_subset / ends[rows]) / sd
            ends[rows] *= np.where(np.abs(error) < _MOVE_ERROR, move, np.nan)
        return ends
