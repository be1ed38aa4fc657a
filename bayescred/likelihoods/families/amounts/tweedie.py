"""Pure premiums and loss ratios: Tweedie rows with a log-normal effect.

The dispersion carries the units of money and of weight, in a way that depends on the power. So
the family works in units of the book's mean response and mean weight, and stores the dispersion
in those: `relative_dispersion`, the squared coefficient of variation of an average row.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayescred.data import checks
from bayescred.data.rows import Rows
from bayescred.data.schema.storable import storable
from bayescred.likelihoods.families.amounts import tweedie_posterior
from bayescred.likelihoods.families.amounts.family import AmountFamily
from bayescred.likelihoods.families.amounts.histories import AmountHistories
from bayescred.likelihoods.families.amounts.tweedie_effect import (
    EffectIntegral,
    EffectPosterior,
    integrate,
    log_tilted,
)
from bayescred.likelihoods.families.amounts.tweedie_series import Series, series
from bayescred.likelihoods.families.effect_law import ClosedForm
from bayescred.likelihoods.families.effects import LAWS, SHARED_SIGMA, SMALLEST_VARIANCE, law_of
from bayescred.likelihoods.families.family import EffectMoments, Entries, Totals
from bayescred.likelihoods.parameters import POSITIVE, Derived, Draws, Parameter, Prior, between
from bayescred.numerics.running.threads import slices

_CELLS = 100_000  # draws times cells at once, so that NumPy's temporaries stay in cache
# At 1 the amounts lie on a lattice, and at 2 none can be zero.
POWER_RANGE = (1.01, 1.99)

POWER = Parameter(
    "power",
    "the variance grows with the mean to this power",
    constraint=replace(between(*POWER_RANGE), low=1, high=2),  # a prior may use it all
    prior=Prior("Uniform", POWER_RANGE),
)
# Two standard deviations run from a large class's 0.0025 to a rarely claiming policy's 400.
RELATIVE_DISPERSION = Parameter(
    "relative_dispersion", constraint=POSITIVE, prior=Prior("LogNormal", (0.0, 3.0))
)


@storable
@dataclass(frozen=True)
class Units:
    """A book's mean response and mean weight."""

    amount: float
    weight: float

    @classmethod
    def of(cls, rows: Rows) -> "Units":
        amount = np.average(rows.response, weights=rows.volume * rows.copies)
        return cls(float(amount), float(np.average(rows.volume, weights=rows.copies)))

    def of_dispersion[T](self, power: T) -> T:
        """The dispersion at a relative dispersion of 1."""
        return self.weight * self.amount ** (2 - power)  # type: ignore[operator]


class Claims(NamedTuple):
    """The rows above zero."""

    log_response: np.ndarray
    log_weight: np.ndarray
    owner: np.ndarray
    copies: np.ndarray


class TweedieHistories(AmountHistories):
    @cached_property
    def claims(self) -> Claims:
        # In order of size, so that neighbouring series have like lengths and branch alike.
        rows = np.flatnonzero(self.response > 0)
        rows = rows[np.argsort(self.volume[rows] ** 2 * self.response[rows], kind="stable")]
        logs = np.log(self.response[rows]), np.log(self.volume[rows])
        return Claims(*logs, self.owner[rows], self.row_copies[rows])


class _Terms(NamedTuple):
    """Cells by draws, in the book's units."""

    log_mean: np.ndarray
    per_amount: np.ndarray  # times a row's amount, this is its share of `claimed`
    per_weight: np.ndarray  # times its weight, its share of `expected`


