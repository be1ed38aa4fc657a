"""The likelihood behind `poisson_shared(drift=True)`, and the weights of a risk's past periods."""

import numpy as np
import pandas as pd

from bayescred.data import checks, renewals
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct, ranges, starts
from bayescred.data.rows import Rows, Table
from bayescred.errors import DataError
from bayescred.likelihoods.base import Tables, kept, saved
from bayescred.likelihoods.families.counts.drift.family import DriftFamily, Lags, by_place
from bayescred.likelihoods.families.counts.family import draw_poisson
from bayescred.likelihoods.families.counts.tables import BonusMalusTables
from bayescred.likelihoods.families.effects import SMALLEST_VARIANCE
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.parameters import Draws
from bayescred.likelihoods.terms.predictor import Predictor


@saved
class DriftLikelihood(LogLinkLikelihood[DriftFamily]):
    def __init__(self, experience: Experience, calendar: str | None = None) -> None:
        if experience.calendar is None:
            raise DataError("drift=True needs to know each row's period: name period=.")
        self.experience = experience
        family = DriftFamily(self.lags)
        super().__init__(experience, Predictor(experience.schema, calendar), family)
        self.options = self.calendar_option

    @kept
    def lags(self) -> Lags:
        return Lags.of(self.experience.rows)

    @property
    def tables(self) -> tuple[type[Tables], ...]:
        return (BonusMalusTables, DriftTables, *super().tables)

    def simulate(self, structure: np.ndarray, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        """Row by row, since the law of each depends on the claims before it."""
        at, order = self.read(structure), np.lexsort((rows.step, rows.risk))
        v = max(float(at.shared_var), SMALLEST_VARIANCE)
        expected = self.means_given(structure[None], rows, np.ones(1), 0)[0]
        mean, scale, claims = np.ones(rows.risks), np.full(rows.risks, v), np.empty(len(rows), int)
        now = np.full(rows.risks, rows.step.min())
        for places in by_place(np.append(False, np.diff(rows.risk[order]) == 0)):
            own = order[places]
            risk = rows.risk[own]
            kept = at.persistence ** (rows.step[own] - now[risk])
            m, u = kept * mean[risk] + (1 - kept), kept**2 * scale[risk] + (1 - kept**2) * v
            claims[own] = draw_poisson(expected[own] * rng.gamma(m / u, u), rng)
            growth = 1 + u * expected[own]
            mean[risk], scale[risk] = (m + u * claims[own]) / growth, u / growth
            now[risk] = rows.step[own]
        return claims


def _weights(
    at: Draws, expected: np.ndarray, gap: np.ndarray, runs: list[np.ndarray]
) -> np.ndarray:
    """Each period's weight, for one structure. `gap` is the time from a period to the next one of
    its run, or to the period that is priced."""
    v, kept = at.shared_var, at.persistence**gap
    scale, gain = np.full(len(gap), v), np.empty(len(gap))
    for place, own in enumerate(runs):
        if place:
            last = own - 1
            scale[own] = (
                kept[last] ** 2 * scale[last] * (1 - gain[last]) + (1 - kept[last] ** 2) * v
            )
        gain[own] = scale[own] * expected[own] / (1 + scale[own] * expected[own])
    # What a period gains is cut by each later move, and by each later period's own gain.
    lasting = kept.copy()
    for own in reversed(runs[1:]):
        lasting[own - 1] *= (1 - gain[own]) * lasting[own]
    return gain * lasting


class DriftTables(Tables[LogLinkBase]):
    def period_weights(
        self, new: Table | None = None, *, history: Table | None = None
    ) -> pd.DataFrame:
        """The weight that each premium gives to each past period of its risk.

            relativity = 1 - sum(weight) + sum(weight * actual / expected)

        The weights add up to `credibility`. The index is that of `premiums(new)`, and then the
        past period; a new risk has no rows. Where a result averages over draws, as under full
        Bayes, so do the weights and `expected`, and the equation holds only closely.

        Parameters
        ----------
        new, history
            The rows to price, and past rows that the fit did not see, as in `premiums`.

        Examples
        --------
        >>> import bayescred as bc
        >>> book = bc.Portfolio(bc.datasets.motor(900), "claims ~ 1", risk="policy", period="year")
        >>> list(bc.classical.buhlmann(bc.poisson_shared(book, drift=True)).period_weights())
        ['actual', 'expected', 'weight']
        """
        rater, calendar = self.rater, self.rater.experience.calendar
        assert calendar is not None
        quote = renewals.quote(rater.experience, new, history)
        past, priced = quote.past, quote.new
        period, first = distinct([past.risk, past.step], len(past))
        begin = starts(past.risk[first], past.risks)
        lengths = np.diff(begin)[priced.risk]
        checks.room(int(lengths.sum()), 12, "This table", "Ask for fewer rows.")
        row, own = np.repeat(np.arange(len(priced)), lengths), ranges(begin[priced.risk], lengths)
        earlier = past.step[first][own] <= priced.step[row]
        row, own = row[earlier], own[earlier]
        step, follows = past.step[first][own], np.diff(row, prepend=-1) == 0
        gap = np.where(np.roll(follows, -1), np.roll(step, -1), priced.step[row]) - step

        patterns, pattern = rater.predictor.encode(past)
        few, runs = rater.few(self.structures), by_place(follows)
        expected, weight = np.zeros((2, len(row)))
        for structure in few if len(row) else ():
            means = np.exp(patterns.log_rates(structure[None]))[0, pattern] * past.offset
            by_period = np.bincount(period, means)[own]
            expected += by_period / len(few)
            weight += _weights(rater.read(structure), by_period, gap, runs) / len(few)

        steps, place = np.unique(step, return_inverse=True)
        labels = pd.Index([calendar.label(int(s)) for s in steps], name=calendar.column)
        index = pd.MultiIndex.from_arrays([quote.frame.index.to_flat_index()[row], labels[place]])
        actual = np.bincount(period, past.response)[own]
        return pd.DataFrame({"actual": actual, "expected": expected, "weight": weight}, index)
