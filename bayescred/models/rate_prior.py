"""The default prior on a log-link model's rating coefficients."""

import numpy as np
from pytensor.tensor import TensorVariable

from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.models.model import CredibilityModel, Priors
from bayescred.models.priors import coefficients
from bayescred.numerics.linear.matrices import orthonormaliser

# Standard deviations of the log rate. Two of them allow a level 20 times the rate of the rest,
# and a covariate or the whole book 150 times: wider than any real tariff.
LEVEL_SD, SLOPE_SD, BASE_SD = 1.5, 2.5, 2.5


def rate_coefficients(
    model: CredibilityModel, likelihood: LogLinkLikelihood, priors: Priors
) -> TensorVariable:
    note = (
        f"Normal on log rates: s.d. {BASE_SD} around the book's mean rate, {LEVEL_SD} for each "
        f"level, {SLOPE_SD} over each covariate's spread"
    )
    mean, root = _rate_prior(likelihood)
    if model.many_effects and len(mean):
        # A rotation leaves the prior as it is. This one decorrelates the posterior, for NUTS.
        pooled = likelihood.pooled
        x, expected = pooled.design @ root, pooled.exposure * np.exp(pooled.design @ pooled.glm)
        root = root @ np.linalg.eigh((x.T * expected) @ x).eigenvectors
    return coefficients(model, priors, mean, root, note)


def _rate_prior(likelihood: LogLinkLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a square root of the covariance that no change of units, origin or a main
    effect's base level alters, as a prior on rates."""
    pooled = likelihood.pooled
    design, claims, weight = pooled.design, pooled.claims, pooled.exposure
    p, share = design.shape[1], weight / weight.sum()
    if not p:
        return np.zeros(0), np.zeros((0, 0))
    root = np.zeros((p, p))
    levels: list[int] = []
    slopes: list[int] = []
    blocks = likelihood.experience.design.blocks()
    short = likelihood.experience.design.short_terms()
    for name, columns, all_levels in blocks:
        (levels if all_levels or name == "1" else slopes).extend(columns)
        if all_levels:
            block = design[:, columns]
            root[columns, columns] = LEVEL_SD
            if ":" not in name and np.isin(block, (0, 1)).all() and not block.any(axis=1).all():
                # The base level gets an effect of its own, like the rest.
                root[np.ix_(columns, columns)] += (
                    LEVEL_SD * ((len(columns) + 1) ** 0.5 - 1) / len(columns)
                )
            elif ":" not in name and name in short:
                # What is left of other contrasts can be nearly singular, so start from the levels.
                coded = np.unique(block, axis=0)
                if len(coded) == len(columns) + 1:
                    spread = LEVEL_SD * np.linalg.inv(np.c_[np.ones(len(coded)), coded])[1:]
                    root[np.ix_(columns, columns)] = np.linalg.cholesky(spread @ spread.T)
    # A covariate is scaled after removing what the levels and earlier covariates explain.
    order = levels + slopes
    basis = np.eye(p)[:, order] @ orthonormaliser(design, weight, order)
    for place, column in enumerate(slopes, len(levels)):
        # The root of the kurtosis is about 1.7 s.d. for a normal covariate, and a flag's step.
        spread = np.sqrt(share @ (design @ basis[:, place]) ** 4)
        root[:, column] = basis[:, place] * SLOPE_SD / spread
    constant = basis @ (share @ design @ basis)
    mean = constant * np.log(claims.sum() / weight.sum())
    if np.abs(design @ constant - 1).max() > 1e-6:
        return mean, root
    root -= np.outer(constant, share @ design @ root)
    # Centring leaves one direction empty, and the book's mean rate takes it.
    empty = np.linalg.svd(np.linalg.solve(basis, root))[2][-1]
    return mean, root + BASE_SD * np.outer(constant, empty * np.sign(empty[np.abs(empty).argmax()]))
