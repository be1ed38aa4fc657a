"""A book of averages set out for the regression, and the regression's parameters.

The covariance between risks is held in a basis where the random terms are orthonormal over the
book, so the origin and units of a covariate cost no accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct
from bayescred.data.rows import Rows
from bayescred.data.schema.storable import storable
from bayescred.errors import DataError, IdentifiabilityWarning, warn
from bayescred.likelihoods.base import Evaluation, Likelihood, kept
from bayescred.likelihoods.families.regression.conditional import Conditional, Evidence
from bayescred.likelihoods.families.regression.rows import WhiteRows
from bayescred.likelihoods.parameters import (
    BETA,
    POSITIVE,
    Derived,
    Draws,
    Layout,
    Parameter,
    between,
)
from bayescred.numerics.linear.matrices import orthonormaliser

_RANDOM_DIMS = ("random_term", "random_term_2")
_BETWEEN = Parameter("between", dims=_RANDOM_DIMS)  # a moment estimate may be invalid
_RHO = Parameter("rho", "correlation of adjacent errors", constraint=between(-0.5, 0.5))
WITHIN_VAR = Parameter("within_var", "process variance at unit weight", constraint=POSITIVE)


def between_cov_of(value: Callable[[Draws], np.ndarray]) -> Derived:
    return Derived("between_cov", "covariance between risks", value, _RANDOM_DIMS)


@storable
@dataclass(frozen=True)
class Scales:
    """Of the response."""

    mean: float
    spread: float
    unit_spread: float  # at unit weight


class RegressionBook(Likelihood):
    effect_name = "risk_deviation"

    def __init__(
        self,
        experience: Experience,
        random: list[int] | None = None,
        covariance: str = "full",
        errors: str = "independent",
        weighted: bool = True,
    ) -> None:
        self.experience, self.weighted = experience, weighted
        self.terms = len(experience.design.terms)
        self.random = list(range(self.terms)) if random is None else random
        self.options = {
            "random": random,
            "covariance": covariance,
            "errors": errors,
            "weighted": weighted,
        }
        checks.choice("covariance", covariance, ["full", "diagonal"])
        checks.choice("errors", errors, ["independent", "ma1"])
        self.diagonal = covariance == "diagonal"
        self.ma1 = errors == "ma1"
        self.q = len(self.random)
        for column in self.random:
            checks.choice("A random term", column, range(self.terms))
        if not self.q:
            raise DataError(
                "No term varies by risk. Keep the intercept in the formula and in random=."
            )
        self.title = "Hachemeister regression" if self.terms > 1 else "Bühlmann-Straub model"
        self.title += " with MA(1) errors" if self.ma1 else ""
        if self.ma1 and experience.calendar is None:
            raise DataError("MA(1) errors need to know which rows are adjacent: name period=.")
        self.to_random = np.eye(self.terms)[:, self.random] @ self.basis

    @cached_property
    def design_weight(self) -> np.ndarray:
        rows = self.weighed(self.experience.rows)
        return np.bincount(rows.pattern, rows.volume * rows.copies)

    @kept
    def basis(self) -> np.ndarray:
        """Of the random terms, orthonormal over a book that the model can take."""
        rows = self.experience.rows
        checks.room(len(rows), self.q**2, "The regression", "Let fewer terms vary, with random=.")
        self._refuse_repeats(rows)
        return orthonormaliser(rows.design[:, self.random], self.design_weight)

    @cached_property
    def book(self) -> WhiteRows:
        return self.white(self.experience.rows)

    def warn_unless_identified(self) -> None:
        if not self.book.own_fits.freedom.any():
            warn(
                "No risk has more rows than random terms, so the within and between variances can "
                "hardly be told apart. Name risk= and give more periods, or let fewer terms vary.",
                IdentifiabilityWarning,
            )

    def _refuse_repeats(self, rows: Rows) -> None:
        if self.ma1 and len(rows):
            key = distinct([rows.risk, rows.step], len(rows))[0]
            if len(repeated := rows.source[np.bincount(key)[key] > 1]):
                raise DataError(
                    f"Column {self.experience.book.period!r} repeats a period within a risk, in "
                    f"the rows at positions {checks.listed(repeated)}. MA(1) errors need one row "
                    "per risk and period: combine them, or use independent errors."
                )

    def white(self, rows: Rows) -> WhiteRows:
        self._refuse_repeats(rows)
        return WhiteRows.of(self.weighed(rows), self.to_random, self.ma1)

    @kept
    def scales(self) -> Scales:
        rows = self.weighed(self.experience.rows)
        mean = np.average(rows.response, weights=rows.volume * rows.copies)
        squares = (rows.response - mean) ** 2
        if np.ptp(rows.response) == 0:
            raise DataError(
                f"Column {self.experience.book.response!r} has the same value in every row, so "
                "there is no variance to estimate. Check the column."
            )
        spread, unit = (
            np.average(s, weights=rows.copies) for s in (squares, squares * rows.volume)
        )
        return Scales(float(mean), float(np.sqrt(spread)), float(np.sqrt(unit)))

    @property
    def coords(self) -> dict[str, list[str]]:
        names = [self.experience.design.terms[j] for j in self.random]
        return super().coords | {"random_term": names, "random_term_2": names}

    @property
    def equation(self) -> list[str]:
        errors = "error ~ Normal(0, within_var / weight)"
        return [
            f"{self.experience.book.response} = rating factors × the risk's coefficients + error",
            "a risk's coefficients ~ Normal(beta, between_cov)",
            errors + ", with correlation rho between adjacent periods" * self.ma1,
        ]

    def declare(self) -> Layout:
        stored = [BETA, _BETWEEN, WITHIN_VAR, replace(_RHO, unused=not self.ma1)]
        between_cov = between_cov_of(lambda draws: self.basis @ draws.between @ self.basis.T)
        return Layout(self.coords, stored, [BETA, between_cov, *stored])

    def structure(self, collective: np.ndarray, between: np.ndarray, within: float) -> np.ndarray:
        """From estimates in the orthonormal basis, when every term varies and rho is zero."""
        return self.layout.join(beta=self.basis @ collective, between=between, within_var=within)

    def conditional(self, structures: np.ndarray, rows: WhiteRows) -> Conditional:
        return Conditional.of(self.read(structures), rows, self.evidence)

    def evidence(self, rows: WhiteRows, precision: np.ndarray, residual: np.ndarray) -> Evidence:
        """What premiums credit. An estimator may replace it with a simpler form."""
        return Evidence.of(rows, precision, residual)

    def scores(self, structures: np.ndarray) -> Evaluation:
        """Each risk's log-likelihood and its gradient: risks by draws (by parameters)."""
        return self.conditional(structures, self.book).scores(self.read(structures))
