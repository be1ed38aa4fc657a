"""The score test for adding a term to a fitted tariff.

With g the new coefficients' scores and H the information, the fitted ones give way to them:

    information = H_nn - H_nf (H_ff + their prior's precision)^-1 H_fn.

H allows for the risk effect. The scores' variance is then scaled to what the risks' own scores
show, so overdispersion, or a risk effect that the model lacks, does not pass for evidence.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bayescred.data.grouping import distinct
from bayescred.data.terms.term import Term
from bayescred.likelihoods.estimating.expansion import Expansion, Pilot
from bayescred.likelihoods.estimating.information import (
    Information,
    Weights,
    log_rate_slopes,
    sides_of,
)
from bayescred.likelihoods.estimating.random_effects import RandomEffects
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.terms.placed import Alike
from bayescred.numerics.linear.cross_product import Side
from bayescred.numerics.linear.products import Products
from bayescred.numerics.running.threads import slices
from bayescred.numerics.variance_test import VarianceScores

_MOST_ROTATED = 1_200  # levels; more are taken to be independent
_BLOCK_CELLS = 4_000_000
_ABSORBED = 1e-8  # a direction with less of its information left is already in the tariff
# Past these variances, a level's or a curve's log-likelihood is far from quadratic.
_MOST_OF_LEVELS, _MOST_OF_CURVES = 1.0, 100.0
_CHANCE = 1.3  # a direction's own scores may vary this much more than the rest, by accident
_MANY_RISKS = 200  # with fewer, a dispersion below the model's may be luck


@dataclass(frozen=True)
class Scored:
    """A term's scores and information, with the fitted terms allowed for."""

    side: Side
    sizes: list[int]  # of its variance components
    score: np.ndarray
    information: np.ndarray  # or its diagonal, for very many levels
    explained: np.ndarray  # a root of what the fitted terms took from it
    dispersion: float
    alone: np.ndarray  # the information before anything gave way; for levels, its diagonal
    measured: np.ndarray | None  # the same from the risks' scores, for a term with a basis
    kurtosis: float  # the excess of a level's score, times its variance

    def _along(self, own: slice, score: np.ndarray, square: np.ndarray) -> VarianceScores:
        sizes, axes = linalg.eigh(square) if square.ndim == 2 else (square, None)
        total = self.alone[own, own].trace() if self.alone.ndim == 2 else self.alone.sum()
        kept = sizes > _ABSORBED * total / (1 if axes is not None else len(sizes))
        sizes = sizes[kept]
        score = score[kept] if axes is None else score @ (axes := axes[:, kept])
        variance = self.dispersion * sizes
        if self.measured is None or axes is None:
            kurtosis = self.kurtosis / variance
            return VarianceScores(
                sizes / self.dispersion, score**2 / variance, _MOST_OF_LEVELS, kurtosis
            )
        # One claim far out in a tail is a large score, and also a large measured variance.
        measured, alone = (
            ((m[own, own] @ axes) * axes).sum(axis=0) for m in (self.measured, self.alone)
        )
        variance = np.maximum(variance, sizes * measured / alone / _CHANCE)
        return VarianceScores(
            sizes / self.dispersion, score**2 / variance, _MOST_OF_CURVES, 0 * sizes
        )

    def components(self) -> list[VarianceScores]:
        """The last first, such as a curve's slope; each is then left free for those before it."""
        found, score, square = [], self.score, self.information
        if square.ndim == 1:
            return [self._along(slice(None), score, square)]
        for size in reversed(self.sizes):
            rest, own = slice(len(score) - size), slice(len(score) - size, len(score))
            found.append(self._along(own, score[own], square[own, own]))
            if rest.stop:
                is_idle = not len(found[-1].squares)
                taken = square[rest, own] @ np.linalg.pinv(square[own, own] * (not is_idle))
                score, square = (
                    score[rest] - taken @ score[own],
                    square[rest, rest] - taken @ square[own, rest],
                )
        return found[::-1]


