"""Tomberlin's Model 0: every cell at its own observed rate."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayescred.classical.result import ClassicalResult, Sampling, classical_result
from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.portfolio import Portfolio, counts_of
from bayescred.data.rows import Quote
from bayescred.errors import DataError, SparseLevelWarning, warn
from bayescred.likelihoods.base import Prices, Tables, kept, saved
from bayescred.likelihoods.estimating.glm import poisson_glm_on, poisson_loglik
from bayescred.likelihoods.families.counts.cells import refuse_cell_history
from bayescred.likelihoods.families.counts.tables import (
    CellEstimates,
    CellTables,
    RatesCells,
)
from bayescred.likelihoods.moments import MomentRater, Moments
from bayescred.likelihoods.parameters import (
    POSITIVE,
    Derived,
    Layout,
    Parameter,
)
from bayescred.results.facts import Facts


@saved
class CellRateRater(MomentRater, RatesCells):
    title = "Tomberlin's Model 0"
    credits_risks = False

    def __init__(self, experience: Experience) -> None:
        self.experience, self.options = experience, {}

    @kept
    def offset(self) -> np.ndarray:
        return self.experience.rows.by_cell(self.experience.rows.offset)

    @kept
    def per_exposure(self) -> np.ndarray:
        return self.offset / self.experience.rows.by_cell(self.experience.rows.volume)

    def declare(self) -> Layout:
        per_offset = Parameter("rate", dims=("cell",), constraint=POSITIVE)
        meaning = "claims per unit of exposure"
        shown = Derived("cell_rate", meaning, lambda d: d.rate * self.per_exposure, ("cell",))
        return Layout(self.coords, [per_offset], [shown])

    @property
    def tables(self) -> tuple[type[Tables], ...]:
        return (CellTables,)

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        """An unseen cell pays the book's rate, give or take the spread of the cells."""
        refuse_cell_history(quote, len(self.offset), individual=False)
        rates, cell, offset = self.read(structure).rate, quote.new.cell, quote.new.offset
        overall = np.average(rates, weights=self.offset)
        spread = np.average((rates - overall) ** 2, weights=self.offset)
        known = np.minimum(cell, len(rates))
        sd = np.sqrt(np.append(rates / self.offset, spread))[known]
        premium = np.append(rates, overall)[known] * offset
        return Moments(
            overall * offset, 1.0 * (cell < len(rates)), premium, 0 * offset, [(cell, sd * offset)]
        )

    def _exact_ends(self, rates: np.ndarray, prob: float) -> np.ndarray:
        """Garwood's interval, which stays open above for a cell with no claims."""
        claims = rates * self.offset
        lower = np.nan_to_num(special.gammaincinv(claims, (1 - prob) / 2))
        return np.array([lower, special.gammaincinv(claims + 1, (1 + prob) / 2)]) / self.offset

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> Prices:
        prices, new = super().price(structures, quote, prob), quote.new
        seen = new.cell < len(self.offset)
        ends = self._exact_ends(self.read(structures[0]).rate, prob)
        prices.lower[seen], prices.upper[seen] = ends[:, new.cell[seen]] * new.offset[seen]
        return prices

    def cell_estimates(self, structures: np.ndarray, prob: float) -> CellEstimates:
        rows, rates, unit = self.experience.rows, self.read(structures[0]).rate, self.per_exposure
        main = rows.by_cell(rows.expected(poisson_glm_on(rows))) / self.offset
        lower, upper = self._exact_ends(rates, prob) * unit
        return CellEstimates(main * unit, rates * unit, np.ones(len(rates)), lower, upper)


def cell_rates(book: Portfolio, cell: str | Sequence[str]) -> ClassicalResult:
    """Claims over exposure in each cell, with no smoothing. `manual` is the whole book's rate.

    Parameters
    ----------
    book
        The portfolio to fit.
    cell
        The column, or columns, whose combinations are the cells.

    Examples
    --------
    >>> import bayescred as bc
    >>> formula = "accidents ~ territory"
    >>> book = bc.Portfolio(bc.datasets.california(), formula, exposure="drivers")
    >>> table = bc.classical.cell_rates(book, "territory").cell_table()
    """
    if not len(cell):
        raise DataError("cell= needs at least one column, such as cell=['territory', 'class'].")
    experience = counts_of(book, "cell_rates", cell)
    rater, rows = CellRateRater(experience), experience.rows
    claims = rows.by_cell(rows.response)
    if not claims.all():
        empty = checks.listed(np.array(rater.coords["cell"])[claims == 0])
        warn(
            f"Cells {empty} have no claims and are priced at zero; tomberlin smooths them.",
            SparseLevelWarning,
        )
    # A cell with no claims is simulated with one, or its rate would seem to be known exactly.
    sampling = Sampling(
        "parametric bootstrap",
        4000,
        lambda n, rng, _: rng.poisson(np.maximum(claims, 1), (n, len(claims))) / rater.offset,
    )
    rates = claims / rater.offset
    loglik = poisson_loglik(rows, rates[rows.cell] * rows.offset)
    facts = Facts("Observed cell rates", loglik=loglik)
    return classical_result(ClassicalResult, facts, rater, rates, sampling)
