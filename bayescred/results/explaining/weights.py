"""One risk's past, period by period: the weight that each has, and what another past would cost."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayescred.data.rows import Quote, Rows
from bayescred.likelihoods.base import Prices
from bayescred.likelihoods.families.family import Entries
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.pricing.premiums import NO_INTERVAL
from bayescred.results.explaining.ledger import amounts, manual_premiums, period_labels
from bayescred.results.fitted import Fitted

_MOST_PERIODS = 60  # each is priced twice over; earlier ones share the first line


def _repeated(rows: Rows, count: int) -> Rows:
    """One risk's rows, as that many risks."""
    copies = rows.take(np.tile(np.arange(len(rows)), count))
    return replace(copies, risk=np.repeat(np.arange(count), len(rows)), risks=count)


@dataclass
class Past:
    """`quote` holds one risk. `share` turns the premiums of its new rows into one figure."""

    fitted: Fitted
    quote: Quote
    prices: Prices
    share: np.ndarray

    @cached_property
    def expected(self) -> np.ndarray:
        past, frame = self.quote.past, self.quote.frame
        if not len(past):
            return np.empty(0)
        # Only a hierarchy reads the table, for groups that a risk never leaves.
        like = frame.iloc[np.zeros(len(past), int)]
        return manual_premiums(self.fitted.rater, self.fitted.structures, past, like)

    @property
    def credibility(self) -> float:
        weight = self.share * np.abs(self.prices.manual)
        return float(np.average(self.prices.credibility, weights=weight if weight.any() else None))

    def _priced_after(self, responses: np.ndarray) -> Prices:
        """Under each row of `responses` as the past, with the fit's parameters as they are."""
        quote, count = self.quote, len(responses)
        past = replace(_repeated(quote.past, count), response=responses.ravel())
        frame = quote.frame.iloc[np.tile(np.arange(len(quote.new)), count)]
        unknown = np.full(count, -1)
        imagined = Quote(_repeated(quote.new, count), past, frame, unknown, unknown > 0)
        return self.fitted.rater.price(self.fitted.structures, imagined, NO_INTERVAL)

    def premiums_after(self, responses: np.ndarray) -> np.ndarray:
        return self._priced_after(responses).premium.reshape(len(responses), -1) @ self.share

    def _periods(self) -> tuple[np.ndarray, pd.Index]:
        experience, past = self.fitted.experience, self.quote.past
        if experience.calendar:
            steps, period = np.unique(past.step, return_inverse=True)
            labels = period_labels(experience, steps)
        else:
            period = np.arange(len(past))
            labels = pd.RangeIndex(1, len(past) + 1, name="row")
        if (surplus := len(labels) - _MOST_PERIODS) > 0:
            names = [f"up to {labels[surplus]}", *labels[surplus + 1 :]]
            return np.maximum(period - surplus, 0), pd.Index(names, name=labels.name)
        return period, labels

    def table(self) -> pd.DataFrame:
        """The linear relativity is 1 plus the sum of `effect`, which is weight × (ratio - 1)."""
        past, rater = self.quote.past, self.fitted.rater
        period, labels = self._periods()
        amount = amounts(rater.experience, past)
        by_row = {
            "exposure": past.volume,
            "actual": past.response * amount,
            "expected": self.expected * amount,
        }
        table = pd.DataFrame({k: np.bincount(period, v) for k, v in by_row.items()}, labels)
        if not rater.experience.counts:  # averages read better as averages
            table[["actual", "expected"]] = table[["actual", "expected"]].div(
                table["exposure"], axis=0
            )
        table["ratio"] = table["actual"] / table["expected"]
        if not (len(past) and rater.credits_risks and self.share @ self.prices.manual):
            return table.assign(weight=0.0, effect=0.0)
        weight, effect = self._by_trial(period) or self._by_volume(period)
        return table.assign(weight=weight, effect=effect)

    def _by_trial(self, period: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """A premium that is linear in the past gives up its weights when one period is moved."""
        rater = self.fitted.rater
        if isinstance(rater, LogLinkBase) and not rater.family.dated:
            return None
        moved, expected = np.arange(period.max() + 1)[:, None] == period, self.expected
        doubled = np.where(moved, 2 * expected, expected)
        as_it_was = np.where(moved, self.quote.past.response, expected)
        prices = self._priced_after(np.vstack([expected, doubled, as_it_was]))
        if np.ptp(prices.credibility.reshape(-1, len(self.share)), axis=0).max() > 1e-9:
            return None  # Z depends on the claims, so the rule is not linear
        premiums = prices.premium.reshape(-1, len(self.share)) @ self.share
        changes = (premiums[1:] - premiums[0]) / (self.share @ self.prices.manual)
        return changes[: len(moved)], changes[len(moved) :]

    def _by_volume(self, period: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Z, shared among the rows by what each says of the risk."""
        past, rater = self.quote.past, self.fitted.rater
        volume = self.expected if rater.experience.counts else past.volume
        if isinstance(rater, LogLinkBase) and self.credibility:
            volume = self._odds(rater)
        weight = self.credibility * volume / volume.sum()
        effect = weight * (past.response / self.expected - 1)
        return np.bincount(period, weight), np.bincount(period, effect)

    def _odds(self, rater: LogLinkBase) -> np.ndarray:
        """Z / (1 - Z) for each row alone. In Bühlmann's formula these add up."""
        past, each = self.quote.past, np.arange(len(self.quote.past))
        alone = replace(past, risk=each, risks=len(each))
        part, history = Part.of(alone, rater.predictor, rater.family)
        typical = self.fitted.structures.mean(axis=0)[None]
        own = np.arange(len(part))
        entries = Entries(own, own, 0 * own)
        z = rater.family.credibility(
            part.histories, part.rates(typical), rater.read(typical), entries
        )
        return (z / np.maximum(1 - z, np.finfo(float).eps))[history, 0]
