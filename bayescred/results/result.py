"""Every call that a fitted result answers. The work itself is done in the modules beside this."""

import os
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data import checks, renewals
from bayescred.data.portfolio import Portfolio, portfolio_of
from bayescred.data.rows import Table
from bayescred.data.schema.storable import built
from bayescred.errors import NoBookError
from bayescred.likelihoods.base import Rater
from bayescred.likelihoods.families.counts.ladder import LadderTables
from bayescred.likelihoods.families.counts.tables import BonusMalusTables, CellTables, MeritTables
from bayescred.likelihoods.families.regression.tables import CoefficientTables
from bayescred.likelihoods.screening.tables import TariffTables
from bayescred.likelihoods.terms.tables import CalendarTables, GroupTables
from bayescred.results import rebalancing, tables
from bayescred.results.audit.audit import Audit
from bayescred.results.core import Core
from bayescred.results.display import Displayed, Sections
from bayescred.results.estimates import Estimates
from bayescred.results.explaining.factors import Grids, RatingFactors
from bayescred.results.explaining.impact import EDGES, Impact, impact_of
from bayescred.results.explaining.ledger import Ledger
from bayescred.results.explaining.one_risk import RiskFinder
from bayescred.results.explaining.rates import Rates, has_rates
from bayescred.results.explaining.rating_table import RatingTable
from bayescred.results.explaining.steps import Working
from bayescred.results.explaining.worksheet import Worksheet
from bayescred.results.facts import Facts
from bayescred.results.files import record, sharing, storage
from bayescred.results.fitted import Fitted
from bayescred.results.money.book_total import BookTotal, book_total
from bayescred.results.money.costs import Costing, Money
from bayescred.results.money.large_losses import LargeLosses
from bayescred.results.money.loadings import PRINCIPLES, loaded
from bayescred.results.money.severity import Cost
from bayescred.results.partitions import Partitioned, priced_lazily
from bayescred.results.pieces import predictive_draws
from bayescred.results.tables import on_every_result

_ONE_SD_ENDS = (0.1587, 0.8413)  # the quantiles of a normal at one s.d. from its mean
_LOG_LINK = (
    "This table needs a model with a log link, such as poisson_shared or gamma_shared, fitted by "
    "bayescred.fit or empirical_bayes."
)
_BY_RISK = (
    "Coefficients by risk belong to hachemeister, buhlmann_straub and regression_credibility "
    "results."
)

_MOST_PRINTED_TERMS = 8


