"""Roots and bases that keep every fit well conditioned."""

import numpy as np
from scipy import linalg


def triangular_factor(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The R of the weighted design's QR, a block of rows at a time to spare memory."""
    p = design.shape[1]
    r = np.zeros((p, p))
    for first in range(0, len(design) if p else 0, 100_000):
        block = slice(first, first + 100_000)
        r = np.linalg.qr(np.vstack([r, design[block] * np.sqrt(weights[block, None])]), mode="r")
    return r


def orthonormaliser(
    design: np.ndarray, weights: np.ndarray, order: list[int] | None = None
) -> np.ndarray:
    """Upper-triangular T such that the columns of design @ T are orthonormal under `weights`.
    With an `order`, it is that of design[:, order], which is never copied."""
    r = triangular_factor(design, weights / weights.sum())
    if order is not None and order != sorted(order):
        r = np.linalg.qr(r[:, order], mode="r")
    return linalg.solve_triangular(r * np.sign(np.diag(r))[:, None], np.eye(len(r)))


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """A root that survives a singular covariance, as Cholesky's does not."""
    sizes, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]
