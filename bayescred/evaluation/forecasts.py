"""What one refitted method says of one held-out period or fold."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescred.data.experience import Experience
from bayescred.data.portfolio import Portfolio, experience_of
from bayescred.data.rows import Quote, Rows
from bayescred.errors import DataError, DataWarning, LimitError, warn
from bayescred.evaluation.scores import covered
from bayescred.likelihoods.families.amounts.likelihood import GammaLikelihood
from bayescred.results.core import fitted_of
from bayescred.results.display import number
from bayescred.results.money.book_total import BookTotal
from bayescred.results.money.costs import Costing, Money
from bayescred.results.money.severity import Cost
from bayescred.results.result import Result

_DRAWS = 999  # they place a total's 5% point within about 0.07 of its s.d.
_SAME_MONEY = 0.01  # the share by which two sums of the same losses may differ


class Total(NamedTuple):
    actual: float
    expected: float
    lower: float = np.nan
    upper: float = np.nan
    percentile: float = np.nan


@dataclass(frozen=True)
class Forecast:
    """By held-out row, and then for their sum."""

    manual: np.ndarray
    premium: np.ndarray
    log_score: np.ndarray
    covered: np.ndarray
    total: Total


@dataclass(frozen=True)
class Method:
    """A result; or a frequency and its severity, which forecast the book's amounts together."""

    result: Result
    severity: Cost | None
    experience: Experience  # of the response that is scored

    @classmethod
    def of(cls, name: str, returned: object, book: Portfolio) -> "Method":
        if isinstance(returned, Result):
            if returned.book.response != book.response:
                warn(
                    f"{name!r} predicts {returned.book.response!r}, but is scored on "
                    f"{book.response!r}. Fit every method to the backtest's own response.",
                    DataWarning,
                )
            return cls(returned, None, fitted_of(returned).experience)
        pair = returned if isinstance(returned, tuple | list) else ()
        if len(pair) != 2 or not isinstance(pair[0], Result) or pair[1] is None:
            raise TypeError(
                f"{name!r} must return a fitted result: wrap a model in bayescred.fit. It may also "
                "return a pair of results, (frequency, severity)."
            )
        frequency, severity = pair
        if book.exposure or book.response == frequency.book.response:
            raise DataError(
                f"{name!r} returns a frequency and a severity, which are scored in money, but the "
                "backtest's Portfolio holds claim counts. Give it the loss per unit of exposure, "
                "with the exposure as weight=."
            )
        experience = experience_of(book, False)
        if isinstance(severity, Result):
            ours, theirs = _money(experience), _money(fitted_of(severity).experience)
            if abs(ours - theirs) > _SAME_MONEY * abs(ours):
                warn(
                    f"{name!r} rates losses of {number(theirs)}, but is scored on column "
                    f"{book.response!r}, which times its weight adds up to {number(ours)} in the "
                    "same periods. Use the same rows, cap and unit for both.",
                    DataWarning,
                )
        return cls(frequency, severity, experience)

    @property
    def power(self) -> float | None:
        """Of the variance of the amounts, if the method has one."""
        fitted = fitted_of(self.result)
        if isinstance(fitted.rater, GammaLikelihood):
            return 2.0
        powers = fitted.rater.layout.named(fitted.structures, summarised=True).get("power")
        return None if powers is None else float(np.median(powers))

    def has_seen(self, column: str, values: pd.Index) -> bool:
        """Whether a fit learnt from rows that have one of those values in the column."""
        fits = [own for own in (self.result, self.severity) if isinstance(own, Result)]
        for experience in (fitted_of(fit).experience for fit in fits):
            own = experience.book.frame.get(column)
            if own is not None and own.iloc[experience.rows.source].isin(values).any():
                return True
        return False

    def _money(self, quote: Quote) -> Money:
        return Money(fitted_of(self.result), quote, None, Costing(self.severity))

    def forecast(
        self, new: pd.DataFrame, rows: Rows, prob: float, seed: int, strangers: bool = False
    ) -> Forecast:
        """`strangers` says that new risks, levels and values are expected, and need no warning."""
        with warnings.catch_warnings():
            if strangers:
                warnings.simplefilter("ignore", DataWarning)
            forecast, trouble = self._forecast(new, rows, prob, seed, strangers)
        if trouble:
            warn(f"The held-out total gets no interval. {trouble}", DataWarning)
        return forecast

    def _forecast(
        self, new: pd.DataFrame, rows: Rows, prob: float, seed: int, strangers: bool
    ) -> tuple[Forecast, LimitError | None]:
        fitted, actual = fitted_of(self.result), rows.response
        try:
            quote = fitted.quote(new, None, weighted=True)
            money = self._money(quote)
            mean = money.mean
        except DataError as error:
            what = "fold cannot be priced from the other"
            if not strangers:
                what = "period cannot be priced from the earlier"
            raise DataError(f"The held-out {what} ones. {error}") from None
        weight = np.ones(len(rows)) if self.experience.counts else rows.volume
        # A pair forecasts a row's whole loss, and a single result the row's own response.
        scale = np.ones(len(rows)) if self.severity is None else weight
        inside, totals = np.empty(len(rows)), np.zeros(_DRAWS)
        for own, draws in money.blocks(_DRAWS, seed):
            inside[own] = covered(draws, (actual * scale)[own], prob)
            totals += draws @ (weight / scale)[own]
        if self.severity is None:
            log_score = fitted.rater.log_density(fitted.structures, quote, actual)
        else:
            log_score = money.log_density(actual * scale) + (actual > 0) * np.log(scale)
        premium, amounts = mean / scale, weight * rows.copies
        total = Total(float(actual @ amounts), float(premium @ amounts))
        trouble = None
        try:
            if (rows.copies > 1).any():  # identical risks still claim independently
                totals = self._money(quote.expanded()).total(_DRAWS, seed)
            total = _placed(total, totals, prob)
        except LimitError as error:
            trouble = error
        return Forecast(money.manual / scale, premium, log_score, inside, total), trouble


def _money(experience: Experience) -> float:
    rows = experience.rows
    return float((rows.response * rows.volume) @ rows.copies)


def _placed(total: Total, draws: np.ndarray, prob: float) -> Total:
    lower, upper = BookTotal(draws).interval(prob)
    below = (draws < total.actual).mean() + (draws == total.actual).mean() / 2
    return total._replace(lower=lower, upper=upper, percentile=100 * float(below))
