"""Proposals for independence Metropolis, in coordinates that whiten the posterior at its mode.

There a normal posterior would be standard normal. The proposal is a mixture of

1. `Profiles`, which follows the posterior's own shape along each axis;
2. a fixed, wide Student-t, which bounds the weights in the tails;
3. further Student-ts, at any other modes or fitted to a pilot run if the first two are not enough.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special
from scipy.interpolate import PchipInterpolator

type Batched = Callable[[np.ndarray], np.ndarray]  # points in rows, to a result for each

_PROBES = np.array([-9.0, -4.5, -2.5, -1.2, 1.2, 2.5, 4.5, 9.0])  # standard deviations
_EDGES = np.sinh(np.linspace(-3.2, 3.2, 401))  # of the bins: finest at the mode, out to 12 s.d.
_MIDDLES, _WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)

_SKEW_PROBE = 2.5  # skewness is the difference between the log densities this far either side
_SKEWED = 0.6  # a larger difference means that the ridge probably bends
_MOST_BENDS = 12  # each costs a gradient at every probe
_LONGEST_SHIFT = 5.0  # back onto the ridge; a longer Newton step is not to be trusted
_STEEPNESS_RANGE = (0.02, 1e3)  # against a normal's; keeps each profile proper and finite

_TILT_REACH = 3.0  # the regression sees few points beyond this, so it is not extended there
_WILD_WEIGHT = 4.0  # log weights further than this from their median would rule the regression
_MOST_WIDENING = 0.2  # on the coefficient of x^2; at 0.5 a normal would be flat

_WIDE_SCALE, _WIDE_DF, _WIDE_SHARE = 1.1, 4.0, 0.03
_INFLATION = 1.1  # a fitted component errs on the wide side, where an error costs less
_MOST_EXTRA = 5  # components beyond the one fitted to the whole pilot
_POINTS_PER_ENTRY = 12  # of a covariance matrix, to afford one more component
_EM_STEPS = 8
_LEAST_SHARE, _LEAST_WIDE_SHARE = 0.02, 0.05  # so that no component's region is abandoned
_FIRST_PROFILES_SHARE = 0.3


def pivoted_root(covariance: np.ndarray) -> np.ndarray:
    """Axes that take the least certain parameter first. A thin rating level is skewed on its own,
    and this gives it an axis of its own. It is Cholesky's method, with pivoting."""
    unexplained, axes = covariance.copy(), []
    todo = list(range(len(covariance)))
    while todo:
        pivot = todo.pop(int(np.argmax(np.diag(unexplained)[todo])))
        variance = max(unexplained[pivot, pivot], 1e-14 * covariance[pivot, pivot])
        axis = unexplained[:, pivot] / np.sqrt(variance)
        unexplained -= np.outer(axis, axis)
        axes.append(axis)
    return np.array(axes).T


def _through_probes(values: np.ndarray) -> PchipInterpolator:
    """A curve through `values`, probes first, that is zero at the mode."""
    middle = len(_PROBES) // 2
    return PchipInterpolator(np.insert(_PROBES, middle, 0), np.insert(values, middle, 0, axis=0))


def _inside(at: np.ndarray) -> np.ndarray:
    return np.clip(at, _PROBES[0], _PROBES[-1])


def _normalised(log_density: np.ndarray) -> np.ndarray:
    return log_density - special.logsumexp(log_density, b=_WIDTHS, axis=1, keepdims=True)


def _skewed_axes(drop: np.ndarray) -> list[int]:
    left, right = np.searchsorted(_PROBES, [-_SKEW_PROBE, _SKEW_PROBE])
    skew = np.nan_to_num(np.abs(drop[:, left] - drop[:, right]), nan=0)
    count = min(_MOST_BENDS, (skew > _SKEWED).sum())
    return sorted(np.argsort(-skew)[:count])


