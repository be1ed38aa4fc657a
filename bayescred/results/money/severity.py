"""The mean cost of a claim in each row to price: a number, a column, or a fitted result."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.book import Book
from bayescred.data.grouping import distinct
from bayescred.data.rows import Quote, Table
from bayescred.errors import BayescredWarning, DataError, DataWarning, warn
from bayescred.likelihoods.families.amounts.likelihood import GammaLikelihood
from bayescred.numerics.infinite import times
from bayescred.results.core import Core, fitted_of
from bayescred.results.fitted import Fitted, Picks
from bayescred.results.money.count_dependence import CountDependence
from bayescred.results.money.owners import Owners

type Cost = float | str | Core

_NIL_SHARE = 0.02  # of rows at zero; a few may be claims settled for nothing
_ENOUGH_RISKS = 5  # that share a count and a column's value, for that not to be chance

# A header such as log_cost, LnLoss or severity_log, but not logistics_cost.
_LOGGED = re.compile(
    r"(?<![A-Za-z])(?i:log|ln)(?![a-z])|^(?i:log|ln)(?i:cost|loss|sev|amount|claim|paid)"
)


def _warn_if_logged(column: str) -> None:
    """A logarithm that was taken before the fit shows only in its column's name."""
    if _LOGGED.search(column):
        warn(
            f"Column {column!r} is named like a logarithm, but severity= takes it as money. Use "
            "the cost itself; if this is the cost, rename the column.",
            DataWarning,
        )


def _refuse_unless_costs(fitted: Fitted) -> None:
    experience, formula = fitted.experience, fitted.experience.book.formula
    if experience.counts:
        raise DataError("severity= needs a result for average claim amounts, not for counts.")
    if not formula.response_is_linear:
        raise DataError(
            f"severity= needs a result in money, but this one predicts {formula.response}, "
            "and a mean on that scale cannot be turned back into a mean cost. Fit the "
            "average cost itself, with the claim count as weight=."
        )
    if "power" in fitted.rater.layout.shown and experience.nil_share > _NIL_SHARE:
        raise DataError(
            f"severity= needs the cost of a claim, but column {formula.response!r} is often zero, "
            "like a pure premium, which already allows for the frequency. Use this result's own "
            "premiums, or fit gamma_shared to the average cost."
        )
    _warn_if_logged(formula.response)


def made_from_count(fitted: Fitted, columns: list[str] | None = None) -> list[str]:
    """Of these rating columns, or else of all, those that follow from the claim count."""
    if fitted.shared:
        return [name for name in fitted.shared.made_from_count if name in (columns or ())]
    experience, found = fitted.experience, []
    book, rows = experience.book, experience.rows
    if columns is None:
        columns = [*experience.design.variables, *experience.pooling_columns]
    if not book.weight or not columns:
        return []
    _, first, count = np.unique(rows.volume, return_index=True, return_inverse=True)
    for name in columns:
        values = pd.factorize(book.frame[name].iloc[rows.source])[0]
        if not values.any() or (values != values[first][count]).any():
            continue
        risks = np.bincount(count[distinct([count, rows.risk], len(rows))[1]])
        if len(set(values[first][risks >= _ENOUGH_RISKS])) > 1:
            found.append(name)
    return found


def _warn_if_made_from_count(fitted: Fitted, columns: list[str]) -> None:
    """A column such as `claims > 1` holds a past count in the rows to price, not the coming one."""
    book = fitted.experience.book
    for name in made_from_count(fitted, columns):
        warn(
            f"The severity's column {name!r} follows from the claim count {book.weight!r}. "
            "The coming count is unknown, but the cost is taken at this column's value in the "
            "rows to price. Compute the term in the formula of gamma_shared, as "
            f"log({book.weight}) or I({book.weight} > 1), so that every count is allowed for.",
            DataWarning,
        )


