"""The book's own rows, with what happened in each and what the manual rate expected."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct, label_codes
from bayescred.data.renewals import own_quote
from bayescred.data.rows import Quote, Rows
from bayescred.errors import ApproximationWarning
from bayescred.likelihoods.base import Prices, Rater
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.pricing.premiums import NO_INTERVAL, mean_rates
from bayescred.results.fitted import Fitted

_MOST_FRACTIONS = 20  # a column with more fractional values than this is cut into bands
_BANDS = 10


def credits_cells(rater: Rater) -> bool:
    """Whether a cell's experience, and not a risk's, moves the premium from the manual rate."""
    return bool(rater.experience.cell_columns) and not rater.credits_risks


def amounts(experience: Experience, rows: Rows) -> np.ndarray:
    """What turns each row's response into its part of a total: its weight, for averages."""
    return np.ones(len(rows)) if experience.counts else rows.volume


def as_strangers(experience: Experience, rows: Rows, frame: pd.DataFrame) -> Quote:
    """The rows, as if their risks had no past."""
    unknown = np.full(rows.risks, -1)
    past = rows.take(slice(0)).compact()
    return Quote(rows, past, experience.with_known_cells(frame), unknown, unknown > 0)


def manual_premiums(
    rater: Rater, structures: np.ndarray, rows: Rows, frame: pd.DataFrame
) -> np.ndarray:
    """The `manual` column for these rows, without the cost of pricing them."""
    if not isinstance(rater, LogLinkBase):  # it is linear in any parameters that have draws
        quote = as_strangers(rater.experience, rows, frame)
        return rater.price(structures.mean(axis=0)[None], quote, 0.9).manual
    return _log_link_manual(rater, structures, rows)


def _log_link_manual(rater: LogLinkBase, structures: np.ndarray, rows: Rows) -> np.ndarray:
    if credits_cells(rater):
        rows = replace(rows, cell=rows.cell + len(rater.experience.cells))
    patterns, pattern = rater.encode(rows)
    return mean_rates(structures, patterns)[pattern] * rater.family.offset(rows)


def mean_prices(fitted: Fitted, quote: Quote) -> Prices:
    """Prices whose intervals are not to be used."""
    if not fitted.facts.latent:
        return fitted.rater.price(fitted.structures, quote, NO_INTERVAL)
    with warnings.catch_warnings():  # of an interval that reaches below zero
        warnings.simplefilter("ignore", ApproximationWarning)
        return fitted.price_means(quote)


def period_labels(experience: Experience, steps: np.ndarray) -> pd.Index:
    assert experience.calendar is not None
    return experience.calendar.index(steps)


