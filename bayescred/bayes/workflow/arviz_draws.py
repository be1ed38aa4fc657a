"""The groups that ArviZ's checks read, made from a fit's draws without PyMC."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayescred.bayes.workflow import arviz_book
from bayescred.data import checks
from bayescred.data.rows import Rows
from bayescred.errors import ApproximationWarning, DataWarning, LimitError, warn
from bayescred.likelihoods.base import Likelihood
from bayescred.likelihoods.labelled import STRUCTURES
from bayescred.results.facts import Facts

GROUPS = ["log_likelihood", "log_prior", "prior", "prior_predictive", "posterior_predictive"]
KEPT_GROUPS = ["prior", "log_prior"]  # only the model can give these, so files hold them
FAULT = "bayescred_fault"  # the attribute in which a kept group says what is wrong with it
PRIOR_DRAWS = 1000
_MOST_CELLS = 60_000_000  # about half a gigabyte, which ArviZ's own work multiplies
_FEWEST_DRAWS = 100  # below this, Pareto smoothing has no tail to fit
_TIE_BREAK = 1e-12

type KeptGroups = Mapping[str, xr.Dataset]


def kept_group(kept: KeptGroups, name: str) -> xr.Dataset:
    """`prior` or `log_prior`. Raises LookupError with the reason if the fit has none."""
    if name not in kept or (name == "prior" and kept[name] and STRUCTURES not in kept[name]):
        raise LookupError(
            "This fit's file holds its priors only in words. Refit the model to have them as "
            "numbers."
        )
    group = kept[name]
    if fault := group.attrs.get(FAULT):
        if not group.data_vars:
            raise LookupError(fault)
        warn(fault, ApproximationWarning)
    return group


@dataclass(frozen=True)
class Workflow:
    """A fit's draws, and the unit in which its book is laid out: `"row"` or `"risk"`."""

    likelihood: Likelihood
    structures: np.ndarray
    facts: Facts
    idata: xr.DataTree
    by: str

    @property
    def _name(self) -> str:
        return arviz_book.response_name(self.likelihood.experience, self.facts)

    @property
    def _risks(self) -> int:
        return int(self.likelihood.experience.rows.risk_copies.sum())

    def tree(
        self, groups: Sequence[str], draws: int | None, seed: int, kept: Callable[[], KeptGroups]
    ) -> xr.DataTree:
        chains, length = self.facts.chains, len(self.structures) // self.facts.chains
        chosen = self._thinned(groups, draws, chains, length)
        out = self.idata.isel(draw=chosen, missing_dims="ignore").copy()
        structures = self.structures.reshape(chains, length, -1)[:, chosen]
        index = {dim: out["posterior"][dim].values for dim in ("chain", "draw")}
        self._lay_out_book(out)
        if "log_likelihood" in groups:
            out["log_likelihood"] = self._log_likelihood(structures).assign_coords(index)
        if "posterior_predictive" in groups:
            books = self._books(structures, np.random.default_rng([seed, 4]))
            out["posterior_predictive"] = books.assign_coords(index)
        missing: dict[str, list[str]] = {}
        for name, given in (("log_prior", ["log_prior"]), ("prior", ["prior", "prior_predictive"])):
            if not (wanted := [group for group in given if group in groups]):
                continue
            try:
                group = kept_group(kept(), name)
            except LookupError as reason:
                missing.setdefault(str(reason), []).extend(wanted)
                continue
            if name == "log_prior":
                out[name] = group.isel(draw=chosen).copy()
            else:
                self._add_prior(out, group, wanted, seed)
        for why, names in missing.items():
            warn(f"to_arviz leaves out {checks.listing(names)}. {why}", DataWarning)
        return out

    def _thinned(self, groups: Sequence[str], draws: int | None, chains: int, length: int) -> slice:
        """Which draws of each chain to keep."""
        units = self._risks if self.by == "risk" else self.idata["observed_data"].sizes["row"]
        width: float = self._risks * ("log_likelihood" in groups)
        width += units * ("posterior_predictive" in groups)
        width += units * ("prior_predictive" in groups) * min(1, PRIOR_DRAWS / (chains * length))
        remedy = (
            "Ask for fewer groups=, or choose the draws of each chain with draws=. fit.loo(), "
            "fit.prior_sensitivity() and bayescred.plots.rootogram need no such array."
        )
        if draws is not None:
            draws = min(draws, length)
            checks.room(chains * draws, math.ceil(width), "to_arviz", remedy)
        elif chains * length * width <= _MOST_CELLS:
            draws = length
        else:
            draws = int(_MOST_CELLS / (chains * width))
            size = f"to_arviz needs {width:,.0f} values for each of {chains * length:,} draws"
            if chains * draws < _FEWEST_DRAWS:
                raise LimitError(f"{size}, and too few draws would fit in memory. {remedy}")
            warn(
                f"{size}, so it keeps {draws:,} of each chain's {length:,} draws, and ArviZ's "
                f"figures are rougher than the fit's own. {remedy}",
                ApproximationWarning,
            )
        step = length // draws
        return slice(0, step * draws, step)

    def _rows(self) -> Rows:
        experience = self.likelihood.experience
        if self.by == "risk":
            return experience.rows.expanded()
        return arviz_book.model_rows(experience, self.facts)

    def _units(self, rows: Rows) -> dict[str, np.ndarray]:
        if self.by == "risk":
            return {"risk": arviz_book.risk_labels(self.likelihood.experience)}
        return {"row": np.arange(len(rows))}

    def _in_units(self, rows: Rows, response: np.ndarray) -> np.ndarray:
        if self.by == "row":
            return response
        return arviz_book.risk_totals(self.likelihood.experience, rows, response)

    def _lay_out_book(self, out: xr.DataTree) -> None:
        """ArviZ expects predictions of all that is observed, so what a user added is set aside."""
        observed, rows = out["observed_data"].to_dataset(), self._rows()
        out["constant_data"] = (
            out["constant_data"].to_dataset().merge(observed.drop_vars(self._name))
        )
        kind = arviz_book.response_type(self.likelihood.experience)
        values: np.ndarray = self._in_units(rows, rows.response).astype(kind)
        out["observed_data"] = xr.Dataset({self._name: (self.by, values)}, self._units(rows))

    def _log_likelihood(self, structures: np.ndarray) -> xr.Dataset:
        experience, flat = self.likelihood.experience, structures.reshape(-1, structures.shape[2])
        terms = self.likelihood.pointwise(flat, lambda block: block)
        # ArviZ raises on a term that is the same in every draw, as for a risk with no exposure.
        level = np.ptp(terms, axis=0) < _TIE_BREAK
        terms[:, level] += _TIE_BREAK * np.arange(len(flat))[:, None]
        if self._risks > terms.shape[1]:
            terms = np.repeat(terms, experience.rows.risk_copies.astype(int), axis=1)
        variable = (("chain", "draw", "risk"), terms.reshape(*structures.shape[:2], -1))
        return xr.Dataset({self._name: variable}, {"risk": arviz_book.risk_labels(experience)})

    def _books(self, structures: np.ndarray, rng: np.random.Generator) -> xr.Dataset:
        """One simulated book for each draw, with new risk effects."""
        rows = self._rows()
        units, kind = self._units(rows), arviz_book.response_type(self.likelihood.experience)
        values: np.ndarray = np.empty((*structures.shape[:2], len(units[self.by])), kind)
        for at in np.ndindex(structures.shape[:2]):
            response = self.likelihood.simulate(structures[at], rows, rng)
            in_units = self._in_units(rows, response)
            # A vague prior can give a risk more claims than an integer holds.
            values[at] = np.minimum(in_units, 2**62) if kind is np.int64 else in_units
        return xr.Dataset({self._name: (("chain", "draw", self.by), values)}, units)

    def _add_prior(self, out: xr.DataTree, prior: xr.Dataset, wanted: list[str], seed: int) -> None:
        sizes = out["posterior"].sizes
        if "prior_predictive" in wanted:
            prior = prior.isel(draw=slice(sizes["chain"] * sizes["draw"]))
            books = self._books(prior[STRUCTURES].values, np.random.default_rng([seed, 5]))
            index = {dim: prior[dim].values for dim in ("chain", "draw")}
            out["prior_predictive"] = books.assign_coords(index)
        if "prior" in wanted:
            out["prior"] = prior.drop_vars(STRUCTURES).copy()
