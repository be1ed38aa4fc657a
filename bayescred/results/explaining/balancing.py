"""A result's calls that set the book's claims beside what the fit expects."""

from collections.abc import Sequence
from functools import cached_property

import pandas as pd

from bayescred.results.core import Core
from bayescred.results.explaining.ledger import Ledger


class Balancing(Core):
    @cached_property
    def _ledger(self) -> Ledger:
        return Ledger(self._fitted)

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