@dataclass(frozen=True)
class Profiles:
    """Independent axes, each a histogram of the posterior along that axis.

    Along a skewed axis the ridge bends, and the later axes are moved with it. That map is
    triangular, so its Jacobian is 1.
    """

    log_density: np.ndarray  # axes by bins
    bends: dict[int, PchipInterpolator]  # for a skewed axis, the shift of the later ones

    @classmethod
    def probe(cls, logp: Batched, gradient: Batched, size: int, peak: float) -> "Profiles":
        """Along an axis the log density is -k(x) x^2 / 2, where the steepness k would be 1 for a
        normal. It is measured at the probes and interpolated, and past the last probe the log
        density continues as a straight line."""
        points = np.eye(size)[:, None, :] * _PROBES[:, None]  # axes by probes by coordinates
        drop = (peak - logp(points.reshape(-1, size))).reshape(size, -1)
        bends = {}
        for axis in _skewed_axes(drop):
            # In white coordinates the gradient is Newton's step back onto the ridge.
            newton = np.nan_to_num(gradient(points[axis]))
            later = np.arange(size) > axis
            shift = np.clip(newton, -_LONGEST_SHIFT, _LONGEST_SHIFT) * later
            shifted_drop = peak - logp(points[axis] + shift)
            helped = shifted_drop < drop[axis]
            bends[axis] = _through_probes(shift * helped[:, None])
            drop[axis] = np.minimum(drop[axis], shifted_drop)
        steepness = np.clip(2 * drop / _PROBES**2, *_STEEPNESS_RANGE)
        log_steepness = _through_probes(np.log(steepness).T)
        held = _inside(_MIDDLES)
        log_density = -np.exp(log_steepness(held).T) * held * _MIDDLES / 2
        return cls(_normalised(log_density), bends)

    @property
    def size(self) -> int:
        return len(self.log_density)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        masses = np.exp(self.log_density) * _WIDTHS
        cdf = np.pad(np.cumsum(masses, axis=1), ((0, 0), (1, 0)))
        straight = np.array([np.interp(rng.random(count), own, _EDGES) for own in cdf]).T
        shifts = [bend(_inside(straight[:, axis])) for axis, bend in self.bends.items()]
        return straight + sum(shifts)

    def _straightened(self, points: np.ndarray) -> np.ndarray:
        for axis, bend in self.bends.items():
            points = points - bend(_inside(points[:, axis]))
        return points

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        points = self._straightened(points)
        bins = np.clip(np.searchsorted(_EDGES, points) - 1, 0, len(_MIDDLES) - 1)
        total = self.log_density[np.arange(self.size), bins].sum(axis=1)
        within_bins = (np.abs(points) <= _EDGES[-1]).all(axis=1)
        return np.where(within_bins, total, -np.inf)

    def tilted(self, points: np.ndarray, logp: np.ndarray) -> tuple["Profiles", float]:
        """A profile through the mode is not quite a marginal. So fit, by least squares,

            log weight = c + sum_j (a_j x_j + b_j x_j^2),

        and add each axis's terms to its profile. Also returns the variance left unexplained."""
        with np.errstate(invalid="ignore"):  # far out, both densities can be zero
            log_weight = logp - self.logpdf(points)
        kept = np.isfinite(log_weight)
        if kept.sum() < 4 * self.size + 4:  # about two points for each coefficient
            return self, np.inf
        middle = np.median(log_weight[kept])
        log_weight = np.clip(log_weight[kept], middle - _WILD_WEIGHT, middle + _WILD_WEIGHT)
        x = np.clip(self._straightened(points[kept]), -_TILT_REACH, _TILT_REACH)
        features = np.hstack([np.ones((len(x), 1)), x, x**2])
        fitted = np.linalg.lstsq(features, log_weight)[0]
        residual = log_weight - features @ fitted
        unexplained = residual @ residual / (len(x) - len(fitted))
        a, b = fitted[1:].reshape(2, self.size, 1)
        # Never narrowed: a proposal that is too wide wastes draws, one too thin makes chains stick.
        b = np.clip(b, 0, _MOST_WIDENING)
        grid = np.clip(_MIDDLES, -_TILT_REACH, _TILT_REACH)
        log_density = _normalised(self.log_density + (a * grid + b * grid**2))
        return replace(self, log_density=log_density), float(unexplained)


