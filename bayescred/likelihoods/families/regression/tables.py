"""The tables of the regression models: each risk's coefficients and credibility matrix."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data import checks
from bayescred.likelihoods.base import FEW_DRAWS, Rater, Tables
from bayescred.likelihoods.labelled import tree
from bayescred.numerics.linear.matrices import matrix_root
from bayescred.numerics.running.threads import slices

_EVERY_DRAW_WORK = 10_000_000  # rows times draws: about a second
_BATCH_CELLS = 500_000


@dataclass(frozen=True)
class RiskCoefficients:
    """Given each structure: arrays of draws by risks by random terms (by random terms)."""

    mean: np.ndarray
    covariance: np.ndarray
    credibility: np.ndarray
    individual: np.ndarray  # from the risk's own rows alone; NaN where they are too few


class RatesCoefficients(Rater):
    @abstractmethod
    def risk_coefficients(self, structures: np.ndarray) -> RiskCoefficients: ...


class CoefficientTables(Tables[RatesCoefficients]):
    @property
    def _terms(self) -> list[str]:
        return self.rater.coords["random_term"]

    @property
    def _coords(self) -> dict[str, np.ndarray | list[str]]:
        risks = self.rater.experience.labels.to_flat_index().to_numpy()
        return {"risk": risks, "term": self._terms, "term_2": self._terms}

    def _averaged(self, pick: Callable[[RiskCoefficients], np.ndarray]) -> np.ndarray:
        rows = len(self.rater.experience.rows)
        draws = self.rater.few(self.structures, max(FEW_DRAWS, _EVERY_DRAW_WORK // rows))
        batches = slices(len(draws), _BATCH_CELLS // rows)
        sums = (pick(self.rater.risk_coefficients(draws[own])).sum(axis=0) for own in batches)
        return np.asarray(sum(sums)) / len(draws)

    def coefficients(self) -> pd.DataFrame:
        """Each risk's credibility estimate of the coefficients that vary by risk.

        Examples
        --------
        >>> import bayescred as bc
        >>> roles = {"risk": "state", "period": "quarter", "weight": "claims"}
        >>> book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter", **roles)
        >>> result = bc.classical.regression_credibility(book, "barycentric")
        >>> result.coefficients().shape, result.individual_coefficients().shape
        ((5, 2), (5, 2))
        >>> result.credibility_matrices().shape
        (5, 2, 2)
        """
        values = self._averaged(lambda found: found.mean)
        return pd.DataFrame(values, self.rater.experience.labels, self._terms)

    def individual_coefficients(self) -> pd.DataFrame:
        """Each risk's coefficients from its own rows alone; NaN where they are too few."""
        values = self._averaged(lambda found: found.individual)
        return pd.DataFrame(values, self.rater.experience.labels, self._terms)

    def credibility_matrices(self) -> xr.DataArray:
        """Each risk's matrix Z: its coefficients are Z individual + (I - Z) collective."""
        return xr.DataArray(self._averaged(lambda found: found.credibility), self._coords)

    def coefficient_draws(self, seed: int | None = None) -> xr.DataTree:
        """The posterior of each risk's `coefficients` and `credibility_matrix`, for ArviZ.

        For a plug-in result, 1,000 draws given its parameters.

        Parameters
        ----------
        seed
            The same seed gives the same random draws.
        """
        plug_in = len(self.structures) == 1
        structures = np.repeat(self.structures, 1000, axis=0) if plug_in else self.structures
        size = len(self.rater.experience.rows) * len(self._terms) ** 2
        job = "Drawing every risk's coefficients"
        checks.room(len(structures), size, job, "Use coefficients().")
        found = self.rater.risk_coefficients(structures)
        normals = np.random.default_rng(seed).standard_normal(found.mean.shape)
        drawn = found.mean + np.einsum("srij,srj->sri", matrix_root(found.covariance), normals)
        variables = {"coefficients": drawn, "credibility_matrix": found.credibility}
        dims = dict.fromkeys(variables, ("risk", "term", "term_2"))
        origin = "posterior given the plug-in estimates" if plug_in else "posterior"
        shape = (self.chains, len(structures) // self.chains)
        return tree(variables, shape, self._coords, dims, origin)
