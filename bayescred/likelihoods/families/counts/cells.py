"""Tomberlin's model: Poisson rows, a log-normal effect for each cell, and one for each driver."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct
from bayescred.data.rows import Quote
from bayescred.data.terms.cells import CellEffects
from bayescred.errors import DataError
from bayescred.likelihoods.base import Estimate, Prices, Tables, saved
from bayescred.likelihoods.families.counts.cell_marginal import CellMarginal
from bayescred.likelihoods.families.counts.family import CountFamily
from bayescred.likelihoods.families.counts.ladder import LadderTables
from bayescred.likelihoods.families.counts.tables import (
    BonusMalusTables,
    CellEstimates,
    CellTables,
    MeritTables,
    RatesCells,
)
from bayescred.likelihoods.families.effect_law import ClosedForm
from bayescred.likelihoods.families.effects import law_of
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.likelihoods.pricing.premiums import mean_rates
from bayescred.likelihoods.terms.predictor import Predictor


class CellTotals:
    """A book's exposure summed over the design rows of each cell."""

    def __init__(self, experience: Experience) -> None:
        rows = experience.rows
        self.design = rows.design
        self.exposure = rows.by_cell(rows.volume)
        self.offset = sparse.csr_array((rows.offset * rows.copies, (rows.cell, rows.pattern)))
        # A stay is a driver's rows in one cell: they share an individual effect.
        stay, first = distinct([rows.risk, rows.cell], len(rows))
        self._stays = sparse.csr_array((rows.offset, (stay, rows.pattern)))
        self._stay_cell, self._stay_copies = rows.cell[first], rows.copies[first]

    def main_rates(self, beta: np.ndarray) -> np.ndarray:
        """Draws by cells."""
        return np.array([self.offset @ np.exp(self.design @ b) for b in beta]) / self.exposure

    def credibility(self, beta: np.ndarray, cell_var: np.ndarray, shared_var: float) -> np.ndarray:
        """Bühlmann's Z for each cell, averaged over draws of the cell variance."""
        expected = self._stays @ np.exp(self.design @ beta)
        weight = expected / (1 + shared_var * (1 + cell_var.mean()) * expected)
        volume = np.outer(cell_var, np.bincount(self._stay_cell, weight * self._stay_copies))
        return (volume / (1 + volume)).mean(axis=0)


def refuse_cell_history(quote: Quote, cells: int, individual: bool) -> None:
    """Cell effects are fitted, so history= cannot move them."""
    if quote.amended.any() and (not individual or (quote.past.cell >= cells).any()):
        raise DataError(
            "history= updates an individual's own effect within cells that the fit saw. These rows "
            "would change a cell's effect: add them to the Portfolio and refit."
        )


@saved
class CellLikelihood(LogLinkLikelihood[CountFamily], RatesCells):
    def __init__(
        self, experience: Experience, individual: bool, calendar: str | None = None
    ) -> None:
        family = CountFamily(law_of(ClosedForm.TOMBERLIN) if individual else None, "poisson")
        cells = CellEffects("cell", experience.cell_columns, experience.cells, individual)
        super().__init__(experience, Predictor(experience.schema, calendar, (cells,)), family)
        self.options = {"individual": individual} | self.calendar_option
        self.individual = individual
        self.title = f"Tomberlin's Model {'III' if individual else 'II'}{self.further_effects}"
        self.cells = len(experience.cells)

    @property
    def tables(self) -> tuple[type[Tables], ...]:
        return (BonusMalusTables, LadderTables, CellTables, MeritTables, *super().tables)

    @cached_property
    def totals(self) -> CellTotals:
        return CellTotals(self.experience)

    def estimate(self) -> Estimate:
        if len(self.predictor.terms) > 1:
            return super().estimate()
        return CellMarginal(self).estimate()

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> Prices:
        refuse_cell_history(quote, self.cells, self.individual)
        prices = super().price(structures, quote, prob)
        if self.individual:
            return prices
        # In Model II the cell earns the credibility, against a manual rate of main effects.
        new = quote.new
        patterns, pattern = self.predictor.encode(replace(new, cell=new.cell + self.cells))
        credibility = np.append(self.summary(structures), 0)
        return replace(
            prices,
            manual=mean_rates(structures, patterns)[pattern] * new.offset,
            credibility=credibility[np.minimum(new.cell, self.cells)],
        )

    def draw_means(
        self, structures: np.ndarray, quote: Quote, rng: np.random.Generator, seed: int
    ) -> np.ndarray:
        refuse_cell_history(quote, self.cells, self.individual)
        return super().draw_means(structures, quote, rng, seed)

    def summarise(self, structures: np.ndarray) -> np.ndarray:
        """Each cell's credibility."""
        draws = self.read(structures)
        cell_var = np.expm1(draws.cell_sigma**2)
        return self.totals.credibility(draws.beta.mean(axis=0), cell_var, draws.shared_var.mean())

    def cell_estimates(self, structures: np.ndarray, prob: float) -> CellEstimates:
        checks.room(len(structures), self.cells, "The cell table", "Fit with fewer draws.")
        draws = self.read(structures)
        main = self.totals.main_rates(draws.beta)
        rates = main * np.exp(draws.log_cell_effect)
        lower, upper = np.quantile(rates, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        credibility = self.summarise(structures)
        return CellEstimates(main.mean(axis=0), rates.mean(axis=0), credibility, lower, upper)
