"""Tomberlin's (1985) EM for Models II and III, with rates at the posterior mode.

A structure is the coefficients, the log cell effects, the s.d. of each cell's log rate, and the
variances of the log cell and individual effects. As in the paper, log effects have mean 0.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from bayescred.classical.joint_mode import JointMode, individual_modes
from bayescred.classical.result import ClassicalResult, Sampling
from bayescred.data.experience import Experience
from bayescred.data.rows import Quote
from bayescred.likelihoods.base import likelihood_of
from bayescred.likelihoods.cells import CellLikelihood, CellTotals, refuse_cell_history
from bayescred.likelihoods.moments import MomentRater, Moments

_NAMES = ["cell_var", "individual_var"]


class ModeRater(MomentRater):
    def __init__(self, experience: Experience, individual: bool) -> None:
        self.experience = experience
        self.options = {"individual": individual}
        self.individual = individual
        self.title = f"Tomberlin's Model {'III' if individual else 'II'}"
        self.terms, self.cells = len(experience.design.terms), len(experience.cells)
        self.log_coefficients = self.terms + self.cells
        self.credits_risks = individual
        self.totals = CellTotals(experience)

    @cached_property
    def solver(self) -> JointMode:
        return JointMode(self.experience.rows, self.cells)

    def _split(self, structures: np.ndarray) -> list[np.ndarray]:
        return np.split(structures, np.cumsum([self.terms, self.cells, self.cells]), axis=-1)

    def parameters(self, structures: np.ndarray) -> dict[str, np.ndarray]:
        beta, effects, _, variances = self._split(structures)
        out = {"beta": beta} if self.terms else {}
        if self.individual:
            out |= {
                "shared_var": np.expm1(variances[:, 1]),
                "shared_sigma": np.sqrt(variances[:, 1]),
            }
        return out | {"cell_sigma": np.sqrt(variances[:, 0]), "cell_effect": np.exp(effects)}

    def _cell_credibility(self, structure: np.ndarray) -> np.ndarray:
        return self.totals.credibility(structure[: self.terms], structure[-2:-1], structure[-1])

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        refuse_cell_history(quote, self.cells, self.individual)
        beta, effects, sd, (cell_var, variance) = self._split(structure)
        new, past, known = quote.new, quote.past, np.minimum(quote.new.cell, self.cells)
        rate = new.expected(beta) * np.exp(np.append(effects, 0)[known])
        expected = past.by_risk(past.expected(beta) * np.exp(effects[past.cell]))
        own = individual_modes(past.by_risk(past.response), expected, variance)
        shrink = (1 / (1 + variance * expected * np.exp(own)))[new.risk]
        premium = rate * np.exp(own[new.risk])
        cell_sd = np.append(sd, np.sqrt(cell_var + np.median(sd) ** 2))[known]
        shared = [(new.cell, premium * shrink * cell_sd)]
        if not self.individual:
            z = np.append(self._cell_credibility(structure), 0)[known]
            return Moments(new.expected(beta), z, premium, 0 * premium, shared)
        return Moments(rate, 1 - shrink, premium, premium**2 * variance * shrink, shared)

    def interval(self, found: Moments, probs: np.ndarray) -> np.ndarray:
        log_sd = np.sqrt(found.relative(found.variance, 2))
        return found.premium * np.exp(special.ndtri(probs)[:, None] * log_sd)

    def cell_estimates(self, structures: np.ndarray, prob: float) -> np.ndarray:
        beta, effects, sd, _ = self._split(structures[0])
        main = self.totals.main_rates(beta[None])[0]
        rate, reach = main * np.exp(effects), np.exp(special.ndtri((1 + prob) / 2) * sd)
        return np.vstack(
            [main, rate, self._cell_credibility(structures[0]), rate / reach, rate * reach]
        )


class TomberlinEM(ClassicalResult):
    """The EM estimate, and the paper's approximate likelihood over the variances."""

    _rater: ModeRater

    @property
    def variances(self) -> pd.Series:
        """The variances of the log effects: the paper's sigma_1^2 and, in Model III, sigma_2^2."""
        return pd.Series(self._structures[0, -2:], _NAMES).iloc[: 1 + self._rater.individual]

    def likelihood_surface(
        self, cell_var: ArrayLike | None = None, individual_var: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Equation 3.3.22 on a grid of variances, by default one that spans the 1/20 region.

        `relative` is the likelihood over the grid's highest, and `in_region` marks where that is at
        least 1/20.
        """
        if cell_var is None and individual_var is None:
            return self._surface.copy()
        given = zip((cell_var, individual_var), self._grids)
        return self._evaluated([grid if own is None else np.atleast_1d(own) for own, grid in given])

    @property
    def region(self) -> pd.DataFrame:
        """The extent of the 1/20 region in each variance, on the default grid."""
        inside = self._surface.loc[self._surface["in_region"], self.variances.index]
        return pd.DataFrame({"lower": inside.min(), "upper": inside.max()})

    def _evaluated(self, grids: list[np.ndarray]) -> pd.DataFrame:
        if min(np.min(grid) for grid in grids) < 0:
            raise ValueError("Variances must be zero or more.")
        table = pd.MultiIndex.from_product(grids, names=_NAMES).to_frame(index=False)
        table["loglik"] = [
            self._rater.solver.solve(*point).loglik for point in table.to_numpy(float)
        ]
        table["relative"] = np.exp(table["loglik"] - table["loglik"].max())
        return table.assign(in_region=table["relative"] >= 1 / 20)

    @cached_property
    def _surface(self) -> pd.DataFrame:
        return self._evaluated(self._grids)

    @cached_property
    def _grids(self) -> list[np.ndarray]:
        """Each axis runs to where the likelihood is e^-8 of its peak, which EM does not quite
        find."""
        point, grids = self._structures[0, -2:].copy(), [np.zeros(1), np.zeros(1)]
        for axis in reversed(range(len(self.variances))):

            def along(value: float, axis: int = axis) -> float:
                return self._rater.solver.solve(
                    *np.where(np.arange(2) == axis, value, point)
                ).loglik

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
            grids[axis] = np.linspace(ends[0], ends[1], 21 if self._rater.individual else 101)
        return grids


def tomberlin_em(
    model: Any, *, cell_var: float | None = None, individual_var: float | None = None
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
    """
    likelihood = likelihood_of(model, "tomberlin_em")
    if not isinstance(likelihood, CellLikelihood):
        raise TypeError("tomberlin_em takes a model from bayescred.tomberlin(book, cell=...).")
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
    structure = np.r_[mode.beta, mode.cell_effects, mode.cell_rate_sd, variances]

    def draw(count: int, rng: np.random.Generator, client: Any) -> np.ndarray:
        """The normal approximation, with variances as spread as the approximate likelihood."""
        out, surface = np.tile(structure, (count, 1)), result._surface
        out[:, : rater.terms] += rng.standard_normal((count, rater.terms)) @ mode.beta_root.T
        cell_sd = np.sqrt(variances[0] * (1 - rater._cell_credibility(structure)))
        out[:, rater.terms :][:, : rater.cells] += cell_sd * rng.standard_normal(
            (count, rater.cells)
        )
        share = (surface["relative"] / surface["relative"].sum()).to_numpy()
        grid = surface[_NAMES].to_numpy()
        noise = rng.choice(grid, count, p=share) - grid[share.argmax()]
        noise += rng.uniform(-0.5, 0.5, (count, 2)) * [
            np.ptp(g) / max(len(g) - 1, 1) for g in result._grids
        ]
        out[:, -2:] = np.maximum(variances + noise * free, 0)
        return out

    boundary = [
        f"{name} is estimated at zero." for name in np.array(_NAMES)[free & (variances == 0)]
    ]
    sampling = Sampling("normal approximation", 4000, draw)
    result = TomberlinEM._of("EM at the mode", rater, structure, sampling, boundary, converged)
    return result
