"""A density's mode, and the parts of it that lie far from there.

A prior with heavy tails or several peaks, when the book contradicts it, gives a posterior with a
mode near the prior and another near the book. Chains that share one of them pass every diagnostic.
So the density is traced along a line for each parameter that the user has a view on, while the
other parameters follow as they would under the normal approximation.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayescred.bayes.samplers.interface import LogDensity, SamplerError
from bayescred.bayes.samplers.proposal import Batched, Student
from bayescred.numerics.optimise import Maximum, maximise
from bayescred.numerics.running.threads import slices

_MODE_TOLERANCE, _DIFFERENCE = 1e-3, 1e-4  # the proposal needs the mode only roughly
# Distances along a line are in standard deviations at the mode.
_NEAR = 6.0  # any sampler reaches this far
_SIDE = np.r_[0.5, _NEAR * 1.5 ** np.arange(-4, 19)]
_FINE_SIDE = np.geomspace(0.1, _SIDE[-1], 1000)  # for the prior alone, which costs little
_STRIDE, _HOPELESS = 5, 30.0  # points at once, and a fall in the log density
_REFINEMENTS, _RESOLVED = 16, 0.5  # a peak is resolved when its neighbours' logs are this close
_LEAST_SHARE, _APART = 1e-3, 2.0
_MOST_COMPONENTS, _COMPONENT_DF = 32, 8.0


@dataclass(frozen=True)
class Basin:
    """Of a line, between two valleys of the density."""

    share: float
    mean: float
    sd: float
    ends: tuple[float, float]

    @property
    def holds_the_mode(self) -> bool:
        return self.ends[0] <= 0 <= self.ends[1]


@dataclass(frozen=True)
class Line:
    coordinate: int  # the posterior's own, which the line moves
    direction: np.ndarray
    basins: list[Basin]

    @property
    def is_plain(self) -> bool:
        return all(basin.holds_the_mode for basin in self.basins)

    @property
    def heaviest(self) -> Basin:
        return max(self.basins, key=lambda basin: basin.share)


def _both_sides(side: np.ndarray) -> np.ndarray:
    return np.r_[-side[::-1], 0, side]


def _peaks(values: np.ndarray) -> np.ndarray:
    return 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))


def _walk(logp: Batched, at: np.ndarray, prior_gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Outwards on each side, until the likelihood is so low that no gain in the prior could make
    up for it. Further out the rates overflow, and the likelihood is not to be trusted."""
    middle, values = int(np.searchsorted(at, 0)), np.full(len(at), np.nan)
    [values[middle]] = logp(np.zeros(1))
    for side in (np.arange(middle + 1, len(at)), np.arange(middle)[::-1]):
        for stride in slices(len(side), _STRIDE):
            places = side[stride]
            values[places] = logp(at[places])
            hopeless = values[places] + prior_gain[places] < values[middle] - _HOPELESS
            if hopeless.any():
                values[places[hopeless.argmax() + 1 :]] = np.nan
                break
    return at[~np.isnan(values)], values[~np.isnan(values)]


def basins_of(logp: Batched, log_prior: Batched, centre: float) -> list[Basin]:
    """Both functions take distances. The prior's peaks are visited, and so is its `centre`, since
    they may be far narrower than the gaps in the grid."""
    fine = np.union1d(_both_sides(_FINE_SIDE), np.clip(centre, -_SIDE[-1], _SIDE[-1]))
    prior = log_prior(fine)
    at = np.union1d(_both_sides(_SIDE), fine[_peaks(prior)])
    at, values = _walk(logp, at, np.nanmax(prior) - log_prior(at))
    for _ in range(_REFINEMENTS):
        peaks = _peaks(values)
        peaks, beside = np.tile(peaks, 2), np.r_[peaks - 1, peaks + 1]
        rough = values[peaks] - values[beside] > _RESOLVED
        if not rough.any():
            break
        more = (at[peaks] + at[beside])[rough] / 2
        at, first = np.unique(np.r_[at, more], return_index=True)
        values = np.r_[values, logp(more)][first]
    return _split(at, values)


def _split(at: np.ndarray, values: np.ndarray) -> list[Basin]:
    # Each gap's mass, with a log density that is straight across it.
    logs = np.maximum(values - values.max(), -1e4)
    fall = np.maximum(np.abs(np.diff(logs)), 1e-9)
    mass = np.diff(at) * np.exp(np.maximum(logs[:-1], logs[1:])) * -np.expm1(-fall) / fall
    mass, middles = mass / mass.sum(), (at[:-1] + at[1:]) / 2
    cuts = np.union1d(
        _peaks(-logs), np.searchsorted(at, np.clip([-np.inf, -_NEAR, _NEAR, np.inf], at[0], at[-1]))
    )
    basins = []
    for first, last in itertools.pairwise(cuts):
        own = slice(first, last)
        if (share := mass[own].sum()) > _LEAST_SHARE:
            mean = mass[own] @ middles[own] / share
            squares = (middles[own] - mean) ** 2 + np.diff(at)[own] ** 2 / 12
            sd = np.sqrt(mass[own] @ squares / share)
            basins.append(Basin(share, mean, sd, (at[first], at[last])))
    return basins


