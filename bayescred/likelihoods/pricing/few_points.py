"""Sixteen well-chosen points in place of a large book's thousands of draws.

However many parameters there are, a premium depends on them through a few numbers: the family's
own parameters, the log of the history's expected claims, and the row's log rate. Each entry gets
points that have exactly the posterior means and covariances of those. That leaves errors of the
third order, which are small while the parameters are better known than the risk's own effect.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayescred.likelihoods.families.family import Entries, Family
from bayescred.likelihoods.families.histories import Histories
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.parameters import Draws
from bayescred.likelihoods.terms.predictor import Patterns

POINTS = 16
# Past these limits an entry is priced from real draws. They keep premiums within 0.1% of the mean
# over every draw, and interval ends within 0.5%.
WIDEST_LOG_RATE = 0.2  # the posterior s.d. of a log rate; a thin level's is also skewed
WIDEST_ALONE = 0.04  # the same with no risk effect, when the interval is that log rate's own
WIDEST_PROB = 0.99  # further out, an interval depends on more than two moments of the parameters
_VAGUEST_EFFECT, _VARIANCE_DRAWS = 0.25, 32  # the relative s.d. of the effect's variance
_CLEAR_OF_LIMIT = 3.0  # s.d.; nearer to the end of its range, a parameter piles up against it


def _design() -> np.ndarray:
    """Points by columns: mirrored pairs, with uncorrelated columns of variance 1."""
    turn = np.linalg.qr(np.random.default_rng(3).standard_normal((POINTS // 2, POINTS // 2))).Q
    return np.vstack([turn, -turn]) * np.sqrt(POINTS / 2)


@dataclass(frozen=True)
class Spread:
    """The posterior's mean, and a root of its covariance whose first rows carry all of the
    family's parameters."""

    mean: np.ndarray
    root: np.ndarray
    exact: bool  # False if the covariance is that of a subset of the draws
    points: Draws  # only the family's parameters vary
    family_axes: int

    @classmethod
    def of(cls, family: Family, every_draw: Draws, few: Draws) -> "Spread | None":
        """None if the family's parameters are too uncertain or too skewed for a few points."""
        layout, structures = every_draw.layout, every_draw.structures
        some = few.structures[:: max(1, len(few) // _VARIANCE_DRAWS)]
        variance = np.array([family.log_effect_variance(layout.read(own)) for own in some])
        free = [own for own in family.stored if np.ptp(getattr(every_draw, own.name)) > 0]
        if variance.std() > _VAGUEST_EFFECT * variance.mean() or len(free) + 2 > POINTS // 2:
            return None
        # A variance is nearest to normal as its square root, which may then cross zero unharmed.
        rooted = np.array(
            [(p.constraint.low, p.constraint.high) == (0, np.inf) for p in free], bool
        )
        own = structures[:, [layout.columns[parameter.name].start for parameter in free]]
        own[:, rooted] **= 0.5
        mean, exact = structures.mean(axis=0), structures.shape[1] <= len(few)
        turn, own_root = np.linalg.qr((own - own.mean(axis=0)) / np.sqrt(len(own)))
        shared = turn.T @ structures / np.sqrt(len(own))
        if exact:
            rest = np.linalg.qr((structures - mean) / np.sqrt(len(own)) - turn @ shared, mode="r")
        else:
            rest = (few.structures - mean) / np.sqrt(len(few))
        values = own.mean(axis=0) + _design()[:, : len(free)] @ own_root
        values[:, rooted] **= 2
        limits = [(parameter.constraint.low, parameter.constraint.high) for parameter in free]
        room = np.abs(np.reshape(limits, (-1, 2)).T - own.mean(axis=0)).min(axis=0)
        if (room < _CLEAR_OF_LIMIT * own.std(axis=0))[~rooted].any():
            return None
        named = {p.name: np.clip(v, *ends) for p, v, ends in zip(free, values.T, limits)}
        points = layout.read(layout.changed(np.tile(mean, (POINTS, 1)), **named))
        return cls(mean, np.vstack([shared, rest]), exact, points, len(free))

    def log_rates(self, patterns: Patterns) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's mean log rate, and its departures along the rows of the root."""
        return patterns.log_rates(self.mean[None])[0], patterns.log_rates(self.root)


@dataclass(frozen=True)
class Points:
    """Rates at the points, for a block of entries."""

    histories: Histories  # with a pattern for every row
    past_rate: np.ndarray  # points by rows
    rate: np.ndarray  # entries by points
    log_rate_sd: np.ndarray  # by entry: the larger of the row's and the history's

    @classmethod
    def of(
        cls, spread: Spread, past: Part, entries: Entries, patterns: Patterns, unseen: np.ndarray
    ) -> "Points":
        """`unseen` is the variance that new levels add to each entry's log rate."""
        design, axes, histories = _design(), spread.family_axes, past.histories
        past_mean, past_moves = spread.log_rates(past.patterns)
        expected = np.exp(past_mean)[histories.pattern] * histories.offset
        if histories.weight is not None:
            expected = histories.weight
        shares = histories.by_pattern(expected / histories.summed(expected)[histories.owner])
        of_history = shares @ past_moves.T
        history_sd = np.linalg.norm(of_history[:, axes:], axis=1)
        shift = of_history[:, :axes] @ design[:, :axes].T + np.outer(history_sd, design[:, axes])
        # A row's own departure from its history's raises its mean rate a little.
        history_variance = (of_history**2).sum(axis=1)
        lift = (past_moves**2).sum(axis=0)[histories.pattern] - history_variance[histories.owner]
        past_log_rate = past_mean[histories.pattern] + lift / 2 + shift[histories.owner].T

        mean, moves = spread.log_rates(patterns)
        along = np.einsum("ke,ek->e", moves[axes:], of_history[entries.history, axes:])
        along /= np.maximum(history_sd[entries.history], 1e-300)
        across = np.sqrt(np.maximum((moves[axes:] ** 2).sum(axis=0) - along**2, 0) + unseen)
        loadings = np.vstack([moves[:axes], along, across])
        log_rate = (mean - unseen / 2)[:, None] + loadings.T @ design[:, : axes + 2].T
        variance = np.maximum((loadings**2).sum(axis=0), history_variance[entries.history])
        rows = len(histories.response)
        apart = replace(histories, patterns=rows, pattern=np.arange(rows))
        return cls(apart, np.exp(past_log_rate), np.exp(log_rate), np.sqrt(variance))
