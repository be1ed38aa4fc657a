"""Results for one book, side by side."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.bayes.result import BayesFit
from bayescred.data.portfolio import same_experience
from bayescred.data.rows import Table
from bayescred.errors import DataError
from bayescred.results.core import fitted_of
from bayescred.results.display import Displayed, Sections
from bayescred.results.result import Result


def named_results(results: Mapping[str, Result], method: str) -> dict[str, Result]:
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(r, Result) for r in results.values())
    ):
        raise TypeError(
            f"{method} takes fitted results by name, such as {{'full Bayes': fit, ...}}."
        )
    first, *others = results
    for name in others:
        ours, theirs = results[first], results[name]
        same_kind = fitted_of(ours).experience.counts == fitted_of(theirs).experience.counts
        if not (same_kind and same_experience(ours.book, theirs.book)):
            raise DataError(
                f"{name!r} and {first!r} were fitted to different books: their risks, responses or "
                f"volumes differ ({theirs.book!r} against {ours.book!r}). Fit both to one table."
            )
    return dict(results)


class Comparison(Displayed):
    """Parameters, premiums and LOO of several results. Each table is made on first use, and
    differences are from the first result.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> glm = bc.classical.empirical_bayes(bc.poisson_shared(book, effect=None))
    >>> both = bc.compare({"rated": result, "GLM": glm})
    >>> list(both.overview.index)
    ['rated', 'GLM']
    >>> largest = both.movers(5)
    """

    def __init__(self, results: dict[str, Result], new: Table | None, prob: float) -> None:
        self._results, self._new, self._prob = results, new, prob

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """Each method's estimate and interval, by parameter."""
        tables = {
            n: r.summary(self._prob)[["estimate", "lower", "upper"]]
            for n, r in self._results.items()
        }
        return pd.concat(tables, axis=1, names=["method", None])

    @cached_property
    def premiums(self) -> pd.DataFrame:
        """Each method's premium table, under its name."""
        tables = {n: r.premiums(self._new, prob=self._prob) for n, r in self._results.items()}
        return pd.concat(tables, axis=1, names=["method", None])

    def _column(self, name: str) -> pd.DataFrame:
        return self.premiums.xs(name, axis=1, level=1)

    @property
    def _changes(self) -> pd.DataFrame:
        premium = self._column("premium")
        return premium.div(premium.iloc[:, 0].to_numpy(), axis=0) - 1

    def movers(self, count: int = 10) -> pd.DataFrame:
        """The rows whose premium depends most on the method, with their largest relative change.

        Parameters
        ----------
        count
            How many risks to list.
        """
        changes = self._changes.fillna(0).to_numpy()
        largest = changes[np.arange(len(changes)), np.abs(changes).argmax(axis=1)]
        order = np.argsort(-np.abs(largest), kind="stable")[:count]
        return self._column("premium").assign(largest_change=largest).iloc[order]

    @property
    def overview(self) -> pd.DataFrame:
        """By method: the mean premium, its relative change from the first method's, and the median
        width of its intervals over the first's. Below 1, a method claims more certainty."""
        width, change = self._column("upper") - self._column("lower"), self._changes.abs()
        first = next(iter(self._results.values()))
        copies = fitted_of(first).quote(self._new, None).new.copies
        share = copies / copies.sum()
        columns = {
            "mean_premium": self._column("premium").mul(share, axis=0).sum(),
            "mean_change": change.mul(share, axis=0).sum(),
            "largest_change": change.max(),
            "interval_width": width.div(width.iloc[:, 0].to_numpy(), axis=0).median(),
        }
        return pd.DataFrame(columns)

    @property
    def _same_rows(self) -> bool:
        fits = (r for r in self._results.values() if isinstance(r, BayesFit))
        return len({fitted_of(fit).experience.rows.copies.sum() for fit in fits}) < 2

    @cached_property
    def loo(self) -> pd.DataFrame | None:
        """`arviz.compare` of the Bayesian results' leave-one-risk-out LOO; None if there are
        none."""
        if not self._same_rows:
            raise DataError(
                "These formulas merge the rows of a risk's period differently, so their "
                "likelihoods are of different observations and LOO cannot rank them. Give each "
                "row its own period, or backtest."
            )
        found = {name: r.loo() for name, r in self._results.items() if isinstance(r, BayesFit)}
        if len(found) > 1:
            import arviz_stats

            return pd.DataFrame(arviz_stats.compare(found, round_to="none"))
        rows = {name: {"elpd": loo.elpd, "p": loo.p, "se": loo.se} for name, loo in found.items()}
        return pd.DataFrame(rows).T if found else None

    @cached_property
    def idata(self) -> dict[str, xr.DataTree]:
        """The results' draws by name, as `arviz.plot_forest` takes them."""
        return {name: result.idata for name, result in self._results.items()}

    def _sections(self) -> Sections:
        tables = {
            f"Parameters, with {100 * self._prob:g}% intervals": self.parameters,
            "Premiums and interval widths, against the first method": self.overview,
            "Who moves most": self.movers(5),
        }
        # One LOO alone says nothing, and takes a while on a large book.
        several = sum(isinstance(r, BayesFit) for r in self._results.values()) > 1
        if several and self._same_rows and self.loo is not None:
            tables["Leave-one-risk-out cross-validation"] = self.loo
        return Sections(
            "Comparison", {str(name): r.method for name, r in self._results.items()}, tables
        )


def compare(
    results: Mapping[str, Result], new: Table | None = None, *, prob: float = 0.9
) -> Comparison:
    """Any mix of Bayesian and classical results for one book, side by side.

    The formulas may differ. Results from different data raise `DataError`.

    Parameters
    ----------
    results
        Fitted results for the same book, by name.
    new
        The rows whose premiums are compared; by default, as in `premiums`.
    prob
        The probability inside each interval.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> result = bc.classical.empirical_bayes(bc.poisson_shared(book))
    >>> linear = bc.classical.buhlmann(bc.poisson_shared(book))
    >>> overview = bc.compare({"exact": result, "linear": linear}).overview
    """
    return Comparison(named_results(results, "compare"), new, prob)