class Screen:
    """One fit, set out row by row, since a new column tells apart rows that the fit pooled."""

    def __init__(self, rater: LogLinkBase, structure: np.ndarray) -> None:
        experience, family, size = rater.experience, rater.family, rater.layout.size
        rows, at = experience.unmerged, rater.read(structure)
        if rows is not experience.rows:
            rows = experience.schema.rated(rows, experience.book.frame.iloc[rows.source])
        histories, _ = family.histories(rows, np.arange(len(rows)))
        part = Part(histories, rater.predictor.by_row(rows))
        log_rate = part.patterns.log_rates(structure[None])
        [self._scores] = log_rate_slopes(family, part.histories, log_rate, at)
        mean = np.exp(log_rate)[0, part.histories.pattern] * part.histories.offset
        weights = Weights.of(family, part, mean, at)
        effects, pilot = RandomEffects(rater, part), Pilot(rater)
        information = Information(part, sides_of(part), size, effects.owner)
        self._products = information.products(weights)
        gradient = part.patterns.matrix.pull_back(self._scores[None], size)
        pilot.log_density(structure[None], gradient)
        matrix = information.matrix(information.summed(self._products))
        expansion = Expansion(rater, effects, pilot)
        model = expansion.at(structure, gradient[0], matrix)
        sigma = structure[[own.sigma_column for own in effects.components]]
        self._solution = solution = model.solved(sigma)
        self._directions, self._columns = expansion.directions, effects.columns
        self._sigma = structure[effects.sigma_columns]
        self._root = np.linalg.cholesky(solution.covariance)
        # The structure is a mean of draws, so it lies a small move away from the mode.
        self._move = solution.move @ expansion.directions
        self._move[effects.columns] += solution.effects - model.effects
        each = self._scores[part.histories.pattern] / part.copies[part.histories.owner]
        self._histories, self._weights = part.histories, weights
        self._left_over = 1 / (1 + weights.variance * part.histories.summed(weights.row))
        # The same cross-product, of the risks' own scores.
        if len(part) == len(rows):
            squares = np.bincount(
                part.histories.pattern, each**2 * part.copies[part.histories.owner]
            )
            self._scatter = Products(squares, None, np.empty(0), size)
        else:
            summing = part.histories.by_pattern(each)
            self._scatter = Products(np.zeros(len(rows)), summing, part.copies, size)
        self._each = each

    def _explained(self, cross: sparse.csr_array) -> np.ndarray:
        by_z = cross[:, self._columns].toarray() * self._sigma
        by_fixed = (cross @ self._directions.T).toarray() + by_z @ self._solution.response.T
        return np.hstack([self._solution.precision.whitened_slopes(by_z), by_fixed @ self._root])

    def _kurtosis(self, side: Side, dispersion: float) -> float:
        """From each risk's score in each level."""
        histories, row = self._histories, self._weights.row
        if self._scatter.summing is None:
            scores, variances, owner = self._each, row, histories.owner
        else:
            level = side.rows.indices[histories.pattern]
            stay, first = distinct([histories.owner, level], len(level))
            scores, variances = np.bincount(stay, self._each), np.bincount(stay, row)
            owner = histories.owner[first]
        variances, copies = dispersion * variances * self._left_over[owner], histories.copies[owner]
        return max(
            float(copies @ (np.square(scores**2) - 3 * variances**2) / (copies @ variances)), 0.0
        )

    def scored(self, term: Term, codes: np.ndarray) -> Scored:
        [placed] = Alike.at(0, [(0, term)]).terms
        side = Side.of(placed.lookup(codes), 0)
        new = self._products.of_side(side)
        cross, entries = self._products.cross(new), self._products.between_entries(new, new)
        shown = self._scatter.between_entries(*[self._scatter.of_side(side)] * 2)
        score, measured, basis = self._scores @ side.rows, None, side.basis
        if basis is None:
            alone, square = entries.diagonal(), entries
            dispersion = float(shown.diagonal().sum() / alone.sum())
        else:
            # With every entry scaled alike, so that no far-out value decides it.
            unit = basis / np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)
            dispersion = float(((shown @ unit) * unit).sum() / ((entries @ unit) * unit).sum())
            score, measured = score @ basis, basis.T @ (shown @ basis)
            alone = square = basis.T @ (entries @ basis)
        dispersion = max(dispersion, 1e-9 if self._histories.copies.sum() >= _MANY_RISKS else 1.0)
        if len(score) <= _MOST_ROTATED:
            explained = self._explained(cross)
            information = square - explained @ explained.T
        else:
            blocks = slices(len(score), _BLOCK_CELLS // (len(self._columns) + len(self._root) + 1))
            taken = np.concatenate(
                [(self._explained(cross[own]) ** 2).sum(axis=1) for own in blocks]
            )
            information, explained = alone - taken, np.empty((len(score), 0))
        return Scored(
            side=side,
            sizes=[own.count for own in placed.components],
            score=score - cross @ self._move,
            information=np.asarray(information),
            explained=explained,
            dispersion=dispersion,
            alone=alone,
            measured=measured,
            kurtosis=self._kurtosis(side, dispersion) if basis is None else 0.0,
        )

    def shared_information(self, one: Scored, other: Scored) -> np.ndarray:
        """Between two terms of ordinary size, with the fitted ones allowed for."""
        sides = (self._products.of_side(own.side) for own in (one, other))
        entries = self._products.between_entries(*sides)
        left, right = one.side.basis, other.side.basis
        block = entries if right is None else entries @ right
        block = block if left is None else left.T @ block
        return np.asarray(block - one.explained @ other.explained.T)
