"""What some rows will cost: a result's response, times a severity, plus large losses."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from bayescred.data.rows import Quote, Table
from bayescred.errors import ApproximationWarning, DataError, warn
from bayescred.likelihoods.base import Prices
from bayescred.numerics.infinite import times
from bayescred.numerics.resampling import Seed
from bayescred.numerics.running.threads import slices
from bayescred.results.fitted import AMOUNTS, Fitted
from bayescred.results.money.count_dependence import CompoundMoments
from bayescred.results.money.count_law import count_law, no_claims
from bayescred.results.money.excess import Excess
from bayescred.results.money.interval import Quantiles, money_interval
from bayescred.results.money.large_losses import (
    LargeLosses,
    refuse_unlike_losses,
    tail_of,
    warn_of_unlike_cost,
)
from bayescred.results.money.severity import Cost, Severity, cost_columns
from bayescred.results.pieces import Pieces

_OFF_BALANCE = 0.15  # well beyond what chance leaves between a book's manual and rated totals
_COMPOUND_ROWS = 4096  # at a time, each with a few hundred draws and some dozens of counts


@dataclass(frozen=True)
class Costing:
    """How a result's response becomes money."""

    severity: Cost | None = None
    severity_cv: float = 0.0
    excess: LargeLosses | None = None


