"""A risk's deviation d from the collective coefficients, given its rows.

    y = X beta + Z d + e,    d ~ Normal(0, B),    e ~ Normal(0, 1 / precision)

With r = y - X beta, information J = Z' P Z and score s = Z' P r, the deviation is normal with
covariance C = (I + B J)^-1 B and mean C s. Arrays put risks or rows first and draws second.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayescred.likelihoods.base import Evaluation
from bayescred.likelihoods.families.regression.rows import WhiteRows
from bayescred.likelihoods.parameters import Draws


def _solve(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """matrix^-1 right and log det matrix. LAPACK's overhead per matrix dwarfs a 2 by 2."""
    if matrix.shape[-1] > 2:
        return np.linalg.solve(matrix, right), np.linalg.slogdet(matrix)[1]
    if matrix.shape[-1] == 1:
        return right / matrix, np.log(np.abs(matrix[..., 0, 0]))
    a, b, c, d = (matrix[..., i, j, None] for i in (0, 1) for j in (0, 1))
    top, bottom, det = right[..., 0, :], right[..., 1, :], a * d - b * c
    solved = np.stack([(d * top - b * bottom) / det, (a * bottom - c * top) / det], axis=-2)
    return solved, np.log(np.abs(det[..., 0]))


class Evidence(NamedTuple):
    """What each risk's rows say of its deviation."""

    information: np.ndarray
    score: np.ndarray

    @classmethod
    def of(cls, rows: WhiteRows, precision: np.ndarray, residual: np.ndarray) -> "Evidence":
        if len(precision) == 1:  # the same in every row
            information = rows.gram[:, None] * precision[:, :, None, None]
        else:
            information = rows.by_risk(rows.outer[:, None] * precision[:, :, None, None])
        weighted = precision * residual
        score = np.stack([rows.by_risk(weighted * z[:, None]) for z in rows.z.T], axis=-1)
        return cls(information, score)


@dataclass(frozen=True)
class Conditional:
    rows: WhiteRows
    precision: np.ndarray
    residual: np.ndarray
    information: np.ndarray
    score: np.ndarray
    covariance: np.ndarray
    mean: np.ndarray
    log_det: np.ndarray  # of I + B J

    @classmethod
    def of(
        cls,
        draws: Draws,
        rows: WhiteRows,
        evidence: Callable[[WhiteRows, np.ndarray, np.ndarray], Evidence],
    ) -> "Conditional":
        precision = 1 / draws.within_var[None]
        if draws.rho.any():
            precision = precision / (1 + rows.slope[:, None] * draws.rho)
        residual = rows.y[:, None] - rows.x @ draws.beta.T
        information, score = evidence(rows, precision, residual)
        between, size = draws.between, rows.z.shape[1]
        product = sum(between[:, :, [k]] * information[:, :, [k], :] for k in range(size))
        covariance, log_det = _solve(np.eye(size) + product, between[None])
        mean = np.einsum("rsij,rsj->rsi", covariance, score)
        return cls(rows, precision, residual, information, score, covariance, mean, log_det)

    def loglik(self) -> np.ndarray:
        """(sum of log(P / 2 pi) - P r^2, less log det(I + B J), plus s' C s) / 2, by risk."""
        constant = (self.rows.log_weight - np.log(2 * np.pi))[:, None]
        by_row = constant + np.log(self.precision) - self.precision * self.residual**2
        explained = np.einsum("rsi,rsi->rs", self.score, self.mean)
        return (self.rows.by_risk(by_row) - self.log_det + explained) / 2

    def scores(self, draws: Draws) -> Evaluation:
        """Each risk's log-likelihood and its gradient: the estimating equations in trace form."""
        rows, precision, information = self.rows, self.precision, self.information
        own_line = np.einsum("ni,nsi->ns", rows.z, self.mean[rows.risk])
        pull = precision * (self.residual - own_line)
        left = self.score - np.einsum("rsij,rsj->rsi", information, self.mean)
        by_between = left[..., None] * left[..., None, :] - information
        by_between += information @ self.covariance @ information
        leverage = np.einsum("nij,nsij->ns", rows.outer, self.covariance[rows.risk])
        by_variance = (pull**2 - precision + precision**2 * leverage) / 2  # of each row's error
        slopes = {
            "beta": np.stack([rows.by_risk(pull * x[:, None]) for x in rows.x.T], axis=-1),
            "between": by_between / 2,
            "within_var": rows.by_risk(by_variance / (precision * draws.within_var)),
            "rho": rows.by_risk(by_variance * rows.slope[:, None] * draws.within_var),
        }
        in_order = [slopes[name].reshape(*left.shape[:2], -1) for name in draws.layout.stored]
        return Evaluation(self.loglik(), np.concatenate(in_order, axis=-1))
