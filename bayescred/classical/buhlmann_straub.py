"""Bühlmann-Straub credibility for averages."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayescred.classical.hierarchy import HierarchyRater, boundary_notes, climb, risk_means
from bayescred.classical.result import (
    ClassicalResult,
    bootstrap,
    classical_result,
)
from bayescred.data import checks
from bayescred.data.portfolio import Portfolio, averages_of
from bayescred.data.rows import Rows
from bayescred.errors import DataError
from bayescred.likelihoods.families.regression.likelihood import RegressionLikelihood
from bayescred.results.facts import Facts


def buhlmann_straub(
    book: Portfolio, method: str = "unbiased", nested_in: str | Sequence[str] | None = None
) -> ClassicalResult:
    """Premium = Z * own mean + (1 - Z) * collective, with Z = w / (w + within_var / between_cov).

    Parameters
    ----------
    book
        A portfolio of averages with the formula `y ~ 1`.
    method
        `"unbiased"`; `"iterative"`, Bichsel and Straub's pseudo-estimator; or `"unweighted"`,
        Bühlmann's original model, in which every period weighs the same.
    nested_in
        Columns that group the risks, outermost first, for Jewell's hierarchy. A risk's `manual` is
        then its group's credibility premium.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ 1",
    ...                     risk="state", weight="claims")
    >>> bc.classical.buhlmann_straub(book).premiums()["premium"].round(1).tolist()
    [2055.2, 1523.7, 1793.4, 1443.0, 1603.3]
    """
    checks.choice("method", method, ["unbiased", "iterative", "unweighted"])
    experience = averages_of(book, "buhlmann_straub", nested_in or ())
    if experience.design.terms != ["Intercept"]:
        raise DataError(
            f"buhlmann_straub takes the formula '{book.response} ~ 1'. With rating factors or a "
            "trend, use regression_credibility or hachemeister."
        )
    weighted = method != "unweighted"
    hierarchy = HierarchyRater(experience, weighted)
    rows, parents = hierarchy.informative()
    if len(rows) == rows.risks:
        raise DataError(
            "Every risk has one row, so the within variance cannot be estimated. Name risk=, and "
            "give several periods for some risks."
        )
    names = [*experience.cell_columns, "risks"]
    found = _estimate(rows, parents, method, names)
    rater = hierarchy if nested_in else RegressionLikelihood(experience, weighted=weighted)

    def stored(own: _Variances) -> np.ndarray:
        *of_groups, of_risks = own.between
        groups = {"group_var": of_groups} if nested_in else {}
        return rater.layout.join(
            beta=own.collective, between=of_risks, within_var=own.within, **groups
        )

    def refit(rng: np.random.Generator) -> np.ndarray:
        mean = np.array([found.collective])
        for parent, variance in zip(parents, found.between):
            mean = rng.normal(mean[parent], np.sqrt(variance))
        response = rng.normal(mean[rows.risk], np.sqrt(found.within / rows.volume))
        return stored(_estimate(replace(rows, response=response), parents, method, names))

    if found.within <= 1e-24 * np.mean(rows.volume * rows.response**2):
        raise DataError(
            f"Column {book.response!r} never varies within a risk, so the within variance is zero. "
            "Check that it holds each period's own average."
        )
    facts = Facts(f"Bühlmann-Straub ({method})", converged=found.converged)
    return classical_result(
        ClassicalResult, facts, rater, stored(found), bootstrap(refit), found.boundary
    )


class _Variances(NamedTuple):
    collective: float
    between: np.ndarray  # from the outermost groups in to the risks
    within: float
    boundary: list[str]
    converged: bool


def _estimate(rows: Rows, parents: list[np.ndarray], method: str, names: list[str]) -> _Variances:
    weight, mean = risk_means(rows)
    within = rows.volume @ (rows.response - mean[rows.risk]) ** 2 / (len(rows) - rows.risks)
    levels, variances, collective = climb(weight, mean, parents, within, None)
    boundary = boundary_notes(levels, names)
    converged = method != "iterative"
    for _ in range(0 if converged else 10_000):
        previous, variances = variances, np.array([level.pseudo for level in levels])
        variances[[level.credibility.max() < 1e-10 for level in levels]] = 0
        levels, _, collective = climb(weight, mean, parents, within, variances)
        if converged := np.allclose(variances, previous, rtol=1e-11, atol=0):
            break
    if not boundary and not variances.all():
        boundary = ["The iteration takes a variance between groups to zero."]
    return _Variances(collective, variances, within, boundary, converged)
