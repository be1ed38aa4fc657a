"""Gaussian maximum likelihood for Hachemeister's regression, inside the valid region."""

from typing import TYPE_CHECKING

import numpy as np

from bayescred.data.matrices import matrix_root, orthonormaliser
from bayescred.errors import DataError
from bayescred.likelihoods.base import Estimate

if TYPE_CHECKING:
    from bayescred.likelihoods.regression import RegressionLikelihood


def maximum_likelihood(model: "RegressionLikelihood", sandwich: bool = False) -> Estimate:
    """The free coordinates are a Cholesky factor and arcsin(2 rho), so every trial is valid and a
    boundary solution is an ordinary maximum. `sandwich` makes the errors robust to the working
    covariance, as in GEE."""
    book, p, q = model.book, model.terms, model.q
    if np.count_nonzero(np.bincount(book.risk)) < 2 and book.copies.sum() < 2:
        raise DataError("The between variance needs at least two risks. Name risk=, or add risks.")
    basis = orthonormaliser(model.experience.rows.design, model.design_weight)
    root_copies = np.sqrt(book.copies[book.risk])
    centre = basis @ np.linalg.lstsq(book.x @ basis * root_copies[:, None], book.y * root_copies)[0]
    residual_sd = np.sqrt(np.mean((book.y - book.x @ centre) ** 2))
    if residual_sd < 1e-10 * model.scales[2]:
        raise DataError("The formula fits the response exactly. Is the response a rating factor?")
    _, squares, freedom = book.own_fits
    within = squares.sum() / freedom.sum() if freedom.sum() and p == q else residual_sd**2 / 2
    within = max(within, 1e-12 * residual_sd**2)
    unit = residual_sd / np.sqrt(np.mean(np.exp(book.log_weight)))
    i, j = (np.arange(q),) * 2 if model.diagonal else np.tril_indices(q)

    def to_structure(points: np.ndarray) -> np.ndarray:
        factor = np.zeros((len(points), q, q), dtype=points.dtype)
        factor[:, i, j] = unit * points[:, p : p + len(i)]
        between = (factor @ factor.swapaxes(1, 2)).reshape(len(points), -1)
        variance = within * np.exp(points[:, [p + len(i)]])
        rho = np.sin(points[:, [-1]]) / 2 * model.ma1
        return np.hstack([centre + unit * points[:, :p] @ basis.T, between, variance, rho])

    start = np.r_[np.zeros(p), 0.5 * (i == j), np.zeros(1 + model.ma1)]
    best = model._maximise(to_structure, start, central=True, tolerance=1e-12)
    structure, boundary = to_structure(best.point[None]), []
    sizes, axes = np.linalg.eigh(model.split(structure)[1][0])
    if (
        flat := sizes < 1e-9 * min(unit**2, structure[0, -2] / np.exp(book.log_weight).mean())
    ).any():
        structure[0, p:-2] = ((axes * np.where(flat, 0, sizes)) @ axes.T).ravel()
        boundary.append(
            "between_cov is estimated at zero, so every risk pays the manual premium."
            if flat.all()
            else "between_cov is on the boundary: a variance is zero or a correlation is 1 in size."
        )
    if abs(structure[0, -1]) > 0.5 - 1e-7:
        boundary.append("rho is on the boundary of an MA(1) correlation, which is 1/2 in size.")
    if structure[0, -2] < 1e-8 * residual_sd**2:
        boundary.append(
            "within_var is estimated at zero: each risk's own line fits its rows exactly."
        )
    covariance = best.covariance
    if sandwich:
        jacobian = to_structure(best.point + 1e-30j * np.eye(len(start))).imag * 1e30
        scores = model.scores(structure)[1][:, 0] @ jacobian.T
        # The two sets of equations are orthogonal in expectation, so each has its own bread.
        bread = np.linalg.inv(covariance)
        bread[:p, p:] = bread[p:, :p] = 0
        half = np.linalg.solve(bread, scores.T * np.sqrt(book.copies))
        covariance = half @ half.T
    root = matrix_root(covariance)
    return Estimate(
        structure,
        best.value,
        lambda normals: to_structure(best.point + normals @ root.T),
        len(start),
        best.converged,
        boundary,
    )
