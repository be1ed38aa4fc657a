"""A rater with its fitted parameters: the engine behind every public call on a result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayescred.data import checks, renewals
from bayescred.data.experience import Experience
from bayescred.data.rows import Quote, Table
from bayescred.errors import ApproximationWarning, BoundaryWarning, DataWarning, warn
from bayescred.likelihoods.base import Prices, Rater
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.pricing.premiums import NO_INTERVAL
from bayescred.numerics.resampling import Seed
from bayescred.numerics.running.progress import watched
from bayescred.results.facts import Facts, Shared

COLUMNS = ["manual", "credibility", "relativity", "premium", "premium_sd", "lower", "upper"]
AMOUNTS = ["premium", "premium_sd", "lower", "upper"]  # these scale with exposure, as manual does
_BLOCK_CELLS = 8_000_000  # draws times rows at once: 64 MB


@dataclass(frozen=True)
class Picks:
    """Some of a result's parameter draws, and the seed of the effects that risks share. Every
    block of a book is drawn under the same picks."""

    index: np.ndarray
    structures: np.ndarray
    shared_seed: int


@dataclass(eq=False)
class Fitted:
    rater: Rater
    structures: np.ndarray
    facts: Facts
    # False for parameters that were given, which the book is then not allowed to overrule.
    estimated: bool = field(default=True, kw_only=True)
    shared: Shared | None = field(default=None, kw_only=True)  # if it was saved with data=False

    @property
    def experience(self) -> Experience:
        return self.rater.experience

    def quote(self, new: Table | None, history: Table | None, weighted: bool = False) -> Quote:
        """The rows to price, beside their risks' past."""
        if new is not None and not self.experience.book.risk and self.rater.credits_risks:
            warn(
                "The book names no risk=, so these rows cannot be matched to its experience and "
                "are priced as new risks. Name risk=, or price the book's own rows by leaving "
                "`new` out.",
                DataWarning,
            )
        return renewals.quote(self.experience, new, history, weighted=weighted)

    def quote_in_force(self, new: Table | None, history: Table | None) -> Quote:
        """Rows to add up, with their weights. By default they are the book in force."""
        if new is None:
            return renewals.in_force_quote(self.experience, history)
        return self.quote(new, history, weighted=True)

    @cached_property
    def widening(self) -> float:
        """The factor on the model's variance of an outcome, for the book's own dispersion."""
        if self.shared:
            return self.shared.widening
        if not self.estimated or any("dispersion" in name for name in self.facts.fixed):
            return 1.0
        return self.rater.widening(self.structures)

    @property
    def unwanted_interval(self) -> float:
        """As `prob`, for a caller that reads no interval. A method that may reach below zero finds
        one all the same, in order to warn of that."""
        return NO_INTERVAL if isinstance(self.rater, LogLinkBase) else 0.9

    def price(self, quote: Quote, prob: float = 0.9) -> Prices:
        prices = self.price_means(quote, prob)
        return replace(prices, process_var=prices.process_var * self.widening)

    def price_means(self, quote: Quote, prob: float = 0.9) -> Prices:
        """Prices whose `process_var` is the model's own, which spares a pass over the book."""
        prices = self.rater.price(self.structures, quote, prob)
        self.warn_if_negative(np.fmin(prices.premium, prices.lower))
        self._warn_if_unusable(quote, prices)
        return prices

    def quantiles(self, quote: Quote, upper: np.ndarray, prob: float) -> np.ndarray:
        return self.rater.quantiles(self.structures, quote, upper, prob)

    def _warn_if_unusable(self, quote: Quote, prices: Prices) -> None:
        for finding in self.rater.findings(self.structures):
            if finding.unusable and self.estimated:
                warn(str(finding), BoundaryWarning)
        if (endless := ~np.isfinite(prices.premium)).any():
            warn(
                f"The premium is not finite for {checks.listed(quote.frame.index[endless])}. Check "
                "those rows for rating factors far outside the book's range, and see checks().",
                ApproximationWarning,
            )

    def warn_if_negative(
        self,
        lowest: np.ndarray,
        what: str = "a premium, or the lower end of its interval,",
        of: str = "rows",
    ) -> None:
        """A normal model knows nothing of zero."""
        book, count = self.experience.book, int((lowest < 0).sum())
        if count and book.formula.response_is_linear and self.experience.never_negative:
            warn(
                f"Column {book.response!r} is never negative, but {count:,} of these "
                f"{len(lowest):,} {of} have {what} below zero. The method treats its errors as "
                "normal, which suits skewed amounts and thin experience badly. Cap large losses, "
                "or use a multiplicative model: gamma_shared for claim costs, or tweedie_shared "
                "for pure premiums and loss ratios.",
                ApproximationWarning,
            )

    def table(self, quote: Quote, prob: float = 0.9) -> pd.DataFrame:
        """The premium table."""
        # A row with no exposure costs nothing, but its risk still has a relativity.
        idle = quote.new.volume == 0
        busy = replace(quote.new, volume=quote.new.volume + idle)
        prices = self.price_means(replace(quote, new=busy), prob)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = vars(prices) | {"relativity": prices.premium / prices.manual}
        table = pd.DataFrame({name: columns[name] for name in COLUMNS}, quote.frame.index)
        if idle.any():
            table.loc[idle, ["manual", *AMOUNTS]] = 0.0
        return table

    def pick(self, draws: int, rng: np.random.Generator) -> Picks:
        checks.at_least("draws", draws, 1)
        checks.room(draws, self.structures.shape[1] + 1, "Drawing", "Use fewer draws.")
        index = np.resize(rng.permutation(len(self.structures)), draws)
        return Picks(index, self.structures[index], int(rng.integers(2**62)))

    def draw_means(self, picks: Picks, quote: Quote, rng: np.random.Generator) -> np.ndarray:
        """True means: draws by rows."""
        return self.rater.draw_means(picks.structures, quote, rng, picks.shared_seed)

    def blocks(
        self,
        quote: Quote,
        draws: int,
        seed: Seed,
        *,
        observed: bool = True,
        picks: Picks | None = None,
        near: np.ndarray | None = None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Row positions and their draws, a few whole risks at a time, all under the same
        parameter draws. No draws-by-book array is ever held. Risks are taken in the order of
        `near`, which has an entry for each."""
        new, past, rng = quote.new, quote.past, np.random.default_rng(seed)
        load = np.bincount(np.append(new.risk, past.risk), minlength=new.risks)
        checks.at_least("draws", draws, 1)
        checks.room(draws, int(load.max()), "Predicting one risk", "Use fewer draws.")
        picks = picks or self.pick(draws, rng)
        turn = np.arange(new.risks) if near is None else np.argsort(near, kind="stable")
        block = (np.cumsum(load[turn]) // max(1, _BLOCK_CELLS // draws))[np.argsort(turn)[new.risk]]
        order = np.argsort(block, kind="stable")
        blocks = np.split(order, np.flatnonzero(np.diff(block[order])) + 1)
        for rows in watched(blocks, len(blocks), "Simulating claims"):
            part = quote.take(rows)
            values = self.draw_means(picks, part, rng)
            if observed:
                values = self.rater.observe_wider(
                    picks.structures, values, part.new, rng, self.widening
                )
            yield rows, values

    def by_row(
        self,
        summarise: Callable[[np.ndarray, np.ndarray], np.ndarray],
        quote: Quote,
        draws: int,
        seed: Seed,
    ) -> np.ndarray:
        """`summarise(rows, predictive draws)` for every block, joined on the last axis."""
        rows, found = zip(*((r, summarise(r, v)) for r, v in self.blocks(quote, draws, seed)))
        return np.concatenate(found, axis=-1)[..., np.argsort(np.concatenate(rows))]

    def amounts(self, quote: Quote) -> np.ndarray:
        """How much of the book's total one unit of each row's response makes."""
        formula = self.experience.book.formula
        if not formula.response_is_linear:
            warn(
                f"This adds up {formula.response}, which is not an amount, so the total is not "
                "one either. Fit the response on its own scale.",
                DataWarning,
            )
        return quote.new.copies * (1 if self.experience.counts else quote.new.volume)
