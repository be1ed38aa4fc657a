"""Proposals for independence Metropolis, in coordinates that whiten the posterior at its mode."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special
from scipy.interpolate import PchipInterpolator

_PROBES = np.array([-9.0, -4.5, -2.5, -1.2, 1.2, 2.5, 4.5, 9.0])
_EDGES = np.sinh(np.linspace(-3.2, 3.2, 401))
_MIDDLES, _WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)


def pivoted_root(covariance: np.ndarray) -> np.ndarray:
    """Axes that take the least certain parameter first. A thin rating level is skewed on its own,
    and this gives it an axis of its own."""
    left, axes = covariance.copy(), []
    todo = list(range(len(left)))
    while todo:
        j = todo.pop(int(np.argmax(np.diag(left)[todo])))
        axes.append(left[:, j] / np.sqrt(max(left[j, j], 1e-14 * covariance[j, j])))
        left -= np.outer(axes[-1], axes[-1])
    return np.array(axes).T


def _through_probes(values: np.ndarray) -> PchipInterpolator:
    """A curve through `values`, probes first, that is zero at the mode."""
    return PchipInterpolator(np.insert(_PROBES, 4, 0), np.insert(values, 4, 0, axis=0))


def _inside(at: np.ndarray) -> np.ndarray:
    return np.clip(at, _PROBES[0], _PROBES[-1])


def _normalised(log_density: np.ndarray) -> np.ndarray:
    return log_density - special.logsumexp(log_density, b=_WIDTHS, axis=1, keepdims=True)


@dataclass(frozen=True)
class Profiles:
    """Independent axes, each a histogram of the posterior along that axis.

    Along a skewed axis the ridge bends, and the later axes are moved with it. That map is
    triangular, so its Jacobian is 1.
    """

    log_density: np.ndarray  # axes by bins
    bends: dict[int, PchipInterpolator]

    @classmethod
    def probe(
        cls,
        logp: Callable[[np.ndarray], np.ndarray],
        gradient: Callable[[np.ndarray], np.ndarray],
        size: int,
        peak: float,
    ) -> "Profiles":
        points = np.eye(size)[:, None, :] * _PROBES[:, None]
        drop = (peak - logp(points.reshape(-1, size))).reshape(size, -1)
        skew = np.nan_to_num(np.abs(drop[:, 2] - drop[:, 5]), nan=0)  # at 2.5 s.d. either side
        bends = {}
        for axis in sorted(np.argsort(-skew)[: min(12, (skew > 0.6).sum())]):
            # In white coordinates the gradient is Newton's step back onto the ridge.
            shift = np.clip(np.nan_to_num(gradient(points[axis])), -5, 5) * (np.arange(size) > axis)
            moved = peak - logp(points[axis] + shift)
            bends[axis] = _through_probes(shift * (moved < drop[axis])[:, None])
            drop[axis] = np.minimum(drop[axis], moved)
        curve = _through_probes(np.log(np.clip(2 * drop / _PROBES**2, 0.02, 1e3)).T)  # 0 if normal
        inside = _inside(_MIDDLES)
        return cls(_normalised(-np.exp(curve(inside).T) * inside * _MIDDLES / 2), bends)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        cdf = np.pad(np.cumsum(np.exp(self.log_density) * _WIDTHS, axis=1), ((0, 0), (1, 0)))
        straight = np.array([np.interp(rng.random(count), own, _EDGES) for own in cdf]).T
        return straight + sum(bend(_inside(straight[:, axis])) for axis, bend in self.bends.items())

    def _straightened(self, points: np.ndarray) -> np.ndarray:
        for axis, bend in self.bends.items():
            points = points - bend(_inside(points[:, axis]))
        return points

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        points = self._straightened(points)
        bins = np.clip(np.searchsorted(_EDGES, points) - 1, 0, len(_MIDDLES) - 1)
        total = self.log_density[np.arange(points.shape[1]), bins].sum(axis=1)
        return np.where((np.abs(points) <= _EDGES[-1]).all(axis=1), total, -np.inf)

    def tilted(self, points: np.ndarray, logp: np.ndarray) -> tuple["Profiles", float]:
        """Shifted and scaled by regressing the log weights on each axis, since a profile through
        the mode is not quite a marginal. Also returns the variance left in the log weights."""
        with np.errstate(invalid="ignore"):  # far out, both densities can be zero
            excess = logp - self.logpdf(points)
        kept = np.isfinite(excess)
        if kept.sum() < 4 * points.shape[1] + 4:
            return self, np.inf
        middle = np.median(excess[kept])
        excess = np.clip(excess[kept], middle - 4, middle + 4)
        held = np.clip(self._straightened(points[kept]), -3, 3)
        features = np.hstack([np.ones((len(held), 1)), held, held**2])
        fitted = np.linalg.lstsq(features, excess)[0]
        left = np.sum((excess - features @ fitted) ** 2) / (len(held) - len(fitted))
        linear, square = fitted[1:].reshape(2, -1, 1)
        grid = np.clip(_MIDDLES, -3, 3)
        # Never narrowed: a proposal that is too wide wastes draws, one too thin makes chains stick.
        tilt = linear * grid + np.clip(square, 0, 0.2) * grid**2
        return replace(self, log_density=_normalised(self.log_density + tilt)), float(left)


@dataclass(frozen=True)
class Student:
    mean: np.ndarray
    root: np.ndarray
    df: float

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        normals = rng.standard_normal((count, len(self.mean))) @ self.root.T
        return self.mean + normals / np.sqrt(rng.chisquare(self.df, (count, 1)) / self.df)

    def distance(self, points: np.ndarray) -> np.ndarray:
        return (linalg.solve_triangular(self.root, (points - self.mean).T, lower=True) ** 2).sum(
            axis=0
        )

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        size, df = len(self.mean), self.df
        constant = (
            special.gammaln((df + size) / 2)
            - special.gammaln(df / 2)
            - size / 2 * np.log(df * np.pi)
        )
        kernel = (df + size) / 2 * np.log1p(self.distance(points) / df)
        return constant - np.log(np.diag(self.root)).sum() - kernel

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Student":
        """One weighted EM step, held back towards the present shape when the points are few."""
        size, share = len(self.mean), weights / weights.sum()
        pull = share * (self.df + size) / (self.df + self.distance(points))
        trust = 1 / (1 + 2 * size * (share @ share))
        mean = self.mean + trust * (pull @ points / pull.sum() - self.mean)
        scatter = ((points - mean).T * pull) @ (points - mean)
        blended = trust * 1.1 * scatter + (1 - trust) * self.root @ self.root.T
        return replace(self, mean=mean, root=np.linalg.cholesky(blended))


@dataclass(frozen=True)
class Mixture:
    """The first component is the profiles. The second is a fixed, wide Student-t that bounds the
    weights in the tails. Any others are fitted to a pilot run."""

    components: tuple[Profiles | Student, ...]
    shares: np.ndarray

    @classmethod
    def around(cls, profiles: Profiles) -> "Mixture":
        size = len(profiles.log_density)
        wide = Student(np.zeros(size), 1.1 * np.eye(size), 4.0)
        return cls((profiles, wide), np.array([0.97, 0.03]))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(count, self.shares)
        return rng.permutation(np.vstack([c.draw(n, rng) for c, n in zip(self.components, counts)]))

    def _joint(self, points: np.ndarray) -> np.ndarray:
        return np.array([c.logpdf(points) for c in self.components]) + np.log(self.shares)[:, None]

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        return special.logsumexp(self._joint(points), axis=0)

    def adapted(
        self, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> "Mixture":
        """Weighted EM, as in population Monte Carlo (Cappé and others, 2008)."""
        size, mixture = points.shape[1], self
        weights = np.minimum(weights, weights.mean() * len(weights) ** 0.5)  # no point may rule
        if len(self.components) == 2:
            whole = Student(np.zeros(size), np.eye(size), 8.0 + size / 2).refitted(points, weights)
            count = int(np.clip(len(points) // (12 * size**2), 0, 5))
            centres = points[rng.choice(len(points), count, p=weights / weights.sum())]
            fitted = [whole, *(replace(whole, mean=(c + whole.mean) / 2) for c in centres)]
            shares = np.r_[0.3, 0.05, np.full(len(fitted), 0.65 / len(fitted))]
            mixture = Mixture((*self.components, *fitted), shares)
        for _ in range(8):
            owned = special.softmax(mixture._joint(points), axis=0) * weights + 1e-300
            components = [
                c.refitted(points, own) if place > 1 and isinstance(c, Student) else c
                for place, (c, own) in enumerate(zip(mixture.components, owned))
            ]
            shares = np.maximum(owned.sum(axis=1) / weights.sum(), 0.02)
            shares[1] = max(shares[1], 0.05)
            mixture = Mixture(tuple(components), shares / shares.sum())
        return mixture
