"""The result of a test."""

import os
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import special

from bayescred.data.schema.storable import storable
from bayescred.likelihoods.labelled import tree
from bayescred.results.display import Displayed, Sections
from bayescred.results.files import storage


@storable
@dataclass(frozen=True, repr=False, eq=False)
class TestResult(Displayed):
    """A statistic, its one-sided p-value, and what they mean.

    Attributes
    ----------
    statistic, pvalue
        Large statistics speak against the null.
    pvalue_method
        Where the p-value comes from: the normal limit, a bootstrap or the posterior predictive.
    replicates
        The simulated statistics behind the p-value, if any.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> test = bc.classical.nb_score_test(book)
    >>> bool(test.pvalue < 0.05)
    True
    """

    __test__ = False  # not a test case, whatever pytest makes of the name

    name: str
    null: str
    statistic: float
    pvalue: float
    pvalue_method: str
    conclusion: str
    caution: str = ""
    replicates: np.ndarray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def idata(self) -> xr.DataTree:
        """Draws of the statistic under the null, with the observed value in `observed_data`."""
        values = self.replicates
        if not len(values):
            values = np.random.default_rng(0).permutation(
                special.ndtri((np.arange(4000) + 0.5) / 4000)
            )
        chains = 4 if len(values) % 4 == 0 else 1
        origin = (
            f"the statistic's distribution under the null ({self.pvalue_method}), not a posterior"
        )
        out = tree({"statistic": values}, (chains, len(values) // chains), {}, {}, origin)
        out["observed_data"] = xr.Dataset({"statistic": self.statistic})
        return out

    def _sections(self) -> Sections:
        pvalue = f"{self.pvalue:.3g}" if self.pvalue > 1e-300 else "below 1e-300"
        facts = {
            "Null": self.null,
            "Statistic": f"{self.statistic:.3f}",
            "p-value": f"{pvalue} ({self.pvalue_method})",
            "Conclusion": self.conclusion,
        }
        return Sections(self.name, facts | ({"Caution": self.caution} if self.caution else {}), {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `bayescred.load` and ArviZ open.

        Parameters
        ----------
        path
            The file's name, such as `"fit.nc"`.
        """
        storage.write(path, self.idata, self)
