"""Poisson counts with a gamma effect that reverts to 1. `drift_kernel` has the recursion.

Cov(theta_s, theta_t) = shared_var persistence^|t - s|
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayescred.data.grouping import distinct
from bayescred.data.rows import Rows
from bayescred.data.schema.storable import storable
from bayescred.likelihoods.families.counts.drift import drift_kernel
from bayescred.likelihoods.families.counts.drift.drift_kernel import DatedRows, Filtered
from bayescred.likelihoods.families.counts.family import FLAT_BELOW, draw_poisson
from bayescred.likelihoods.families.counts.histories import CountHistories
from bayescred.likelihoods.families.effect_law import SHARED_VAR
from bayescred.likelihoods.families.effects import SMALLEST_VARIANCE
from bayescred.likelihoods.families.family import EffectMoments, Entries, Family, Totals
from bayescred.likelihoods.parameters import Draws, Parameter, Prior, between
from bayescred.numerics.mixtures import gamma_mixture_quantiles

PERSISTENCE = Parameter(
    "persistence",
    "share of a risk's effect that lasts into the next period",
    constraint=between(0, 1),
    prior=Prior("Beta", (2.0, 1.0)),  # it leans towards the effect that lasts, and allows any other
    start=0.6,
    at_zero="persistence is estimated at zero, so every risk pays the manual premium.",
)
_SMALLEST_SHAPE = 1e-300  # NumPy's beta law refuses a shape of zero


@storable
@dataclass(frozen=True)
class Lags:
    """How many periods lie between two rows of one risk, and the share of such pairs at each."""

    periods: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, rows: Rows) -> "Lags":
        steps, period = np.unique(rows.step, return_inverse=True)
        counts = sparse.csr_array((np.ones(len(rows)), (rows.risk, period)))
        # Each row's pairs weigh 1 together, so that one large fleet does not speak for the book.
        partners = np.bincount(rows.risk) - 1
        weight = np.where(partners > 0, rows.risk_copies / np.maximum(partners, 1), 0)
        pairs = sparse.coo_array(counts.T @ (counts * weight[:, None]))
        lag = np.append(np.abs(steps[pairs.row] - steps[pairs.col]), 0)
        periods, place = np.unique(lag, return_inverse=True)
        total = np.bincount(place, np.append(pairs.data, -weight[rows.risk].sum()))  # less itself
        return cls(periods, total / total.sum() if partners.any() else np.ones(len(periods)))


def moved_on(
    theta: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    kept: np.ndarray,
    shared_var: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A later effect, from a theta whose law is gamma with that mean and scale. A beta share of
    theta survives, and a fresh gamma is added, so that the sum has the law of the recursion."""
    later_scale = kept**2 * scale + (1 - kept**2) * shared_var
    surviving = kept * mean / later_scale  # the shape that theta hands on
    lost = mean / scale - surviving
    share = rng.beta(np.maximum(surviving, _SMALLEST_SHAPE), np.maximum(lost, _SMALLEST_SHAPE))
    return later_scale * (share * theta / scale + rng.standard_gamma((1 - kept) / later_scale))


def by_place(follows: np.ndarray) -> list[np.ndarray]:
    """The positions that come first in their run, those that come second, and so on. `follows`
    is true where a position continues the run of the one before."""
    position = np.arange(len(follows))
    place = position - np.maximum.accumulate(np.where(follows, 0, position))
    return np.split(np.argsort(place, kind="stable"), np.cumsum(np.bincount(place))[:-1])


def _dated(part: CountHistories) -> DatedRows:
    assert part.step is not None
    return DatedRows(part.start, part.pattern, part.offset, part.response, part.step)