class Result(Core, Displayed):
    """A fitted credibility method. Bayesian and classical results answer the same calls.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> list(result.params)
    ['beta', 'shared_var']
    >>> premiums = result.premiums(result.in_force())
    >>> scale = result.bonus_malus()
    """

    _ESTIMATED = False  # whether an estimator found the parameters
    _SPREAD = "std_error"

    def __init__(
        self,
        rater: Rater,
        structures: np.ndarray,
        facts: Facts | Mapping[str, object],
        idata: xr.DataTree | None = None,
    ) -> None:
        facts = facts if isinstance(facts, Facts) else built(Facts, facts)
        self._rater, self._structures, self._facts, self._idata = rater, structures, facts, idata
        self._fitted = Fitted(rater, structures, facts, estimated=self._ESTIMATED)
        self._estimates = Estimates(rater, structures)
        self._renewal: dict[float, pd.DataFrame] = {}  # plots and reports ask for it again
        for name, table in tables.offered(self._fitted).items():
            if not hasattr(type(self), name):  # a new family's or term's table needs no entry here
                setattr(self, name, table)

    # The fit

    @property
    def book(self) -> Portfolio:
        """The portfolio that was fitted."""
        return portfolio_of(self._rater.experience.book)

    @property
    def idata(self) -> xr.DataTree:
        """Draws of the parameters, for ArviZ. `idata.posterior.attrs["draws_from"]` says whether
        they are a posterior or a classical estimator's sampling distribution."""
        return self._idata

    @property
    def method(self) -> str:
        """The estimation method and the model, in words."""
        return f"{self._facts.method}: {self._rater.title}"

    @property
    def seed(self) -> int:
        """The seed behind `.idata`."""
        return self._facts.seed

    @property
    def notes(self) -> list[str]:
        """What the fit warned of, such as a variance estimated at zero, and whatever else `checks`
        finds, such as manual rates that are off balance."""
        return self._audit.notes

    def checks(self) -> pd.DataFrame:
        """The fit's audit of itself: each check's `figure`, `verdict`, `finding` and `remedy`.

        A verdict is "passed"; "noted", for a sound fit that needs careful reading; "failed"; or
        "not tested", with the reason. The manual's page "The audit" explains each figure.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.checks().loc["premium balance", "verdict"]
        'passed'
        """
        return self._audit.table()

    @property
    def params(self) -> dict[str, float | pd.Series | pd.DataFrame]:
        """Point estimates by name, each a float, Series or DataFrame."""
        return self._estimates.params

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Estimates, their uncertainty, equal-tailed intervals and, for MCMC, diagnostics.

        The draws of `shared_shape` need have no mean or variance. Its estimate is their median,
        and its uncertainty is half the width of their central 68%.

        Parameters
        ----------
        prob
            The probability inside each interval.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.summary(prob=0.95).columns.tolist()
        ['estimate', 'std_error', 'lower', 'upper', 'meaning']
        """
        checks.probability("prob", prob)
        draws, scalars = self._scalar_draws, self._estimates.scalars
        is_wild = [scalar.is_wild for scalar in scalars]
        lower, upper = self._interval(prob)
        below, above = np.quantile(draws, _ONE_SD_ENDS, axis=(1, 2))
        columns = {
            "estimate": self._estimates.values,
            self._SPREAD: np.where(is_wild, (above - below) / 2, self._spread(draws)),
            "lower": lower,
            "upper": upper,
            **self._summary_columns(),
            "meaning": [scalar.meaning for scalar in scalars],
        }
        return pd.DataFrame(columns, self._estimates.index)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write one netCDF file, which `bayescred.load` and ArviZ open.

        Parameters
        ----------
        path
            The file's name, such as `"fit.nc"`.
        data
            Whether the file holds the book. With False it holds no policy's data or label, and
            can be shared. It then prices new business, and known risks from `history=`; a call
            that needs the book raises `DataError`.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.save("fit.nc")  # doctest: +SKIP
        >>> again = bc.load("fit.nc")  # doctest: +SKIP
        """
        storage.check_name(path)
        checks.choice("data", data, [True, False])
        record.refuse_unsafe_formula(self._rater.experience.book)
        fitted = self._fitted
        if data and fitted.shared:
            raise NoBookError(
                "This fit was saved with data=False, so it has no book to save. Pass data=False."
            )
        groups = self._saved_groups(data)
        if not (data or fitted.shared):
            fitted, groups = sharing.without_book(fitted, self._audit, groups)
        saved, groups = record.record_of(type(self).__name__, fitted, groups)
        storage.write(path, groups, saved)

    # Premiums

    def next_period(self) -> pd.DataFrame:
        """The rows that `premiums()` prices by default, to edit and pass back as `new`: one for
        every risk that the book ever had. For next year's book, see `in_force`.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> half_years = result.next_period().assign(exposure=0.5)
        >>> len(result.premiums(half_years))
        400
        """
        with warnings.catch_warnings():  # editing these rows is the remedy for stale factors
            warnings.filterwarnings("ignore", "Column .* depends on the period alone")
            return renewals.next_period(self._rater.experience)[0]

    def in_force(self, history: Table | None = None) -> pd.DataFrame:
        """Every row of the book's last period, with its exposure, moved on one period.

        Risks that left earlier are absent, and a fleet has all its vehicles. These are the rows
        that `total_claims()` covers by default; edit them, and pass them as `new` to any call.

        Parameters
        ----------
        history
            Later rows that the fit did not see, which then supply the last period.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> renewals = result.in_force()
        >>> print(data["year"].max(), renewals["year"].unique())
        2024 [2025]
        """
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Column .* depends on the period alone")
            return renewals.in_force(self._rater.experience, history)

    def premiums(
        self, new: Table | None = None, *, history: Table | None = None, prob: float = 0.9
    ) -> pd.DataFrame:
        """The premium table, with the index of `new`.

        Parameters
        ----------
        new
            The rows to price. By default, each risk for the period after the book's last, at its
            latest rating factors and unit exposure. A Dask frame is priced lazily, by partition.
        history
            Past rows that the fit did not see. They give a new risk its own credibility premium
            without a refit; for a known risk they add periods, or replace the rows that they
            restate.
        prob
            The probability between `lower` and `upper`, an equal-tailed interval for the true mean.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.premiums().iloc[:2, :4].round(2)
                manual  credibility  relativity  premium
        policy
        1         0.13         0.03        0.97     0.13
        2         0.13         0.20        1.80     0.24
        """
        checks.probability("prob", prob)
        if isinstance(new, Partitioned):
            price = partial(self.premiums, history=history, prob=prob)
            return priced_lazily(new, price, self._rater.experience.book)
        quote, prob = self._fitted.quote(new, history), float(prob)
        if new is not None or history is not None:
            return self._fitted.table(quote, prob)
        if (table := self._renewal.get(prob)) is None:
            self._renewal = {prob: (table := self._fitted.table(quote, prob))}
        else:
            self._fitted.warn_if_negative(table[["premium", "lower"]].min(axis=1).to_numpy())
        return table.copy()

    def predict(
        self,
        new: Table | None = None,
        *,
        history: Table | None = None,
        draws: int = 1000,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Predictive draws of the response, with dims `draw` and `row`.

        A risk's rows share one effect in each draw. Averages are drawn at the weights in `new`,
        by default each risk's latest. For a whole book, `total_claims` needs far less memory.

        Parameters
        ----------
        new
            The rows to price; by default, as in `premiums`.
        history
            Past rows that the fit did not see, as in `premiums`.
        draws
            How many random draws to make.
        seed
            The same seed gives the same random draws.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.predict(result.in_force().head(3), draws=100, seed=1).shape
        (100, 3)
        """
        return predictive_draws(
            self._fitted, self._fitted.quote(new, history, weighted=True), draws, seed
        )

    def rebalance(
        self,
        new: Table | None = None,
        *,
        history: Table | None = None,
        total: float | str | None = None,
        floor: float | None = None,
        cap: float | None = None,
    ) -> pd.DataFrame:
        """Premiums that sum to `total`, by default the manual total, with every relativity
        between `floor` and `cap`.

        One factor scales all relativities before they are limited, so the cost of a cap is spread
        over the other risks. Totals count multiplicities and, for averages, weights. The factor is
        in `.attrs["factor"]`. Pass `in_force()` as `new` to balance next year's book.

        Parameters
        ----------
        new, history
            As in `premiums`.
        total
            A number; `"manual"`; `"technical"`, the total of `premiums`, which keeps income as it
            is; or `"actual"`, the manual total times the book's actual over manual claims.
        floor, cap
            The lowest and highest relativity.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> limited = result.rebalance(result.in_force(), total="technical", floor=0.8, cap=1.5)
        >>> limited["relativity"].agg(["min", "max"]).round(2).tolist()
        [0.8, 1.5]
        """
        return rebalancing.rebalance(self._fitted, self._audit, new, history, total, floor, cap)

    # Money

    def money_premiums(
        self,
        severity: Cost | None,
        new: Table | None = None,
        *,
        history: Table | None = None,
        prob: float = 0.9,
        excess: LargeLosses | None = None,
    ) -> pd.DataFrame:
        """The premium table in money: expected claims times their average cost.

        Parameters
        ----------
        severity
            A number, a column of `new`, or a result for averages such as `gamma_shared`'s. A result
            brings its own manual rate and uncertainty, taken as independent of the frequency's. If
            a `gamma_shared` formula holds the claim count, the premium is summed over the counts
            that each row may have, and the pieces of one period count together. Give `None` to
            add `excess` to a result that is already in money.
        new, history, prob
            As in `premiums`.
        excess
            The result of `large_losses`. Its load on the manual premium is added, and shown in a
            column `excess`.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.ships(), "incidents ~ 1",
        ...                     risk="type", exposure="service")
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.money_premiums(50_000).columns[-1]
        'severity'
        """
        checks.probability("prob", prob)
        quote = self._fitted.quote(new, history)
        return Money(self._fitted, quote, history, Costing(severity, excess=excess)).table(prob)

    def loaded_premiums(
        self,
        principle: str,
        loading: float,
        new: Table | None = None,
        *,
        history: Table | None = None,
        severity: Cost | None = None,
        severity_cv: float = 0.0,
        excess: LargeLosses | None = None,
        draws: int = 4000,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Premiums with a risk loading, from the predictive distribution of each row's claims.

        Parameters
        ----------
        new
            The rows to price; by default, as in `premiums`.
        history
            Past rows that the fit did not see, as in `premiums`.
        principle, loading
            `"expected_value"` adds `loading` times the mean, `"variance"` that times the variance,
            and `"standard_deviation"` that times the s.d. For `"quantile"`, `loading` is the level.
        severity, severity_cv
            The mean cost of a claim, as in `money_premiums`, and its coefficient of variation.
            Costs are gamma and independent. A `gamma_shared` result supplies both.
        excess
            The result of `large_losses`, to add the claims' parts above a cap.
        draws, seed
            For the quantile principle; the others are exact.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.loaded_premiums("expected_value", 0.2, severity=2500).head(2).round()
                pure_premium  loading  premium
        policy
        1              316.0     63.0    380.0
        2              589.0    118.0    707.0
        """
        checks.choice("principle", principle, PRINCIPLES)
        if not 0 <= loading < np.inf:
            raise ValueError(f"loading must be zero or more; got {loading!r}.")
        quote = self._fitted.quote(new, history, weighted=principle != "expected_value")
        money = Money(self._fitted, quote, history, Costing(severity, severity_cv, excess))
        return pd.DataFrame(loaded(money, principle, loading, draws, seed), quote.frame.index)

    def total_claims(
        self,
        new: Table | None = None,
        *,
        history: Table | None = None,
        severity: Cost | None = None,
        severity_cv: float = 0.0,
        excess: LargeLosses | None = None,
        draws: int = 2000,
        seed: int | None = None,
    ) -> BookTotal:
        """The predictive distribution of the total over `new`, with VaR and TVaR.

        By default the rows are `in_force()`: the book's last period, moved on one period.

        Every risk in a draw has the same parameters, so the dependence they cause is kept. Averages
        are multiplied by their weights, and a multiplicity counts as that many independent risks.

        Parameters
        ----------
        new
            The rows to add up; by default, `in_force()`.
        history
            Past rows that the fit did not see, as in `premiums`.
        severity, severity_cv, excess
            As in `loaded_premiums`. Without them, a count model's total is a number of claims.
        draws
            How many random draws to make.
        seed
            The same seed gives the same random draws.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> total = result.total_claims(severity=2500, severity_cv=1.2, seed=1)
        >>> total.mean < total.value_at_risk(0.99)
        True
        """
        return book_total(self, new, history, Costing(severity, severity_cv, excess), draws, seed)

    # Explaining a price

    def experience(self) -> pd.DataFrame:
        """Each risk's past: its `periods`, `exposure`, `actual` and `expected`, and their `ratio`.

        `expected` is at the manual rate. For averages, `exposure` is the weight, and `actual` and
        `expected` are totals: averages times weights. The index is that of `premiums()`.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.ships(), "incidents ~ C(period) + C(year)",
        ...                     risk="type", exposure="service")
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.experience()["actual"].tolist()
        [42.0, 253.0, 12.0, 17.0, 32.0]
        """
        return self._ledger.by_risk()

    def balance(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The book's `actual` total beside its `manual` and `premium` totals, with their ratios.

        `premium` prices each past row with all its risk's experience, so it is no forecast: for
        that, see `backtest`. `std_error_manual` is how far chance would move `actual_over_manual`
        under the model, risk effects included. `std_error_premium` is the same for
        `actual_over_premium`, from the rows' own noise alone.

        Parameters
        ----------
        by
            A column of the book, or several, rated or not. The period column is grouped into the
            book's periods, and a column with many fractional values into ten bands.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.ships(), "incidents ~ C(period) + C(year)",
        ...                     risk="type", exposure="service")
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.balance(by="period")["actual_over_premium"].round(2).tolist()
        [1.0, 1.0]
        """
        return self._ledger.balance(by)

    def explain(
        self,
        risk: Hashable,
        new: Table | None = None,
        *,
        history: Table | None = None,
        base: Mapping[str, object] | None = None,
    ) -> Worksheet:
        """One premium's worksheet, from the base rate to the premium.

        Parameters
        ----------
        risk
            The risk's label; or a row's, if the book names no risk.
        new
            The rows to price, of which this risk's are used. Several, such as a fleet's vehicles,
            are explained together. By default, the risk's row of `premiums()`.
        history
            Past rows that the fit did not see, as in `premiums`.
        base
            Base levels, as in `rating_table`.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ 1",
        ...                     risk="state", period="quarter", weight="claims")
        >>> sheet = bc.classical.buhlmann_straub(book).explain(1)
        >>> sheet.steps["factor"].round(3).to_dict(), round(sheet.premium, 1)
        ({'base rate': 1683.713, 'linear credibility': 1.221}, 2055.2)
        """
        quote = self._finder.quote(risk, new, history)
        rates = self._default_rates if base is None else self._rates_at(base)
        return Working(self._fitted, rates, quote).worksheet(risk)

    def rating_table(
        self,
        base: Mapping[str, object] | None = None,
        *,
        grid: Grids | None = None,
        prob: float = 0.9,
    ) -> pd.DataFrame:
        """The base rate, then every level's `relativity`, interval, `exposure` and `actual`.

        The index is `factor` and `level`. `manual` is the base rate times one relativity for each
        factor, times exposure and any `manual_rate`. Columns that interact form one factor, such
        as `"age:sex"`. An additive method has a `difference` to add instead of a `relativity`.

        The product is exact for a plug-in estimate. Where parameters have draws, as under full
        Bayes, `.attrs["error"]` is its largest relative error over the book's rows.

        A curve is read between its rows along a line in the log, and is held beyond its ends. If
        the formula has a curve or an interaction and the book a `manual_rate`, `observed_change`
        and `indicated_change` are each level's actual total and its manual premiums, over its
        total at that rate, less 1.

        Parameters
        ----------
        base
            Base levels by column, such as `{"area": "urban", "age": 40}`. By default each is the
            most exposed; `.attrs["base"]` lists them. A curve with no base is relative to the
            book's typical rate.
        grid
            The values at which to list numeric columns, by column. By default, all of them if they
            are few, and otherwise round numbers and the start of each band that the formula cuts.
            A row counts towards the nearest value in its band. A curve lists its knots by default.
        prob
            The probability between `lower` and `upper`.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.ships(), "incidents ~ C(period) + C(year) + type",
        ...                     exposure="service")
        >>> table = bc.classical.minimum_bias(book).rating_table({"type": "A"})
        >>> table.loc["type", "relativity"].round(2).to_dict()
        {'A': 1.0, 'B': 0.58, 'C': 0.5, 'D': 0.93, 'E': 1.38}
        """
        checks.probability("prob", prob)
        if not has_rates(self._fitted):
            raise TypeError("This result has no base rate or rating factors. See cell_table().")
        saved = self._fitted.shared and self._fitted.shared.relativities
        if saved and not (base or grid) and prob == saved.PROB:
            return saved.table()
        factors = RatingFactors(self._fitted.experience, base, grid)
        return RatingTable(self._ledger, factors, self.idata, prob).table()

    def impact(
        self,
        current: str | pd.Series,
        new: Table | None = None,
        *,
        history: Table | None = None,
        severity: Cost | None = None,
        neutral: bool = False,
        bands: Sequence[float] = EDGES,
        excess: LargeLosses | None = None,
    ) -> Impact:
        """How many policies and how much exposure would move from their current premiums, by how
        much, and who moves most.

        Parameters
        ----------
        current
            The column that holds each row's current premium, for the row's exposure; or a Series
            by risk, for all the risk's rows. For averages, either is per unit of weight.
        new, history
            As in `premiums`, but the default rows are `in_force()`.
        severity
            The cost of a claim, as in `money_premiums`, if current premiums are in money.
        neutral
            Whether to scale the new premiums to the current total, which leaves only the moves
            between policies. Units and expense loadings then cancel.
        bands
            The relative changes at which to cut the table.
        excess
            The result of `large_losses`, if current premiums also pay for claims above a cap.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.hachemeister().assign(rate=1700), "severity ~ 1",
        ...                     risk="state", period="quarter", weight="claims")
        >>> bc.classical.buhlmann_straub(book).impact("rate").movers(2)["change"].round(2).to_dict()
        {1: 0.21, 4: -0.15}
        """
        costing = Costing(severity, excess=excess)
        return impact_of(self._fitted, current, new, history, costing, neutral, bands)

    # Tables that only some results have

    bonus_malus = on_every_result(
        BonusMalusTables.bonus_malus,
        "This table needs a result that rates claim counts by their experience.",
    )
    ladder = on_every_result(
        LadderTables.ladder,
        "A ladder needs a count model in which a risk keeps its effect: fit poisson_shared, "
        "nb_shared, nb_saturated or tomberlin, without drift.",
    )
    group_table = on_every_result(
        GroupTables.group_table,
        "This result has no groups. Write (1 | column) in the formula of a model such as "
        "poisson_shared.",
    )
    calendar_table = on_every_result(
        CalendarTables.calendar_table,
        "This result has no calendar effect. Fit a model such as poisson_shared with "
        "calendar='random_walk', or see balance(by=) for the periods' actual over expected.",
    )
    term_table = on_every_result(TariffTables.term_table, _LOG_LINK)
    screen = on_every_result(TariffTables.screen, _LOG_LINK)
    cell_table = on_every_result(
        CellTables.cell_table,
        "Cell tables belong to tomberlin, tomberlin_em and cell_rates results.",
    )
    merit_table = on_every_result(
        MeritTables.merit_table, "A merit table needs cells: use tomberlin. Or see bonus_malus()."
    )
    coefficients = on_every_result(CoefficientTables.coefficients, _BY_RISK)
    individual_coefficients = on_every_result(CoefficientTables.individual_coefficients, _BY_RISK)
    credibility_matrices = on_every_result(CoefficientTables.credibility_matrices, _BY_RISK)
    coefficient_draws = on_every_result(CoefficientTables.coefficient_draws, _BY_RISK)

    def __dir__(self) -> Iterable[str]:
        """Tab completion shows only the tables that work."""
        return sorted({*super().__dir__()} - tables.lacking(self))

    # Made when first wanted, and then kept

    @cached_property
    def _audit(self) -> Audit:
        return Audit(self._fitted)

    @cached_property
    def _ledger(self) -> Ledger:
        return Ledger(self._fitted)

    @cached_property
    def _finder(self) -> RiskFinder:
        return RiskFinder(self._fitted)

    @cached_property
    def _default_rates(self) -> Rates | None:
        return self._rates_at(None)

    def _rates_at(self, base: Mapping[str, object] | None) -> Rates | None:
        if not has_rates(self._fitted):
            return None
        return Rates(self._fitted, RatingFactors(self._fitted.experience, base))

    # What a posterior and an estimate each do in their own way

    @property
    def _posterior(self) -> xr.DataTree:
        return self.idata["posterior"]

    @property
    def _scalar_draws(self) -> np.ndarray:
        """Parameters by chains by draws."""
        return self._estimates.draws(self._posterior)

    def _interval(self, prob: float) -> tuple[np.ndarray, np.ndarray]:
        probs = [(1 - prob) / 2, (1 + prob) / 2]
        lower, upper = np.quantile(self._scalar_draws, probs, axis=(1, 2))
        return lower, upper

    def _spread(self, draws: np.ndarray) -> np.ndarray:
        return draws.std(axis=(1, 2), ddof=1)

    def _saved_groups(self, data: bool) -> xr.DataTree:
        return self.idata

    def _summary_columns(self) -> dict[str, np.ndarray]:
        return {}

    def _details(self) -> dict[str, str]:
        return {}

    def _sections(self) -> Sections:
        notes = {"Warnings": " ".join(self.notes)} if self.notes else {}
        description = {
            "Formula": self.book.formula,
            "Book": self._rater.experience.size_in_words,
            **self._rater.experience.facts,
            **self._details(),
            **notes,
        }
        caption, table = "Parameters, with 90% intervals", self.summary()
        terms = self._rater.experience.schema.terms
        if len(terms) > _MOST_PRINTED_TERMS and self._rater.experience.book.formula.calls:
            sigmas = tuple({f"{own.kind.name}_sigma" for own in terms})
            table = table[~table.index.str.startswith(sigmas)]
            caption += f". For the {len(terms)} terms' sigmas, see term_table() or summary()"
        return Sections(self.method, description, {caption: table})
