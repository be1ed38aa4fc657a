"""The interface that every fitted result shares."""

import os
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data import checks
from bayescred.likelihoods.base import Rater
from bayescred.likelihoods.parameters import Derived
from bayescred.results.display import Displayed, Sections
from bayescred.results.explaining.calls import Explaining
from bayescred.results.facts import Facts
from bayescred.results.files import storage
from bayescred.results.rebalancing import Rebalancing
from bayescred.results.tables import FamilyTables

_ONE_SD_ENDS = (0.1587, 0.8413)  # the quantiles of a normal at one s.d. from its mean


class Result(Explaining, Rebalancing, FamilyTables, Displayed):
    """A fitted credibility method. Bayesian and classical results answer the same calls.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> list(result.params)
    ['beta', 'shared_var']
    >>> premiums = result.premiums(result.in_force())
    >>> scale = result.bonus_malus()
    """

    _SPREAD = "std_error"

    def __init__(
        self,
        rater: Rater,
        structures: np.ndarray,
        facts: Facts | Mapping[str, object],
        idata: xr.DataTree | None = None,
    ) -> None:
        super().__init__(rater, structures, facts if isinstance(facts, Facts) else Facts.of(facts))
        self._idata = idata

    @property
    def idata(self) -> xr.DataTree:
        """Draws of the parameters, for ArviZ. `idata.posterior.attrs["draws_from"]` says whether
        they are a posterior or a classical estimator's sampling distribution."""
        return self._idata

    @property
    def _posterior(self) -> xr.DataTree:
        return self.idata["posterior"]

    @property
    def method(self) -> str:
        """The estimation method and the model, in words."""
        return f"{self._facts.method}: {self._rater.title}"

    @property
    def seed(self) -> int:
        """The seed behind `.idata`."""
        return self._facts.seed

    @property
    def notes(self) -> list[str]:
        """What the fit warned of, such as a variance estimated at zero, and whatever else `checks`
        finds, such as manual rates that are off balance."""
        return self._audit.notes

    def checks(self) -> pd.DataFrame:
        """The fit's audit of itself: each check's `figure`, `verdict`, `finding` and `remedy`.

        A verdict is "passed"; "noted", for a sound fit that needs careful reading; "failed"; or
        "not tested", with the reason. The manual's page "The audit" explains each figure.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.checks().loc["premium balance", "verdict"]
        'passed'
        """
        return self._audit.table()

    @cached_property
    def _estimates(self) -> dict[str, np.ndarray]:
        named = self._rater.layout.named(self._structures, summarised=True)
        return {
            name: np.median(values, axis=0) if self._is_wild(name) else values.mean(axis=0)
            for name, values in named.items()
        }

    def _is_wild(self, name: str) -> bool:
        shown = self._rater.layout.shown[name]
        return isinstance(shown, Derived) and shown.lacks_mean

    def _labels(self, name: str) -> list[list[str]]:
        layout = self._rater.layout
        return [layout.coords[dim] for dim in layout.dims[name]]

    @property
    def params(self) -> dict[str, float | pd.Series | pd.DataFrame]:
        """Point estimates by name, each a float, Series or DataFrame."""
        out: dict[str, float | pd.Series | pd.DataFrame] = {}
        for name, value in self._estimates.items():
            labels = [self._rater.labels(dim) for dim in self._rater.layout.dims[name]]
            if value.ndim == 2:
                out[name] = pd.DataFrame(value, *labels, copy=True)
            else:
                out[name] = (
                    pd.Series(value, *labels, name=name, copy=True) if labels else float(value)
                )
        return out

    @cached_property
    def _scalars(self) -> list[tuple[str, str, tuple[int, ...]]]:
        """Every single parameter: its row label, its name and its position. Variances come
        first."""
        out = []
        for name, value in sorted(self._estimates.items(), key=lambda item: item[1].ndim == 1):
            shown, labels = self._rater.layout.shown[name], self._labels(name)
            if isinstance(shown, Derived) and shown.given:  # it has no uncertainty to summarise
                continue
            for at in np.ndindex(value.shape):
                if at == tuple(sorted(at)):
                    inside = ", ".join(axis[i] for axis, i in zip(labels, at))
                    out.append((f"{name}[{inside}]" if at else name, name, at))
        return out

    @property
    def _scalar_draws(self) -> np.ndarray:
        """Parameters by chains by draws."""
        draws = {name: self._posterior[name].values for name in self._estimates}
        picked = [draws[name][:, :, *at] for _, name, at in self._scalars]
        return np.array(picked) if picked else np.empty((0, 1, 2))

    @property
    def _scalar_estimates(self) -> np.ndarray:
        return np.array([self._estimates[name][at] for _, name, at in self._scalars])

    def _interval(self, prob: float) -> tuple[np.ndarray, np.ndarray]:
        probs = [(1 - prob) / 2, (1 + prob) / 2]
        lower, upper = np.quantile(self._scalar_draws, probs, axis=(1, 2))
        return lower, upper

    def _spread(self, draws: np.ndarray) -> np.ndarray:
        return draws.std(axis=(1, 2), ddof=1)

    def _summary_columns(self) -> dict[str, np.ndarray]:
        return {}

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Estimates, their uncertainty, equal-tailed intervals and, for MCMC, diagnostics.

        The draws of `shared_shape` need have no mean or variance. Its estimate is their median,
        and its uncertainty is half the width of their central 68%.

        Parameters
        ----------
        prob
            The probability inside each interval.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.summary(prob=0.95).columns.tolist()
        ['estimate', 'std_error', 'lower', 'upper', 'meaning']
        """
        checks.probability("prob", prob)
        draws = self._scalar_draws
        lower, upper = self._interval(prob)
        is_wild = [self._is_wild(name) for _, name, _ in self._scalars]
        below, above = np.quantile(draws, _ONE_SD_ENDS, axis=(1, 2))
        columns = {
            "estimate": self._scalar_estimates,
            self._SPREAD: np.where(is_wild, (above - below) / 2, self._spread(draws)),
            "lower": lower,
            "upper": upper,
            **self._summary_columns(),
            "meaning": [self._rater.layout.shown[name].meaning for _, name, _ in self._scalars],
        }
        return pd.DataFrame(
            columns, pd.Index([label for label, *_ in self._scalars], name="parameter")
        )

    def _details(self) -> dict[str, str]:
        return {}

    def _description(self) -> dict[str, str]:
        notes = {"Warnings": " ".join(self.notes)} if self.notes else {}
        return {
            "Formula": self.book.formula,
            "Book": self._rater.experience.size_in_words,
            **self._rater.experience.facts,
            **self._details(),
            **notes,
        }

    def _sections(self) -> Sections:
        tables = {"Parameters, with 90% intervals": self.summary()}
        return Sections(self.method, self._description(), tables)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `bayescred.load` and ArviZ open. It holds the policy
        data.

        Parameters
        ----------
        path
            The file's name, such as `"fit.nc"`.

        Examples
        --------
        >>> import bayescred as bc
        >>> data = bc.datasets.motor(400, shared_var=1.0)
        >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
        >>> book = bc.Portfolio(data, "claims ~ area", **roles)
        >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
        >>> result.save("fit.nc")  # doctest: +SKIP
        >>> again = bc.load("fit.nc")  # doctest: +SKIP
        """
        storage.save_fit(path, type(self).__name__, self._fitted, self.idata)
