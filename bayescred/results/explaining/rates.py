"""The manual rate taken apart: a base rate, and one relativity for each factor and term.

Where parameters have draws, a relativity is the manual rate with that one level changed, over the
base rate. A mean of products is not quite the product of the means, so a small remainder is left.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayescred.data.rows import Rows
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.terms.placed import Placed
from bayescred.numerics.running.threads import slices
from bayescred.results.explaining.factors import RatingFactor, RatingFactors
from bayescred.results.explaining.ledger import manual_premiums
from bayescred.results.fitted import Fitted

_BLOCK_CELLS = 2_000_000  # draws times levels at once


def has_rates(fitted: Fitted) -> bool:
    """A formula such as `0 + s(age)` has relativities, though it has no coefficients."""
    rater = fitted.rater
    has_terms = isinstance(rater, LogLinkBase) and bool(rater.experience.schema.terms)
    return has_terms or "beta" in rater.layout.shown


class Rates:
    """An additive method has differences where the others have relativities."""

    def __init__(
        self, fitted: Fitted, factors: RatingFactors, structures: np.ndarray | None = None
    ) -> None:
        self.rater, self.factors = fitted.rater, factors
        self.structures = fitted.structures if structures is None else structures
        self.multiplicative = self.rater.multiplicative
        named = self.rater.layout.named(self.structures, summarised=True)
        self.beta = named.get("beta", np.empty((len(self.structures), 0)))
        if len(self.beta) == 1 and not (
            self.multiplicative or self.rater.experience.pooling_columns
        ):
            self.beta = self._priced_beta()[None]
        placed = self.rater.predictor.terms if isinstance(self.rater, LogLinkBase) else []
        self.terms = [own for own in placed if own.term.in_manual_rate]
        self.in_base = {own: self._in_base(own) for own in self.terms}
        linear = self.beta @ factors.base_design + sum(self.in_base.values())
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

    def _in_base(self, own: Placed) -> np.ndarray:
        """By draw, the part of a term's log effect that the base rate includes."""
        if (code := self.factors.readings.base_code(own.term)) is None:
            return np.zeros(len(self.structures))
        return own.log_effects(self.structures, np.array([code]))[:, 0]

    def scale(self, rows: Rows) -> np.ndarray:
        """What the rate is multiplied by: exposure, and any manual rate of the user's own."""
        if isinstance(self.rater, LogLinkBase):
            return self.rater.family.offset(rows)
        return rows.offset if self.rater.experience.counts else np.ones(len(rows))

    def log_effects(self, own: Placed, codes: np.ndarray) -> np.ndarray:
        """Draws by codes."""
        return own.log_effects(self.structures, codes) - self.in_base[own][:, None]

    def departures(self, factor: RatingFactor, design: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """From the base, on the scale of the coefficients: draws by rows of `design`."""
        own = factor.terms
        return beta[:, own] @ (design[:, own] - self.factors.base_design[own]).T

    def blocks(self, count: int, draws: int = 0) -> list[slice]:
        return slices(count, max(1, _BLOCK_CELLS // (draws or len(self.structures))))

    def _averaged(self, departures: np.ndarray) -> np.ndarray:
        if not self.multiplicative:
            return self._weights @ departures
        return np.where(departures.any(axis=0), self._weights @ np.exp(departures), 1.0)

    def of_factor(self, factor: RatingFactor, design: np.ndarray) -> np.ndarray:
        found = (
            self.departures(factor, design[own], self.beta) for own in self.blocks(len(design))
        )
        return np.concatenate([self._averaged(departures) for departures in found])

    def of_term(self, placed: Placed, codes: np.ndarray) -> np.ndarray:
        found = (self.log_effects(placed, codes[own]) for own in self.blocks(len(codes)))
        return np.concatenate([self._averaged(effects) for effects in found])

    def parts(self, rows: Rows) -> list[np.ndarray]:
        """Each row's relativity for every factor, and then for every term."""
        rows, out = rows.compact(), []
        for factor in self.factors.factors:
            out.append(self.of_factor(factor, rows.design)[rows.pattern])
        for own in self.terms:
            codes, place = np.unique(own.codes(rows), return_inverse=True)
            out.append(self.of_term(own, codes)[place])
        return out

    def applied(self, rate: np.ndarray, part: np.ndarray) -> np.ndarray:
        return rate * part if self.multiplicative else rate + part

    def rate(self, rows: Rows) -> np.ndarray:
        """What the rating table gives each row, before `scale`."""
        rate = np.full(len(rows), self.base)
        for part in self.parts(rows):
            rate = self.applied(rate, part)
        return rate
