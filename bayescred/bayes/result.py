"""The result of full Bayes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.bayes.latent import LatentFitted
from bayescred.bayes.workflow.arviz_book import ROW_LABELS, group_of, with_rows
from bayescred.bayes.workflow.arviz_draws import (
    GROUPS,
    KEPT_GROUPS,
    KeptGroups,
    Workflow,
    kept_group,
)
from bayescred.bayes.workflow.loo import efficiency_of, leave_one_risk_out
from bayescred.bayes.workflow.sensitivity import PriorSensitivity, prior_sensitivity
from bayescred.data import checks
from bayescred.data.rows import Table
from bayescred.errors import NoBookError
from bayescred.likelihoods.base import Likelihood
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.numerics.running.threads import slices
from bayescred.results.facts import Facts
from bayescred.results.result import Result

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDDataLOO

_ROUNDING = 1e-12  # of its size, by which the draws of a fixed parameter may differ
_SLOWEST_LEVELS, _LEVELS_AT_ONCE = 8, 256


class BayesFit(Result):
    """A posterior sample, with everything a `Result` offers. `.params` are posterior means.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.motor(300), "claims ~ area", risk="policy", period="year")
    >>> fit = bc.fit(bc.poisson_shared(book), seed=1, progressbar=False)
    >>> fit.diagnostics["r_hat"] < 1.01
    True
    >>> len(fit.loo().elpd_i)  # one term for each risk
    300
    """

    _rater: Likelihood
    _idata: xr.DataTree
    _ESTIMATED = True
    _SPREAD = "sd"

    def __init__(
        self,
        rater: Likelihood,
        structures: np.ndarray,
        facts: Facts,
        idata: xr.DataTree,
        prior: Callable[[], KeptGroups] | None = None,
    ) -> None:
        # The prior's groups come with a file, or from the model when they are first wanted.
        self._make_prior = prior
        self._kept: KeptGroups = {n: group_of(idata, n) for n in KEPT_GROUPS if n in idata.children}
        super().__init__(rater, structures, facts, idata.drop_nodes(list(self._kept)))
        if facts.latent:
            effects = idata["posterior"][rater.effect_name].values
            effects = effects.reshape(len(structures), *effects.shape[2:])
            self._fitted = LatentFitted(rater, structures, facts, effects)

    @cached_property
    def idata(self) -> xr.DataTree:
        """The posterior draws, the sampler's statistics and the book's rows, for PyMC and ArviZ."""
        # Not before it is wanted: on a large book the rows take hundreds of megabytes.
        if self._rater.experience.has_book:
            self._idata = with_rows(self._idata, self._rater.experience, self._facts)
        return self._idata

    @property
    def _posterior(self) -> xr.DataTree:
        return self._idata["posterior"]

    def _prior_groups(self) -> KeptGroups:
        if self._make_prior is not None:
            self._kept, self._make_prior = self._make_prior(), None
        return self._kept

    def __getstate__(self) -> dict[str, object]:
        self._prior_groups()  # which lets go of the PyMC model
        return vars(self)

    @property
    def sampler(self) -> str:
        """Which sampler ran: `"metropolis"`, `"hamiltonian"`, `"nuts"`, or `"trace"`."""
        return self._facts.sampler

    @property
    def priors(self) -> dict[str, str]:
        """The priors in words, with all that was added to the model or fixed in it."""
        return dict(self._facts.priors)

    @cached_property
    def _sampled(self) -> np.ndarray:
        """Which of the summary's parameters were not fixed. A stuck chain is constant too, but
        then so is every variable."""
        values = self._scalar_draws
        if not self._facts.fixed:
            return np.ones(len(values), bool)
        variables = self._posterior.data_vars.values()
        stuck = all((draws.values == draws.values[0, 0]).all() for draws in variables)
        return stuck | (np.ptp(values, axis=(1, 2)) > _ROUNDING * np.abs(values[:, 0, 0]))

    @cached_property
    def _convergence(self) -> dict[str, np.ndarray]:
        from arviz_stats.base import array_stats

        values = self._scalar_draws[self._sampled]
        out = {n: np.full(len(self._sampled), np.nan) for n in ("ess_bulk", "ess_tail", "r_hat")}
        if not len(values):
            return out
        # R-hat splits chains, but ArviZ wants two to begin with.
        halves = (
            values
            if values.shape[1] > 1
            else values[..., : values.shape[2] // 2 * 2].reshape(len(values), 2, -1)
        )
        out["ess_bulk"][self._sampled] = array_stats.ess(values, method="bulk")
        out["ess_tail"][self._sampled] = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        out["r_hat"][self._sampled] = array_stats.rhat(halves)
        return out

    @cached_property
    def _slowest_levels(self) -> np.ndarray:
        """The effective sample sizes of the levels whose chains take the shortest steps. To
        measure thousands in full would take longer than to sample them."""
        from arviz_stats.base import array_stats

        if not isinstance(self._rater, LogLinkBase):
            return np.empty(0)
        chains, columns = self._posterior.sizes["chain"], self._rater.predictor.effect_columns
        draws = self._structures.reshape(chains, -1, self._structures.shape[1])
        pace = np.empty(len(columns))
        for own in slices(len(columns), _LEVELS_AT_ONCE):
            effects = draws[:, :, columns[own]]
            moves = np.ptp(effects, axis=(0, 1)) > 0  # the user may have fixed a level
            variance = np.where(moves, effects.var(axis=(0, 1)), np.nan)
            pace[own] = (np.diff(effects, axis=1) ** 2).mean(axis=(0, 1)) / variance
        slowest = columns[np.argsort(pace)[: min(_SLOWEST_LEVELS, np.isfinite(pace).sum())]]
        if not len(slowest):
            return np.empty(0)
        return array_stats.ess(np.moveaxis(draws[:, :, slowest], 2, 0), method="bulk")

    @property
    def diagnostics(self) -> dict[str, float]:
        """The worst R-hat and effective sample size over the parameters, and the divergences. The
        effective sample size also covers the levels of groups and the calendar's periods."""
        found = {name: values[self._sampled] for name, values in self._convergence.items()}
        stats, sizes = (
            self._idata["sample_stats"],
            np.concatenate([found["ess_bulk"], found["ess_tail"], self._slowest_levels]),
        )
        return {
            "r_hat": float(np.nan_to_num(found["r_hat"], nan=np.inf).max(initial=0) or 1),
            "ess": float(sizes.min() if len(sizes) else len(self._structures)),
            "divergences": int(stats["diverging"].sum()) if "diverging" in stats else 0,
        }

    def _summary_columns(self) -> dict[str, np.ndarray]:
        return self._convergence

    def _details(self) -> dict[str, str]:
        facts, state, sizes = self._facts, self.diagnostics, self._posterior.sizes
        sampler = f"NUTS, {state['divergences']} divergences. {facts.sampler_note}".strip()
        if self.sampler == "metropolis":
            sampler = f"independence Metropolis, {facts.acceptance:.0%} accepted"
            if facts.stand_in_error is not None:
                sampler += (
                    ", on a polynomial stand-in for the likelihood whose error (the s.d. of its "
                    f"log ratio to the exact one) was {facts.stand_in_error:.2g}"
                )
            sampler += f". {facts.sampler_note}" if facts.sampler_note else ""
        elif self.sampler == "hamiltonian":
            sampler = sampler.replace("NUTS", "Hamiltonian Monte Carlo", 1)
        draws = f"{sizes['chain']} chains of {sizes['draw']:,}"
        if self.sampler == "trace":
            sampler = f"{facts.sampler_note}, {state['divergences']} divergences"
        else:
            draws += f", seed {self.seed}"
        fixed = "; ".join(f"{name} is {facts.priors[name]}" for name in facts.fixed)
        return {
            **({"Fixed": fixed} if fixed else {}),
            "Sampler": sampler,
            "Draws": draws,
            "Convergence": f"R-hat at most {state['r_hat']:.3f}, ESS at least {state['ess']:,.0f}",
        }

    @cached_property
    def _loo(self) -> "ELPDDataLOO":
        efficiency = efficiency_of(group_of(self.idata, "posterior"))
        return leave_one_risk_out(self._rater, self._structures, efficiency)

    def loo(self) -> "ELPDDataLOO":
        """Cross-validation that leaves out one whole risk at a time, for `arviz.compare`."""
        return self._loo

    def to_arviz(
        self,
        groups: str | Sequence[str] | None = None,
        *,
        by: str = "row",
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataTree:
        """`.idata` with the further groups that ArviZ's checks read. It needs no model.

        Parameters
        ----------
        groups
            Any of `"log_likelihood"`, which has a term for each risk, `"log_prior"`, `"prior"`,
            `"prior_predictive"` and `"posterior_predictive"`; all by default. Simulated books
            have new risk effects.
        by
            `"row"` gives the observed and simulated response of each row. `"risk"` gives each
            risk's total claims or weighted average, which `arviz.loo_pit` needs.
        draws
            How many draws of each chain to keep. By default all, unless the groups would hold
            over 60 million values; then they are thinned to that, with a warning.
        seed
            For the simulated books. By default the fit's own.

        Raises
        ------
        LimitError
            If the book is so large that fewer than 100 draws would be left.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.motor(200), "claims ~ 1", risk="policy", period="year")
        >>> fit = bc.fit(bc.poisson_shared(book), seed=1, progressbar=False)
        >>> dict(fit.to_arviz("log_likelihood").log_likelihood.sizes)
        {'chain': 4, 'draw': 1000, 'risk': 200}
        """
        if not self._rater.experience.has_book:
            raise NoBookError
        names = [groups] if isinstance(groups, str) else list(GROUPS if groups is None else groups)
        for name in names:
            checks.choice("A name in groups=", name, dict.fromkeys([*GROUPS, *self.idata.children]))
        checks.choice("by", by, ["row", "risk"])
        if draws is not None:
            checks.at_least("draws", draws, 1)
        seed = self.seed if seed is None else seed
        checks.at_least("seed", seed, 0)
        workflow = Workflow(self._rater, self._structures, self._facts, self.idata, by)
        return workflow.tree(names, draws, seed, self._prior_groups)

    def prior_sensitivity(
        self, new: Table | None = None, *, history: Table | None = None, power: float = 1.25
    ) -> PriorSensitivity:
        """How far the parameters and premiums move when the prior is made weaker and stronger.

        The prior's density, with any added observations and potentials, is raised to a power,
        and the draws are reweighted to match. Nothing is refitted.

        Parameters
        ----------
        new, history
            The rows to price and their further past, as for `premiums`.
        power
            Above 1. The stronger prior has this power and the weaker its reciprocal. For a normal
            prior, a power of 2 halves the variance.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.motor(200), "claims ~ 1", risk="policy", period="year")
        >>> found = bc.fit(bc.poisson_shared(book), seed=1, progressbar=False).prior_sensitivity()
        >>> list(found.premiums)
        ['premium', 'weaker', 'stronger', 'change']
        """
        if not 1 < power < np.inf:
            raise ValueError(f"power must be above 1, such as 1.25; got {power!r}.")
        log_prior = prior_of(self, "log_prior")[1]
        labels = self._estimates.index
        draws = pd.DataFrame(self._scalar_draws.reshape(len(labels), -1), labels)
        quote = self._fitted.quote(new, history)
        return prior_sensitivity(self._fitted, draws, log_prior, quote, power)

    def _saved_groups(self, data: bool) -> xr.DataTree:
        """With what `to_arviz` needs of the prior."""
        out = (self.idata if data else self._idata).copy()
        if data:
            constant = group_of(out, "constant_data")
            out["constant_data"] = constant.drop_vars(ROW_LABELS, errors="ignore")
        for name in out.children.keys() & KEPT_GROUPS:  # PyMC's, which leave out added potentials
            del out[name]
        for name, group in self._prior_groups().items():
            out[name] = group
        return out


def prior_of(fit: BayesFit, group: str) -> tuple[Likelihood, xr.Dataset]:
    """A fit's likelihood, and its `prior` or `log_prior`."""
    try:
        return fit._rater, kept_group(fit._prior_groups(), group)  # noqa: SLF001
    except LookupError as reason:
        raise ValueError(str(reason)) from None


def posterior_of(fit: BayesFit) -> xr.DataTree:
    """The draws alone. `idata` would also build the book's rows."""
    return fit._posterior  # noqa: SLF001
