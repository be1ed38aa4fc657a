"""Rows of averages, transformed so that their errors are independent."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from bayescred.data.grouping import starts
from bayescred.data.rows import Rows


def runs(rows: Rows) -> list[np.ndarray]:
    """Stretches of one risk's consecutive periods: for each length, a matrix of row positions."""
    order = np.lexsort((rows.step, rows.risk))
    begins = np.flatnonzero(
        np.r_[True, (np.diff(rows.risk[order]) != 0) | (np.diff(rows.step[order]) != 1)]
    )
    lengths = np.diff(np.append(begins, len(rows)))
    return [order[begins[lengths == m, None] + np.arange(m)] for m in np.unique(lengths) if m]


def rotated(values: np.ndarray, stretches: list[np.ndarray]) -> np.ndarray:
    """An MA(1) correlation matrix has the sine basis as eigenvectors whatever rho is, so one
    rotation serves every evaluation. It is its own inverse."""
    out = values.copy()
    for index in stretches if values.size else ():
        out[index] = fft.dst(values[index], type=1, axis=1, norm="ortho")
    return out


def rho_slopes(size: int, stretches: list[np.ndarray]) -> np.ndarray:
    """A rotated row's variance is within_var * (1 + rho * slope)."""
    out = np.zeros(size)
    for index in stretches:
        out[index] = 2 * np.cos(np.pi * np.arange(1, index.shape[1] + 1) / (index.shape[1] + 1))
    return out


class OwnLines(NamedTuple):
    """Each risk's least squares on the random terms."""

    coefficients: np.ndarray  # NaN if its rows cannot fix them
    squares: np.ndarray  # of its residuals
    freedom: np.ndarray

    @property
    def solid(self) -> np.ndarray:
        return np.isfinite(self.coefficients[:, 0])


@dataclass(frozen=True)
class WhiteRows:
    """Rows sorted by risk, multiplied by the root of their weight, and rotated under MA(1)."""

    x: np.ndarray
    z: np.ndarray  # the random terms, in their orthonormal basis
    y: np.ndarray
    slope: np.ndarray
    log_weight: np.ndarray
    risk: np.ndarray
    copies: np.ndarray  # by risk

    @classmethod
    def of(cls, rows: Rows, to_random: np.ndarray, ma1: bool) -> "WhiteRows":
        stretches = runs(rows) if ma1 else []
        root = np.sqrt(rows.volume)
        x, y = rotated(rows.x * root[:, None], stretches), rotated(rows.response * root, stretches)
        slope = rho_slopes(len(rows), stretches)
        return cls(x, x @ to_random, y, slope, np.log(rows.volume), rows.risk, rows.risk_copies)

    @cached_property
    def _adder(self) -> sparse.csr_array:
        n, risks = len(self.y), len(self.copies)
        return sparse.csr_array((np.ones(n), np.arange(n), starts(self.risk, risks)), (risks, n))

    def by_risk(self, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return (self._adder @ flat).reshape(len(self.copies), *values.shape[1:])

    @cached_property
    def outer(self) -> np.ndarray:
        return self.z[:, :, None] * self.z[:, None, :]

    @cached_property
    def gram(self) -> np.ndarray:
        return self.by_risk(self.outer)

    @cached_property
    def own_fits(self) -> OwnLines:
        sizes, axes = np.linalg.eigh(self.gram)
        solid = sizes > 1e-12 * sizes[:, -1:]
        along = np.einsum("rji,rj->ri", axes, self.by_risk(self.z * self.y[:, None]))
        fits = np.einsum("rij,rj->ri", axes, np.where(solid, along / np.where(solid, sizes, 1), 0))
        squares = self.by_risk((self.y - np.einsum("ni,ni->n", self.z, fits[self.risk])) ** 2)
        freedom = self.by_risk(np.ones(len(self.y))) - solid.sum(axis=1)
        return OwnLines(np.where(solid.all(axis=1, keepdims=True), fits, np.nan), squares, freedom)
