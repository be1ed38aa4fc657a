"""Average claim costs: gamma rows with an inverse gamma effect, in closed form.

A row of w claims is gamma with shape k = w / dispersion. With K the sum of a history's k, and S the
sum of its k y / mean, theta ~ InverseGamma(a, a - 1) becomes InverseGamma(a + K, a - 1 + S).
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bayescred.data import checks
from bayescred.data.rows import Rows
from bayescred.likelihoods.families.amounts.family import AmountFamily
from bayescred.likelihoods.families.amounts.histories import AmountHistories
from bayescred.likelihoods.families.effect_law import ClosedForm
from bayescred.likelihoods.families.effects import (
    SHARED_SHAPE,
    SHARED_SPREAD,
    SMALLEST_VARIANCE,
    law_of,
    rising,
)
from bayescred.likelihoods.families.family import EffectMoments, Entries, Totals
from bayescred.likelihoods.parameters import POSITIVE, Derived, Draws, Parameter, Prior
from bayescred.numerics.mixtures import gamma_mixture_quantiles

_FLAT_BELOW = 1e-13  # a spread this small has a slope that rounding swamps

# Two standard deviations allow a claim's coefficient of variation from 0.14 to 7.
DISPERSION = Parameter(
    "dispersion",
    "one over the shape of a claim's gamma law",
    constraint=POSITIVE,
    prior=Prior("LogNormal", (0.0, 2.0)),
)


class Tally(NamedTuple):
    """Claim counts repeat, so functions of them are found once for each distinct value."""

    values: np.ndarray
    counts: sparse.csr_array  # histories by values
    total: np.ndarray  # by value, counting every copy of a history

    @classmethod
    def of(cls, values: np.ndarray, owner: np.ndarray, copies: np.ndarray) -> "Tally":
        found, place = np.unique(values, return_inverse=True)
        entries = (np.ones(len(values)), (owner, place))
        counts = sparse.csr_array(entries, (len(copies), len(found)))
        return cls(found, counts, copies @ counts)


class GammaHistories(AmountHistories):
    @cached_property
    def relative_costs(self) -> sparse.csr_array:
        """Histories by patterns: the amounts, over their manual rates."""
        return self.by_pattern(self.volume * self.response / self.offset)

    @cached_property
    def weights(self) -> sparse.csr_array:
        return self.by_pattern(self.volume)

    @cached_property
    def pattern_weight(self) -> np.ndarray:
        return self.pattern_totals(self.volume)

    @cached_property
    def log_costs(self) -> np.ndarray:
        return self.summed(self.volume * np.log(self.response / self.offset))

    @cached_property
    def log_responses(self) -> np.ndarray:
        return self.summed(np.log(self.response))

    @cached_property
    def row_weights(self) -> Tally:
        return Tally.of(self.volume, self.owner, self.copies)

    @cached_property
    def history_weights(self) -> Tally:
        return Tally.of(self.total_weight, np.arange(len(self)), self.copies)


class _InverseGamma(NamedTuple):
    """Theta's inverse gamma law: histories by draws."""

    shape: np.ndarray
    scale: np.ndarray


