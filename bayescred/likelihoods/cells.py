"""Tomberlin's model: main effects, a log-normal effect per cell, and one per individual.

A structure is the coefficients, the log cell effects, cell_sigma, then the count variances.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct
from bayescred.data.rows import Quote, Rows
from bayescred.errors import DataError
from bayescred.likelihoods import count_premiums
from bayescred.likelihoods.base import Estimate, shared_normals
from bayescred.likelihoods.cell_marginal import CellMarginal
from bayescred.likelihoods.counts import CountLikelihood


class CellTotals:
    """A book's exposure summed over the design rows of each cell."""

    def __init__(self, experience: Experience) -> None:
        rows, self.cells = experience.rows, len(experience.cells)
        self.design = rows.design
        self.exposure = rows.by_cell(rows.volume)
        self.offset = sparse.csr_array((rows.offset * rows.copies, (rows.cell, rows.pattern)))
        # A driver's rows in one cell, pooled: they share an individual effect.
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


class CellLikelihood(CountLikelihood):
    def __init__(self, experience: Experience, individual: bool) -> None:
        super().__init__(experience, "lognormal" if individual else None, "poisson")
        self.options, self.individual = {"individual": individual}, individual
        self.title = f"Tomberlin's Model {'III' if individual else 'II'}"
        self.cells = len(experience.cells)
        self.size += self.cells + 1
        self.log_coefficients = self.terms + self.cells
        self.of_part = replace(self.of_part, cells=self.cells)

    @cached_property
    def totals(self) -> CellTotals:
        return CellTotals(self.experience)

    def parameters(self, structures: np.ndarray) -> dict[str, np.ndarray]:
        effects = np.exp(structures[:, self.terms : -4])
        return super().parameters(structures) | {
            "cell_sigma": structures[:, -4],
            "cell_effect": effects,
        }

    def estimate(self) -> Estimate:
        return CellMarginal(self).estimate()

    def _log_effects(self, structures: np.ndarray, cell: np.ndarray, seed: int) -> np.ndarray:
        """Draws by rows. An unseen cell's effect comes from its prior."""
        unseen = cell >= self.cells
        out = structures[:, self.terms + np.where(unseen, 0, cell)]
        sigma = structures[:, [-4]]
        out[:, unseen] = sigma * shared_normals(seed, cell[unseen], len(sigma)) - sigma**2 / 2
        return out

    def rates(self, structures: np.ndarray, rows: Rows, seed: int = 0) -> np.ndarray:
        return super().rates(structures, rows) * np.exp(
            self._log_effects(structures, rows.cell, seed)
        )

    def _with_unseen_cell(self, structures: np.ndarray, quote: Quote) -> tuple[np.ndarray, Quote]:
        """Every unseen cell read as one more cell, with evenly spread draws from the prior."""
        refuse_cell_history(quote, self.cells, self.individual)
        count, sigma = len(structures), structures[:, -4]
        normals = special.ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
        extra = sigma * normals - sigma**2 / 2
        new = replace(quote.new, cell=np.minimum(quote.new.cell, self.cells))
        return np.insert(structures, -4, extra, axis=1), replace(quote, new=new)

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> np.ndarray:
        wide, quote = self._with_unseen_cell(structures, quote)
        # The prior mean of an unseen cell's effect is exactly 1.
        shift = np.pad(structures[:, self.terms : -4], ((0, 0), (0, 1)))
        cell_rate = count_premiums.mean_rates(structures, quote.new, shift)
        out = count_premiums.price(self.of_part, self.pricing_draws(wide), quote, cell_rate, prob)
        if not self.individual:
            out[0] = count_premiums.mean_rates(structures, quote.new) * quote.new.offset
            out[1] = np.append(self._cell_credibility(structures), 0)[quote.new.cell]
        return out

    def draw_means(
        self, structures: np.ndarray, quote: Quote, rng: np.random.Generator, seed: int
    ) -> np.ndarray:
        refuse_cell_history(quote, self.cells, self.individual)
        return super().draw_means(structures, quote, rng, seed)

    def log_density(self, structures: np.ndarray, quote: Quote, response: np.ndarray) -> np.ndarray:
        return super().log_density(*self._with_unseen_cell(structures, quote), response)

    def _cell_credibility(self, structures: np.ndarray) -> np.ndarray:
        mean = structures.mean(axis=0)
        return self.totals.credibility(
            mean[: self.terms], np.expm1(structures[:, -4] ** 2), mean[-3]
        )

    def cell_estimates(self, structures: np.ndarray, prob: float) -> np.ndarray:
        checks.room(len(structures), self.cells, "The cell table", "Fit with fewer draws.")
        main = self.totals.main_rates(structures[:, : self.terms])
        rates = main * np.exp(structures[:, self.terms : -4])
        ends = np.quantile(rates, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        z = self._cell_credibility(structures)
        return np.vstack([main.mean(axis=0), rates.mean(axis=0), z, ends])
