"""A result's calls that explain its prices."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data import checks, renewals
from bayescred.data.labels import match_labels
from bayescred.data.rows import Quote, Table
from bayescred.errors import DataError, DataWarning, warn
from bayescred.results.display import number
from bayescred.results.explaining.balancing import Balancing
from bayescred.results.explaining.factors import Grids, RatingFactors
from bayescred.results.explaining.impact import EDGES, Impact, in_bands
from bayescred.results.explaining.one_risk import RiskFinder
from bayescred.results.explaining.rates import Rates
from bayescred.results.explaining.rating_table import RatingTable
from bayescred.results.explaining.steps import Working
from bayescred.results.explaining.worksheet import Worksheet
from bayescred.results.money.costs import Money, Terms
from bayescred.results.money.large_losses import LargeLosses
from bayescred.results.money.severity import Cost
from bayescred.results.tariff import Tariff

_OTHER_UNIT = 3  # totals this many times apart are seldom in the same unit


class Explaining(Tariff, Balancing):
    @property
    def idata(self) -> xr.DataTree:
        raise NotImplementedError

    @cached_property
    def _finder(self) -> RiskFinder:
        return RiskFinder(self._fitted)

    @cached_property
    def _default_rates(self) -> Rates | None:
        return self._rates_at(None)

    def _rates_at(self, base: Mapping[str, object] | None) -> Rates | None:
        if "beta" not in self._rater.layout.shown:
            return None
        return Rates(self._fitted, RatingFactors(self._fitted.experience, base))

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

        Parameters
        ----------
        base
            Base levels by column, such as `{"area": "urban", "age": 40}`. By default each is the
            most exposed; `.attrs["base"]` lists them.
        grid
            The values at which to list numeric columns, by column. By default, all of them if they
            are few, and otherwise round numbers and the start of each band that the formula cuts.
            A row counts towards the nearest value in its band.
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
        if "beta" not in self._rater.layout.shown:
            raise TypeError("This result has no base rate or rating factors. See cell_table().")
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
        experience = self._fitted.experience
        if new is None:
            quote = renewals.in_force_quote(experience, history)
        else:
            quote = self._fitted.quote(new, history, weighted=True)
        rows, money = quote.new, Money(self._fitted, quote, history, Terms(severity, excess=excess))
        amount = np.ones(len(rows)) if experience.counts else rows.volume
        premium = money.mean * amount
        first = np.unique(rows.risk, return_index=True)[1]
        column = experience.book.risk
        labels = pd.Index(quote.frame[column]) if column else quote.frame.index
        table = pd.DataFrame({"exposure": rows.by_risk(rows.volume)}, labels[first])
        table["current"] = _current(current, quote, table.index, experience.counts)
        table["premium"] = rows.by_risk(premium)
        free = (table["current"] == 0) & (table["premium"] != 0)
        if free.any():
            raise DataError(
                f"The current premium is zero for {checks.listed(table.index[free])}, so their "
                "change has no size. Correct it, or leave those rows out of `new`."
            )
        lacking = ""
        if experience.counts and severity is None:
            lacking = "severity= to turn claim counts into money, or "
        elif excess is None:
            lacking = "excess= if the claims were capped, or "
        factor = _factor(table, rows.risk_copies, neutral, lacking)
        table["premium"] *= factor
        table["difference"] = table["premium"] - table["current"]
        table["change"] = (table["difference"] / table["current"]).fillna(0)
        return Impact(table, in_bands(table, rows.risk_copies, bands), factor)


def _current(current: str | pd.Series, quote: Quote, risks: pd.Index, counts: bool) -> np.ndarray:
    """Each risk's total."""
    rows = quote.new
    if isinstance(current, str):
        checks.require(quote.frame, current, "current premium")
        values = checks.volumes(quote.frame, current, "premium")
        return rows.by_risk(values if counts else values * rows.volume)
    if not isinstance(current, pd.Series) or not current.index.is_unique:
        raise TypeError(
            "current is the name of a column, or a Series with one entry for each risk."
        )
    places = match_labels(risks, current.index)
    if (places < 0).any():
        raise DataError(
            f"The Series has no current premium for {checks.listed(risks[places < 0])}. Index it "
            "by risk, or leave those rows out of `new`."
        )
    values = checks.volumes(current.iloc[places].to_frame("current"), "current", "premium")
    return values if counts else values * rows.by_risk(rows.volume)


def _factor(table: pd.DataFrame, copies: np.ndarray, neutral: bool, lacking: str) -> float:
    """`lacking` names an option that was not given, and might close a gap."""
    current, premium = table["current"] @ copies, table["premium"] @ copies
    if neutral:
        return float(current / premium)
    if not 1 / _OTHER_UNIT < premium / current < _OTHER_UNIT:
        warn(
            f"The new premiums total {number(premium)} and the current ones {number(current)}, so "
            "they may be in different units, or the current ones may include expenses. Pass "
            f"{lacking}neutral=True to keep the current total.",
            DataWarning,
        )
    return 1.0
