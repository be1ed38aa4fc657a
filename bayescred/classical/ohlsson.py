"""A GLM with credibility on its residuals (Ohlsson, 2008)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayescred.classical.hierarchy import HierarchyRater, Level, boundary_notes, climb, risk_means
from bayescred.classical.result import (
    ClassicalResult,
    Sampling,
    classical_result,
    replicate,
)
from bayescred.data.design.sparse_levels import warn_of_empty_levels
from bayescred.data.experience import Experience
from bayescred.data.portfolio import Portfolio, amounts_of
from bayescred.data.rows import Quote, Rows
from bayescred.errors import DataError
from bayescred.likelihoods.base import saved
from bayescred.likelihoods.estimating.glm import Pooled
from bayescred.likelihoods.families.amounts.likelihood import (
    refuse_impossible_amounts,
    refuse_impossible_history,
)
from bayescred.likelihoods.families.amounts.moments import (
    AmountMomentRater,
    lognormal_power,
    scaled_by,
)
from bayescred.likelihoods.families.amounts.noise import draw_amounts
from bayescred.likelihoods.families.effects import draw_gamma
from bayescred.likelihoods.moments import Moments
from bayescred.likelihoods.parameters import BETA, POSITIVE, VARIANCE, Derived, Layout, Parameter
from bayescred.numerics.linear.matrices import orthonormaliser
from bayescred.results.facts import Facts

_GROUP_VAR = Parameter("group_var", "variance of a group's relativity", ("level",), VARIANCE)
_SHARED_VAR = Parameter("shared_var", "variance of a risk's relativity", constraint=VARIANCE)
_DISPERSION = Parameter("dispersion", "variance at a mean and a weight of 1", constraint=POSITIVE)

_ROUNDS, _MEMORY = 500, 8  # of the iteration, and how many past rounds extrapolate it
_TOLERANCE, _ROUGH_TOLERANCE = 1e-10, 1e-5  # in a log rate: of the estimate, and of a replicate
_LONGEST_MOVE = 1.0  # in a log rate
_WIDEST_RATE, _SMALLEST_COMPLEMENT = 20.0, 1e-12  # a log rate, and a relativity
_FLOOR = 1e-3  # of its mean, in every simulated row: a level with no losses has no finite estimate
_BOOTSTRAP_ROWS = 2_000_000  # replicates times rows, which take several seconds


@saved
class OhlssonRater(AmountMomentRater):
    def __init__(self, experience: Experience, power: float) -> None:
        if isinstance(power, bool) or not (isinstance(power, Real) and 1 <= power <= 2):
            raise ValueError(
                f"power must lie from 1 to 2: 1 for frequencies, 2 for claim costs, and in between "
                f"for pure premiums; got {power!r}."
            )
        self._power: float = float(power)
        refuse_impossible_amounts(experience, zeros=power < 2)
        self.experience, self.options = experience, {"power": self._power}
        self.hierarchy: HierarchyRater = HierarchyRater(experience)
        credibility = "Jewell" if experience.cell_columns else "Bühlmann-Straub"
        self.title = f"GLM of power {power:g} with {credibility} credibility"

    @property
    def coords(self) -> dict[str, list[str]]:
        return super().coords | {"level": list(self.experience.cell_columns)}

    def declare(self) -> Layout:
        stored = [BETA, _GROUP_VAR, _SHARED_VAR, _DISPERSION]
        power = Derived("power", "as given", lambda d: 0 * d.dispersion + self._power, given=True)
        return Layout(self.coords, stored, [*stored, power])

    def power(self, structure: np.ndarray) -> float:
        return self._power

    def noise(self, structure: np.ndarray) -> float:
        return float(self.read(structure).dispersion)

    def standardised(self, rows: Rows, beta: np.ndarray) -> Rows:
        """As ratios to the GLM, weighted so that a unit of weight has one variance throughout."""
        mean = rows.manual_average(beta)
        volume = rows.volume * mean ** (2 - self._power)
        return replace(rows, response=rows.response / mean, volume=volume)

    @cached_property
    def _book(self) -> tuple[Rows, list[np.ndarray]]:
        return self.hierarchy.informative()

    def _variances(self, structure: np.ndarray) -> tuple[np.ndarray, float]:
        """Between the nodes of each level, and within risks."""
        estimate = self.read(structure)
        variances = np.append(estimate.group_var, estimate.shared_var)
        return variances, float(estimate.dispersion * lognormal_power(variances.sum(), self._power))

    def summarise(self, structures: np.ndarray) -> list[Level]:
        """The levels above the risks."""
        (variances, within), (rows, parents) = self._variances(structures[0]), self._book
        rows = self.standardised(rows, self.read(structures[0]).beta)
        levels, _, _ = climb(*risk_means(rows), parents, within, variances)
        return levels[: len(self.experience.cell_columns)]

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        refuse_impossible_history(quote, self.experience.book.response, self._power < 2)
        estimate, levels = self.read(structure), self.summary(structure[None])
        variances, within = self._variances(structure)
        relative = replace(quote, past=self.standardised(quote.past, estimate.beta))
        found = self.hierarchy.credited(relative, levels, 1.0, variances, within)
        return scaled_by(found, quote.new.manual_average(estimate.beta))


class _Credibility(NamedTuple):
    """Of the residuals from some coefficients."""

    collective: float
    relativity: np.ndarray  # by risk, over the collective
    variances: np.ndarray  # from the outermost groups in to the risks, over the collective squared
    within: float
    levels: list[Level]


def _kept(rows: Rows, parents: list[np.ndarray], kept: np.ndarray) -> tuple[Rows, list[np.ndarray]]:
    """Those rows, with their risks and groups numbered without gaps."""
    alive, risk = np.unique(rows.risk[kept], return_inverse=True)
    rows, pruned = replace(rows.take(np.flatnonzero(kept)), risk=risk, risks=len(alive)), []
    for parent in reversed(parents):
        alive, renumbered = np.unique(parent[alive], return_inverse=True)
        pruned.append(renumbered)
    if len(rows) == rows.risks or any(np.bincount(parent).max() < 2 for parent in pruned):
        raise DataError(
            "Too few risks and periods lie in rating levels with claims, so the variances cannot "
            "be estimated. Merge the levels that have no claims with others."
        )
    return rows, pruned[::-1]


class _Iteration:
    """Alternates a scoring step of the GLM, offset by the relativities, with their credibility
    estimate. Its coordinates are orthonormal over the book's weights.

    A level with no claims has a rate of all but zero, so its rows say nothing of the variances.
    They are left out, and its rate stays where the Poisson GLM put it."""

    def __init__(self, rater: OhlssonRater, rows: Rows, parents: list[np.ndarray]) -> None:
        self.pooled = pooled = Pooled.of(rows, averages=True)
        if pooled.claimless.any():
            rows, parents = _kept(rows, parents, ~pooled.claimless[rows.pattern])
        self.rater, self.rows, self.parents = rater, rows, parents
        self.power = rater.power(np.empty(0))
        weight, known = self._by_pattern(rows.volume), pooled.axes.known
        self.basis = known @ orthonormaliser(rows.design @ known, weight)
        self.x, self.share = rows.design @ self.basis, weight / weight.sum()
        # The coordinates that raise every rate alike, if the formula has a base rate.
        self.constant = self.share @ self.x
        self.has_base = bool(np.abs(self.x @ self.constant - 1)[weight > 0].max() < 1e-6)

    def _by_pattern(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows.pattern, values, len(self.rows.design))

    def coordinates(self, beta: np.ndarray) -> np.ndarray:
        return (self.share * (self.rows.design @ beta)) @ self.x

    def _credibility(self, ratios: Rows) -> _Credibility:
        weight, mean = risk_means(ratios)
        squares = ratios.volume @ (ratios.response - mean[ratios.risk]) ** 2
        within = squares / (len(ratios) - ratios.risks)
        levels, variances, collective = climb(weight, mean, self.parents, within, None)
        collective = collective if self.has_base else 1.0
        premium = np.array([collective])
        for level, parent in zip(levels, self.parents):
            premium = premium[parent] + level.credibility * (level.mean - premium[parent])
        within /= collective**self.power
        return _Credibility(
            collective, premium / collective, variances / collective**2, within, levels
        )

    def _offsets(self, ratios: Rows, found: _Credibility) -> np.ndarray:
        """By risk: the relativities, drawn towards the rate at which the GLM balances. Drawn
        towards the collective they would leave a residual, which the GLM could remove only by
        tilting the factors that go with weight."""
        if not self.has_base:
            return found.relativity
        weight, mean = risk_means(ratios)
        mean, z = mean / found.collective, found.levels[-1].credibility
        complement = np.maximum(found.relativity - z * mean, _SMALLEST_COMPLEMENT)

        def offsets(log_rate: float) -> np.ndarray:
            return z * mean + complement * np.exp(log_rate)

        def residual(log_rate: float) -> float:
            own = offsets(log_rate)
            return float(weight @ (own ** (1 - self.power) * (mean - own)))

        if not residual(-_WIDEST_RATE) > 0 > residual(_WIDEST_RATE):  # all is credibility
            return found.relativity
        return offsets(optimize.brentq(residual, -_WIDEST_RATE, _WIDEST_RATE, xtol=1e-13))

    def _step(self, point: np.ndarray) -> np.ndarray:
        ratios = self.rater.standardised(self.rows, self.basis @ point)
        found = self._credibility(ratios)
        relativity = self._offsets(ratios, found)[ratios.risk]
        weight = ratios.volume * relativity ** (2 - self.power)
        residual = weight * (ratios.response / (found.collective * relativity) - 1)
        information = (self.x.T * self._by_pattern(weight)) @ self.x
        step = np.linalg.lstsq(information, self._by_pattern(residual) @ self.x, rcond=1e-12)[0]
        return step + self.constant * np.log(found.collective)

    def solve(self, start: np.ndarray, tolerance: float) -> tuple[np.ndarray, _Credibility, bool]:
        """The structure, the credibility behind it, and whether the iteration settled."""
        point, converged = _fixed_point(self._step, start, tolerance)
        found = self._credibility(self.rater.standardised(self.rows, self.basis @ point))
        # The base rate is the credibility-weighted mean, as in Bühlmann-Straub.
        beta = self.basis @ (point + self.constant * np.log(found.collective))
        if self.pooled.claimless.any():
            beta += self.pooled.glm - self.basis @ self.coordinates(self.pooled.glm)
        *of_groups, of_risks = found.variances
        dispersion = found.within / lognormal_power(found.variances.sum(), self.power)
        structure = self.rater.layout.join(
            beta=beta, group_var=of_groups, shared_var=of_risks, dispersion=dispersion
        )
        return structure, found, converged


def _fixed_point(
    step: Callable[[np.ndarray], np.ndarray], point: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """With Anderson's acceleration: where credibility is high, plain steps creep."""
    points: list[np.ndarray] = []
    moves: list[np.ndarray] = []
    for _ in range(_ROUNDS):
        move = step(point)
        if (size := np.abs(move).max(initial=0)) < tolerance:
            return point, True
        if moves and size > 2 * np.abs(moves[-1]).max():  # the extrapolation misled
            points, moves = [], []
        points, moves = [*points[-_MEMORY:], point], [*moves[-_MEMORY:], move]
        if len(moves) > 1:
            changes = np.diff(moves, axis=0)
            mix = np.linalg.lstsq(changes.T, move, rcond=1e-10)[0]
            leap = move - mix @ (np.diff(points, axis=0) + changes)
            # Against the plain step, it would head for a root that plain steps move away from.
            move = leap if leap @ move > 0 else move
        point = point + move / max(1.0, np.abs(move).max() / _LONGEST_MOVE)
    return point, False