class Ledger:
    """`actual` and `manual` are amounts by row of the fit, for one copy of each risk."""

    def __init__(self, fitted: Fitted, structures: np.ndarray | None = None) -> None:
        self.fitted, self.experience = fitted, fitted.experience
        self.structures = fitted.structures if structures is None else structures
        self.rows = self.experience.rows
        self.actual = self.rows.response * amounts(self.experience, self.rows)

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self.experience.book.frame.iloc[self.rows.source]

    @cached_property
    def manual(self) -> np.ndarray:
        rater = self.fitted.rater
        if isinstance(rater, LogLinkBase):  # which spares a copy of the table
            manual = _log_link_manual(rater, self.structures, self.rows)
        else:
            manual = manual_premiums(rater, self.structures, self.rows, self.frame)
        return manual * amounts(self.experience, self.rows)

    @property
    def actual_over_manual(self) -> float:
        return float(self.actual @ self.rows.copies / (self.manual @ self.rows.copies))

    def by_risk(self) -> pd.DataFrame:
        rows = self.rows
        first = np.arange(len(rows))
        if self.experience.calendar:
            first = distinct([rows.risk, rows.step], len(rows))[1]
        columns = {
            "periods": np.bincount(rows.risk[first], minlength=rows.risks),
            "exposure": rows.by_risk(rows.volume),
            "actual": rows.by_risk(self.actual),
            "expected": rows.by_risk(self.manual),
        }
        table = pd.DataFrame(columns, self.experience.labels)
        return table.assign(ratio=table["actual"] / table["expected"])

    @cached_property
    def _quote(self) -> Quote:
        """The rows as the table has them, since those that a fit sums may differ in any column
        that it does not read; each with the whole past of its risk."""
        experience, quote = self.experience, own_quote(self.experience)
        if (rows := experience.unmerged) is not self.rows:
            frame = experience.book.frame.iloc[rows.source]
            design, pattern = experience.design.encode(frame)
            quote = replace(quote, new=replace(rows, design=design, pattern=pattern), frame=frame)
        return replace(quote, frame=experience.with_known_cells(quote.frame))

    @cached_property
    def _priced(self) -> Prices:
        return mean_prices(self.fitted, self._quote)

    def balance(self, by: str | Sequence[str] | None) -> pd.DataFrame:
        columns = [] if by is None else [by] if isinstance(by, str) else list(by)
        for column in columns:
            checks.require(self.experience.book.frame, column, "by")
        rows, prices = self._quote.new, self._priced
        band, index = self._bands(rows, columns)
        amount = amounts(self.experience, rows)
        by_row = {"actual": rows.response, "manual": prices.manual, "premium": prices.premium}
        table = pd.DataFrame({"exposure": np.bincount(band, rows.volume * rows.copies)}, index)
        for name, values in by_row.items():
            table[name] = np.bincount(band, values * amount * rows.copies)
        process_var = prices.process_var * self.fitted.widening
        by_noise = finite_or(process_var, (rows.response - prices.premium) ** 2)
        noise = np.bincount(band, by_noise * amount**2 * rows.copies)
        return table.assign(
            actual_over_manual=table["actual"] / table["manual"],
            actual_over_premium=table["actual"] / table["premium"],
            std_error_manual=np.sqrt(self._variance(band)) / table["manual"].abs(),
            std_error_premium=np.sqrt(noise) / table["premium"].abs(),
        )

    @cached_property
    def _priced_blind(self) -> Prices:
        """The same rows with no past, at typical parameters."""
        quote, typical = self._quote, self.structures.mean(axis=0)[None]
        return self.fitted.rater.price(
            typical, as_strangers(self.experience, quote.new, quote.frame), NO_INTERVAL
        )

    def _variance(self, band: np.ndarray) -> np.ndarray:
        """Of each band's actual around its manual total. A risk's rows share its effect, so their
        departures add up before they are squared."""
        rows, blind = self._quote.new, self._priced_blind
        amount = amounts(self.experience, rows)
        stay, first = distinct([rows.risk, band], len(rows))
        variance = np.bincount(stay, blind.process_var * self.fitted.widening * amount**2)
        if self.fitted.rater.credits_risks:
            variance += np.bincount(stay, blind.premium_sd * amount) ** 2
        happened = np.bincount(stay, (rows.response - blind.manual) * amount) ** 2
        return np.bincount(band[first], finite_or(variance, happened) * rows.copies[first])

    def _bands(self, rows: Rows, columns: list[str]) -> tuple[np.ndarray, pd.Index]:
        if not columns:
            return np.zeros(len(rows), int), pd.Index(["All"])
        coded = [self._coded(rows, column) for column in columns]
        band, first = distinct([codes for codes, _ in coded], len(rows))
        labels = [own[codes[first]].rename(name) for name, (codes, own) in zip(columns, coded)]
        return band, labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)

    def _coded(self, rows: Rows, column: str) -> tuple[np.ndarray, pd.Index]:
        experience = self.experience
        if column == experience.book.period:
            steps, codes = np.unique(rows.step, return_inverse=True)
            return codes, period_labels(experience, steps)
        values = experience.book.frame[column].iloc[rows.source]
        given = values.notna().to_numpy()
        values = values[given]
        is_measure = pd.api.types.is_float_dtype(values) and column not in experience.design.levels
        if is_measure and values.nunique() > _MOST_FRACTIONS and (values % 1).any():
            own, labels = _in_bands(values.to_numpy(float), (rows.volume * rows.copies)[given])
        else:
            own, labels = label_codes(values)
        codes = np.full(len(rows), len(labels))
        codes[given] = own
        return codes, labels if given.all() else pd.Index([*labels, "(missing)"], dtype=object)


def finite_or(variance: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Under a very heavy tail there is no variance, and what happened stands in for it."""
    return np.where(np.isfinite(variance), variance, squares)


def _in_bands(values: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Bands of about equal exposure, named by their lowest and highest values."""
    probs = np.arange(1, _BANDS) / _BANDS
    edges = np.quantile(values, probs, weights=exposure, method="inverted_cdf")
    codes = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    ends = pd.Series(values).groupby(codes).agg(["min", "max"]).to_numpy()
    for digits in (3, 6, 17):
        if len({f"{end:.{digits}g}" for end in ends[:, 0]}) == len(ends):
            break
    rounded = [[float(f"{end:.{digits}g}") for end in band] for band in ends]
    return codes, pd.Index([f"{low:,.15g} to {high:,.15g}" for low, high in rounded])
