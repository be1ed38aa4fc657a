"""From technical premiums to a tariff: money, loadings and the book's total."""

import numpy as np
import pandas as pd

from bayescred.data import checks, renewals
from bayescred.data.rows import Table
from bayescred.errors import ApproximationWarning, warn
from bayescred.numerics.infinite import times
from bayescred.results.audit.periods import warn_if_periods_vary
from bayescred.results.core import Core, audit_of
from bayescred.results.money import small_risks
from bayescred.results.money.book_total import BookTotal
from bayescred.results.money.costs import Money, Terms
from bayescred.results.money.large_losses import LargeLosses
from bayescred.results.money.severity import Cost, cost_columns
from bayescred.results.money.small_risks import SmallRisks
from bayescred.results.pieces import Pieces


class Tariff(Core):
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
        quote = self._fitted.quote(new, history)
        return Money(self._fitted, quote, history, Terms(severity, excess=excess)).table(prob)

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
        checks.choice(
            "principle", principle, ["expected_value", "variance", "standard_deviation", "quantile"]
        )
        if not 0 <= loading < np.inf:
            raise ValueError(f"loading must be zero or more; got {loading!r}.")
        quote = self._fitted.quote(new, history, weighted=principle != "expected_value")
        money = Money(self._fitted, quote, history, Terms(severity, severity_cv, excess))
        mean = money.mean
        if principle == "quantile":
            checks.probability("loading", loading)
            premium = np.empty(len(mean))
            for rows, outcomes in money.blocks(draws, seed):
                premium[rows] = np.quantile(outcomes, loading, axis=0, method="inverted_cdf")
            margin = premium - mean
        elif principle == "expected_value":
            margin = times(loading, mean)
            premium = mean + margin
        else:
            margin = times(loading, money.variance ** (1 if principle == "variance" else 0.5))
            premium = mean + margin
            if endless := int(np.isinf(margin).sum()):
                warn(
                    f"{endless:,} of these {len(margin):,} rows have an infinite variance, and so "
                    "an infinite loading. Use the 'quantile' or 'expected_value' principle.",
                    ApproximationWarning,
                )
        columns = {"pure_premium": mean, "loading": margin, "premium": premium}
        return pd.DataFrame(columns, quote.frame.index)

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
        checks.at_least("draws", draws, 1)
        checks.room(draws, self._structures.shape[1] + 1, "The book's total", "Use fewer draws.")
        if new is None:
            quote = renewals.in_force_quote(self._rater.experience, history)
        else:
            quote = self._fitted.quote(new, history, weighted=True)
        alike = cost_columns(severity, self.book.response)
        quote = Pieces.of(self._rater.experience, quote, alike).merged.expanded()
        money = Money(self._fitted, quote, history, Terms(severity, severity_cv, excess))
        warn_if_periods_vary(self._fitted)
        if money.cost.fitted:
            warn_if_periods_vary(money.cost.fitted, "The level of claim costs")
        counted = severity is None and excess is None
        if small := SmallRisks.of(self._fitted, quote) if counted else None:
            total = small_risks.total(self._fitted, small, draws, seed)
        else:
            total = money.total(draws, seed)
        if np.quantile(total, 0.05) < 0:
            self._fitted.warn_if_negative(total, "a total", "draws")
        results = [self, severity] if isinstance(severity, Core) else [self]
        notes = tuple(note for own in results for note in audit_of(own).notes_on_totals)
        return BookTotal(total, money.finite_moments, notes)
