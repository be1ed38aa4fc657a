"""The directions in which a term's posterior is far from normal, such as a curve's thin tail.

There the log rate may fall by ten, but a rise soon predicts claims that did not happen. Laplace's
law sees only the slight curvature at the mode, so its mean rate, exp(mean + variance / 2), can be
millions of times too high. Along these few directions w, the rows that they move are therefore
given a Poisson likelihood, of the rows' own information W at the mode:

    log posterior = -w'Cw / 2 - sum_r W_r (exp(a_r'w) - a_r'w),    C = I - sum_r W_r a_r a_r'.

The normal law nearest to that (Opper and Archambeau, 2009) keeps those rows' mean rates in balance.
"""

import numpy as np
from scipy import linalg, optimize

from bayescred.likelihoods.estimating.laplace import Laplace
from bayescred.numerics.linear.factorisation import Factorisation

_WIDE = 1.0  # the variance of an entry's log effect
_SLIGHT = 0.1  # a direction that adds less to every entry's variance is left alone
_PROBES, _MOST_ENTRIES, _MOST_DIRECTIONS, _MOST_ROWS = 48, 200, 24, 5000
_STEEPEST = 50.0  # in a log rate; a search goes no further


def _widest_entries(laplace: Laplace, sigma: np.ndarray, precision: Factorisation) -> np.ndarray:
    """Their slopes in z, a row each. Draws make a short list, so that not all need solving."""
    effects, found = laplace.effects, []
    tables = [(first, own.basis) for first, own in zip(effects.firsts, effects.lookups)]
    if tables := [(first, basis) for first, basis in tables if basis is not None]:
        normals = np.random.default_rng(0).standard_normal((_PROBES, len(sigma)))
        moves = sigma * precision.coloured(normals)
        for first, basis in tables:
            assert basis is not None
            rough = np.square(moves[:, first : first + basis.shape[1]] @ basis.T).mean(axis=0)
            found += [(rough[k], first, basis[k]) for k in np.flatnonzero(rough > _WIDE / 3)]
    found = sorted(found, key=lambda own: -own[0])[:_MOST_ENTRIES]
    slopes = np.zeros((len(found), len(sigma)))
    for row, (_, first, entry) in zip(slopes, found):
        row[first : first + len(entry)] = entry
    return slopes * sigma


def _nearest_normal(loadings: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of w, and the symmetric root of its covariance. The objective is convex."""
    size = loadings.shape[1]
    sizes, axes = np.linalg.eigh(np.eye(size) - (loadings.T * weights) @ loadings)
    rest, lower = (axes * np.maximum(sizes, 0)) @ axes.T, np.tril_indices(size)
    on_diagonal = lower[0] == lower[1]

    def parts(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = np.zeros((size, size))
        root[lower] = point[size:]
        return point[:size], root

    def divergence(point: np.ndarray) -> tuple[float, np.ndarray]:
        mean, root = parts(point)
        centre, spread = loadings @ mean, loadings @ root
        log_ratio = centre + np.square(spread).sum(axis=1) / 2
        expected = weights * np.exp(np.minimum(log_ratio, _STEEPEST))
        value = expected @ np.maximum(log_ratio - _STEEPEST + 1, 1) - weights @ centre
        value += (mean @ rest @ mean + (rest @ root * root).sum()) / 2 - np.log(np.diag(root)).sum()
        by_root = rest @ root + (loadings.T * expected) @ spread - np.diag(1 / np.diag(root))
        return value, np.append(rest @ mean + (expected - weights) @ loadings, by_root[lower])

    narrow = np.diag(1 / np.maximum(np.abs(loadings).max(axis=0), 1))
    start = np.append(np.zeros(size), narrow[lower])
    bounds = [(None, None)] * size + [(1e-6 if own else None, None) for own in on_diagonal]
    options = {"ftol": 1e-14, "gtol": 1e-8, "maxiter": 1000}
    found = optimize.minimize(
        divergence, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    mean, root = parts(found.x)
    return mean, linalg.polar(root, side="left")[1]


class ThinEnds:
    """Most fits have none, and every method then changes nothing."""

    def __init__(self, laplace: Laplace, sigma: np.ndarray, precision: Factorisation) -> None:
        self._laplace, self._sigma = laplace, sigma
        slopes = _widest_entries(laplace, sigma, precision)
        self.axes = self._moves = self._reader = slopes[:0]
        whitened = precision.whitened_slopes(slopes) if len(slopes) else slopes
        if (is_wide := np.square(whitened).sum(axis=1) > _WIDE).any():
            entries, sizes, axes = np.linalg.svd(whitened[is_wide], full_matrices=False)
            kept = np.flatnonzero(np.square(entries * sizes).max(axis=0) > _SLIGHT)
            kept = kept[:_MOST_DIRECTIONS]
            self.axes = axes[kept]  # among the standard normals that `precision` colours
            self._moves = precision.coloured(self.axes)
            self._reader = (entries[:, kept] / sizes[kept]).T @ slopes[is_wide]

    def part_of(self, moves: np.ndarray) -> np.ndarray:
        """Of moves in z."""
        return moves @ self._reader.T @ self._moves

    def reshaped(self, departures: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Draws of z less its centre, at which the structure is `whole`."""
        if not len(self.axes):
            return departures
        laplace = self._laplace
        moves = np.zeros((len(self.axes), len(whole)))
        moves[:, laplace.columns] = self._sigma * self._moves
        loadings = laplace.part.patterns.log_rates(moves).T
        weights = laplace.pattern_information(whole)
        half = np.minimum(np.square(loadings).sum(axis=1) / 2, _STEEPEST)
        rows = np.argsort(-weights * (np.expm1(half) - half))[:_MOST_ROWS]
        mean, root = _nearest_normal(loadings[rows], weights[rows])
        along = departures @ self._reader.T
        return departures + (mean + along @ root - along) @ self._moves
