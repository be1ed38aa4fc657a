"""Refit each method on part of a book, and score its premiums on the rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data import checks
from bayescred.data.portfolio import (
    Portfolio,
    book_of,
    experience_of,
    portfolio_of,
)
from bayescred.data.rows import Rows
from bayescred.errors import DataError, DataWarning, warn
from bayescred.evaluation.forecasts import Forecast, Method
from bayescred.evaluation.odd_rows import unpriced
from bayescred.evaluation.scores import METRICS, HeldOut
from bayescred.evaluation.splits import Folds, LastPeriods, Split
from bayescred.likelihoods.labelled import tree
from bayescred.numerics.running.cluster import Client, map_tasks
from bayescred.numerics.running.progress import watched
from bayescred.results.display import Displayed, Sections
from bayescred.results.money.severity import Cost
from bayescred.results.result import Result

_REWEIGHTINGS = 400
_MONEY_POWER = 1.5  # the customary one for pure premiums, where no method has its own
_MOST_ODD = 0.5  # of a period's or a fold's rows; without more, the scores would be of another book

type _Fits = Mapping[tuple[str, int], Method]  # by name and held-out part


class Backtest(Displayed):
    """Held-out scores of several methods.

    Attributes
    ----------
    scores, standard_errors
        Methods by metrics. Standard errors come from reweighting whole risks.
    differences
        Each method less the first, with the standard error of that paired difference.
    predictions
        Every held-out row: its risk, any period and fold, actual, the manual, and each method's
        premium. A method named like one of those columns has " (method)" after its name.
    totals
        For each method and held-out period or fold: the `actual` total, the `expected` one, its
        predictive interval from `lower` to `upper`, and the actual's `percentile` among the draws.
    power
        The power of the Tweedie deviance that scores amounts, or None for counts and normal models.
    idata
        The reweighted scores, for ArviZ.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> methods = {"rated": lambda past: bc.classical.empirical_bayes(bc.poisson_shared(past))}
    >>> tested = bc.backtest(book, methods, seed=1)
    >>> tested.scores[["deviance"]].round(2)
            deviance
    method
    rated       0.56
    """

    def __init__(
        self,
        forecasts: dict[str, HeldOut],
        risk: np.ndarray,
        copies: np.ndarray,
        rows: pd.DataFrame,
        rng: np.random.Generator,
        parts: str,
        totals: pd.DataFrame,
        prob: float,
    ) -> None:
        self.totals, self._prob = totals, prob
        self.power = next(iter(forecasts.values())).power
        self._parts = parts
        self._forecasts, self._copies = forecasts, copies
        names = pd.Index(list(forecasts), name="method")
        risk_copies = np.ones(risk.max() + 1)
        risk_copies[risk] = copies
        weights = (
            rng.gamma(risk_copies)[risk] for _ in range(_REWEIGHTINGS)
        )  # Rubin's (1981) bootstrap
        draws = np.array([[f.metrics(w) for f in forecasts.values()] for w in weights])
        self.scores = pd.DataFrame([f.metrics(copies) for f in forecasts.values()], names, METRICS)
        with np.errstate(invalid="ignore"):
            self.standard_errors = pd.DataFrame(draws.std(axis=0, ddof=1), names, METRICS)
            paired = pd.DataFrame((draws - draws[:, :1]).std(axis=0, ddof=1), names, METRICS)
        gaps = {"difference": self.scores - self.scores.iloc[0], "std_error": paired}
        self.differences = pd.DataFrame(
            {name: table.iloc[1:].stack() for name, table in gaps.items()}
        )
        premiums = pd.DataFrame({name: f.premium for name, f in forecasts.items()}, rows.index)
        premiums = premiums.rename(columns={name: f"{name} (method)" for name in rows})
        self.predictions = pd.concat([rows, premiums], axis=1)
        self.idata: xr.DataTree = tree(
            dict(zip(METRICS, draws.transpose(2, 0, 1))),
            (4, _REWEIGHTINGS // 4),
            {"method": list(map(str, names))},
            {metric: ["method"] for metric in METRICS},
            "held-out scores with risks reweighted, not a posterior",
        )

    def _sections(self) -> Sections:
        facts = {"Held out": f"{len(self.predictions):,} rows, in {self._parts}"}
        if self.power is not None:
            law = "gamma" if self.power == 2 else f"Tweedie with power {self.power:.3g}"
            facts["Deviance"] = f"{law}, per unit of weight"
        tables = {
            "Scores: lower deviance and squared error, higher log score, lift and Gini": self.scores
        }
        if len(self.scores) > 1:
            tables[f"Differences from {self.scores.index[0]}"] = self.differences
        tables[f"Totals, with {100 * self._prob:g}% predictive intervals"] = self.totals
        return Sections("Backtest", facts, tables)


def forecasts_of(backtest: Backtest) -> tuple[dict[str, HeldOut], np.ndarray]:
    """Each method's forecasts, and the rows' multiplicities, for the plots."""
    return backtest._forecasts, backtest._copies  # noqa: SLF001


def backtest(
    book: Portfolio,
    methods: Mapping[str, Callable[[Portfolio], Result | tuple[Result, Cost]]],
    *,
    periods: int = 1,
    prob: float = 0.9,
    seed: int | None = 0,
    client: Client | None = None,
    power: float | None = None,
    folds: int | None = None,
    by: str | None = None,
) -> Backtest:
    """Score methods on the book's last period, each refitted on the periods before it.

    With `folds` or `by` it cross-validates instead: each fold is priced by a refit on the others,
    so every row is scored once. A few rows that a refit cannot price, such as one with a new level
    of a plain rating factor, are left out with a warning.

    Parameters
    ----------
    book
        The portfolio. It must name `period`, unless it is cross-validated.
    methods
        By name, functions from a portfolio to a result, such as
        `lambda book: bc.fit(bc.nb_shared(book), seed=1)`. The first is the baseline: differences
        are from it, and lift and Gini are against its `manual` premium.
        For a book of pure premiums, a function may return a pair `(frequency, severity)`, fitted
        on the same `book.data`; it is scored by its `money_premiums` per unit of weight.
    periods
        How many of the last periods to hold out, each in turn with its own refit.
    prob
        The nominal coverage of the predictive intervals.
    client
        A Dask client, to spread the refits.
    power
        For amounts, the power of the Tweedie deviance, from 1 to 2. By default it is that of the
        first method to have one: 2 for `gamma_shared`, and its own for `tweedie_shared`.
    seed
        The same seed gives the same folds and random draws.
    folds
        How many folds to deal the risks into. A held-out risk is priced as new business, so this
        tests the tariff, and not experience rating.
    by
        A column whose levels are held out whole, in place of the risks. If it has no more levels
        than `folds`, as a column of fold numbers has, each level is a fold. Without `folds`, that
        holds for up to 20 levels, and more are dealt into 5 folds.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> methods = {"rated": lambda past: bc.classical.buhlmann(bc.poisson_shared(past))}
    >>> scores = bc.backtest(book, methods).scores
    >>> scores = bc.backtest(book, methods, folds=3).scores
    """
    if not isinstance(book, Portfolio) or not methods or not all(map(callable, methods.values())):
        raise TypeError(
            "backtest takes a Portfolio and {name: function from a portfolio to a result}."
        )
    checks.at_least("periods", periods, 1)
    checks.probability("prob", prob)
    if power is not None and not 1 <= power <= 2:
        raise ValueError(f"power must lie from 1 to 2; got {power!r}.")
    whole, rng = book_of(book), np.random.default_rng(seed)
    split = _split(book, periods, folds, by, rng)

    def refit(task: tuple[str, int]) -> Method:
        name, part = task
        rest = portfolio_of(split.book_without(part))
        method = Method.of(name, methods[name](rest), rest)
        if seen := split.leak(method, part):
            warn(
                f"{name!r} was fitted on {seen}, which are held out, so its scores are too good. "
                "Build every model from the Portfolio that the function is given, or from its "
                ".data.",
                DataWarning,
            )
        return method

    tasks = [(name, part) for name in methods for part in split.parts]
    fits = dict(zip(tasks, map_tasks(refit, tasks, client)))
    experiences = [fit.experience for fit in fits.values()]
    if len({e.counts for e in experiences}) > 1:
        raise DataError(
            "Some methods read the response as counts and some as averages. Use one kind."
        )
    counts = experiences[0].counts
    if counts and power is not None:
        raise ValueError("power= is for amounts; claim counts are scored by the Poisson deviance.")
    power = _own_power(list(fits.values())) if power is None else power
    # Rows are merged as in a fit, but never across any method's cells.
    cells = tuple(dict.fromkeys(c for e in experiences for c in e.cell_columns))
    rows, volume = split.held_out(experience_of(book, counts, cells)), book.exposure or book.weight
    new = whole.frame.iloc[rows.source].assign(**({volume: rows.volume} if volume else {}))
    held_out = _Rows(new, rows, split, prob, int(rng.integers(2**62)))
    if power is not None:
        held_out = held_out.scorable(power, book.response)
    found, held_out = held_out.forecast_all(fits)
    new, rows = held_out.new, held_out.rows
    manual = np.concatenate([own.manual for own in next(iter(found.values()))])
    forecasts = {name: _held_out(rows, counts, manual, own, power) for name, own in found.items()}
    table = pd.DataFrame(_about(book, new, rows, split), new.index)
    table = table.assign(actual=rows.response, manual=manual)
    totals, risk = _totals(found, split), split.sampled_risk(rows)
    tested = Backtest(forecasts, risk, rows.copies, table, rng, split.in_words, totals, prob)
    if isinstance(split, Folds):
        tested.predictions = tested.predictions.iloc[np.argsort(rows.source)]
    return tested


def _split(
    book: Portfolio, periods: int, folds: int | None, by: str | None, rng: np.random.Generator
) -> Split:
    if folds is None and by is None:
        return LastPeriods(experience_of(book), periods)
    if periods != 1:
        raise ValueError("Hold out either the last periods=, or folds= and by=, but not both.")
    if folds is not None:
        checks.at_least("folds", folds, 2)
    if not isinstance(by, str | None):
        raise TypeError(f"by= takes the name of one column, not {type(by).__name__}.")
    return Folds(experience_of(book), folds, by, rng)


def _about(book: Portfolio, new: pd.DataFrame, rows: Rows, split: Split) -> dict[str, object]:
    """The columns that say which row a prediction is for."""
    about: dict[str, object] = {"risk": book.risks.to_numpy()[rows.risk]}
    if calendar := experience_of(book).calendar:
        about["period"] = new[calendar.column].array
        # Pieces are shown by their period's own date.
        if calendar.notation.dated and not book_of(book).rules.fixed_periods:
            about["period"] = calendar.written(calendar.start(rows.step, rows.risk)).array
    if isinstance(split, Folds):
        about["fold"] = split.labels[split.part_of(rows)].array
    return about


@dataclass(frozen=True)
class _Rows:
    """The held-out rows, less a few odd ones that would stop the backtest."""

    new: pd.DataFrame
    rows: Rows
    split: Split
    prob: float
    seed: int

    def _without(self, odd: np.ndarray, error: DataError) -> "_Rows":
        part = self.split.part_of(self.rows)
        if not odd.any() or max(odd[part == own].mean() for own in np.unique(part)) > _MOST_ODD:
            raise error
        warn(
            f"{odd.sum():,} of the {len(odd):,} held-out rows, {checks.where(self.new, odd)}, are "
            f"left out of every method's scores and totals. {error}",
            DataWarning,
        )
        return replace(self, new=self.new[~odd], rows=self.rows.take(~odd))

    def scorable(self, power: float, response: str) -> "_Rows":
        impossible = self.rows.response <= 0 if power == 2 else self.rows.response < 0
        fault = f"held-out amounts that a deviance of power {power:.3g} cannot score"
        remedy = "They must be above zero for a power of 2, and otherwise zero or more."
        try:
            checks.refuse(self.new, impossible, response, fault, remedy)
        except DataError as error:
            return self._without(impossible, error)
        return self

    def forecasts(self, fits: _Fits) -> dict[str, list[Forecast]]:
        found: dict[str, list[Forecast]] = {}
        for (name, held), fit in watched(fits.items(), len(fits), "Scoring"):
            here = self.split.part_of(self.rows) == held
            new, rows, strangers = (
                self.new[here],
                self.rows.take(here),
                self.split.expects_strangers,
            )
            forecast = fit.forecast(new, rows, self.prob, self.seed, strangers)
            found.setdefault(name, []).append(forecast)
        return found

    def forecast_all(self, fits: _Fits) -> tuple[dict[str, list[Forecast]], "_Rows"]:
        """By method and part, and the rows that every method could price."""
        try:
            return self.forecasts(fits), self
        except DataError as error:
            odd = np.zeros(len(self.new), bool)
            for (_, held), fit in fits.items():
                here = (self.split.part_of(self.rows) == held) & ~odd
                odd[here] = unpriced(fit, self.new[here])
            priced = self._without(odd, error)
        return priced.forecasts(fits), priced


def _own_power(methods: list[Method]) -> float | None:
    """One deviance scores every method, so that the scores can be compared."""
    powers = [method.power for method in methods if method.power is not None]
    if powers:
        return powers[0]
    return _MONEY_POWER if any(method.severity is not None for method in methods) else None


def _held_out(
    rows: Rows, counts: bool, manual: np.ndarray, periods: list[Forecast], power: float | None
) -> HeldOut:
    amounts = np.ones(len(rows)) if counts else rows.volume
    return HeldOut(
        counts,
        rows.response,
        amounts,
        manual,
        premium=np.concatenate([own.premium for own in periods]),
        log_score=np.concatenate([own.log_score for own in periods]),
        covered=np.concatenate([own.covered for own in periods]),
        exposure=rows.volume / amounts,
        power=power,
    )


def _totals(found: dict[str, list[Forecast]], split: Split) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([list(found), split.labels], names=["method", split.noun])
    return pd.DataFrame([own.total for each in found.values() for own in each], index)
