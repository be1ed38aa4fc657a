"""What every result holds, and the premiums and predictions that follow from it."""

import warnings
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data import checks, renewals
from bayescred.data.portfolio import (
    Portfolio,
    portfolio_of,
)
from bayescred.data.rows import Table
from bayescred.likelihoods.base import Rater
from bayescred.results.audit.audit import Audit
from bayescred.results.facts import Facts
from bayescred.results.fitted import Fitted
from bayescred.results.partitions import Partitioned, priced_lazily
from bayescred.results.pieces import Pieces


class Core:
    _ESTIMATED = False  # whether an estimator found the parameters

    def __init__(self, rater: Rater, structures: np.ndarray, facts: Facts) -> None:
        self._rater, self._structures, self._facts = rater, structures, facts
        self._fitted = Fitted(rater, structures, facts, estimated=self._ESTIMATED)
        self._renewal: dict[float, pd.DataFrame] = {}  # plots and reports ask for it again

    @cached_property
    def _audit(self) -> Audit:
        return Audit(self._fitted)

    @property
    def book(self) -> Portfolio:
        """The portfolio that was fitted."""
        return portfolio_of(self._rater.experience.book)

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
        quote = self._fitted.quote(new, history, weighted=True)
        remedy = "Use fewer draws or rows, or total_claims() for the book's total."
        checks.at_least("draws", draws, 1)
        checks.room(draws, len(quote.new), "predict", remedy)
        values = np.empty(
            (draws, len(quote.new)), np.int64 if self._rater.experience.counts else float
        )
        for rows, block in Pieces.of(self._rater.experience, quote).blocks(
            self._fitted, draws, seed
        ):
            values[:, rows] = block
        self._fitted.warn_if_negative(values.min(axis=0), "predictive draws")
        coords = {"draw": np.arange(draws), "row": quote.frame.index.to_flat_index().to_numpy()}
        return xr.DataArray(values, coords, list(coords), name=self.book.response)


def fitted_of(result: Core) -> Fitted:
    """The package's one way into a result. Its public names are a contract, and these are not."""
    return result._fitted  # noqa: SLF001


def audit_of(result: Core) -> Audit:
    return result._audit  # noqa: SLF001
