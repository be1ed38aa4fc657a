"""Tables that some families of result add: bonus-malus, cells, merit rates and coefficients."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data import checks
from bayescred.data.matrices import matrix_root
from bayescred.data.rows import Quote, Rows
from bayescred.likelihoods.base import RiskCoefficients, representative
from bayescred.likelihoods.threads import slices
from bayescred.results.core import Core
from bayescred.results.draws import tree


def _whole_numbers(name: str, values: int | Iterable[int], first: int) -> np.ndarray:
    listed = list(range(first, values + 1) if isinstance(values, int | np.integer) else values)
    for value in listed or [-1]:
        checks.at_least(name, value, first)
    return np.array(listed)


def _imagined(rows: Rows, years: np.ndarray, claims: np.ndarray) -> Quote:
    """Each row as a risk of its own, after that many years at unit exposure, with its claims
    spread as evenly as whole numbers allow."""
    n = len(rows)
    new = replace(rows, risks=n, risk=np.arange(n), volume=np.ones(n), copies=np.ones(n))
    owner = np.repeat(np.arange(n), years)
    year = np.arange(len(owner)) - np.searchsorted(owner, owner)
    share = claims[owner] // years[owner] + (year < claims[owner] % years[owner])
    past = replace(new.take(owner), response=share.astype(float))
    return Quote(new, past, pd.DataFrame(index=range(n)), np.full(n, -1), np.zeros(n, dtype=bool))


class Tables(Core):
    def _scale(self) -> int:
        if self._rater.log_coefficients is None:
            raise TypeError(
                "This table needs a result that rates claim counts by their experience."
            )
        return self._rater.log_coefficients

    def bonus_malus(
        self,
        frequency: float | None = None,
        *,
        years: int | Iterable[int] = 10,
        claims: int | Iterable[int] = 5,
    ) -> pd.DataFrame:
        """The relativity after each number of years and total claims.

        `frequency` is the manual claims per year, by default the book's mean. `years` and `claims`
        are the largest wanted, or lists. Claims are spread evenly over the years: under the NB
        models, the same number in one year would count for less.
        """
        structures, rows = self._structures.copy(), self._rater.experience.rows
        structures[:, : self._scale()] = 0
        if frequency is None:
            frequency = float(rows.response @ rows.copies / (rows.volume @ rows.copies))
        if not 0 < frequency < np.inf:
            raise ValueError(
                f"frequency must be positive expected claims per year; got {frequency!r}."
            )
        years, claims = _whole_numbers("years", years, 1), _whole_numbers("claims", claims, 0)
        checks.room(
            int(years.sum()), 1000 * len(claims), "This table", "Ask for fewer years or claims."
        )
        year, count = (grid.ravel() for grid in np.meshgrid(years, claims, indexing="ij"))
        template = replace(rows.take(0 * year), manual_rate=np.full(len(year), float(frequency)))
        priced = self._rater.price(structures, _imagined(template, year, count), 0.9)
        values = (priced[2] / frequency).reshape(len(years), -1)
        return pd.DataFrame(values, pd.Index(years, name="years"), pd.Index(claims, name="claims"))

    def _cell_index(self) -> pd.Index:
        cells = self._rater.experience.cells
        return cells if cells.nlevels > 1 else cells.get_level_values(0)

    def cell_table(self, prob: float = 0.9) -> pd.DataFrame:
        """Each cell's observed, main-effects and credibility rate per unit of exposure, with Z and
        an interval."""
        checks.probability("prob", prob)
        estimates = self._rater.cell_estimates(self._structures, prob)
        rows = self._rater.experience.rows
        exposure, claims = rows.by_cell(rows.volume), rows.by_cell(rows.response)
        columns = {"exposure": exposure, "claims": claims, "observed": claims / exposure}
        columns |= zip(["main_effects", "estimate", "credibility", "lower", "upper"], estimates)
        return pd.DataFrame(columns, self._cell_index())

    def merit_table(self, *, years: int = 1, claims: int | Iterable[int] = 4) -> pd.DataFrame:
        """The rate by cell and number of claims in the last `years`, as in Tomberlin's Table VII.

        Where rating factors vary within a cell, its most exposed combination is used.
        """
        rows = self._rater.experience.rows
        self._scale()
        if not self._rater.experience.cell_columns:
            raise TypeError("A merit table needs cells: use tomberlin. Or see bonus_malus().")
        checks.at_least("years", years, 1)
        claims = _whole_numbers("claims", claims, 0)
        kinds = pd.DataFrame({"cell": rows.cell, "pattern": rows.pattern, "rate": rows.manual_rate})
        exposure = (
            pd.Series(rows.volume * rows.copies).groupby([kinds[c] for c in kinds]).transform("sum")
        )
        typical = (
            kinds.assign(e=exposure).sort_values(["e", "pattern", "rate"]).groupby("cell").tail(1)
        )
        template = rows.take(np.repeat(typical.sort_values("cell").index, len(claims)))
        quote = _imagined(template, np.full(len(template), years), np.resize(claims, len(template)))
        values = self._price(quote, 0.9)[2].reshape(-1, len(claims))
        return pd.DataFrame(values, self._cell_index(), pd.Index(claims, name="claims"))

    def _averaged(self, field: str) -> tuple[np.ndarray, list[str]]:
        rows, total = len(self._rater.experience.rows), 0.0
        draws = representative(self._structures, max(256, 10_000_000 // rows))
        for batch in slices(len(draws), 500_000 // rows):
            found = self._rater.risk_coefficients(draws[batch])
            total = total + getattr(found, field).sum(axis=0)
        return np.asarray(total) / len(draws), found.terms

    def coefficients(self) -> pd.DataFrame:
        """Each risk's credibility estimate of the coefficients that vary by risk."""
        values, terms = self._averaged("mean")
        return pd.DataFrame(values, self.book.risks, terms)

    def individual_coefficients(self) -> pd.DataFrame:
        """Each risk's coefficients from its own rows alone; NaN where they are too few."""
        values, terms = self._averaged("individual")
        return pd.DataFrame(values, self.book.risks, terms)

    def credibility_matrices(self) -> xr.DataArray:
        """Each risk's matrix Z: its coefficients are Z individual + (I - Z) collective."""
        values, terms = self._averaged("credibility")
        return xr.DataArray(values, self._risk_coords(terms))

    def _risk_coords(self, terms: list[str]) -> dict[str, object]:
        return {"risk": self.book.risks.to_flat_index().to_numpy(), "term": terms, "term_2": terms}

    def coefficient_draws(self, seed: int | None = None) -> xr.DataTree:
        """The posterior of each risk's `coefficients` and `credibility_matrix`, for ArviZ.

        For a plug-in result, 1,000 draws given its parameters.
        """
        structures = self._structures if len(self._structures) > 1 else self._structures[[0] * 1000]
        terms = self._rater.risk_coefficients(structures[:1]).terms
        size = len(self._rater.experience.rows) * len(terms) ** 2
        checks.room(
            len(structures), size, "Drawing every risk's coefficients", "Use coefficients()."
        )
        found: RiskCoefficients = self._rater.risk_coefficients(structures)
        normals = np.random.default_rng(seed).standard_normal(found.mean.shape)
        drawn = found.mean + np.einsum("srij,srj->sri", matrix_root(found.covariance), normals)
        variables = {"coefficients": drawn, "credibility_matrix": found.credibility}
        dims = {name: ["risk", "term", "term_2"] for name in variables}
        chains = self._facts.get("chains", 1)
        origin = (
            "posterior" if len(self._structures) > 1 else "posterior given the plug-in estimates"
        )
        return tree(
            variables, (chains, len(structures) // chains), self._risk_coords(terms), dims, origin
        )
