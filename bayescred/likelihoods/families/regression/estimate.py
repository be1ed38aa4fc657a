"""Gaussian maximum likelihood for Hachemeister's regression, inside the valid region."""

import numpy as np

from bayescred.errors import DataError
from bayescred.likelihoods.base import Estimate
from bayescred.likelihoods.families.regression.book import RegressionBook
from bayescred.numerics.linear.matrices import matrix_root, orthonormaliser
from bayescred.numerics.optimise import jacobian, maximise, through


def maximum_likelihood(model: RegressionBook, sandwich: bool = False) -> Estimate:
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
    if residual_sd < 1e-10 * model.scales.unit_spread:
        raise DataError("The formula fits the response exactly. Is the response a rating factor?")
    _, squares, freedom = book.own_fits
    within = squares.sum() / freedom.sum() if freedom.sum() and p == q else residual_sd**2 / 2
    within = max(within, 1e-12 * residual_sd**2)
    unit = residual_sd / np.sqrt(np.mean(np.exp(book.log_weight)))
    i, j = (np.arange(q),) * 2 if model.diagonal else np.tril_indices(q)

    def to_structure(points: np.ndarray) -> np.ndarray:
        factor = np.zeros((len(points), q, q), dtype=points.dtype)
        factor[:, i, j] = unit * points[:, p : p + len(i)]
        return model.layout.join(
            len(points),
            beta=centre + unit * points[:, :p] @ basis.T,
            between=factor @ factor.swapaxes(1, 2),
            within_var=within * np.exp(points[:, p + len(i)]),
            rho=np.sin(points[:, p + len(i) + 1]) / 2 if model.ma1 else 0,
        )

    start = np.r_[np.zeros(p), 0.5 * (i == j), np.zeros(1 + model.ma1)]
    best = maximise(
        through(to_structure, model.loglik_and_gradient), start, central=True, tolerance=1e-12
    )
    structure, boundary = to_structure(best.point[None]), []
    found = model.read(structure[0])
    sizes, axes = np.linalg.eigh(found.between)
    flat = sizes < 1e-9 * min(unit**2, float(found.within_var) / np.exp(book.log_weight).mean())
    if flat.any():
        between = (axes * np.where(flat, 0, sizes)) @ axes.T
        structure = model.layout.changed(structure, between=between.ravel())
        boundary.append(
            "between_cov is estimated at zero, so every risk pays the manual premium."
            if flat.all()
            else "between_cov is on the boundary: a variance is zero or a correlation is 1 in size."
        )
    if abs(found.rho) > 0.5 - 1e-7:
        boundary.append("rho is on the boundary of an MA(1) correlation, which is 1/2 in size.")
    if found.within_var < 1e-8 * residual_sd**2:
        boundary.append(
            "within_var is estimated at zero: each risk's own line fits its rows exactly."
        )
    covariance = best.covariance
    if sandwich:
        scores = model.scores(structure).gradient[:, 0] @ jacobian(to_structure, best.point).T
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
