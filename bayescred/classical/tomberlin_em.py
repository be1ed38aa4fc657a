"""Tomberlin's (1985) EM for Models II and III, with rates at the posterior mode.

As in the paper, log effects have mean 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from bayescred.classical.beliefs import naming_unused_beliefs
from bayescred.classical.joint_mode import JointMode, individual_modes
from bayescred.classical.result import (
    ClassicalResult,
    Sampling,
    classical_result,
)
from bayescred.data.experience import Experience
from bayescred.data.rows import Quote
from bayescred.data.terms.cells import CellEffects
from bayescred.likelihoods.base import Tables, likelihood_of, saved
from bayescred.likelihoods.families.counts.cells import (
    CellLikelihood,
    CellTotals,
    refuse_cell_history,
)
from bayescred.likelihoods.families.counts.tables import (
    BonusMalusTables,
    CellEstimates,
    CellTables,
    MeritTables,
    RatesCells,
)
from bayescred.likelihoods.families.effect_law import SHARED_VAR
from bayescred.likelihoods.families.effects import SHARED_SIGMA
from bayescred.likelihoods.moments import MomentRater, Moments
from bayescred.likelihoods.parameters import (
    BETA,
    STANDARD_DEVIATION,
    VARIANCE,
    Derived,
    Layout,
    Parameter,
)
from bayescred.numerics.running.cluster import Client
from bayescred.results.facts import Facts

_NAMES = ["cell_var", "individual_var"]
_WIDEST_SD = 10.0  # of a log rate; that of a level with no claims would overflow


@saved
class ModeRater(MomentRater, RatesCells):
    def __init__(self, experience: Experience, individual: bool) -> None:
        self.experience = experience
        self.options = {"individual": individual}
        self.individual = individual
        self.title = f"Tomberlin's Model {'III' if individual else 'II'}"
        self.terms, self.cells = len(experience.design.terms), len(experience.cells)
        self.credits_risks = individual

    @cached_property
    def totals(self) -> CellTotals:
        return CellTotals(self.experience)

    @cached_property
    def solver(self) -> JointMode:
        return JointMode(self.experience.rows, self.cells)

    def declare(self) -> Layout:
        stored = [
            BETA,
            Parameter("log_cell_effect", dims=("cell",)),
            Parameter("cell_rate_sd", "", ("cell",), STANDARD_DEVIATION),  # of the log rate
            *(Parameter(name, constraint=VARIANCE) for name in _NAMES),  # of the log effects
        ]
        individual = [
            Derived(SHARED_VAR.name, SHARED_VAR.meaning, lambda d: np.expm1(d.individual_var)),
            replace(SHARED_SIGMA, value=lambda d: np.sqrt(d.individual_var)),
        ]
        kind = CellEffects.kind
        cell_sigma = Derived("cell_sigma", kind.sigma_meaning, lambda d: np.sqrt(d.cell_var))
        shown: list[Parameter | Derived] = [
            BETA,
            *individual * self.individual,
            cell_sigma,
            Derived(
                "cell_effect", kind.effect_meaning, lambda d: np.exp(d.log_cell_effect), ("cell",)
            ),
        ]
        return Layout(self.coords, stored, shown)

    @property
    def tables(self) -> tuple[type[Tables], ...]:
        return (
            BonusMalusTables,
            CellTables,
            MeritTables,
        )

    def at_unit_rate(self, structures: np.ndarray) -> np.ndarray:
        return self.layout.changed(structures, beta=0, log_cell_effect=0)

    def variances(self, structure: np.ndarray) -> np.ndarray:
        estimate = self.read(structure)
        return np.array([estimate.cell_var, estimate.individual_var])

    def cell_credibility(self, structure: np.ndarray) -> np.ndarray:
        cell_var, individual_var = self.variances(structure)
        return self.totals.credibility(self.read(structure).beta, cell_var[None], individual_var)

    def summarise(self, structures: np.ndarray) -> np.ndarray:
        return self.cell_credibility(structures[0])

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        refuse_cell_history(quote, self.cells, self.individual)
        estimate = self.read(structure)
        beta, effects, sd = estimate.beta, estimate.log_cell_effect, estimate.cell_rate_sd
        cell_var, variance = self.variances(structure)
        new, past, known = quote.new, quote.past, np.minimum(quote.new.cell, self.cells)
        rate = new.expected(beta) * np.exp(np.append(effects, 0)[known])
        expected = past.by_risk(past.expected(beta) * np.exp(effects[past.cell]))
        own = individual_modes(past.by_risk(past.response), expected, variance)
        shrink = (1 / (1 + variance * expected * np.exp(own)))[new.risk]
        premium = rate * np.exp(own[new.risk])
        cell_sd = np.append(sd, np.sqrt(cell_var + np.median(sd) ** 2))[known]
        shared = [(new.cell, premium * shrink * cell_sd)]
        if not self.individual:
            z = np.append(self.summary(structure[None]), 0)[known]
            return Moments(new.expected(beta), z, premium, 0 * premium, shared)
        return Moments(rate, 1 - shrink, premium, premium**2 * variance * shrink, shared)

    def interval(self, found: Moments, probs: np.ndarray) -> np.ndarray:
        log_sd = np.minimum(np.sqrt(found.relative(found.variance, 2)), _WIDEST_SD)
        return found.premium * np.exp(special.ndtri(probs)[:, None] * log_sd)

    def cell_estimates(self, structures: np.ndarray, prob: float) -> CellEstimates:
        estimate = self.read(structures[0])
        main = self.totals.main_rates(estimate.beta[None])[0]
        rate = main * np.exp(estimate.log_cell_effect)
        reach = np.exp(
            special.ndtri((1 + prob) / 2) * np.minimum(estimate.cell_rate_sd, _WIDEST_SD)
        )
        credibility = self.cell_credibility(structures[0])
        return CellEstimates(main, rate, credibility, rate / reach, rate * reach)


@dataclass
class _Surface:
    """The approximate likelihood over the two variances."""

    rater: ModeRater
    structure: np.ndarray

    def evaluated(self, grids: list[np.ndarray]) -> pd.DataFrame:
        if min(np.min(grid) for grid in grids) < 0:
            raise ValueError("Variances must be zero or more.")
        table = pd.MultiIndex.from_product(grids, names=_NAMES).to_frame(index=False)
        table["loglik"] = [
            self.rater.solver.solve(*point).loglik for point in table.to_numpy(float)
        ]
        table["relative"] = np.exp(table["loglik"] - table["loglik"].max())
        return table.assign(in_region=table["relative"] >= 1 / 20)

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.evaluated(self.grids)

    @cached_property
    def grids(self) -> list[np.ndarray]:
        """Each axis runs to where the likelihood is e^-8 of its peak, which EM does not quite
        find."""
        point, grids = self.rater.variances(self.structure), [np.zeros(1), np.zeros(1)]
        for axis in reversed(range(1 + self.rater.individual)):

            def along(value: float, axis: int = axis) -> float:
                return self.rater.solver.solve(*np.where(np.arange(2) == axis, value, point)).loglik

            top = 4 * point[axis] + 1
            peak = optimize.minimize_scalar(
                lambda v: -along(v), bounds=(0, top), options={"xatol": 1e-7}
            )
            ends = [
                end
                if along(end) > -peak.fun - 8
                else optimize.brentq(
                    lambda v, floor=-peak.fun - 8: along(v) - floor, end, peak.x, rtol=1e-3
                )
                for end in (0.0, top)
            ]
            point[axis] = peak.x
            grids[axis] = np.linspace(ends[0], ends[1], 21 if self.rater.individual else 101)
        return grids


class TomberlinEM(ClassicalResult):
    """The EM estimate, and the paper's approximate likelihood over the variances.

    Examples
    --------
    >>> import bayescred as bc
    >>> formula = "accidents ~ territory + driver_class"
    >>> book = bc.Portfolio(bc.datasets.california(), formula, exposure="drivers")
    >>> model = bc.tomberlin(book, ["territory", "driver_class"], individual=False)
    >>> result = bc.classical.tomberlin_em(model)
    >>> variances, cells = result.variances, result.cell_table()
    """

    _rater: ModeRater

    @property
    def variances(self) -> pd.Series:
        """The variances of the log effects: the paper's sigma_1^2 and, in Model III, sigma_2^2."""
        return pd.Series(self._rater.variances(self._structures[0]), _NAMES).iloc[
            : 1 + self._rater.individual
        ]

    def likelihood_surface(
        self, cell_var: ArrayLike | None = None, individual_var: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Equation 3.3.22 on a grid of variances, by default one that spans the 1/20 region.

        `relative` is the likelihood over the grid's highest, and `in_region` marks where that is at
        least 1/20.

        Parameters
        ----------
        cell_var
            The variances of the log cell effect to try.
        individual_var
            The variances of the log individual effect to try.
        """
        if cell_var is None and individual_var is None:
            return self._surface.table.copy()
        given = zip((cell_var, individual_var), self._surface.grids)
        return self._surface.evaluated(
            [grid if own is None else np.atleast_1d(own) for own, grid in given]
        )

    @property
    def region(self) -> pd.DataFrame:
        """The extent of the 1/20 region in each variance, on the default grid."""
        table = self._surface.table
        inside = table.loc[table["in_region"], self.variances.index]
        return pd.DataFrame({"lower": inside.min(), "upper": inside.max()})

    @cached_property
    def _surface(self) -> _Surface:
        return _Surface(self._rater, self._structures[0])


def tomberlin_em(
    model: object, *, cell_var: float | None = None, individual_var: float | None = None
) -> TomberlinEM:
    """The paper's empirical Bayes: EM with a normal approximation at the joint mode.

    Rates are exp(posterior mode), as in its Tables V and VII. With sparse individual counts the
    approximation biases the variances; `empirical_bayes` integrates the individuals exactly.

    Parameters
    ----------
    model
        A model from `bayescred.tomberlin`.
    cell_var, individual_var
        Hold the variance of that log effect at this value, instead of estimating it.

    Examples
    --------
    >>> import bayescred as bc
    >>> formula, cell = "accidents ~ territory + driver_class", ["territory", "driver_class"]
    >>> book = bc.Portfolio(bc.datasets.california(), formula, exposure="drivers")
    >>> table = bc.classical.tomberlin_em(bc.tomberlin(book, cell, individual=False)).cell_table()
    """
    likelihood = likelihood_of(model, "tomberlin_em")
    if not isinstance(likelihood, CellLikelihood):
        raise TypeError("tomberlin_em takes a model from bayescred.tomberlin(book, cell=...).")
    likelihood.refuse_further_effects("tomberlin_em", allowed=1)
    if min(cell_var or 0, individual_var or 0) < 0 or (
        individual_var and not likelihood.individual
    ):
        raise ValueError(
            "Variances must be zero or more, and individual_var needs individual=True."
        )
    rater = ModeRater(likelihood.experience, likelihood.individual)
    held = (cell_var, individual_var if rater.individual else 0.0)
    free = np.array([value is None for value in held])
    variances = np.array(
        [start if value is None else value for value, start in zip(held, (0.02, 0.3))]
    )
    converged = False
    for _ in range(3000):
        mode = rater.solver.solve(*variances)
        updated = np.where(free, np.where(mode.updated > 1e-9, mode.updated, 0), variances)
        if converged := np.allclose(updated, variances, rtol=1e-8, atol=0):
            break
        if updated.max() > 50:
            break
        variances = updated
    fixed = {"beta": mode.beta, "log_cell_effect": mode.cell_effects}
    fixed |= {"cell_rate_sd": mode.cell_rate_sd, **dict(zip(_NAMES, variances))}
    structure = rater.layout.join(**fixed)
    surface = _Surface(rater, structure)

    def draw(count: int, rng: np.random.Generator, client: Client | None) -> np.ndarray:
        """The normal approximation, with variances as spread as the approximate likelihood."""
        beta = mode.beta + rng.standard_normal((count, rater.terms)) @ mode.beta_root.T
        cell_sd = np.sqrt(variances[0] * (1 - rater.cell_credibility(structure)))
        effects = mode.cell_effects + cell_sd * rng.standard_normal((count, rater.cells))
        share = (surface.table["relative"] / surface.table["relative"].sum()).to_numpy()
        grid = surface.table[_NAMES].to_numpy()
        spacing = [np.ptp(axis) / max(len(axis) - 1, 1) for axis in surface.grids]
        noise = rng.choice(grid, count, p=share) - grid[share.argmax()]
        noise += rng.uniform(-0.5, 0.5, (count, 2)) * spacing
        drawn = dict(zip(_NAMES, np.maximum(variances + noise * free, 0).T))
        return rater.layout.join(
            count, **fixed | drawn | {"beta": beta, "log_cell_effect": effects}
        )

    boundary = [
        f"{name} is estimated at zero." for name in np.array(_NAMES)[free & (variances == 0)]
    ]
    sampling = Sampling("normal approximation", 4000, draw)
    facts = Facts("EM at the mode", converged=converged)
    result = classical_result(TomberlinEM, facts, rater, structure, sampling, boundary)
    return naming_unused_beliefs(model, "tomberlin_em", result)
