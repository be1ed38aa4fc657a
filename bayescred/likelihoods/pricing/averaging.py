"""The choice of draws that a log-link model's premiums average over, under a `PricingPolicy`.

A small book takes every draw for its premiums, and a subset for its intervals. A large one tries a
few points, then the subset, then every draw, each for the rows that the last could not carry.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayescred.likelihoods.base import FEW_DRAWS
from bayescred.likelihoods.families.family import Family
from bayescred.likelihoods.parameters import Draws
from bayescred.likelihoods.pricing.few_points import WIDEST_PROB, Spread
from bayescred.likelihoods.pricing.policy import PricingPolicy
from bayescred.likelihoods.terms.predictor import Patterns, Predictor
from bayescred.numerics.running.threads import slices
from bayescred.numerics.sampling import representative

USUAL_PROB = 0.9  # premiums take the short cuts that suit this interval, whichever is asked for
RATE_CELLS = 500_000  # draws times patterns at once: a few megabytes
_EVERY_DRAW_WORK = 2.5e7  # rows times draws: about a second
_GROUPED_DRAWS = 2 * FEW_DRAWS  # thin levels need these, for interval ends within 0.5%
# With a larger s.d. than the second, even a stratified subset of the draws errs by nearly 0.1%.
_THIN_LOG_RATE, _THINNEST_LOG_RATE = 0.25, 0.6


@dataclass(frozen=True)
class Averaging:
    """The draws that premiums average over. `manual` is the mean over `every_draw`; the others
    may be subsets, so they supply only ratios to it."""

    every_draw: Draws
    moments: Draws
    interval: Draws
    normal: Spread | None = None  # on a large book, a few points are tried first
    stratified: bool = False  # whether the subset's uncertain rates are matched to every draw's
    prob: float = USUAL_PROB  # of the interval that the short cuts must be able to carry
    pooled: bool = False  # whether to correct the interval for being found in batches of draws
    ends_only: bool = False  # nothing else is wanted, and a large risk gets no more draws

    def behind(self, draws: Draws) -> Draws | None:
        """The draws whose rates those of `moments` or `interval` are to be matched to."""
        return self.every_draw if self.stratified and len(draws) < len(self.every_draw) else None


class Choice(NamedTuple):
    usual: Averaging
    wide: Averaging | None = None  # for the ends alone, if the interval is too wide for `usual`


def policy_for(work: float, grouped: bool) -> PricingPolicy:
    return PricingPolicy.within(_EVERY_DRAW_WORK, work, _GROUPED_DRAWS if grouped else FEW_DRAWS)


def choose(
    policy: PricingPolicy,
    predictor: Predictor,
    family: Family,
    every_draw: Draws,
    prob: float,
    ends_only: bool = False,
) -> Choice:
    """For an interval of `prob`."""
    structures, read = every_draw.structures, every_draw.layout.read
    is_small = policy.affords(len(structures))

    def stand_ins(count: int, as_they_are: bool) -> Draws:
        few = subset(predictor, structures, count)
        return read(few if as_they_are else _matched(few, structures, predictor))

    few = stand_ins(policy.subset, as_they_are=is_small or policy.plain_subset)
    moments = every_draw if is_small and not ends_only else few
    if policy.plain_subset:
        return Choice(Averaging(every_draw, moments, few, ends_only=ends_only))
    normal = None if is_small else Spread.of(family, every_draw, few)
    usual = Averaging(every_draw, moments, few, normal, stratified=True, ends_only=ends_only)
    batches = round((1 - USUAL_PROB) / (1 - prob))  # to keep as many draws in each tail
    if batches < 2:
        return Choice(usual)
    more = stand_ins(batches * len(few), as_they_are=moments is every_draw)
    wide = replace(usual, interval=more, prob=prob, pooled=True)
    if prob > WIDEST_PROB:
        wide = replace(wide, normal=None)
    return Choice(wide) if is_small or ends_only else Choice(usual, wide)


def second_tries(
    predictor: Predictor, over: Averaging, patterns: Patterns, pattern: np.ndarray, left: np.ndarray
) -> list[tuple[np.ndarray, Averaging]]:
    """The rows that a few points could not carry, and the draws for them. A thin rating level has
    few rows, so they can afford every draw. A group's thin levels may hold the whole book, so only
    the thinnest get them."""
    thin = np.zeros(len(left), bool)
    if len(left) and over.normal:
        used, place = np.unique(pattern[left], return_inverse=True)
        limit = _THINNEST_LOG_RATE if predictor.terms else _THIN_LOG_RATE
        normal, blocks = over.normal, slices(len(used), RATE_CELLS // len(over.normal.root))
        moves = (normal.log_rates(patterns.take(used[own]))[1] for own in blocks)
        thin = np.concatenate([np.linalg.norm(own, axis=0) > limit for own in moves])[place]
    every = over.every_draw
    tries = [
        (left[~thin], replace(over, normal=None)),
        (left[thin], Averaging(every, every, every, pooled=over.pooled, ends_only=over.ends_only)),
    ]
    return [(rows, draws) for rows, draws in tries if len(rows)]


def subset(predictor: Predictor, structures: np.ndarray, count: int) -> np.ndarray:
    """That many draws, which keep the means and variances of them all."""
    if len(structures) <= count:
        return structures
    matched = np.ones(structures.shape[1], bool)
    if len(predictor.effect_columns) > count:  # so few draws cannot match them all
        matched[predictor.effect_columns] = False
    return structures[representative(structures[:, matched], count)]


def _matched(few: np.ndarray, every: np.ndarray, predictor: Predictor) -> np.ndarray:
    """The few draws, moved so that each term of the log rate has the mean and s.d. of them all."""
    out = few.copy()
    for columns in (slice(predictor.coefficients), *(own.columns for own in predictor.terms)):
        some, whole = few[:, columns], every[:, columns]
        stretch = whole.std(axis=0) / np.maximum(some.std(axis=0), 1e-300)
        out[:, columns] = whole.mean(axis=0) + (some - some.mean(axis=0)) * stretch
    return out