def ohlsson(
    book: Portfolio, power: float, nested_in: str | Sequence[str] | None = None
) -> ClassicalResult:
    """A multiplicative GLM, times a credibility relativity for each risk (Ohlsson, 2008).

    The GLM is fitted with the relativities as offsets, and the relativities by Bühlmann-Straub
    on the ratios to the GLM, in turn until neither moves. Only means and variances are assumed.

    Parameters
    ----------
    book
        A portfolio of averages with `weight=`, and perhaps `manual_rate=`.
    power
        The variance grows with the mean to this power: 1 for frequencies, 2 for claim costs, and
        in between for pure premiums.
    nested_in
        Columns that group the risks, outermost first, for Jewell's hierarchy. A risk's `manual`
        then includes its group's relativity.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter",
    ...                     risk="state", period="quarter", weight="claims")
    >>> bc.classical.ohlsson(book, power=2).premiums()["relativity"].round(2).tolist()
    [1.23, 0.9, 1.08, 0.84, 0.96]
    """
    experience = amounts_of(book, "ohlsson", nested_in or ())
    rater = OhlssonRater(experience, power)
    warn_of_empty_levels(experience)
    rows, parents = rater.hierarchy.informative()
    if len(rows) == rows.risks:
        raise DataError(
            "Every risk has one row, so the dispersion cannot be estimated. Name risk=, and give "
            "several periods for some risks."
        )
    iteration = _Iteration(rater, rows, parents)
    start = iteration.coordinates(iteration.pooled.glm)
    structure, found, converged = iteration.solve(start, _TOLERANCE)
    estimate = rater.read(structure)
    mean = rows.manual_average(estimate.beta)
    if not estimate.dispersion > 1e-20 * np.mean(rows.volume * mean ** (2 - power)):
        raise DataError(
            f"Column {book.response!r} never varies within a risk beyond its rating factors, so "
            "the dispersion is zero. Check that it holds each period's own average."
        )

    # Simulated at their estimate, levels with no losses would seem to be known exactly. Between
    # them, they are expected to have one loss of the usual size.
    losses = rows.volume * rows.response
    if (empty := iteration.pooled.claimless[rows.pattern]).any():
        mean[empty] = losses[losses > 0].mean() / rows.volume[empty].sum()

    def refit(rng: np.random.Generator) -> np.ndarray:
        effect = np.ones(1)
        for parent, variance in zip(parents, found.variances):
            effect = effect[parent] * draw_gamma(variance, parent.shape, rng)
        dispersion = estimate.dispersion / rows.volume
        response = draw_amounts(mean * effect[rows.risk], dispersion, float(power), rng)
        response += _FLOOR * (mean - response)
        again = _Iteration(rater, replace(rows, response=response), parents)
        # From a rate of all but zero, the iteration would never find a level's simulated losses.
        start = again.pooled.glm if empty.any() else estimate.beta
        return again.solve(again.coordinates(start), _ROUGH_TOLERANCE)[0]

    replicates = 4 * int(np.clip(_BOOTSTRAP_ROWS / len(rows) / 4, 25, 100))
    sampling = Sampling(
        "parametric bootstrap", replicates, lambda *args: np.array(replicate(refit, *args))
    )
    boundary = boundary_notes(found.levels, [*experience.cell_columns, "risks"])
    facts = Facts("Ohlsson", converged=converged)
    return classical_result(ClassicalResult, facts, rater, structure, sampling, boundary)
