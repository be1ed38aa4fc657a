"""The tables of a log-link model's groups and calendar periods."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.grouping import distinct
from bayescred.data.terms.groups import Group
from bayescred.data.terms.periods import Periods
from bayescred.data.terms.term import Kind
from bayescred.likelihoods.base import Tables
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.pricing.premiums import mean_rates
from bayescred.likelihoods.terms.placed import Placed
from bayescred.numerics.sampling import even_normals


@dataclass(frozen=True)
class _Experience:
    """By level, except `mean`, which is each row's expectation without the level's effect."""

    exposure: np.ndarray
    actual: np.ndarray
    expected: np.ndarray
    mean: np.ndarray


def _experience(rater: LogLinkBase, structures: np.ndarray, levels: Placed) -> _Experience:
    rows = rater.experience.rows
    patterns, pattern = rater.encode(rows)
    others = rater.few(structures).copy()
    others[:, levels.columns] = 0
    mean = mean_rates(others, patterns)[pattern] * rater.family.offset(rows)
    amount = rows.copies * (1 if rater.experience.counts else rows.volume)
    exposure, actual, expected = (
        np.bincount(levels.codes(rows), values, len(levels.term))
        for values in (rows.volume * rows.copies, rows.response * amount, mean * amount)
    )
    return _Experience(exposure, actual, expected, mean)


def _relativities(effects: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    checks.probability("prob", prob)
    lower, upper = np.quantile(effects, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return {"relativity": effects.mean(axis=0), "lower": lower, "upper": upper}


class GroupTables(Tables[LogLinkBase]):
    def group_table(self, group: str | None = None, prob: float = 0.9) -> pd.DataFrame:
        """Each level of a `(1 | group)` term, with its experience and its relativity.

        `expected` is what the level's rows would cost at the rating factors and the other
        effects, so `actual / expected` is its own experience. `credibility` is Bühlmann's Z for
        the level, and `relativity` the factor in its premiums, between `lower` and `upper`.

        Parameters
        ----------
        group
            The group's name, such as `"postcode"` or `"region:district"`. It may be left out if
            the formula has one group.
        prob
            The probability between `lower` and `upper`.

        Examples
        --------
        >>> import bayescred as bc
        >>> ships = bc.datasets.ships().query("service > 0")
        >>> book = bc.Portfolio(ships, "incidents ~ (1 | type)", exposure="service")
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book, effect=None))
        >>> list(result.group_table().index)
        ['A', 'B', 'C', 'D', 'E']
        """
        sets = {own.name: own for own in self.rater.experience.groups}
        if group is None and len(sets) == 1:
            [group] = sets
        # In (1 | region / district), the districts go by "region:district".
        inner = [name for name in sets if name.endswith(f":{group}")]
        group = inner[0] if group not in sets and len(inner) == 1 else group
        checks.choice("group", group, sets)
        levels = self.rater.predictor.placed(sets[str(group)])
        seen = _experience(self.rater, self.structures, levels)
        columns = {
            "exposure": seen.exposure,
            "actual": seen.actual,
            "expected": seen.expected,
            "credibility": self._credibility(levels, seen.mean),
            **_relativities(np.exp(self.structures[:, levels.columns]), prob),
        }
        return pd.DataFrame(columns, sets[str(group)].index)

    def _credibility(self, levels: Placed, mean: np.ndarray) -> np.ndarray:
        """Z = s V / (1 + s V) at the variance s between levels. A risk with information W in the
        level adds W / (1 + v W) to V, since its own effect, of variance v, explains the rest."""
        rater, rows = self.rater, self.rater.experience.rows
        typical = rater.read(self.structures.mean(axis=0))
        codes = levels.codes(rows)
        stay, first = distinct([rows.risk, codes], len(rows))
        own = np.bincount(stay, rater.family.information(mean, rows.volume, typical))
        own = rows.copies[first] * own / (1 + rater.family.log_effect_variance(typical) * own)
        between = np.expm1(rater.few(self.structures)[:, levels.sigma_column] ** 2)
        odds = np.outer(between, np.bincount(codes[first], own, len(levels.term)))
        return (odds / (1 + odds)).mean(axis=0)


class CalendarTables(Tables[LogLinkBase]):
    def calendar_table(self, ahead: int = 0, prob: float = 0.9) -> pd.DataFrame:
        """Each period's level, as a `relativity` to the book's average over all its periods.

        `expected` is what the period's rows would cost at that average level, and `lower` and
        `upper` bound the relativity.

        Parameters
        ----------
        ahead
            How many future periods to add. They have no exposure, and wider intervals.
        prob
            The probability between `lower` and `upper`.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.motor(300), "claims ~ 1", risk="policy", period="year")
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book, calendar="random_walk"))
        >>> len(result.calendar_table(ahead=2))  # five past years, and two to come
        7
        """
        checks.at_least("ahead", ahead, 0)
        periods = self.rater.predictor.periods
        assert periods is not None
        placed = self.rater.predictor.placed(periods)
        codes = np.arange(periods.count + ahead)
        checks.room(len(self.structures), len(codes), "The calendar table", "Look less far ahead.")
        variance = self.structures[:, [placed.sigma_column]] ** 2 * periods.novelty(codes)
        log_effects = placed.log_effects(self.structures, codes) - variance / 2
        effects = np.exp(log_effects + np.sqrt(variance) * even_normals(len(variance))[:, None])
        seen = _experience(self.rater, self.structures, placed)
        # The base rate and the periods' effects trade off; only their ratios are well known.
        average = effects[:, : periods.count] @ seen.expected / seen.expected.sum()
        expected = seen.expected * self._average_level(seen)
        totals = {"exposure": seen.exposure, "actual": seen.actual, "expected": expected}
        columns = {name: np.pad(values, (0, ahead)) for name, values in totals.items()}
        index = periods.calendar.index(periods.first_step + codes)
        return pd.DataFrame(columns | _relativities(effects / average[:, None], prob), index)

    def _average_level(self, seen: _Experience) -> float:
        """The fitted total over the total without the periods' effects."""
        rater, rows = self.rater, self.rater.experience.rows
        patterns, pattern = rater.encode(rows)
        fitted = mean_rates(rater.few(self.structures), patterns)[pattern] * rows.offset
        return float(fitted @ rows.copies / seen.expected.sum())


TABLES: dict[Kind, type[Tables]] = {Group.kind: GroupTables, Periods.kind: CalendarTables}