@dataclass(frozen=True)
class Student:
    mean: np.ndarray
    root: np.ndarray  # lower-triangular, of the scale matrix
    df: float

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        normals = rng.standard_normal((count, len(self.mean))) @ self.root.T
        return self.mean + normals / np.sqrt(rng.chisquare(self.df, (count, 1)) / self.df)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Mahalanobis's, squared."""
        white = linalg.solve_triangular(self.root, (points - self.mean).T, lower=True)
        return (white**2).sum(axis=0)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        size, df = len(self.mean), self.df
        constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
        constant -= size / 2 * np.log(df * np.pi)
        kernel = (df + size) / 2 * np.log1p(self.distance(points) / df)
        return constant - np.log(np.diag(self.root)).sum() - kernel

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Student":
        """One weighted EM step. The present shape counts as two points for each dimension."""
        size, share = len(self.mean), weights / weights.sum()
        effective_points = 1 / (share @ share)
        trust = effective_points / (effective_points + 2 * size)
        pull = share * (self.df + size) / (self.df + self.distance(points))  # the E-step
        mean = self.mean + trust * (pull @ points / pull.sum() - self.mean)
        scatter = ((points - mean).T * pull) @ (points - mean)
        blended = trust * _INFLATION * scatter + (1 - trust) * self.root @ self.root.T
        return replace(self, mean=mean, root=np.linalg.cholesky(blended))


@dataclass(frozen=True)
class Mixture:
    profiles: Profiles
    fitted: tuple[Student, ...]
    shares: np.ndarray  # of the components

    @classmethod
    def around(cls, profiles: Profiles, far: Sequence[tuple[float, Student]] = ()) -> "Mixture":
        """`far` has the shares and laws of any parts of the posterior away from the mode."""
        others = np.array([share for share, _ in far])
        own = max(1 - others.sum(), _LEAST_SHARE) * np.array([1 - _WIDE_SHARE, _WIDE_SHARE])
        shares = np.r_[own, np.maximum(others, _LEAST_SHARE)]
        return cls(profiles, tuple(law for _, law in far), shares / shares.sum())

    @property
    def components(self) -> list[Profiles | Student]:
        size = self.profiles.size
        wide = Student(np.zeros(size), _WIDE_SCALE * np.eye(size), _WIDE_DF)
        return [self.profiles, wide, *self.fitted]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(count, self.shares)
        return rng.permutation(np.vstack([c.draw(n, rng) for c, n in zip(self.components, counts)]))

    def by_component(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's share times its density."""
        return np.array([c.logpdf(points) for c in self.components]) + np.log(self.shares)[:, None]

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        return special.logsumexp(self.by_component(points), axis=0)

    def _seeded(
        self, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> "Mixture":
        """With one component for the whole pilot, and others halfway to some of its points."""
        size = self.profiles.size
        # The more dimensions, the more a heavy tail costs in acceptance.
        whole = Student(np.zeros(size), np.eye(size), 8.0 + size / 2).refitted(points, weights)
        extra = min(len(points) // (_POINTS_PER_ENTRY * size**2), _MOST_EXTRA)
        centres = points[rng.choice(len(points), extra, p=weights / weights.sum())]
        fitted = (whole, *(replace(whole, mean=(centre + whole.mean) / 2) for centre in centres))
        each = (1 - _FIRST_PROFILES_SHARE - _LEAST_WIDE_SHARE) / len(fitted)
        shares = np.r_[_FIRST_PROFILES_SHARE, _LEAST_WIDE_SHARE, np.full(len(fitted), each)]
        return Mixture(self.profiles, fitted, shares)

    def adapted(
        self, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> "Mixture":
        """Weighted EM, as in population Monte Carlo (Cappé and others, 2008)."""
        weights = np.minimum(weights, weights.mean() * len(weights) ** 0.5)  # no point may rule
        mixture = self if self.fitted else self._seeded(points, weights, rng)
        least = np.r_[_LEAST_SHARE, _LEAST_WIDE_SHARE, np.full(len(mixture.fitted), _LEAST_SHARE)]
        for _ in range(_EM_STEPS):
            owned = special.softmax(mixture.by_component(points), axis=0) * weights + 1e-300
            _, _, *of_fitted = owned
            fitted = tuple(c.refitted(points, own) for c, own in zip(mixture.fitted, of_fitted))
            shares = np.maximum(owned.sum(axis=1) / weights.sum(), least)
            mixture = Mixture(self.profiles, fitted, shares / shares.sum())
        return mixture
