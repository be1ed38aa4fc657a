"""The terms' posterior given the parameters, as a normal law that is matched to it.

Laplace's approximation uses the expected information, whose slope is not the log-likelihood's third
derivative. Beside a risk effect, that puts thin levels and the base rate a percent or two too low.
So f is measured around the mode, and the normal law is found under which f has a mean slope of zero
and a mean curvature equal to the law's own. The posterior has both properties (Opper and
Archambeau, 2009). The mean of f's slopes in the parameters is then the likelihood's gradient, by
Fisher's identity.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayescred.likelihoods.estimating.laplace import Integral, Laplace
from bayescred.likelihoods.estimating.thin_ends import ThinEnds
from bayescred.numerics.linear.factorisation import Factorisation

_PROBES = 16  # directions in which f is measured; each costs two gradients a round
_ROUNDS = 2  # the first finds the variances, on which the second's mean depends
_REACH = np.sqrt(3)  # in standard deviations, by the three-point Gauss-Hermite rule
_CURVATURE_RANGE = (0.25, 4.0)  # of f over P, so that one odd probe cannot throw a level far
_SMALLEST_SIGMA = 1e-4  # below this, a sigma's slope would be rounding error over the sigma
_WIDEST_VARIANCE = 0.25  # that is added to a curve's, of which the book says next to nothing
_VARIANCE_DRAWS = 200  # they measure only the small change that `stretch` makes


class TermPosterior:
    """z is `mean` plus `precision.coloured(stretch * standard normals)`."""

    def __init__(
        self, laplace: Laplace, structure: np.ndarray, integral: Integral, matched: bool = True
    ) -> None:
        """Unless `matched`, it is Laplace's own normal law."""
        self._laplace, self._integral, self.precision = laplace, integral, integral.precision
        self.sigma, self._drift = structure[laplace.sigma_columns], laplace.drift
        # Neither the shift from the mode nor a probe can be trusted along these.
        self._thin = ThinEnds(laplace, self.sigma, self.precision)
        self.mean = integral.mean - self._thin.part_of(integral.mean - integral.mode)
        self.stretch = np.ones(len(self.sigma))
        self._slopes: np.ndarray | None = None  # their mean, in the structure
        for _ in range(_ROUNDS * matched):
            self._match(structure, self._signs)

    @cached_property
    def _signs(self) -> np.ndarray:
        """Probes by levels. Orthogonal patterns cancel what one level does to another's slope.
        Levels of different groups act on each other most, so they never share a pattern."""
        rank = self._laplace.effects.rank
        in_order = self._laplace.sigma_columns[np.argsort(rank)]
        group, names = pd.factorize(in_order)
        patterns_each = max(_PROBES // len(names), 1)
        pattern = (group * patterns_each + np.arange(len(rank)) % patterns_each) % _PROBES
        flips = np.random.default_rng(1).choice([-1.0, 1.0], len(rank))
        return (linalg.hadamard(_PROBES)[:, pattern] * flips)[:, rank]

    @np.errstate(all="ignore")
    def _match(self, structure: np.ndarray, signs: np.ndarray) -> None:
        unprobed = signs * self.stretch @ self._thin.axes.T @ self._thin.axes
        moves = _REACH * self.precision.coloured(signs * self.stretch - unprobed)
        points = self.mean + np.vstack([0 * self.mean, moves, -moves])
        by_z, slopes = self._laplace.slopes_at(structure, points)
        if not np.isfinite(slopes).all():
            return
        ahead, behind = np.split(by_z[1:], 2)
        falls = self.precision.whitened_slopes(behind - ahead) / (2 * _REACH * self.stretch)
        falls += unprobed / self.stretch
        self.stretch = np.clip((signs * falls).mean(axis=0), *_CURVATURE_RANGE) ** -0.5
        weights = np.append(2 / 3, np.full(2 * _PROBES, 1 / (6 * _PROBES)))
        step, change = self._laplace.newton_step(
            structure, self.mean, weights @ by_z, self.precision
        )
        self.mean, self._slopes = self.mean + step, weights @ slopes + change

    def _departures(self, count: int, precision: Factorisation) -> np.ndarray:
        """Draws of z less its mean, with the sampling error taken out of each level's variance."""
        # Every level gets the same sizes in another order, so that equal levels pay alike.
        sizes = special.ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
        each = np.tile(sizes * (-1) ** np.arange(count), (len(self.mean), 1))
        normals = np.random.default_rng(0).permuted(each, axis=1)[self._laplace.effects.rank].T
        sampled = (precision.coloured(normals) ** 2).mean(axis=0)
        return precision.coloured(normals * self.stretch) * np.sqrt(precision.variances / sampled)

    def _widened(self) -> np.ndarray:
        """A curve's sigma is often estimated at zero, which would leave it no band at all. So its
        spread allows for one standard error of a variance at zero."""
        effects, arrow = self._laplace.effects, self._integral.information
        each = np.empty(len(self.sigma))
        each[arrow.shaft], each[arrow.head] = arrow.diagonal, np.diag(arrow.square)
        error = np.minimum(np.sqrt(2 / effects.by_component.totals(each**2)), _WIDEST_VARIANCE)
        has_basis = [own.term.basis is not None for own in effects.components]
        return np.sqrt(self.sigma**2 + (error * has_basis)[effects.by_component.owner])

    def draws(self, count: int) -> np.ndarray:
        """Of the coefficients."""
        sigma, precision, thin = self.sigma, self.precision, self._thin
        if any(own.basis is not None for own in self._laplace.effects.lookups):
            sigma = self._widened()
            precision = self._integral.information.precision(sigma)
            thin = ThinEnds(self._laplace, sigma, precision)
        half = self._departures(count // 2, precision)
        whole = self._laplace.with_effects(self._integral.structure, self.mean)
        return whole[self._laplace.columns] + sigma * thin.reshaped(np.vstack([half, -half]), whole)

    def gradient(self) -> np.ndarray:
        """Of the log-likelihood in the structure, with the levels integrated out."""
        if self._slopes is None:
            return self._integral.gradient
        out, columns = self._slopes.copy(), self._laplace.sigma_columns
        out[self._laplace.columns] = 0
        out[columns] = np.bincount(columns, self._by_sigma)[columns]
        return out

    @cached_property
    def _variances(self) -> np.ndarray:
        return (self._departures(_VARIANCE_DRAWS, self.precision) ** 2).mean(axis=0)

    @cached_property
    def _by_sigma(self) -> np.ndarray:
        """Each level's part in its sigma's slope: the mean slope of its normal density."""
        excess = self.mean**2 + self._variances - 1
        slopes = excess / np.maximum(self.sigma, _SMALLEST_SIGMA) - self._drift * self.mean
        return np.where(self.sigma < _SMALLEST_SIGMA, 0, slopes)

    def scoring_step(self, sigma_column: int) -> float:
        """Fisher's scoring step in that sigma's square, with its levels taken as independent."""
        own = self._laplace.sigma_columns == sigma_column
        information = ((1 - self._variances[own]) ** 2).sum()
        slope = self._by_sigma[own] @ self.sigma[own] ** 3
        return float(slope / information) if information > 0 else 0.0
