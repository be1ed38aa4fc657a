"""Claim counts with an effect shared by each risk's rows.

    N | theta ~ Poisson(mean theta G1 G2)

G1 and G2 are gamma with mean 1, drawn afresh for each row. Their variances are `overdispersion`
and `saturated_var`: both zero for Poisson noise, and the second zero for negative binomial.
"""

from dataclasses import replace

import numpy as np

from bayescred.data import checks
from bayescred.data.grouping import starts
from bayescred.data.rows import Rows
from bayescred.likelihoods.families.counts.closed_forms import integrals_for
from bayescred.likelihoods.families.counts.histories import CountHistories, row_constants
from bayescred.likelihoods.families.counts.integrals import Noise, Variances
from bayescred.likelihoods.families.counts.risk_sizes import RiskSizes
from bayescred.likelihoods.families.effect_law import SHARED_VAR
from bayescred.likelihoods.families.effects import LAWS, draw_effect, draw_gamma, rising
from bayescred.likelihoods.families.family import EffectMoments, Entries, Family, Totals
from bayescred.likelihoods.parameters import (
    ROOT_HALF_NORMAL,
    VARIANCE,
    Derived,
    Draws,
    Parameter,
)
from bayescred.numerics.infinite import times

_TITLES = {
    "poisson": "Poisson",
    "nb": "Negative binomial",
    "saturated": "Saturated negative binomial",
}
_TABLE_COST = 400  # rows' worth of work, to tabulate one claim count for the saturated model
FLAT_BELOW = 1e-13  # a variance this small has a slope that rounding swamps
_LARGEST_POISSON_MEAN = 1e18  # NumPy's limit, which a vague prior can reach

OVERDISPERSION = Parameter(
    "overdispersion",
    "year-to-year variance beyond Poisson",
    (),
    VARIANCE,
    ROOT_HALF_NORMAL,
    0.6,
    dispensable=True,
)
SATURATED_VAR = Parameter(
    "saturated_var",
    "variance of each row's own effect",
    (),
    VARIANCE,
    ROOT_HALF_NORMAL,
    0.3,
    dispensable=True,
)


