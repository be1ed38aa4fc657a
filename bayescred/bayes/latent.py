"""Premiums from a latent fit, whose draws hold each known risk's own effect."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayescred.data.rows import Quote
from bayescred.likelihoods.base import Likelihood, Prices
from bayescred.numerics.running.threads import slices
from bayescred.results.fitted import Fitted, Picks

_BLOCK_CELLS = 2_000_000  # draws times rows at once


@dataclass(eq=False)
class LatentFitted(Fitted):
    rater: Likelihood
    effects: np.ndarray  # draws by risks, with each multiplicity written out

    def resampled(self, index: np.ndarray) -> "LatentFitted":
        return replace(self, structures=self.structures[index], effects=self.effects[index])

    def _sampled_rows(self, quote: Quote) -> np.ndarray:
        """The rows whose risk has its own effect in the draws."""
        own = (quote.known >= 0) & ~quote.amended
        if quote.copy is not None:  # copies beyond the book's have effects of their own
            own &= quote.copy < self.experience.rows.risk_copies[quote.known]
        return np.flatnonzero(own[quote.new.risk])

    def _means(self, picks: Picks, quote: Quote, rows: np.ndarray) -> np.ndarray:
        copies = self.experience.rows.risk_copies.astype(int)
        risk = quote.known[quote.new.risk[rows]]
        # Identical risks were written out one by one, and so are the rows of a book's total.
        copy = 0 if quote.copy is None else quote.copy[quote.new.risk[rows]]
        column = (np.cumsum(copies) - copies)[risk] + copy
        effects = self.effects[np.ix_(picks.index, column)]
        new = quote.new.take(rows).compact()
        return self.rater.means_given(picks.structures, new, effects, picks.shared_seed)

    def _sampled_means(self, quote: Quote) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Those rows, a block at a time, and their true means at every draw."""
        sampled = self._sampled_rows(quote)
        every_draw = Picks(np.arange(len(self.structures)), self.structures, 0)
        for block in slices(len(sampled), _BLOCK_CELLS // len(self.structures)):
            yield sampled[block], self._means(every_draw, quote, sampled[block])

    def price_means(self, quote: Quote, prob: float = 0.9) -> Prices:
        prices = super().price_means(quote, prob)
        for rows, means in self._sampled_means(quote):
            prices.premium[rows], prices.premium_sd[rows] = means.mean(axis=0), means.std(axis=0)
            ends = np.quantile(means, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
            prices.lower[rows], prices.upper[rows] = ends
        return prices

    def quantiles(self, quote: Quote, upper: np.ndarray, prob: float) -> np.ndarray:
        found = super().quantiles(quote, upper, prob)
        for rows, means in self._sampled_means(quote):
            found[rows] = np.quantile(means, [*(1 - upper[::-1]), *upper], axis=0).T
        return found

    def draw_means(self, picks: Picks, quote: Quote, rng: np.random.Generator) -> np.ndarray:
        means = super().draw_means(picks, quote, rng)
        if len(rows := self._sampled_rows(quote)):
            means[:, rows] = self._means(picks, quote, rows)
        return means
