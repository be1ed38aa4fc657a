"""A severity's effects, each drawn once for the risk that owns it.

Claims are simulated a few of the frequency's risks at a time. A severity's risk may be coarser,
such as a region, and so turn up in many of those blocks. Such risks are drawn in fixed teams, each
from its own seed, so that every block finds the same effects.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayescred.data.book import Book
from bayescred.data.grouping import distinct
from bayescred.data.rows import Quote, repeated
from bayescred.results.fitted import Fitted, Picks

_TEAM = 256  # risks


@dataclass(frozen=True)
class Owners:
    fitted: Fitted
    quote: Quote
    team: np.ndarray  # by row; -1 where the owner lies within one of the frequency's risks
    members: np.ndarray  # a row of each owner that has a team, team by team
    near: np.ndarray | None  # an order for the frequency's risks that keeps teams together
    seed: int

    @classmethod
    def of(
        cls, fitted: Fitted, quote: Quote, claimants: Quote, book: Book, rng: np.random.Generator
    ) -> "Owners":
        """`claimants` are the same rows as the frequency's `book` reads them."""
        own = fitted.experience.book
        claimant = claimants.new.risk
        if claimants.copy is not None and own.risk and (own.risk == book.risk or own.multiplicity):
            quote = _copies_apart(quote, claimants.copy[claimant])
        owner = quote.new.risk
        pairs = distinct([owner, claimant], len(owner))[1]
        is_wide = np.bincount(owner[pairs]) > 1
        team = np.where(is_wide, (np.cumsum(is_wide) - 1) // _TEAM, -1)[owner]
        members = np.unique(owner, return_index=True)[1][is_wide]
        near = np.full(claimants.new.risks, -1)
        np.maximum.at(near, claimant, team)
        seed = int(rng.integers(2**62))
        return cls(fitted, quote, team, members, near if is_wide.any() else None, seed)

    def draw_means(self, picks: Picks, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """True mean costs: draws by `rows`."""
        out = np.empty((len(picks.index), len(rows)))
        for team in np.unique(self.team[rows]):
            here = self.team[rows] == team
            drawn, stream = rows[here], rng
            if team >= 0:  # the whole team is drawn, since the stream is dealt out risk by risk
                drawn = np.append(drawn, self.members[team * _TEAM : (team + 1) * _TEAM])
                stream = np.random.default_rng([self.seed, team])
            means = self.fitted.draw_means(picks, self.quote.take(drawn), stream)
            out[:, here] = means[:, : here.sum()]
        return out


def _copies_apart(quote: Quote, copy: np.ndarray) -> Quote:
    """Each `copy` of a multiplicity, which is given by row, as a risk with the same past."""
    risk, first = distinct([quote.new.risk, copy], len(copy))
    original = quote.new.risk[first]
    past = repeated(quote.past, original)
    new = replace(quote.new, risk=risk, risks=len(first))
    return Quote(
        new, past, quote.frame, quote.known[original], quote.amended[original], copy[first]
    )
