"""The predictive distribution of a whole book's claims."""

from dataclasses import dataclass

import numpy as np

from bayescred.data import checks
from bayescred.data.rows import Table
from bayescred.results.audit.periods import warn_if_periods_vary
from bayescred.results.core import Core, audit_of, fitted_of
from bayescred.results.display import Displayed, Sections, number
from bayescred.results.money import small_risks
from bayescred.results.money.costs import Costing, Money
from bayescred.results.money.severity import cost_columns
from bayescred.results.money.small_risks import SmallRisks
from bayescred.results.pieces import Pieces


@dataclass(frozen=True, repr=False)
class BookTotal(Displayed):
    """Predictive draws of a whole book's claims.

    Attributes
    ----------
    draws
        One total for each draw.
    finite_moments
        2 if the model gives the total a finite mean and variance, 1 if only a mean, and 0 if
        neither. The draws would hide an infinite moment; quantiles hold in any case.
    notes
        Why the total may be less certain than its draws show. Printing the total shows them.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> total = result.total_claims(seed=1)
    >>> lower, upper = total.interval(0.9)
    >>> lower < total.mean < upper
    True
    >>> total.value_at_risk(0.99) <= total.tail_value_at_risk(0.99)
    True
    """

    draws: np.ndarray
    finite_moments: int = 2
    notes: tuple[str, ...] = ()

    @property
    def mean(self) -> float:
        """The expected total."""
        return float(self.draws.mean()) if self.finite_moments else np.inf

    @property
    def sd(self) -> float:
        """The total's standard deviation."""
        return float(self.draws.std()) if self.finite_moments > 1 else np.inf

    def value_at_risk(self, level: float = 0.995) -> float:
        """The smallest total that is exceeded with probability at most 1 - `level`.

        Parameters
        ----------
        level
            A probability, such as 0.995 for one year in 200.
        """
        checks.probability("level", level)
        return float(np.quantile(self.draws, level, method="inverted_cdf"))

    def tail_value_at_risk(self, level: float = 0.99) -> float:
        """The mean of the worst 1 - `level` of outcomes.

        Parameters
        ----------
        level
            A probability, such as 0.99 for the worst year in 100.
        """
        threshold = self.value_at_risk(level)
        if not self.finite_moments:
            return np.inf
        return threshold + float(np.maximum(self.draws - threshold, 0).mean() / (1 - level))

    def interval(self, prob: float = 0.9) -> tuple[float, float]:
        """An equal-tailed predictive interval.

        Parameters
        ----------
        prob
            The probability inside each interval.
        """
        checks.probability("prob", prob)
        return self.value_at_risk((1 - prob) / 2), self.value_at_risk((1 + prob) / 2)

    def _sections(self) -> Sections:
        facts = {
            "Mean": number(self.mean),
            "Standard deviation": number(self.sd),
            "90% interval": " to ".join(map(number, self.interval())),
            "VaR at 99%": number(self.value_at_risk(0.99)),
            "TVaR at 99%": number(self.tail_value_at_risk(0.99)),
        }
        if self.finite_moments == 1:
            facts["Note"] = (
                "The tail is so heavy that the variance is infinite. The interval and VaR hold; "
                "the mean and TVaR settle slowly as draws are added."
            )
        elif not self.finite_moments:
            facts["Note"] = "The tail is so heavy that the mean is infinite. Quantiles still hold."
        if self.notes:
            facts["Warnings"] = " ".join(self.notes)
        return Sections(f"The book's total, from {len(self.draws):,} predictive draws", facts, {})


def book_total(
    result: Core,
    new: Table | None,
    history: Table | None,
    costing: Costing,
    draws: int,
    seed: int | None,
) -> BookTotal:
    fitted, severity = fitted_of(result), costing.severity
    checks.at_least("draws", draws, 1)
    checks.room(draws, fitted.structures.shape[1] + 1, "The book's total", "Use fewer draws.")
    quote = fitted.quote_in_force(new, history)
    alike = cost_columns(severity, fitted.experience.book.response)
    quote = Pieces.of(fitted.experience, quote, alike).merged.expanded()
    money = Money(fitted, quote, history, costing)
    warn_if_periods_vary(fitted)
    if money.cost.fitted:
        warn_if_periods_vary(money.cost.fitted, "The level of claim costs")
    counted = severity is None and costing.excess is None
    if small := SmallRisks.of(fitted, quote) if counted else None:
        total = small_risks.total(fitted, small, draws, seed)
    else:
        total = money.total(draws, seed)
    if np.quantile(total, 0.05) < 0:
        fitted.warn_if_negative(total, "a total", "draws")
    results = [result, severity] if isinstance(severity, Core) else [result]
    notes = tuple(note for own in results for note in audit_of(own).notes_on_totals)
    return BookTotal(total, money.finite_moments, notes)