def _likely_choices(lines: list[Line]) -> list[tuple[float, list[tuple[Line, Basin]]]]:
    """Of a basin on every line: the share of each, and its moves away from the mode."""
    choices: list[tuple[float, list[tuple[Line, Basin]]]] = [(1.0, [])]
    for line in lines:
        choices = [
            (share * own.share, moves if own.holds_the_mode else [*moves, (line, own)])
            for share, moves in choices
            for own in line.basins
        ]
        choices = sorted(choices, key=lambda choice: -choice[0])[:_MOST_COMPONENTS]
    return choices


def log_mass(mode: Maximum) -> float:
    """By Laplace's approximation, up to a constant."""
    return mode.value + np.linalg.slogdet(mode.covariance)[1] / 2


def are_apart(first: Maximum, second: Maximum) -> bool:
    """Whether they are two modes, and not one found twice."""
    gap = first.point - second.point
    return any(gap @ np.linalg.solve(own.covariance, gap) > _APART**2 for own in (first, second))


@dataclass(frozen=True)
class Modes:
    main: Maximum
    lines: list[Line]  # through it, those along which some of the posterior lies far away
    others: list[Maximum]

    @property
    def _other_shares(self) -> np.ndarray:
        return special.softmax([log_mass(mode) for mode in (self.main, *self.others)])[1:]

    @property
    def is_single(self) -> bool:
        return not self.lines and not (self._other_shares > _LEAST_SHARE).any()

    def lines_to_others(self) -> list[Line]:
        """Each moves the coordinate that best tells another mode from the main one."""
        lines, own_share = [], 1 - self._other_shares.sum()
        for share, mode in zip(self._other_shares, self.others):
            gap = mode.point - self.main.point
            with np.errstate(divide="ignore"):
                sds = np.sqrt([np.diag(own.covariance) for own in (self.main, mode)]) / np.abs(gap)
            best, anywhere = int(sds.sum(axis=0).argmin()), (-np.inf, np.inf)
            ends = [(own_share, 0, sds[0, best]), (share, 1, sds[1, best])]
            lines.append(Line(best, gap, [Basin(*end, anywhere) for end in ends]))
        return lines

    def far_components(self, axes: np.ndarray) -> list[tuple[float, Student]]:
        """Shares and laws for a proposal, in coordinates along `axes` from the main mode."""
        parts = []
        for share, mode in zip(self._other_shares, self.others):
            root = np.linalg.solve(axes, np.linalg.cholesky(mode.covariance))
            parts.append((share, np.linalg.solve(axes, mode.point - self.main.point), root))
        for share, moves in _likely_choices(self.lines):
            if moves:
                along = np.array([np.linalg.solve(axes, line.direction) for line, _ in moves])
                means, sds = np.array([(own.mean, own.sd) for _, own in moves]).T
                root = np.eye(len(axes)) + (along.T * (sds - 1)) @ along
                parts.append((share * (1 - self._other_shares.sum()), means @ along, root))
        return [
            (share, Student(mean, np.linalg.cholesky(root @ root.T), _COMPONENT_DF))
            for share, mean, root in parts
            if share > _LEAST_SHARE
        ]


def climb(
    density: LogDensity,
    start: np.ndarray,
    scales: np.ndarray,
    guess: np.ndarray | None = None,
    tolerance: float = _MODE_TOLERANCE,
) -> Maximum:
    """To the nearest mode, in steps that suit the coordinates' `scales`."""

    def objective(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = density.logp_and_gradient(points * scales)
        return values, gradients * scales

    squares = np.outer(scales, scales)
    guess = None if guess is None else guess / squares
    found = maximise(objective, start / scales, tolerance=tolerance, step=_DIFFERENCE, guess=guess)
    return replace(found, point=found.point * scales, covariance=found.covariance * squares)


def find_mode(density: LogDensity, scales: np.ndarray, rough: LogDensity | None = None) -> Maximum:
    """`rough` is a cheaper density with nearly the same mode, which is climbed first."""
    start, guess = density.start, None
    if rough:
        first = climb(rough, start, scales, tolerance=0.1)
        if np.isfinite(first.value):
            start, guess = first.point, first.covariance
    mode = climb(density, start, scales, guess)
    if not np.isfinite(mode.value):
        raise SamplerError("the posterior density is zero at the starting point")
    return mode
