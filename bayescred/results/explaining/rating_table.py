"""The table that a rating engine loads."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data.grouping import distinct
from bayescred.data.labels import plain_labels
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.terms.placed import Placed
from bayescred.results.explaining.factors import RatingFactor, RatingFactors
from bayescred.results.explaining.ledger import (
    Ledger,
    credits_cells,
    manual_premiums,
)
from bayescred.results.explaining.rates import Rates

BASE_RATE = "base rate"
_CHECKED_ROWS = 2000  # of a larger book, those that a few draws find furthest from the table


class RatingTable:
    def __init__(
        self, ledger: Ledger, factors: RatingFactors, idata: xr.DataTree, prob: float
    ) -> None:
        self._ledger, self._rows, self._experience = ledger, ledger.rows, ledger.experience
        self._factors, self._rates = factors, Rates(ledger.fitted, factors)
        self._posterior, self._probs = idata["posterior"], [(1 - prob) / 2, (1 + prob) / 2]
        count = self._posterior.sizes["chain"] * self._posterior.sizes["draw"]
        self._beta = self._draws("beta") if "beta" in self._posterior else np.empty((count, 0))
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
        parts += [*map(self._term, self._rates.terms), *([self._pools()] if self._by_price else [])]
        table = pd.concat(parts).set_index(["factor", "level"])
        table.attrs = {"base": self._factors.every_base, "error": self._error()}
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

        def total(by_row: np.ndarray) -> np.ndarray:
            return np.bincount(row + 1, by_row * rows.copies, count + 1)[1:]

        table = table.assign(exposure=total(rows.volume), actual=total(self._ledger.actual))
        book = self._experience.book
        if book.manual_rate and book.formula.calls:  # a review of the user's tariff
            present = total(rows.offset)
            present[present == 0] = np.nan
            table["observed_change"] = table["actual"] / present - 1
            table["indicated_change"] = total(self._ledger.manual) / present - 1
        return table

    def _base_rate(self) -> pd.DataFrame:
        linear = self._beta @ self._factors.base_design
        for own in self._rates.terms:
            if (code := self._factors.readings.base_code(own.term)) is not None:
                entries, shares = own.term.blend(own.term.known(np.array([code])))
                if entries.min() >= 0:
                    linear = linear + self._log_effects(own, entries[:, 0]) @ (
                        np.ones(1) if shares is None else shares[:, 0]
                    )
        values, everyone = np.array([self._rates.base]), np.zeros(len(self._rows), int)
        return self._part(BASE_RATE, [""], values, self._ends(linear[:, None]), everyone)

    def _log_effects(self, placed: Placed, entries: np.ndarray) -> np.ndarray:
        """From the same draws as `beta`, in which the terms of one kind stand side by side."""
        kind = placed.term.kind
        alike = [own for own in self._rates.terms if own.term.kind == kind]
        first = sum(len(own.term) for own in alike[: alike.index(placed)])
        return np.log(self._draws(f"{kind.name}_effect")[:, first + entries])

    def _factor(self, factor: RatingFactor) -> pd.DataFrame:
        listed, rates = self._factors.listed(factor), self._rates
        values = rates.of_factor(factor, listed.design)
        blocks = rates.blocks(len(listed.design), len(self._beta))
        linear = (rates.departures(factor, listed.design[own], self._beta) for own in blocks)
        ends = np.hstack([self._ends(own) for own in linear])
        return self._part(factor.name, listed.labels, values, ends, listed.row[self._rows.pattern])

    def _term(self, placed: Placed) -> pd.DataFrame:
        rates, term = self._rates, placed.term
        (codes, labels), row = self._factors.readings.listed(term, placed.codes(self._rows))
        taken = any(term.factor == factor.name for factor in self._factors.factors)
        name = f"{term.factor} ({term.kind.name})" if taken else term.factor
        effects = (rates.log_effects(placed, codes[own]) for own in rates.blocks(len(codes)))
        ends = np.hstack([self._ends(own) for own in effects])
        ends[:, (term.known(codes) < 0) & (codes != term.base_code)] = np.nan
        return self._part(name, labels, rates.of_term(placed, codes), ends, row)

    def _pools(self) -> pd.DataFrame:
        rows, rates, columns = self._rows, self._rates, self._experience.pooling_columns
        pool, first = distinct([rows.cell, *rows.level.T], len(rows))
        example, frame = rows.take(first), self._ledger.frame.iloc[first]
        manual = manual_premiums(rates.rater, rates.structures, example, frame)
        rate, rated = manual / rates.scale(example), rates.rate(example)
        ends = np.full((2, len(first)), np.nan)
        if "cell_effect" in self._posterior:
            ends = self._ends(np.log(self._draws("cell_effect")))[:, example.cell]
        labels = plain_labels(pd.MultiIndex.from_frame(frame[columns]))
        values = rate / rated if rates.multiplicative else rate - rated
        return self._part(":".join(columns) + " (cell)", labels, values, ends, pool)

    def _error(self) -> float:
        """The largest relative gap between the table's rate and `manual`, over the book's rows."""
        rows, fitted = self._rows, self._ledger.fitted
        if self._by_price:
            return 0.0
        codes = [own.codes(rows) for own in self._rates.terms]
        _, kinds = distinct([rows.pattern, *codes], len(rows))
        if len(kinds) > _CHECKED_ROWS:
            rough = Rates(fitted, self._factors, fitted.rater.few(fitted.structures))
            kinds = kinds[np.argsort(-self._gaps(rough, kinds))[:_CHECKED_ROWS]]
        return float(self._gaps(self._rates, kinds).max())

    def _gaps(self, rates: Rates, index: np.ndarray) -> np.ndarray:
        rows, frame = self._rows.take(index).compact(), self._ledger.frame.iloc[index]
        manual = manual_premiums(rates.rater, rates.structures, rows, frame)
        gap = rates.rate(rows) * rates.scale(rows) - manual
        return np.abs(gap / np.where(manual == 0, 1, manual))