class Severity:
    """`mean`, `sd` and `manual` are of each row's true mean cost, and `noise` is the variance of
    one claim around it. Under a `dependence` on the claim count, all are for a count of one."""

    def __init__(
        self,
        source: Cost | None,
        frame: pd.DataFrame,
        history: Table | None,
        cv: float = 0.0,
        count_column: str = "",
    ) -> None:
        """`cv` is one claim's coefficient of variation, and `count_column` the frequency's
        response."""
        self.fitted = fitted_of(source) if isinstance(source, Core) else None
        self.dependence: CountDependence | None = None
        self._picks: Picks | None = None
        self._owners: Owners | None = None
        self._cv = cv
        self._count_columns: list[str] = []
        if self.fitted:
            self._read_result(self.fitted, frame, history, count_column)
            _warn_if_made_from_count(self.fitted, cost_columns(source, count_column))
        elif not isinstance(source, Core):
            self._read_given(source, frame)
        if not self._gamma:
            self.noise = times(cv**2, self.mean**2 + self.sd**2)

    @property
    def _gamma(self) -> GammaLikelihood | None:
        rater = self.fitted.rater if self.fitted else None
        return rater if isinstance(rater, GammaLikelihood) else None

    def _read_given(self, source: float | str | None, frame: pd.DataFrame) -> None:
        if not isinstance(source, str):
            if source is not None and np.ndim(source):
                raise TypeError(
                    "severity= is a number, the name of a column, or a result for averages."
                )
            frame = pd.DataFrame({"severity": 1 if source is None else source}, frame.index)
            source = "severity"
        checks.require(frame, source, "severity")
        _warn_if_logged(source)
        self.mean = self.manual = checks.volumes(frame, source, "severity")
        self.relativity, self.sd = np.ones(len(frame)), np.zeros(len(frame))

    def _read_result(
        self, fitted: Fitted, frame: pd.DataFrame, history: Table | None, count_column: str
    ) -> None:
        _refuse_unless_costs(fitted)
        book = fitted.experience.book
        if gamma := self._gamma:
            if self._cv:
                raise ValueError(
                    "A gamma_shared result gives each claim's variance by its own dispersion. "
                    "Leave severity_cv out."
                )
            self._count_columns = count_columns(fitted, count_column)
            if self._count_columns:
                self.dependence = CountDependence(gamma, self._count_columns, fitted.widening)
        self._history = self._usable(book, history)
        self.quote = self._quote_at(fitted, frame, np.ones(len(frame), np.int64))
        prices = fitted.price(self.quote, fitted.unwanted_interval)
        if (negative := prices.premium < 0).any():
            raise DataError(
                f"The severity model gives a negative cost to {negative.sum():,} of these "
                f"{len(frame):,} rows, because it is additive and its errors are normal. Fit "
                "a multiplicative one, such as gamma_shared, or use fewer rating factors."
            )
        self.mean, self.sd, self.manual = prices.premium, prices.premium_sd, prices.manual
        self.noise = prices.process_var
        with np.errstate(divide="ignore", invalid="ignore"):
            self.relativity = prices.premium / prices.manual

    def _quote_at(self, fitted: Fitted, frame: pd.DataFrame, counts: np.ndarray) -> Quote:
        frame = frame.assign(**dict.fromkeys(self._count_columns, counts))
        with warnings.catch_warnings():  # a book of costs may hold only the risks that claimed
            warnings.filterwarnings("ignore", ".* risks to price match no known risk")
            quote = fitted.quote(frame, self._history)
        if fitted.experience.book.risk and not fitted.shared and not (quote.known >= 0).any():
            quote = fitted.quote(frame, self._history)  # but none at all deserves the warning
        return replace(quote, new=replace(quote.new, volume=1.0 * counts))

    @staticmethod
    def _usable(book: Book, history: Table | None) -> Table | None:
        if history is None:
            return None
        columns = checks.as_frame(history, "history").columns
        if missing := [c for c in book.columns if c not in columns and c != book.multiplicity]:
            warn(
                f"history= lacks {checks.listed(missing)}, so it updates the frequency alone.",
                DataWarning,
            )
        return None if missing else history

    @property
    def picked(self) -> np.ndarray:
        """The parameters behind `draw_totals`."""
        assert self._picks is not None
        return self._picks.structures

    def at_counts(self, counts: np.ndarray) -> Quote:
        """The rows, if each has that many claims."""
        assert self.fitted
        with warnings.catch_warnings():  # these were given for the same rows already
            warnings.simplefilter("ignore", BayescredWarning)
            return self._quote_at(self.fitted, self.quote.frame, counts.astype(np.int64))

    def prepare(
        self, claimants: Quote, book: Book, draws: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Fix what all the blocks of one simulation share. `claimants` are the same rows as the
        frequency's `book` reads them. The answer is the best order for its risks."""
        if not (self.fitted and (self._gamma or self.sd.any())):
            return None
        self._picks = self.fitted.pick(draws, rng)
        self._owners = Owners.of(self.fitted, self.quote, claimants, book, rng)
        return self._owners.near

    def draw_totals(
        self, rows: np.ndarray, counts: np.ndarray, wholes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The cost of that many gamma claims. `counts` is draws by `rows`, and `wholes` is the
        same with the pieces of a period added up."""
        means = self.mean[rows]
        if self._owners and self._picks:
            means = self._owners.draw_means(self._picks, rows, rng)
        if self.dependence:
            means = means * self.dependence.at_counts(self.picked, wholes)
        if gamma := self._gamma:
            assert self.fitted
            dispersion = gamma.read(self.picked).dispersion[:, None] * self.fitted.widening
            return means * rng.gamma(counts / dispersion, dispersion)
        return means * (rng.gamma(counts / self._cv**2, self._cv**2) if self._cv else counts)

    def log_density(self, rows: np.ndarray, counts: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Of each total, given that it is the cost of that many claims. It is NaN unless the
        severity gives a law for them."""
        if not (self.fitted and self._gamma):
            return np.full(len(rows), np.nan)
        with warnings.catch_warnings():  # these were given for the same rows already
            warnings.simplefilter("ignore", BayescredWarning)
            quote = self._quote_at(
                self.fitted, self.quote.frame.iloc[rows], counts.astype(np.int64)
            )
        found = self._gamma.log_density(self.fitted.structures, quote, totals / counts)
        return found - np.log(counts)


def cost_columns(source: Cost | None, frequency_response: str) -> list[str]:
    """The columns that set the cost of a row's claims, apart from their number."""
    if not isinstance(source, Core):
        return [source] if isinstance(source, str) else []
    fitted = fitted_of(source)
    book, counts = fitted.experience.book, count_columns(fitted, frequency_response)
    read = [
        *book.formula.variables,
        *fitted.experience.pooling_columns,
        book.risk,
        book.manual_rate,
    ]
    return [name for name in read if name and name not in counts]


def count_columns(fitted: Fitted, frequency_response: str) -> list[str]:
    """The columns of a gamma severity's formula that hold the claim count."""
    experience = fitted.experience
    if not isinstance(fitted.rater, GammaLikelihood):
        return []
    read = [*experience.design.variables, *experience.pooling_columns]
    return [name for name in read if name in (experience.book.weight, frequency_response)]
