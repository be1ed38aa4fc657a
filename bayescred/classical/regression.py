"""Classical regression credibility: GEE, Hachemeister's estimators, and those of R's actuar.

The moment estimators work in the basis where the terms are orthonormal over the book. Each is
equivariant, so that changes only their rounding.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayescred.classical.hierarchy import unbiased_between
from bayescred.classical.result import (
    ClassicalResult,
    bootstrap,
    classical_result,
    result_of_estimate,
)
from bayescred.data import checks
from bayescred.data.portfolio import Portfolio, averages_of
from bayescred.errors import DataError
from bayescred.likelihoods.base import saved
from bayescred.likelihoods.families.regression.conditional import Evidence
from bayescred.likelihoods.families.regression.likelihood import RegressionLikelihood
from bayescred.likelihoods.families.regression.random_terms import default_random
from bayescred.likelihoods.families.regression.rows import WhiteRows
from bayescred.results.facts import Facts


@saved
class BarycentricRater(RegressionLikelihood):
    """Each orthogonal term is credited on its own (Bühlmann and Gisler, 1997)."""

    def evidence(self, rows: WhiteRows, precision: np.ndarray, residual: np.ndarray) -> Evidence:
        information, score = Evidence.of(rows, precision, residual)
        solid = rows.own_fits.solid  # a shorter history keeps the exact formula
        deviation = np.linalg.solve(information[solid], score[solid][..., None])
        information[solid] *= np.eye(self.q)
        score[solid] = (information[solid] @ deviation)[..., 0]
        return Evidence(information, score)


class OwnFits:
    """Each risk's own regression, for the risks that have rows."""

    def __init__(self, rows: WhiteRows) -> None:
        present = np.bincount(rows.risk, minlength=len(rows.copies)) > 0
        self.fits, self.squares, self.freedom = (a[present] for a in rows.own_fits)
        self.gram, self.weight = rows.gram[present], rows.by_risk(np.exp(rows.log_weight))[present]
        self.volumes = np.einsum("rii->ri", self.gram)

    @property
    def mean_within(self) -> float:
        return float(np.mean(self.squares[self.freedom > 0] / self.freedom[self.freedom > 0]))

    @property
    def pooled(self) -> np.ndarray:
        return np.linalg.solve(self.gram.sum(axis=0), np.einsum("rij,rj->i", self.gram, self.fits))

    def diagonal_variances(self, within: float) -> np.ndarray:
        one = np.zeros(len(self.fits), dtype=int)
        return np.array(
            [unbiased_between(b, w, one, within)[0] for b, w in zip(self.fits.T, self.volumes.T)]
        )

    def homogeneous_mean(self, variances: np.ndarray, within: float) -> np.ndarray:
        """Weighted by credibility, which tends to volume as a variance tends to zero."""
        return np.average(
            self.fits, axis=0, weights=self.volumes / (self.volumes * variances + within)
        )


def require_own_fits(rater: RegressionLikelihood, method: str) -> None:
    rows, experience = rater.book, rater.experience
    present = np.bincount(rows.risk, minlength=len(rows.copies)) > 0
    fits, squares, freedom = rows.own_fits
    other = "regression_credibility(method='gee') and hachemeister need no such thing"
    if (short := present & np.isnan(fits[:, 0])).any():
        raise DataError(
            f"{method} fits each risk on its own, but in column {experience.book.risk!r} the rows "
            f"of {checks.listed(experience.labels[short])} cannot fix {rater.q} coefficients; "
            f"{other}."
        )
    if not freedom.any() or squares.sum() <= 1e-24 * (rows.y @ rows.y):
        raise DataError(f"{method} needs a risk whose own line does not fit it exactly; {other}.")
    if rows.copies[present].sum() < 2:
        raise DataError("The between variance needs at least two risks. Name risk=, or add risks.")


type _Found = tuple[np.ndarray, np.ndarray, bool]  # collective, between covariance, converged


def _hachemeister(own: OwnFits) -> _Found:
    inverse, deviation = np.linalg.inv(own.gram.sum(axis=0)), own.fits - own.pooled
    shares = inverse @ own.gram
    g = np.einsum("rij,rj->ri", shares, deviation).T @ deviation
    pi = np.eye(len(inverse)) - (shares @ shares).sum(axis=0)
    c = np.linalg.solve(pi, g - (len(deviation) - 1) * own.mean_within * inverse)
    return own.pooled, (c + c.T) / 2, True


def _modified(own: OwnFits) -> _Found:
    if own.weight.sum() <= 1 + 1e-9:
        raise DataError(
            "method='modified' divides by the total weight less 1. Rescale the weights."
        )
    deviation = own.fits - np.average(own.fits, axis=0, weights=own.weight)
    return own.pooled, (deviation.T * own.weight) @ deviation / (own.weight.sum() - 1), True