def _parameters(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(draws.shared_var, SMALLEST_VARIANCE), np.array(draws.persistence)


class DriftFamily(Family[CountHistories]):
    title = "Poisson with a drifting gamma effect"
    has_effect = dated = True

    def __init__(self, lags: Lags) -> None:
        self.lags = lags

    @property
    def stored(self) -> list[Parameter]:
        return [SHARED_VAR, PERSISTENCE]

    @property
    def equation(self) -> list[str]:
        return [
            "claims ~ Poisson(exposure × rate × risk effect in the period)",
            "risk effect ~ a gamma law with mean 1 and variance shared_var, in its first period",
            "expected next risk effect = persistence × risk effect + (1 - persistence)",
        ]

    def histories(self, rows: Rows, pattern: np.ndarray) -> tuple[CountHistories, np.ndarray]:
        return CountHistories.of(rows, pattern, rows.offset, step=rows.step.astype(np.int64))

    def _marginal(
        self, part: CountHistories, log_rate: np.ndarray, draws: Draws, gradient: bool
    ) -> tuple[np.ndarray, drift_kernel.DriftSlopes]:
        count = len(log_rate)
        value = np.empty((count, len(part)))
        slopes = drift_kernel.DriftSlopes(
            by_log_rate=np.zeros((count, part.patterns * gradient)),
            by_log_variance=np.zeros(count),
            by_persistence=np.zeros(count),
            copies=part.copies,
            states=np.empty(part.longest, drift_kernel.STATE),
        )
        rate = np.ascontiguousarray(np.exp(log_rate))
        drift_kernel.marginal(_dated(part), rate, *_parameters(draws), value, slopes)
        return value, slopes

    def pointwise(self, part: CountHistories, log_rate: np.ndarray, draws: Draws) -> np.ndarray:
        value, _ = self._marginal(part, log_rate, draws, False)
        return value + part.constants + log_rate @ part.by_pattern(part.response).T

    def total(
        self, part: CountHistories, log_rate: np.ndarray, draws: Draws, gradient: bool
    ) -> Totals:
        by_history, slopes = self._marginal(part, log_rate, draws, gradient)
        value = by_history @ part.copies + log_rate @ part.pattern_claims + part.constant
        v, p = draws.shared_var, draws.persistence
        value[(v < 0) | (p < 0) | (p > 1)] = -np.inf
        if not gradient:
            return Totals(value)
        by_parameter = {
            SHARED_VAR.name: np.where(v > FLAT_BELOW, slopes.by_log_variance / v, 0),
            PERSISTENCE.name: slopes.by_persistence,
        }
        return Totals(value, slopes.by_log_rate + part.pattern_claims, by_parameter)

    def log_effect_variance(self, at: Draws) -> np.ndarray:
        """The mean covariance between two rows of a risk. The static model that stands in for
        this one has a lasting effect of that variance, and the rest as noise in each row. A risk's
        total and its spread between periods then vary as much as they do under drift."""
        return at.shared_var * (self.lags.share @ at.persistence**self.lags.periods)

    def information(self, mean: np.ndarray, weight: np.ndarray, at: Draws) -> np.ndarray:
        passing = at.shared_var - self.log_effect_variance(at)
        return mean / (1 + passing * mean)

    def varies(self, draws: Draws) -> bool:
        return bool(draws.shared_var.any())

    def _filtered(
        self, part: CountHistories, rate: np.ndarray, draws: Draws, entries: Entries
    ) -> Filtered:
        out = Filtered(*np.empty((3, len(entries.history), len(draws))))
        history, step = entries.history.astype(np.int64), entries.step.astype(np.int64)
        rate = np.ascontiguousarray(rate.T)
        drift_kernel.filtered(_dated(part), rate, *_parameters(draws), history, step, out)
        return out

    def effect_moments(
        self, part: CountHistories, rate: np.ndarray, draws: Draws, entries: Entries
    ) -> EffectMoments:
        law = self._filtered(part, rate, draws, entries)
        return EffectMoments(law.mean, law.mean * law.scale)

    def quantiles(
        self,
        part: CountHistories,
        rate: np.ndarray,
        draws: Draws,
        entries: Entries,
        new_rate: np.ndarray,
        probs: tuple[float, ...],
    ) -> tuple[np.ndarray, EffectMoments]:
        moments = self.effect_moments(part, rate, draws, entries)
        shape = moments.mean**2 / moments.variance
        return gamma_mixture_quantiles(new_rate * moments.mean, shape, probs), moments

    def credibility(
        self, part: CountHistories, rate: np.ndarray, draws: Draws, entries: Entries
    ) -> np.ndarray:
        return self._filtered(part, rate, draws, entries).credibility

    def draw_effects(
        self,
        part: CountHistories,
        rate: np.ndarray,
        draws: Draws,
        entries: Entries,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """A risk's periods after its last claims form one path. Earlier ones are drawn singly."""
        last_seen = np.full(len(part), np.iinfo(np.int64).min)
        np.maximum.at(last_seen, part.owner, _dated(part).step)
        ahead = entries.step >= last_seen[entries.history]
        follows = np.append(False, (np.diff(entries.risk) == 0) & ahead[:-1])
        return _paths(self._filtered(part, rate, draws, entries), entries.step, follows, draws, rng)

    def draw_new_effects(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        entry, example = distinct([rows.risk, rows.step], len(rows))
        ones = np.ones((len(example), len(draws)))
        law = Filtered(ones, ones * _parameters(draws)[0], 0 * ones)
        follows = np.append(False, np.diff(rows.risk[example]) == 0)
        return _paths(law, rows.step[example], follows, draws, rng)[entry].T

    def observe(
        self, draws: Draws, means: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        return draw_poisson(means, rng)

    def noise(self, draws: Draws, mean: np.ndarray, second_moment: np.ndarray) -> np.ndarray:
        return np.zeros_like(mean)

    def process_variance(self, premium: np.ndarray, noise: np.ndarray, rows: Rows) -> np.ndarray:
        return premium


def _paths(
    law: Filtered, step: np.ndarray, follows: np.ndarray, draws: Draws, rng: np.random.Generator
) -> np.ndarray:
    """Effects with those laws. One that `follows` is moved on from the entry before it."""
    (v, p), (first, *later) = _parameters(draws), by_place(follows)
    theta = np.empty(law.mean.shape)
    theta[first] = rng.gamma(law.mean[first] / law.scale[first], law.scale[first])
    for own in later:
        last, kept = own - 1, p ** (step[own] - step[own - 1])[:, None]
        theta[own] = moved_on(theta[last], law.mean[last], law.scale[last], kept, v, rng)
    return theta
