"""Bailey's (1963) minimum bias: Tomberlin's Model I, by iterative proportional fitting."""

import numpy as np

from bayescred.classical.result import ClassicalResult, asymptotic, classical_result
from bayescred.data import checks
from bayescred.data.design.sparse_levels import warn_of_empty_levels
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct
from bayescred.data.portfolio import Portfolio, either_of
from bayescred.data.rows import Quote, Rows
from bayescred.errors import DataError
from bayescred.likelihoods.base import saved
from bayescred.likelihoods.estimating.glm import least_squares, poisson_loglik
from bayescred.likelihoods.moments import MomentRater, Moments
from bayescred.likelihoods.parameters import (
    BETA,
    VARIANCE,
    Layout,
    Parameter,
)
from bayescred.numerics.linear.matrices import orthonormaliser, triangular_factor
from bayescred.results.facts import Facts

_NO_RATE = 1e-12  # of the highest rate


@saved
class BalancedRater(MomentRater):
    credits_risks = False

    def __init__(self, experience: Experience, form: str) -> None:
        checks.choice("form", form, ["multiplicative", "additive"])
        self.experience = experience
        self.options = {"form": form}
        self.title = f"{form} main effects"

    @property
    def multiplicative(self) -> bool:
        return self.options["form"] == "multiplicative"

    def declare(self) -> Layout:
        return Layout(self.coords, [BETA, Parameter("within_var", constraint=VARIANCE)])

    def noise(self, structure: np.ndarray) -> float:
        return float(self.read(structure).within_var)

    def rates(self, structure: np.ndarray, rows: Rows) -> np.ndarray:
        linear = rows.design @ self.read(structure).beta
        return np.exp(linear) if self.multiplicative else linear

    def error_root(self, structure: np.ndarray) -> np.ndarray:
        """A root of the coefficients' covariance, from the balance equations."""
        rows = self.experience.rows
        volume = np.bincount(rows.pattern, rows.offset * rows.copies)
        rate = self.rates(structure, rows)
        variance = volume * (
            np.maximum(rate, 0) if self.experience.counts else self.noise(structure)
        )
        if self.multiplicative and not self.experience.counts:
            # A level with no losses has no noise. Its coefficient's error would otherwise be so
            # large that its rounding swamped every other's.
            variance *= np.where(rate < _NO_RATE * rate.max(), rate / rate.max(), 1)
        slope = volume * rate if self.multiplicative else volume
        basis = orthonormaliser(rows.design, slope)
        x = rows.design @ basis
        return basis @ triangular_factor(x, variance).T / slope.sum()

    def summarise(self, structures: np.ndarray) -> np.ndarray:
        return self.error_root(structures[0])

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        new = quote.new
        scale = new.offset if self.experience.counts else np.ones(len(new))
        premium = self.rates(structure, new)[new.pattern] * scale
        errors = (new.design @ self.summary(structure[None])).T[:, new.pattern] * (
            premium if self.multiplicative else scale
        )
        everyone = np.zeros(len(new), dtype=int)
        return Moments(
            premium, 0 * premium, premium, 0 * premium, [(everyone, sd) for sd in errors]
        )


def _balance(
    levels: list[np.ndarray], total: np.ndarray, volume: np.ndarray, logged: bool
) -> tuple[np.ndarray, bool]:
    """Rates by design row that reproduce the total of every level, one factor at a time."""
    rate = np.full(len(total), total.sum() / volume.sum())
    size = np.abs(total).sum()
    for _ in range(20_000):
        worst = 0.0
        for level in levels:
            observed, fitted = np.bincount(level, total), np.bincount(level, rate * volume)
            worst = max(
                worst,
                np.max(np.abs(observed - fitted) / (np.abs(observed) + 1e-3 * size / len(total))),
            )
            if logged:  # a level with no claims gets a rate that is tiny, but has a logarithm
                rate = rate * (np.maximum(observed, 1e-17 * size / len(total)) / fitted)[level]
            else:
                rate = rate + ((observed - fitted) / np.bincount(level, volume))[level]
        if worst < 1e-11:
            return rate, True
    return rate, False


def minimum_bias(book: Portfolio, form: str = "multiplicative") -> ClassicalResult:
    """Rates whose fitted total equals the observed total at every level of every factor.

    The `"multiplicative"` form equals the Poisson GLM, and the `"additive"` one weighted least
    squares. The book may hold counts or averages, such as pure premiums. There is no credibility,
    so the premium's interval is that of the coefficients.

    Parameters
    ----------
    book
        The portfolio to fit.
    form
        `"multiplicative"` or `"additive"`.

    Examples
    --------
    >>> import bayescred as bc
    >>> formula, cell = "accidents ~ territory + driver_class", ["territory", "driver_class"]
    >>> book = bc.Portfolio(bc.datasets.california(), formula, exposure="drivers")
    >>> coefficients = bc.classical.minimum_bias(book).params
    """
    experience = either_of(book, "minimum_bias")
    rows, rater, levels = experience.rows, BalancedRater(experience, form), []
    for name, columns, all_levels in experience.design.blocks():
        if not all_levels and name != "1":
            raise DataError(
                f"minimum_bias balances the levels of rating factors, but {name!r} is numeric. "
                "Write it with C(...), or fit the GLM: empirical_bayes(poisson_shared(book, "
                "effect=None))."
            )
        levels.append(distinct(list(rows.design[:, columns].T), len(rows.design))[0])
    if not levels:
        raise DataError("minimum_bias needs an intercept or a rating factor in the formula.")
    volume = rows.offset * rows.copies
    amounts = rows.response * (rows.copies if experience.counts else volume)
    if rater.multiplicative and not experience.counts:
        frame, remedy = experience.book.frame.iloc[rows.source], "Use form='additive'."
        checks.refuse(frame, amounts < 0, book.response, "negative values", remedy)
    if rater.multiplicative or experience.counts:
        warn_of_empty_levels(experience)
    totals, volumes = np.bincount(rows.pattern, amounts), np.bincount(rows.pattern, volume)
    rate, converged = _balance(levels, totals, volumes, rater.multiplicative)
    beta = least_squares(
        rows, (np.log(rate) if rater.multiplicative else rate)[rows.pattern], volume
    )
    fitted, facts, within = rate[rows.pattern], Facts("Minimum bias", converged=converged), 0.0
    if not experience.counts:
        within = volume @ (rows.response - fitted) ** 2 / max(rows.copies.sum() - len(beta), 1)
    elif rater.multiplicative:
        facts.loglik = poisson_loglik(rows, fitted * rows.offset)
    structure = rater.layout.join(beta=beta, within_var=within)
    root = rater.error_root(structure)

    def sampled(normals: np.ndarray) -> np.ndarray:
        return rater.layout.join(len(normals), beta=beta + normals @ root.T, within_var=within)

    sampling = asymptotic(sampled, len(beta), "asymptotic")
    negative = ["The additive form gives some rates below zero. Use the multiplicative one."]
    boundary = negative if rate.min() < 0 <= amounts.min() else []
    return classical_result(ClassicalResult, facts, rater, structure, sampling, boundary)