class Money:
    def __init__(
        self, fitted: Fitted, quote: Quote, history: Table | None, costing: Costing
    ) -> None:
        counts = fitted.experience.counts
        if costing.severity is not None and not counts:
            raise DataError("severity= turns claim counts into money; this result is for averages.")
        if not 0 <= costing.severity_cv < np.inf or (costing.severity_cv and not counts):
            raise ValueError("severity_cv must be zero or more, and applies to claim counts only.")
        self._fitted, self._quote, self._losses = fitted, quote, costing.excess
        count_column = fitted.experience.book.response
        self.cost = Severity(
            costing.severity, quote.frame, history, costing.severity_cv, count_column
        )
        self._cost_columns = cost_columns(costing.severity, count_column)
        # What turns a row's response into an amount.
        self._volume = np.ones(len(quote.new)) if counts else quote.new.volume
        if costing.excess is None:
            return
        if not isinstance(costing.excess, LargeLosses):
            raise TypeError("excess= takes the result of bayescred.large_losses.")
        if counts and costing.severity is None:
            raise DataError("excess= is money, and this result counts claims: give severity= too.")
        if rated := self.cost.fitted if counts else fitted:
            refuse_unlike_losses(tail_of(costing.excess), rated.experience, per_claim=counts)
        elif isinstance(costing.severity, Real):
            warn_of_unlike_cost(tail_of(costing.excess), float(costing.severity))

    @cached_property
    def _prices(self) -> Prices:
        return self._fitted.price(self._quote, self._fitted.unwanted_interval)

    @cached_property
    def _alike(self) -> Pieces:
        """The pieces whose claims a severity counts together."""
        return Pieces.of(self._fitted.experience, self._quote, self._cost_columns)

    def _compound(self, experienced: bool) -> CompoundMoments:
        """For a severity that depends on the count; with the risks' past, or without."""
        fitted, cost, pieces, quote = self._fitted, self.cost, self._alike, self._alike.merged
        assert cost.dependence and cost.fitted
        found, order = [], np.argsort(quote.new.risk, kind="stable")
        for block in slices(len(order), _COMPOUND_ROWS):
            counts, costs = quote.take(order[block]), cost.quote.take(pieces.first[order[block]])
            if not experienced:
                counts, costs = _as_new(counts), _as_new(costs)
            law = count_law(fitted, counts)
            found.append(astuple(cost.dependence.moments(cost.fitted.structures, costs, law)))
        moments = CompoundMoments(*np.hstack(found))
        return moments.take(np.argsort(order)[pieces.whole]).thinned(pieces.share)

    @cached_property
    def _dependent(self) -> CompoundMoments:
        found = self._compound(experienced=True)
        if endless := int(np.isinf(found.factor).sum()):
            warn(
                f"The mean cost of {endless:,} of these {len(found.factor):,} rows is infinite: "
                "the severity rises with the claim count faster than large counts grow rare. "
                "Quantiles still hold. Put the count's logarithm in the severity's formula, in "
                "place of the count.",
                ApproximationWarning,
            )
        return found

    @cached_property
    def mean_cost(self) -> np.ndarray:
        """Per claim."""
        return self.cost.mean * (self._dependent.factor if self.cost.dependence else 1)

    @cached_property
    def manual_cost(self) -> np.ndarray:
        return self.cost.manual * (self._compound(False).factor if self.cost.dependence else 1)

    @cached_property
    def _capped_manual(self) -> np.ndarray:
        return times(self._prices.manual, self.manual_cost)

    @cached_property
    def _excess(self) -> Excess | None:
        if self._losses is None:
            return None
        if not (np.isfinite(self._capped_manual) & (self._capped_manual >= 0)).all():
            raise DataError(
                "excess= loads the manual premium, which is negative or infinite in some rows. Fit "
                "gamma_shared or tweedie_shared, with the claim count only as its logarithm."
            )
        self._warn_if_off_balance()
        return Excess(tail_of(self._losses), self._capped_manual)

    def _warn_if_off_balance(self) -> None:
        """Over the whole book, a manual that is too high or low carries that into the excess."""
        new, known = self._quote.new, self._quote.known
        experience = self._fitted.experience
        if not experience.has_book or len(np.unique(known[known >= 0])) < experience.rows.risks / 2:
            return
        amounts = self._volume * new.copies
        rated = times(self._prices.premium, self.mean_cost) @ amounts
        if rated and abs(gap := self._capped_manual @ amounts / rated - 1) > _OFF_BALANCE:
            warn(
                f"The excess is a load on the manual premium, which over these rows is "
                f"{abs(gap):.0%} {'above' if gap > 0 else 'below'} the experience-rated one, so "
                "the total excess is out by as much. Improve the rating factors; the logarithm of "
                "the claim count in the severity's formula often closes the gap.",
                ApproximationWarning,
            )

    @property
    def manual(self) -> np.ndarray:
        return self._capped_manual + (self._excess.mean if self._excess else 0)

    @property
    def mean(self) -> np.ndarray:
        capped = times(self._prices.premium, self.mean_cost)
        return capped + (self._excess.mean if self._excess else 0)

    @property
    def variance(self) -> np.ndarray:
        """Of each row's outcome."""
        cost, prices = self.cost, self._prices
        square_cost = cost.mean**2 + cost.sd**2
        if cost.dependence:
            second, mean = self._dependent.second, times(prices.premium, self.mean_cost)
            variance = times(square_cost, second) - np.where(np.isinf(second), 0, mean) ** 2
        else:
            variance = times(square_cost, prices.process_var + prices.premium_sd**2)
            variance += times(cost.sd, prices.premium) ** 2 + times(cost.noise, prices.premium)
        if excess := self._excess:
            variance = variance + excess.variance + excess.process_variance(self._volume)
        return variance

    @property
    def finite_moments(self) -> int:
        """How many of the first two moments exist in every row."""
        fitted = self._fitted
        # Pricing is dear, and a model whose variance can be infinite says so in its findings.
        doubtful = self.cost.dependence or self._losses or np.isinf(self.cost.sd).any()
        if not (doubtful or fitted.rater.findings(fitted.structures)):
            return 2
        return int(np.isfinite(self.mean).all()) + int(np.isfinite(self.variance).all())

    def table(self, prob: float) -> pd.DataFrame:
        """The premium table."""
        fitted, cost, excess = self._fitted, self.cost, self._excess
        by_quadrature = cost.dependence or cost.sd.any() or excess
        table = fitted.table(self._quote, fitted.unwanted_interval if by_quadrature else prob)
        money = table.assign(**{c: times(table[c], self.mean_cost) for c in AMOUNTS})
        second_moment = table["premium"] ** 2 + table["premium_sd"] ** 2
        variance = money["premium_sd"] ** 2 + times(second_moment, cost.sd**2)
        if cost.dependence:
            money["lower"], money["upper"], relative = self._dependent_spread(prob)
            variance = variance.where(np.isinf(variance), times(relative, money["premium"] ** 2))
        elif by_quadrature:
            each: Quantiles | np.ndarray = cost.mean
            if cost.fitted and cost.sd.any():
                each = Quantiles.of(cost.fitted, cost.quote, prob)
            response = Quantiles.of(self._fitted, self._quote, prob)
            money["lower"], money["upper"] = money_interval(response, each, excess)
        variance += excess.variance if excess else 0
        with np.errstate(invalid="ignore"):
            relativity = table["relativity"] * self.mean_cost / self.manual_cost
        money = money.assign(
            manual=times(table["manual"], self.manual_cost),
            relativity=relativity if cost.dependence else table["relativity"] * cost.relativity,
            premium_sd=np.sqrt(variance),
        )
        if self._fitted.experience.counts:
            money["severity"] = self.mean_cost
        if not (excess and self._losses):
            return money
        load = self._losses.load
        return money.assign(
            manual=money["manual"] + excess.mean,
            relativity=(money["relativity"] + load) / (1 + load),
            premium=money["premium"] + excess.mean,
            excess=excess.mean,
        )

    def _dependent_spread(self, prob: float) -> np.ndarray:
        """The interval's two ends, and the capped true mean's variance over its square.

        The cost is priced at each row's usual count. At a count of one, far from a fleet's own,
        it would carry an uncertainty that the count's coefficient cancels."""
        cost, prices, share = self.cost, self._prices, self._alike.share
        dependence, rated = cost.dependence, cost.fitted
        assert dependence and rated
        whole = np.divide(1, share, out=np.zeros(len(share)), where=share > 0)
        usual = np.round(1 + prices.premium * whole)
        structure = rated.structures.mean(axis=0)
        overdispersion = self._fitted.rater.overdispersion(self._fitted.structures)

        def weighted(means: np.ndarray, rows: slice) -> np.ndarray:
            wholes = means * whole[rows, None]
            return means * dependence.at_means(structure, wholes, usual[rows], overdispersion)

        claims, costs = Quantiles.of(self._fitted, self._quote, prob), cost.at_counts(usual)
        counted, each = claims.transformed(weighted), rated.price(costs, rated.unwanted_interval)
        ends = money_interval(counted, Quantiles.of(rated, costs, prob), self._excess)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Quadrature gives only the change from the frequency's own variance, which is exact.
            change = counted.relative_variance() / claims.relative_variance()
            of_claims = change * (prices.premium_sd / prices.premium) ** 2
        of_claims[~(prices.premium_sd > 0) | np.isnan(of_claims)] = 0
        of_cost = (each.premium_sd / each.premium) ** 2
        return np.vstack([ends, of_claims + of_cost + times(of_claims, of_cost)])

    def blocks(self, draws: int, seed: Seed) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Row positions and predictive draws of their outcomes, a few whole risks at a time."""
        fitted, cost, rng = self._fitted, self.cost, np.random.default_rng(seed)
        near = cost.prepare(self._quote, fitted.experience.book, draws, rng)
        pieces = Pieces.of(fitted.experience, self._quote)
        for rows, values in pieces.blocks(fitted, draws, rng, near):
            wholes = self._alike.summed(rows, values) if cost.dependence else values
            outcomes = cost.draw_totals(rows, values, wholes, rng)
            if self._excess:
                outcomes = outcomes + self._excess.draw(rows, self._volume[rows], draws, rng)
            yield rows, outcomes

    def total(self, draws: int, seed: Seed) -> np.ndarray:
        """Predictive draws of the sum over the rows, whose multiplicities must be written out."""
        amounts, total = self._fitted.amounts(self._quote), np.zeros(draws)
        for rows, outcomes in self.blocks(draws, seed):
            total += outcomes @ amounts[rows]
        return total

    def log_density(self, totals: np.ndarray) -> np.ndarray:
        """Of each row's total cost, from a claim count and a severity. At zero it is the log of a
        probability."""
        out, claimed = no_claims(self._fitted, self._quote), np.flatnonzero(totals > 0)
        for block in slices(len(claimed), _COMPOUND_ROWS):
            rows = claimed[block]
            law = count_law(self._fitted, self._quote.take(rows))
            each = self.cost.log_density(rows[law.row], law.count, totals[rows[law.row]])
            found = np.full(len(rows), -np.inf)
            with np.errstate(divide="ignore", invalid="ignore"):
                np.logaddexp.at(found, law.row, each + np.log(law.probability))
            out[rows] = found
        return np.where(totals < 0, -np.inf, out)


def _as_new(quote: Quote) -> Quote:
    return replace(quote, past=quote.past.take(slice(0)).compact())
