"""Rows to price that are pieces of one row, such as the two halves of a policy year.

A count model's fit adds such pieces up. They have one claim count between them, so they share its
overdispersion, and a severity that depends on the count sees their sum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct
from bayescred.data.rows import Quote
from bayescred.numerics.resampling import Seed
from bayescred.results.fitted import Fitted


@dataclass(frozen=True)
class Pieces:
    quote: Quote
    whole: np.ndarray  # by row: the whole that it belongs to
    first: np.ndarray  # by whole: one of its rows

    @classmethod
    def of(cls, experience: Experience, quote: Quote, columns: Sequence[str] = ()) -> "Pieces":
        """Pieces must also agree in `columns`."""
        new, frame, book = quote.new, quote.frame, experience.book
        if not (experience.counts and book.period in frame):
            return cls(quote, np.arange(len(new)), np.arange(len(new)))
        keys = [new.risk, new.step, new.pattern, new.cell, new.manual_rate, *new.level.T]
        if new.risks < len(new):
            named = [name for name in (*book.formula.variables, *columns) if name in frame]
            keys += [pd.factorize(frame[name])[0] for name in named]
        return cls(quote, *distinct(keys, len(new)))

    @property
    def merged(self) -> Quote:
        """With one row for each whole."""
        quote = self.quote
        new = replace(quote.new.take(self.first), volume=np.bincount(self.whole, quote.new.volume))
        return replace(quote, new=new, frame=quote.frame.iloc[self.first])

    @property
    def share(self) -> np.ndarray:
        """Each row's part of its whole's exposure."""
        volume = self.quote.new.volume
        total = np.bincount(self.whole, volume)[self.whole]
        return np.divide(volume, total, out=np.zeros(len(volume)), where=total > 0)

    def summed(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`values`, which are draws by `rows`, with each piece given its whole's sum."""
        if len(self.first) == len(self.whole):
            return values
        wholes, place = np.unique(self.whole[rows], return_inverse=True)
        sums = np.zeros((len(wholes), len(values)), values.dtype)
        np.add.at(sums, place, values.T)
        return sums[place].T

    def blocks(
        self, fitted: Fitted, draws: int, seed: Seed, near: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `Fitted.blocks`, but each whole's claims are drawn once and dealt to its pieces."""
        if len(self.first) == len(self.whole):
            yield from fitted.blocks(self.quote, draws, seed, near=near)
            return
        rng, volume = np.random.default_rng(seed), self.quote.new.volume
        picks = fitted.pick(draws, rng)
        drawn = fitted.blocks(self.quote, draws, rng, observed=False, picks=picks, near=near)
        for rows, means in drawn:
            _, first, place = np.unique(self.whole[rows], return_index=True, return_inverse=True)
            wholes = self.quote.new.take(rows[first])
            left = fitted.rater.observe(
                picks.structures, self.summed(rows, means)[:, first], wholes, rng
            )
            by_whole = pd.Series(volume[rows]).groupby(place)
            so_far, turn = by_whole.cumsum().to_numpy(), by_whole.cumcount().to_numpy()
            chance = np.divide(volume[rows], so_far, out=np.ones(len(rows)), where=so_far > 0)
            claims = np.empty(means.shape, left.dtype)
            for last in range(turn.max(), -1, -1):  # each takes its part of what later ones left
                own = np.flatnonzero(turn == last)
                claims[:, own] = rng.binomial(left[:, place[own]], chance[own])
                left[:, place[own]] -= claims[:, own]
            yield rows, claims


def predictive_draws(fitted: Fitted, quote: Quote, draws: int, seed: Seed) -> xr.DataArray:
    remedy = "Use fewer draws or rows, or total_claims() for the book's total."
    checks.at_least("draws", draws, 1)
    checks.room(draws, len(quote.new), "predict", remedy)
    values = np.empty((draws, len(quote.new)), np.int64 if fitted.experience.counts else float)
    for rows, block in Pieces.of(fitted.experience, quote).blocks(fitted, draws, seed):
        values[:, rows] = block
    fitted.warn_if_negative(values.min(axis=0), "predictive draws")
    coords = {"draw": np.arange(draws), "row": quote.frame.index.to_flat_index().to_numpy()}
    return xr.DataArray(values, coords, list(coords), name=fitted.experience.book.response)