def draw_poisson(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(np.minimum(means, _LARGEST_POISSON_MEAN))


class CountFamily(Family[CountHistories]):
    def __init__(self, effect: str | None, noise: Noise, sizes: RiskSizes | None = None) -> None:
        """`sizes` sharpen `log_effect_variance`, for a book with groups."""
        checks.choice("effect", effect, [*LAWS, None])
        checks.choice("noise", noise, _TITLES)
        self.effect, self.row_noise, self.sizes = effect, noise, sizes
        self.has_effect = effect is not None
        self.is_poisson_glm = effect is None and noise == "poisson"
        self.title = _TITLES[noise] + (
            f" with {LAWS[effect].title} shared effect" if effect else " GLM"
        )
        self.integrals = integrals_for(effect, noise)

    @property
    def spread(self) -> Parameter:
        """The parameter of the effect's law."""
        return LAWS[self.effect].spread if self.effect else replace(SHARED_VAR, unused=True)

    @property
    def stored(self) -> list[Parameter]:
        return [
            self.spread,
            replace(OVERDISPERSION, unused=self.row_noise == "poisson"),
            replace(SATURATED_VAR, unused=self.row_noise != "saturated"),
        ]

    @property
    def shown(self) -> list[Parameter | Derived]:
        out: list[Parameter | Derived] = [
            *self.stored,
            *(LAWS[self.effect].derived if self.effect else ()),
        ]
        if self.row_noise == "saturated":
            meaning = "both year-to-year parts together"
            out.append(Derived("total_overdispersion", meaning, self.total_overdispersion))
        return out

    @property
    def equation(self) -> list[str]:
        mean = "exposure × rate" + " × risk effect" * self.has_effect
        lines = {
            "poisson": [f"claims ~ Poisson({mean})"],
            "nb": [f"claims ~ NegativeBinomial({mean}, overdispersion)"],
            "saturated": [
                f"claims ~ NegativeBinomial({mean} × row effect, overdispersion)",
                "row effect ~ a gamma law with mean 1 and variance saturated_var",
            ],
        }[self.row_noise]
        if self.effect:
            lines.append(LAWS[self.effect].equation)
        return lines

    def variances(self, draws: Draws) -> Variances:
        shared = getattr(draws, self.spread.name)
        return Variances(shared, draws.overdispersion, draws.saturated_var)

    def effect_variance(self, draws: Draws) -> np.ndarray:
        """Var theta for a new risk, which is infinite for an inverse gamma of shape 2 or less."""
        spread = self.variances(draws).shared
        return LAWS[self.effect].variance(spread) if self.effect else spread

    def total_overdispersion(self, draws: Draws) -> np.ndarray:
        return self.variances(draws).total_overdispersion

    def canonical(self, draws: Draws) -> np.ndarray:
        """The rows' two variances enter alike; call the larger one overdispersion."""
        smaller, larger = np.sort([draws.overdispersion, draws.saturated_var], axis=0)
        return draws.layout.changed(draws.structures, overdispersion=larger, saturated_var=smaller)

    def histories(self, rows: Rows, pattern: np.ndarray) -> tuple[CountHistories, np.ndarray]:
        return CountHistories.of(rows, pattern, rows.offset)

    def sufficient(self, rows: Rows, pattern: np.ndarray) -> tuple[CountHistories, float] | None:
        if self.is_poisson_glm:
            totals = CountHistories.by_patterns(rows, pattern)
        elif self.row_noise == "poisson" and rows.level.size:
            # Without groups the book is seldom passed over, and pooling would not repay its sort.
            totals = CountHistories.by_risks_and_patterns(rows, pattern)
        else:
            return None
        return totals, float(
            row_constants(rows.response, rows.offset) @ rows.copies
        ) - totals.constant

    def overhead(self, part: CountHistories) -> int:
        return _TABLE_COST * len(part.levels) if self.row_noise == "saturated" else 0

    def _row_constants(
        self, part: CountHistories, variances: Variances
    ) -> tuple[np.ndarray, np.ndarray]:
        larger = np.maximum(variances.overdispersion, variances.saturated)
        return rising(part.levels, larger[:, None])

    def pointwise(self, part: CountHistories, log_rate: np.ndarray, draws: Draws) -> np.ndarray:
        variances = self.variances(draws)
        value = self.integrals.integrate(part, log_rate, variances, False).value + part.constants
        value += log_rate @ part.by_pattern(part.response).T
        if self.row_noise != "poisson":
            constants, _ = self._row_constants(part, variances)
            value += constants @ part.level_counts.T
        return value

    def total(
        self, part: CountHistories, log_rate: np.ndarray, draws: Draws, gradient: bool
    ) -> Totals:
        value = log_rate @ part.pattern_claims + part.constant
        if self.is_poisson_glm:
            rate = np.exp(log_rate)
            slopes = part.pattern_claims - rate * part.pattern_exposure if gradient else None
            return Totals(value - rate @ part.pattern_exposure, slopes)
        variances = self.variances(draws)
        found = self.integrals.integrate(part, log_rate, variances, gradient)
        value += found.value @ part.copies
        constants_slope = np.zeros(len(value))
        if self.row_noise != "poisson":
            constants, slopes = self._row_constants(part, variances)
            value += constants @ part.level_rows
            constants_slope = slopes @ part.level_rows
        value[np.min(variances, axis=0) < 0] = -np.inf
        if not gradient:
            return Totals(value)
        shared, larger, smaller = (slope @ part.copies for slope in found.by_log_variance)
        larger += constants_slope
        swapped = variances.saturated > variances.overdispersion
        by_log = [shared, np.where(swapped, smaller, larger), np.where(swapped, larger, smaller)]
        names = (self.spread.name, OVERDISPERSION.name, SATURATED_VAR.name)
        by_parameter = {
            name: np.where(variance > FLAT_BELOW, slope / np.maximum(variance, FLAT_BELOW), 0)
            for name, variance, slope in zip(names, variances, by_log)
        }
        return Totals(value, found.by_log_rate + part.pattern_claims, by_parameter)

    def information(self, mean: np.ndarray, weight: np.ndarray, at: Draws) -> np.ndarray:
        if self.row_noise == "poisson":
            return mean
        return mean / (1 + self.total_overdispersion(at) * mean)

    def log_effect_variance(self, at: Draws) -> np.ndarray:
        spread = self.variances(at).shared
        if self.effect is None:
            return 0 * spread
        law = LAWS[self.effect]
        if self.sizes is None:
            return law.log_variance(spread)
        return self.sizes.effect_variance(law, spread, self.total_overdispersion(at))

    def varies(self, draws: Draws) -> bool:
        return bool(self.variances(draws).shared.any())

    def effect_moments(
        self, part: CountHistories, rate: np.ndarray, draws: Draws, entries: Entries
    ) -> EffectMoments:
        moments = self.integrals.moments(part, rate, self.variances(draws))
        return moments.take(entries.history)

    def quantiles(
        self,
        part: CountHistories,
        rate: np.ndarray,
        draws: Draws,
        entries: Entries,
        new_rate: np.ndarray,
        probs: tuple[float, ...],
    ) -> tuple[np.ndarray, EffectMoments]:
        users, variances = starts(entries.history, len(part)), self.variances(draws)
        ends, moments = self.integrals.quantiles(part, rate, variances, users, new_rate, probs)
        return ends, moments.take(entries.history)

    def credibility(
        self, part: CountHistories, rate: np.ndarray, draws: Draws, entries: Entries
    ) -> np.ndarray:
        """Z = v W / (1 + v W), where W sums mean / (1 + kappa mean) over the history's rows."""
        assert self.effect
        variances = self.variances(draws)
        level, v = LAWS[self.effect].linear_moments(variances.shared)
        rate = rate * np.reshape(level, (-1, 1))
        kappa = variances.total_overdispersion * (1 + v)
        if kappa.any():
            weight = np.ascontiguousarray(1 / rate.T)[part.pattern]  # worked in place, for speed
            weight *= 1 / part.offset[:, None]
            weight += kappa
            volume = part.row_sums @ np.reciprocal(weight, out=weight)
        else:
            volume = part.offsets @ rate.T
        return (v * volume / (1 + v * volume))[entries.history]

    def draw_effects(
        self,
        part: CountHistories,
        rate: np.ndarray,
        draws: Draws,
        entries: Entries,
        rng: np.random.Generator,
    ) -> np.ndarray:
        users = starts(entries.history, len(part))
        return self.integrals.sample(part, rate, self.variances(draws), users, rng)

    def draw_new_effects(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        spread = self.variances(draws).shared[:, None]
        return draw_effect(self.effect, spread, (len(draws), rows.risks), rng)[:, rows.risk]

    def observe(
        self, draws: Draws, means: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        for variance in (draws.overdispersion, draws.saturated_var):
            means = means * draw_gamma(variance[:, None], means.shape, rng)
        return draw_poisson(means, rng)

    def noise(self, draws: Draws, mean: np.ndarray, second_moment: np.ndarray) -> np.ndarray:
        if self.row_noise == "poisson":
            return np.zeros_like(second_moment)
        return times(second_moment, self.total_overdispersion(draws))

    def process_variance(self, premium: np.ndarray, noise: np.ndarray, rows: Rows) -> np.ndarray:
        return premium + noise
