"""The table that a rating engine loads."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data.grouping import distinct
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.terms.levels import CELLS, Levels
from bayescred.results.explaining.factors import Factor, RatingFactors, level_text
from bayescred.results.explaining.ledger import (
    Ledger,
    credits_cells,
    manual_premiums,
    period_labels,
)
from bayescred.results.explaining.rates import Rates

BASE_RATE, OTHER_LEVEL = "base rate", "(any other)"
_CHECKED_ROWS = 2000  # of a larger book, those that a few draws find furthest from the table


def _labels(index: pd.Index) -> list[object]:
    if index.nlevels == 1:
        return index.get_level_values(0).tolist()
    return [level_text(level) for level in index]


class RatingTable:
    def __init__(
        self, ledger: Ledger, factors: RatingFactors, idata: xr.DataTree, prob: float
    ) -> None:
        self._ledger, self._rows, self._experience = ledger, ledger.rows, ledger.experience
        self._factors, self._rates = factors, Rates(ledger.fitted, factors)
        self._posterior, self._probs = idata["posterior"], [(1 - prob) / 2, (1 + prob) / 2]
        self._beta = self._draws("beta")
        self._column = "relativity" if self._rates.multiplicative else "difference"
        rater = ledger.fitted.rater
        # A classical method may credit groups by a rule of its own, which only its prices show.
        self._by_price = bool(self._experience.pooling_columns) and not (
            isinstance(rater, LogLinkBase) or credits_cells(rater)
        )

    def _draws(self, name: str) -> np.ndarray:
        values = self._posterior[name].values
        return values.reshape(-1, values.shape[-1])

    def table(self) -> pd.DataFrame:
        parts = [self._base_rate(), *map(self._factor, self._factors.factors)]
        parts += [*map(self._set, self._rates.sets), *([self._pools()] if self._by_price else [])]
        table = pd.concat(parts).set_index(["factor", "level"])
        table.attrs = {"base": dict(self._factors.base), "error": self._error()}
        return table

    def _ends(self, linear: np.ndarray) -> np.ndarray:
        ends = np.quantile(linear, self._probs, axis=0)
        with np.errstate(over="ignore"):  # a level with no claims has no upper end
            return np.exp(ends) if self._rates.multiplicative else ends

    def _part(
        self,
        name: str,
        labels: Sequence[object],
        values: np.ndarray,
        ends: np.ndarray,
        row: np.ndarray,
    ) -> pd.DataFrame:
        """`row` says where each of the book's rows is counted."""
        rows, count = self._rows, len(labels)
        columns = {"factor": name, "level": pd.Series(labels, dtype=object), self._column: values}
        if not self._ledger.fitted.facts.sampler:  # as in the summary, it reaches to the estimate
            ends = np.array([np.minimum(ends[0], values), np.maximum(ends[1], values)])
        table = pd.DataFrame(columns).assign(lower=ends[0], upper=ends[1])
        for total, by_row in {"exposure": rows.volume, "actual": self._ledger.actual}.items():
            table[total] = np.bincount(row + 1, by_row * rows.copies, count + 1)[1:]
        return table

    def _base_rate(self) -> pd.DataFrame:
        linear, periods = self._beta @ self._factors.base_design, self._rates.periods
        if periods is not None and periods.walk is not None:
            linear = linear + np.log(self._draws(periods.kind.effect.name)[:, -1])
        values, everyone = np.array([self._rates.base]), np.zeros(len(self._rows), int)
        return self._part(BASE_RATE, [""], values, self._ends(linear[:, None]), everyone)

    def _factor(self, factor: Factor) -> pd.DataFrame:
        listed, rates = self._factors.listed(factor), self._rates
        values = rates.of_factor(factor, listed.design)
        blocks = rates.blocks(len(listed.design), len(self._beta))
        linear = (rates.departures(factor, listed.design[own], self._beta) for own in blocks)
        ends = np.hstack([self._ends(own) for own in linear])
        return self._part(factor.name, listed.labels, values, ends, listed.row[self._rows.pattern])

    def _set(self, levels: Levels) -> pd.DataFrame:
        """The last row is for a level that the book never had, or for the coming period."""
        rates, experience, codes = self._rates, self._experience, np.arange(levels.count + 1)
        name = rates.name(levels)
        if levels is rates.periods:
            labels = period_labels(experience, self._rows.step.min() + codes).tolist()
            name += " (calendar)" * any(name == factor.name for factor in self._factors.factors)
        elif levels.kind is CELLS:
            labels = [*_labels(experience.cells), OTHER_LEVEL]
            name += " (cell)"
        else:
            labels = [*_labels(experience.groups[levels.place].labels), OTHER_LEVEL]
            name += " (group)" * any(name == factor.name for factor in self._factors.factors)
        effects = (rates.log_effects(levels, codes[own]) for own in rates.blocks(len(codes)))
        ends = np.hstack([self._ends(own) for own in effects])
        if levels is not rates.periods:
            ends[:, -1] = np.nan
        return self._part(name, labels, rates.of_set(levels, codes), ends, levels.codes(self._rows))

    def _pools(self) -> pd.DataFrame:
        rows, rates, columns = self._rows, self._rates, self._experience.pooling_columns
        pool, first = distinct([rows.cell, *rows.level.T], len(rows))
        example, frame = rows.take(first), self._ledger.frame.iloc[first]
        manual = manual_premiums(rates.rater, rates.structures, example, frame)
        rate, rated = manual / rates.scale(example), rates.rate(example)
        ends = np.full((2, len(first)), np.nan)
        if CELLS.effect.name in self._posterior:
            ends = self._ends(np.log(self._draws(CELLS.effect.name)))[:, example.cell]
        labels = _labels(pd.MultiIndex.from_frame(frame[columns]))
        values = rate / rated if rates.multiplicative else rate - rated
        return self._part(":".join(columns) + " (cell)", labels, values, ends, pool)

    def _error(self) -> float:
        """The largest relative gap between the table's rate and `manual`, over the book's rows."""
        rows, fitted = self._rows, self._ledger.fitted
        if self._by_price:
            return 0.0
        kinds = distinct([rows.pattern, *(own.codes(rows) for own in self._rates.sets)], len(rows))[
            1
        ]
        if len(kinds) > _CHECKED_ROWS:
            rough = Rates(fitted, self._factors, fitted.rater.few(fitted.structures))
            kinds = kinds[np.argsort(-self._gaps(rough, kinds))[:_CHECKED_ROWS]]
        return float(self._gaps(self._rates, kinds).max())

    def _gaps(self, rates: Rates, index: np.ndarray) -> np.ndarray:
        rows, frame = self._rows.take(index).compact(), self._ledger.frame.iloc[index]
        manual = manual_premiums(rates.rater, rates.structures, rows, frame)
        gap = rates.rate(rows) * rates.scale(rows) - manual
        return np.abs(gap / np.where(manual == 0, 1, manual))