class TweedieFamily(AmountFamily[TweedieHistories]):
    stored_dispersion = RELATIVE_DISPERSION.name

    def __init__(self, effect: str | None, power: float | None, units: Units) -> None:
        checks.choice("effect", effect, [law_of(ClosedForm.TWEEDIE), None])
        self.effect, self.has_effect = effect, effect is not None
        self.given_power, self.units = power, units
        self.title = "Tweedie" if power is None else f"Tweedie (power {power:g})"
        self.title += " with a log-normal shared effect" if effect else " GLM"

    @property
    def stored(self) -> list[Parameter]:
        variance = replace(LAWS[law_of(ClosedForm.TWEEDIE)].spread, unused=not self.has_effect)
        return [variance, RELATIVE_DISPERSION, replace(POWER, unused=self.given_power is not None)]

    @property
    def shown(self) -> list[Parameter | Derived]:
        variance, _, power = self.stored
        meaning = "variance at a mean and a weight of 1"
        out: list[Parameter | Derived] = [variance, SHARED_SIGMA] if self.has_effect else []
        out.append(Derived("dispersion", meaning, self.dispersion))
        if self.given_power is None:
            return [*out, power]
        return [*out, Derived("power", f"{POWER.meaning}, as given", self.power, given=True)]

    @property
    def equation(self) -> list[str]:
        mean = "rate" + " × risk effect" * self.has_effect
        lines = [f"average ~ Tweedie(mean {mean}, variance dispersion × mean^power / weight)"]
        effect = "risk effect ~ a log-normal law with mean 1 and variance shared_var"
        return lines + [effect] * self.has_effect

    def power(self, draws: Draws) -> np.ndarray:
        return draws.power + (self.given_power or 0.0)  # the stored one is zero if it is given

    def dispersion(self, draws: Draws) -> np.ndarray:
        return draws.relative_dispersion * self.units.of_dispersion(self.power(draws))

    def spread(self, draws: Draws) -> np.ndarray:
        return draws.shared_var

    def histories(self, rows: Rows, pattern: np.ndarray) -> tuple[TweedieHistories, np.ndarray]:
        return TweedieHistories.of(rows, pattern, rows.manual_rate, rows.volume)

    def _terms(self, part: TweedieHistories, log_rate: np.ndarray, draws: Draws) -> _Terms:
        cells, power, units = part.cells, self.power(draws), self.units
        log_mean = log_rate.T[cells.pattern] + (cells.log_offset - np.log(units.amount))[:, None]
        scale = draws.relative_dispersion * units.weight
        per_amount = np.exp((1 - power) * log_mean) / (scale * units.amount * (power - 1))
        return _Terms(log_mean, per_amount, np.exp((2 - power) * log_mean) / (scale * (2 - power)))

    def _batches(self, part: TweedieHistories, draws: Draws) -> list[slice]:
        return slices(len(draws), _CELLS // (len(part.cells.pattern) + len(part)))

    def _law(self, claimed: np.ndarray, expected: np.ndarray, draws: Draws) -> EffectPosterior:
        variance = np.log1p(np.maximum(draws.shared_var, SMALLEST_VARIANCE))
        return EffectPosterior.of(claimed, expected, self.power(draws), variance)

    def _posterior(
        self, part: TweedieHistories, log_rate: np.ndarray, draws: Draws
    ) -> EffectPosterior:
        """Histories by draws."""
        claimed, expected = np.empty((2, len(part), len(draws)))
        for own in self._batches(part, draws):
            terms = self._terms(part, log_rate[own], draws[own])
            claimed[:, own] = part.cells.amounts @ terms.per_amount
            expected[:, own] = part.cells.weights @ terms.per_weight
        return self._law(claimed, expected, draws)

    def _integral(self, law: EffectPosterior, gradient: bool) -> EffectIntegral:
        if self.has_effect:
            return integrate(law, gradient)
        zero = np.zeros(law.power.shape)
        return EffectIntegral(-law.claimed - law.expected, zero - 1, zero - 1, zero, zero)

    def _series(self, part: TweedieHistories, relative_dispersion: float, power: float) -> Series:
        claims, log_unit = part.claims, np.log(self.units.amount)
        log_dispersion = np.log(relative_dispersion * self.units.weight) - claims.log_weight
        found = series(claims.log_response - log_unit, log_dispersion, float(power))
        return found._replace(value=found.value - log_unit)

    def pointwise(self, part: TweedieHistories, log_rate: np.ndarray, draws: Draws) -> np.ndarray:
        value = self._integral(self._posterior(part, log_rate, draws), False).value.T
        for own, dispersion, power in zip(value, draws.relative_dispersion, self.power(draws)):
            by_row = self._series(part, dispersion, power).value
            own += np.bincount(part.claims.owner, by_row, len(part))
        return value

    def total(
        self, part: TweedieHistories, log_rate: np.ndarray, draws: Draws, gradient: bool
    ) -> Totals:
        batches = self._batches(part, draws)
        found = [self._total(part, log_rate[own], draws[own], gradient) for own in batches]
        value = np.concatenate([own.value for own in found])
        if not gradient:
            return Totals(value)
        by_parameter = {
            name: np.concatenate([own.by_parameter[name] for own in found])
            for name in found[0].by_parameter
        }
        by_log_rate = np.vstack([own.by_log_rate for own in found if own.by_log_rate is not None])
        return Totals(value, by_log_rate, by_parameter)

    def _total(
        self, part: TweedieHistories, log_rate: np.ndarray, draws: Draws, gradient: bool
    ) -> Totals:
        cells, copies, power = part.cells, part.copies, self.power(draws)
        terms = self._terms(part, log_rate, draws)
        law = self._law(cells.amounts @ terms.per_amount, cells.weights @ terms.per_weight, draws)
        integral = self._integral(law, gradient)
        each = (self._series(part, *own) for own in zip(draws.relative_dispersion, power))
        sums = Series(*np.array([[own @ part.claims.copies for own in found] for found in each]).T)
        value = copies @ integral.value + sums.value
        value[draws.shared_var < 0] = -np.inf
        if not gradient:
            return Totals(value)
        # The slopes in the logs of each cell's two terms.
        down = terms.per_amount * (cells.amounts.T @ (copies[:, None] * integral.by_claimed))
        up = terms.per_weight * (cells.weights.T @ (copies[:, None] * integral.by_expected))
        by_log_rate = cells.in_pattern @ ((1 - power) * down + (2 - power) * up)
        by_power = copies @ integral.by_power + sums.by_power
        by_power -= (terms.log_mean * (down + up)).sum(axis=0)
        by_power += up.sum(axis=0) / (2 - power) - down.sum(axis=0) / (power - 1)
        by_log_dispersion = sums.by_log_dispersion - (down + up).sum(axis=0)
        by_parameter = {
            "shared_var": copies @ integral.by_variance / (1 + draws.shared_var),
            RELATIVE_DISPERSION.name: by_log_dispersion / draws.relative_dispersion,
            POWER.name: by_power,
        }
        return Totals(value, by_log_rate.T, by_parameter)

    def effect_power(
        self, part: TweedieHistories, rate: np.ndarray, draws: Draws, order: np.ndarray
    ) -> np.ndarray:
        law = self._posterior(part, np.log(rate), draws)
        return np.exp(log_tilted(law, order) - integrate(law).value)

    def _moments(
        self, law: EffectPosterior, part: TweedieHistories, entries: Entries
    ) -> EffectMoments:
        mass, first, second = integrate(law).value, log_tilted(law, 1.0), log_tilted(law, 2.0)
        mean, spread = np.exp(first - mass), np.maximum(np.expm1(second + mass - 2 * first), 0)
        new_risk = np.diff(part.start) == 0
        mean[new_risk], spread[new_risk] = 1.0, np.expm1(law.variance[new_risk])
        return EffectMoments(mean[entries.history], (mean**2 * spread)[entries.history])

    def effect_moments(
        self, part: TweedieHistories, rate: np.ndarray, draws: Draws, entries: Entries
    ) -> EffectMoments:
        return self._moments(self._posterior(part, np.log(rate), draws), part, entries)

    def quantiles(
        self,
        part: TweedieHistories,
        rate: np.ndarray,
        draws: Draws,
        entries: Entries,
        new_rate: np.ndarray,
        probs: tuple[float, ...],
    ) -> tuple[np.ndarray, EffectMoments]:
        law = self._posterior(part, np.log(rate), draws)
        ends = tweedie_posterior.quantiles(law, entries.history, new_rate, probs)
        return ends, self._moments(law, part, entries)

    def credibility(
        self, part: TweedieHistories, rate: np.ndarray, draws: Draws, entries: Entries
    ) -> np.ndarray:
        """Z = v W / (E theta^power + v W), where W sums the rows' information."""
        power, v = self.power(draws), draws.shared_var
        information = (2 - power) * self._posterior(part, np.log(rate), draws).expected
        odds = information[entries.history] * v / (1 + v) ** (power * (power - 1) / 2)
        return odds / (1 + odds)

    def draw_effects(
        self,
        part: TweedieHistories,
        rate: np.ndarray,
        draws: Draws,
        entries: Entries,
        rng: np.random.Generator,
    ) -> np.ndarray:
        law = self._posterior(part, np.log(rate), draws)
        return tweedie_posterior.sample(law.take(entries.history), rng)
