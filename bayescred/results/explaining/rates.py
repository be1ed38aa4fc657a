"""The manual rate taken apart: a base rate, and one relativity for each factor and set of levels.

Where parameters have draws, a relativity is the manual rate with that one level changed, over the
base rate. A mean of products is not quite the product of the means, so a small remainder is left.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayescred.data.rows import Rows
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.terms.levels import CELLS, Levels
from bayescred.numerics.running.threads import slices
from bayescred.results.explaining.factors import Factor, RatingFactors
from bayescred.results.explaining.ledger import credits_cells, manual_premiums
from bayescred.results.fitted import Fitted

_BLOCK_CELLS = 2_000_000  # draws times levels at once


class Rates:
    """An additive method has differences where the others have relativities."""

    def __init__(
        self, fitted: Fitted, factors: RatingFactors, structures: np.ndarray | None = None
    ) -> None:
        self.rater, self.factors = fitted.rater, factors
        self.structures = fitted.structures if structures is None else structures
        self.multiplicative = self.rater.multiplicative
        self.beta = self.rater.layout.named(self.structures, summarised=True)["beta"]
        if len(self.beta) == 1 and not (
            self.multiplicative or self.rater.experience.pooling_columns
        ):
            self.beta = self._priced_beta()[None]
        self.sets: list[Levels] = []
        self.periods: Levels | None = None
        # The base rate is for the coming period, whose level is known far better than beta alone.
        self._coming = np.zeros(len(self.structures))
        if isinstance(self.rater, LogLinkBase):
            predictor, skip = self.rater.predictor, credits_cells(self.rater)
            self.sets = [own for own in predictor.levels if not (skip and own.kind is CELLS)]
            if (periods := predictor.periods) is not None:
                self._coming = self.log_effects(periods, np.array([periods.count]))[:, 0]
                self.periods = periods
        linear = self.beta @ factors.base_design + self._coming
        self.base = float((np.exp(linear) if self.multiplicative else linear).mean())
        self._weights = special.softmax(linear * self.multiplicative)

    def _priced_beta(self) -> np.ndarray:
        """The coefficients that `manual` uses. A model selection reports others, by volume."""
        experience, count = self.rater.experience, self.beta.shape[1]
        rows, ones = experience.rows.take(np.zeros(count, int)), np.ones(count)
        rows = replace(rows, design=np.eye(count), pattern=np.arange(count))
        rows = replace(rows, volume=ones, manual_rate=ones, risk=0 * rows.risk, risks=1)
        frame = experience.book.frame.iloc[rows.source]
        return manual_premiums(self.rater, self.structures, rows, frame)

    def name(self, levels: Levels) -> str:
        return ":".join(self.columns(levels))

    def columns(self, levels: Levels) -> tuple[str, ...]:
        experience = self.rater.experience
        if levels is self.periods:
            return (str(experience.book.period),)
        if levels.kind is CELLS:
            return experience.cell_columns
        return experience.groups[levels.place].columns

    def scale(self, rows: Rows) -> np.ndarray:
        """What the rate is multiplied by: exposure, and any manual rate of the user's own."""
        if isinstance(self.rater, LogLinkBase):
            return self.rater.family.offset(rows)
        return rows.offset if self.rater.experience.counts else np.ones(len(rows))

    def log_effects(self, levels: Levels, codes: np.ndarray) -> np.ndarray:
        """Draws by codes."""
        known = levels.known(codes)
        effects = np.where(known >= 0, self.structures[:, known], 0)
        return effects - self._coming[:, None] if levels is self.periods else effects

    def departures(self, factor: Factor, design: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """From the base, on the scale of the coefficients: draws by rows of `design`."""
        own = factor.terms
        return beta[:, own] @ (design[:, own] - self.factors.base_design[own]).T

    def blocks(self, count: int, draws: int = 0) -> list[slice]:
        return slices(count, max(1, _BLOCK_CELLS // (draws or len(self.structures))))

    def _averaged(self, departures: np.ndarray) -> np.ndarray:
        if not self.multiplicative:
            return self._weights @ departures
        return np.where(departures.any(axis=0), self._weights @ np.exp(departures), 1.0)

    def of_factor(self, factor: Factor, design: np.ndarray) -> np.ndarray:
        found = (
            self.departures(factor, design[own], self.beta) for own in self.blocks(len(design))
        )
        return np.concatenate([self._averaged(departures) for departures in found])

    def of_set(self, levels: Levels, codes: np.ndarray) -> np.ndarray:
        found = (self.log_effects(levels, codes[own]) for own in self.blocks(len(codes)))
        return np.concatenate([self._averaged(effects) for effects in found])

    def parts(self, rows: Rows) -> list[np.ndarray]:
        """Each row's relativity for every factor, and then for every set."""
        rows, out = rows.compact(), []
        for factor in self.factors.factors:
            out.append(self.of_factor(factor, rows.design)[rows.pattern])
        for levels in self.sets:
            codes, place = np.unique(levels.codes(rows), return_inverse=True)
            out.append(self.of_set(levels, codes)[place])
        return out

    def applied(self, rate: np.ndarray, part: np.ndarray) -> np.ndarray:
        return rate * part if self.multiplicative else rate + part

    def rate(self, rows: Rows) -> np.ndarray:
        """What the rating table gives each row, before `scale`."""
        rate = np.full(len(rows), self.base)
        for part in self.parts(rows):
            rate = self.applied(rate, part)
        return rate