class GammaFamily(AmountFamily[GammaHistories]):
    stored_dispersion = DISPERSION.name

    def __init__(self, effect: str | None) -> None:
        checks.choice("effect", effect, [law_of(ClosedForm.GAMMA_AMOUNTS), None])
        self.effect, self.has_effect = effect, effect is not None
        self.title = "Gamma with an inverse gamma shared effect" if effect else "Gamma GLM"

    @property
    def stored(self) -> list[Parameter]:
        return [replace(SHARED_SPREAD, unused=not self.has_effect), DISPERSION]

    @property
    def shown(self) -> list[Parameter | Derived]:
        return [SHARED_SHAPE, DISPERSION] if self.has_effect else [DISPERSION]

    @property
    def equation(self) -> list[str]:
        mean = "rate" + " × risk effect" * self.has_effect
        lines = [f"average cost ~ Gamma(mean {mean}, variance dispersion × mean² / weight)"]
        effect = "risk effect ~ an inverse gamma law with mean 1 and shape shared_shape"
        return lines + [effect] * self.has_effect

    def power(self, draws: Draws) -> np.ndarray:
        return np.full(np.shape(draws.dispersion), 2.0)

    def dispersion(self, draws: Draws) -> np.ndarray:
        return draws.dispersion

    def spread(self, draws: Draws) -> np.ndarray:
        return draws.shared_spread

    def histories(self, rows: Rows, pattern: np.ndarray) -> tuple[GammaHistories, np.ndarray]:
        return GammaHistories.of(rows, pattern, rows.manual_rate, rows.volume)

    def pointwise(self, part: GammaHistories, log_rate: np.ndarray, draws: Draws) -> np.ndarray:
        dispersion, s = draws.dispersion, np.maximum(draws.shared_spread, SMALLEST_VARIANCE)
        k = part.row_weights.values[:, None] / dispersion
        value = part.row_weights.counts @ (k * np.log(k) - special.gammaln(k))
        value += (part.log_costs[:, None] - part.weights @ log_rate.T) / dispersion
        totals = part.history_weights.values[:, None] / dispersion
        value += part.history_weights.counts @ (rising(totals, s)[0] + np.log1p(s * totals))
        costs = part.relative_costs @ np.exp(-log_rate.T) / dispersion
        value -= (1 + 1 / s + part.total_weight[:, None] / dispersion) * np.log1p(s * costs)
        return value.T - part.log_responses

    def total(
        self, part: GammaHistories, log_rate: np.ndarray, draws: Draws, gradient: bool
    ) -> Totals:
        dispersion, copies = draws.dispersion, part.copies
        s = np.maximum(draws.shared_spread, SMALLEST_VARIANCE)
        row_counts, history_counts = part.row_weights.total, part.history_weights.total
        k = part.row_weights.values[:, None] / dispersion
        totals = part.history_weights.values[:, None] / dispersion
        inverse_rate = np.exp(-log_rate)
        odds = part.relative_costs @ inverse_rate.T * (s / dispersion)  # s S
        logs = np.log1p(odds)
        sum_logs, weighted_logs = copies @ logs, (copies * part.total_weight) @ logs / dispersion
        log_ratios = (copies @ part.log_costs - log_rate @ part.pattern_weight) / dispersion
        rise, rise_slope = rising(totals, s)
        value = row_counts @ (k * np.log(k) - special.gammaln(k)) - copies @ part.log_responses
        value += history_counts @ (rise + np.log1p(s * totals))
        value += log_ratios - (1 + 1 / s) * sum_logs - weighted_logs
        value[(draws.shared_spread < 0) | (dispersion <= 0)] = -np.inf
        if not gradient:
            return Totals(value)
        # The posterior mean of 1 / theta, counting each history's copies.
        inverse = (1 + s + np.outer(part.total_weight, s / dispersion)) / (1 + odds)
        inverse *= copies[:, None]
        pulls = (part.relative_costs.T @ inverse).T * inverse_rate / dispersion[:, None]
        pull = pulls.sum(axis=1)
        by_log_spread = history_counts @ (rise_slope + s * totals / (1 + s * totals))
        by_log_spread += sum_logs / s - pull
        by_log_shape = row_counts @ (k * (np.log(k) + 1 - special.digamma(k)))
        by_total = special.digamma(1 + 1 / s + totals) + np.log(s)
        by_log_shape += history_counts @ (totals * by_total) + log_ratios - weighted_logs - pull
        by_parameter = {
            DISPERSION.name: -by_log_shape / dispersion,
            SHARED_SPREAD.name: np.where(s > _FLAT_BELOW, by_log_spread / s, 0),
        }
        return Totals(value, pulls - part.pattern_weight / dispersion[:, None], by_parameter)

    def _posterior(self, part: GammaHistories, rate: np.ndarray, draws: Draws) -> _InverseGamma:
        prior = 1 / np.maximum(draws.shared_spread, SMALLEST_VARIANCE)
        return _InverseGamma(
            shape=1 + prior + part.total_weight[:, None] / draws.dispersion,
            scale=prior + part.relative_costs @ (1 / rate.T) / draws.dispersion,
        )

    def effect_power(
        self, part: GammaHistories, rate: np.ndarray, draws: Draws, order: np.ndarray
    ) -> np.ndarray:
        shape, scale = self._posterior(part, rate, draws)
        finite = shape > order
        moment = scale**order / special.poch(np.where(finite, shape - order, 1), order)
        return np.where(finite, moment, np.inf)

    def effect_moments(
        self, part: GammaHistories, rate: np.ndarray, draws: Draws, entries: Entries
    ) -> EffectMoments:
        shape, scale = self._posterior(part, rate, draws)
        mean = scale / (shape - 1)
        with np.errstate(divide="ignore"):
            variance = mean**2 / np.maximum(shape - 2, 0)
        return EffectMoments(mean[entries.history], variance[entries.history])

    def quantiles(
        self,
        part: GammaHistories,
        rate: np.ndarray,
        draws: Draws,
        entries: Entries,
        new_rate: np.ndarray,
        probs: tuple[float, ...],
    ) -> tuple[np.ndarray, EffectMoments]:
        shape, scale = (own[entries.history] for own in self._posterior(part, rate, draws))
        reciprocal = shape / (scale * new_rate)  # the mean of one over the true mean, a gamma
        ends = 1 / gamma_mixture_quantiles(reciprocal, shape, [1 - prob for prob in probs])
        return ends, self.effect_moments(part, rate, draws, entries)

    def credibility(
        self, part: GammaHistories, rate: np.ndarray, draws: Draws, entries: Entries
    ) -> np.ndarray:
        odds = np.outer(part.total_weight[entries.history], draws.shared_spread / draws.dispersion)
        return odds / (1 + odds)

    def draw_effects(
        self,
        part: GammaHistories,
        rate: np.ndarray,
        draws: Draws,
        entries: Entries,
        rng: np.random.Generator,
    ) -> np.ndarray:
        shape, scale = self._posterior(part, rate, draws)
        return scale[entries.history] / rng.gamma(shape[entries.history])