def _iterative(own: OwnFits) -> _Found:
    noise, collective = own.mean_within * np.linalg.inv(own.gram), own.fits.mean(axis=0)
    between, credited = np.zeros_like(noise[0]), own.fits - collective
    scale = np.abs(np.cov(own.fits.T)).max() + np.abs(noise).min(axis=0).max()
    for _ in range(2000):
        previous, scatter = between, credited.T @ (own.fits - collective) / (len(credited) - 1)
        between = (scatter + scatter.T) / 2
        # The credibility-weighted mean, written so that it survives a singular covariance.
        precision = np.linalg.inv(between + noise)
        collective = np.linalg.solve(
            precision.sum(axis=0), np.einsum("rij,rj->i", precision, own.fits)
        )
        credited = np.einsum("rij,rj->ri", precision, own.fits - collective) @ between
        if np.abs(between - previous).max() < 1e-11 * scale:
            return collective, between, True
    return collective, between, False


def _barycentric(own: OwnFits) -> _Found:
    variances = np.maximum(own.diagonal_variances(own.mean_within), 0)
    return own.homogeneous_mean(variances, own.mean_within), np.diag(variances), True


_MOMENT_METHODS: dict[str, Callable[[OwnFits], _Found]] = {
    "hachemeister": _hachemeister,
    "modified": _modified,
    "iterative": _iterative,
    "barycentric": _barycentric,
}


def regression_credibility(book: Portfolio, method: str = "gee") -> ClassicalResult:
    """Hachemeister's credibility regression, with every term varying by risk.

    The result gives `.credibility_matrices()`, `.individual_coefficients()` and `.coefficients()`.

    Parameters
    ----------
    book
        The portfolio to fit.
    method
        `"gee"` and `"gee_ma1"` are GEE-I and GEE-II of Lo, Fung and Zhu, with sandwich errors and
        always a valid covariance. `"hachemeister"` is their equations 18 to 20, and `"modified"` 21
        and 22. `"iterative"` and `"barycentric"` match R's `actuar::cm`. All but GEE need each risk
        to have enough rows for a regression of its own.

    Examples
    --------
    >>> import bayescred as bc
    >>> roles = {"risk": "state", "period": "quarter", "weight": "claims"}
    >>> book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter", **roles)
    >>> premiums = bc.classical.regression_credibility(book, "barycentric").premiums()
    """
    checks.choice("method", method, ["gee", "gee_ma1", *_MOMENT_METHODS])
    experience = averages_of(book, "regression_credibility")
    if method not in _MOMENT_METHODS:
        random = default_random(experience, "To choose them, use hachemeister(book, random=...).")
        errors = "ma1" if method == "gee_ma1" else "independent"
        rater = RegressionLikelihood(experience, random, errors=errors)
        rater.warn_unless_identified()
        found = rater.estimate(sandwich=True)
        return result_of_estimate("GEE", rater, found, "sandwich")
    rater = (BarycentricRater if method == "barycentric" else RegressionLikelihood)(experience)
    require_own_fits(rater, f"method={method!r}")
    rows = experience.rows.expanded()

    def estimate(own: OwnFits) -> tuple[np.ndarray, bool]:
        collective, between, converged = _MOMENT_METHODS[method](own)
        return rater.structure(collective, between, own.mean_within), converged

    own = OwnFits(rater.white(rows))
    structure, converged = estimate(own)

    def refit(rng: np.random.Generator) -> np.ndarray:
        simulated = replace(rows, response=rater.simulate(structure, rows, rng))
        return estimate(OwnFits(rater.white(simulated)))[0]

    boundary = _boundary(rater, structure, own)
    facts = Facts(f"Regression credibility ({method})", converged=converged)
    return classical_result(ClassicalResult, facts, rater, structure, bootstrap(refit), boundary)


def _boundary(rater: RegressionLikelihood, structure: np.ndarray, own: OwnFits) -> list[str]:
    sizes = np.linalg.eigvalsh(rater.read(structure).between)
    tiny = 1e-7 * max(sizes[-1], own.mean_within / own.volumes.max())
    if sizes[0] < -tiny:
        return [
            "between_cov is not a valid covariance: it implies a negative variance or a "
            "correlation beyond 1. Premiums use it as estimated, and an interval is NaN where "
            "its variance is negative. method='gee' always gives a valid one."
        ]
    if sizes[0] <= tiny:
        return [
            "between_cov is on the boundary: a variance is estimated at zero or below (and set to "
            "zero), or a correlation is 1 in size."
        ]
    return []
