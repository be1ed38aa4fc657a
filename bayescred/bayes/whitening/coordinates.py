"""Coordinates in which a posterior with many levels is close to standard normal.

Given the sigmas, the posterior of the coefficients and the terms' log effects u is nearly normal.
So they are written in turn, each block as a standard normal departure from its credibility estimate
given the blocks before it:

1. the coordinates that set the sigmas;
2. any positive coefficients, as `steps` describes;
3. each smaller term, along the axes in which its information is diagonal;
4. the coefficients, the family's parameters and anything that the user added;
5. the largest group, whose information is diagonal already.

Along an axis with information v, a level's z is

    z = Z (its own estimate) / sigma + sqrt(1 - Z) w,      Z = sigma^2 v / (1 + sigma^2 v),

which suits thin levels as the non-centred form does and large ones as the centred form does, and
so removes the funnel. This only changes coordinates: an error here slows the sampler, and cannot
bias it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayescred.bayes.whitening.steps import StepBlock
from bayescred.bayes.whitening.warp import Warp
from bayescred.numerics.linear.factorisation import Matrix

# The gradient in PyMC's coordinates, to the gradient in white ones with the Jacobian's included.
type PullBack = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class TermBlock:
    """One variance component of a term. Everything is along its axes."""

    coordinates: slice  # of z, in a point
    sigma: int  # its place among the sigmas
    moves: slice  # where its log effects go, among the moves from the reference
    information: np.ndarray  # v
    score: np.ndarray  # v times the own estimate of u, at the reference
    drift: np.ndarray  # what the prior mean adds to that for each sigma^2
    coupling: Matrix  # how the earlier moves lower it: earlier by axes
    axes: np.ndarray | None  # z = axes @ (z along the axes); None if no later block follows it
    prior_mean: float  # of u, over sigma^2
    effects: np.ndarray  # u at the reference


@dataclass(frozen=True)
class RestBlock:
    coordinates: np.ndarray
    moves: slice
    root: np.ndarray  # move = w @ root - earlier moves @ response
    response: np.ndarray


@dataclass(frozen=True)
class Sigmas:
    """log sigma is linear in PyMC's own coordinates, exactly so under the default priors."""

    coordinates: np.ndarray
    warp: Warp  # of those coordinates
    slopes: np.ndarray  # coordinates by sigmas
    intercepts: np.ndarray


@dataclass
class _Position:
    """What a level block's pull-back needs."""

    score: np.ndarray
    precision: np.ndarray
    z: np.ndarray | None  # off the axes, for a block that has them


@dataclass(frozen=True)
class Coordinates:
    """White coordinates have the layout of a point, and zero is the reference."""

    reference: np.ndarray
    sigmas: Sigmas
    positive: StepBlock | None
    small: list[TermBlock]
    rest: RestBlock
    large: list[TermBlock]

    def place(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """The points, the log Jacobian up to a constant, and the pull-back."""
        points, own = np.empty_like(white), self.sigmas.coordinates
        points[:, own] = self.reference[own] + white[:, own]
        raw, _ = self.sigmas.warp(points[:, own])
        sigma = np.exp(raw @ self.sigmas.slopes + self.sigmas.intercepts)
        moves = np.empty((len(white), self.rest.moves.stop))
        steps = self.positive.place(white, sigma, moves, points) if self.positive else None
        placed = [self._place(block, white, sigma, moves, points) for block in self.small]
        rest = self.rest
        moves[:, rest.moves] = white[:, rest.coordinates] @ rest.root
        moves[:, rest.moves] -= moves[:, : rest.moves.start] @ rest.response
        points[:, rest.coordinates] = self.reference[rest.coordinates] + moves[:, rest.moves]
        placed += [self._place(block, white, sigma, moves, points) for block in self.large]
        log_jacobian = -sum(np.log(found.precision).sum(axis=1) for found in placed) / 2
        if steps:
            log_jacobian += np.log(steps.log_slope).sum(axis=1)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            out, by_moves, by_sigma = np.empty_like(white), 0 * moves, 0 * sigma
            sums = (white, sigma, gradient, out, by_moves, by_sigma)
            for block, found in zip(self.large, placed[len(self.small) :]):
                self._pull(block, found, *sums)
            by_rest = gradient[:, rest.coordinates] + by_moves[:, rest.moves]
            out[:, rest.coordinates] = by_rest @ rest.root.T
            by_moves[:, : rest.moves.start] -= by_rest @ rest.response.T
            for block, found in reversed(list(zip(self.small, placed))):
                self._pull(block, found, *sums)
            if self.positive and steps:
                by_sigma += self.positive.pull(steps, gradient, by_moves, out) / sigma
            stretch, _ = self.sigmas.warp.slopes(points[:, own])
            out[:, own] = gradient[:, own] + (by_sigma * sigma) @ self.sigmas.slopes.T * stretch
            return out

        return points, log_jacobian + np.zeros(len(white)), pull_back

    @staticmethod
    def _place(
        block: TermBlock,
        white: np.ndarray,
        sigmas: np.ndarray,
        moves: np.ndarray,
        points: np.ndarray,
    ) -> _Position:
        sigma = sigmas[:, block.sigma, None]
        earlier = moves[:, : block.coupling.shape[0]]
        score = block.score + sigma**2 * block.drift - earlier @ block.coupling
        precision = 1 + sigma**2 * block.information
        z = sigma * score / precision + white[:, block.coordinates] / np.sqrt(precision)
        if block.axes is None:
            points[:, block.coordinates] = z
            return _Position(score, precision, None)
        points[:, block.coordinates] = by_level = z @ block.axes.T
        moves[:, block.moves] = sigma * by_level + sigma**2 * block.prior_mean - block.effects
        return _Position(score, precision, by_level)

    @staticmethod
    def _pull(
        block: TermBlock,
        found: _Position,
        white: np.ndarray,
        sigmas: np.ndarray,
        gradient: np.ndarray,
        out: np.ndarray,
        by_moves: np.ndarray,
        by_sigma: np.ndarray,
    ) -> None:
        """`_place` backwards, line for line."""
        sigma, precision = sigmas[:, block.sigma, None], found.precision
        by_z = gradient[:, block.coordinates]
        if block.axes is not None:
            by_effects = by_moves[:, block.moves]
            stretch = found.z + 2 * sigma * block.prior_mean
            by_sigma[:, block.sigma] += (by_effects * stretch).sum(axis=1)
            by_z = (by_z + sigma * by_effects) @ block.axes
        out[:, block.coordinates] = by_white = by_z / np.sqrt(precision)
        by_score = by_z * sigma / precision
        # Through z, and through the log Jacobian, -log(precision) / 2.
        by_precision = -(by_score * found.score + (by_white * white[:, block.coordinates] + 1) / 2)
        by_precision /= precision
        direct = (by_z * found.score / precision).sum(axis=1)
        by_square = by_score @ block.drift + by_precision @ block.information
        by_sigma[:, block.sigma] += direct + 2 * sigma[:, 0] * by_square
        by_moves[:, : block.coupling.shape[0]] -= (block.coupling @ by_score.T).T
