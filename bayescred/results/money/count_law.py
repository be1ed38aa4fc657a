"""The predictive law of each row's claim count, as a list of counts and their probabilities."""

from dataclasses import dataclass, replace

import numpy as np

from bayescred.data.rows import Quote
from bayescred.results.fitted import Fitted

_DRAWS = 64  # of the frequency's parameters; the law only ever weights a ratio or a score
_BATCH = 8  # counts tried for each row at a time
_NEGLIGIBLE = 1e-9  # a batch's share of the mean of the squared count
_FINENESS = 32  # neighbouring counts are pooled only within a 32nd of their size
_MOST_CLAIMS = 1e6  # or a thousand times the mean, if that is more


@dataclass(frozen=True)
class CountLaw:
    """Counts of one or more. Where they are large, one stands for its neighbours too."""

    row: np.ndarray
    count: np.ndarray
    probability: np.ndarray
    outermost: np.ndarray  # whether it is among the largest counts kept for its row


def no_claims(fitted: Fitted, quote: Quote) -> np.ndarray:
    """The log of each row's probability of none."""
    return fitted.rater.log_density(fitted.structures, quote, np.zeros(len(quote.new)))


def count_law(fitted: Fitted, quote: Quote) -> CountLaw:
    """Counts are added outwards from each row's premium, until they no longer matter."""
    structures = fitted.rater.few(fitted.structures, _DRAWS)
    prices = fitted.rater.price(fitted.rater.few(structures, _BATCH), quote, 0.9)  # only a guide
    centre = prices.premium
    sd, total = np.sqrt(prices.process_var + prices.premium_sd**2), np.zeros(len(centre))
    # Rows are repeated many times, so they carry only the columns that the model reads.
    read = {*fitted.experience.book.columns, *fitted.experience.pooling_columns}
    quote = replace(quote, frame=quote.frame.loc[:, quote.frame.columns.isin(read)])
    found = []
    for direction in (1, -1):
        edge = np.maximum(np.round(centre), 1) - (direction < 0)  # the next count to cover
        rows = np.flatnonzero((edge >= 1) & (centre > 0))
        while len(rows):
            reach = np.maximum(sd[rows] / 4, np.abs(edge[rows] - centre[rows]) / 8)
            width = np.clip(reach, 1, np.maximum(edge[rows] / _FINENESS, 1))
            width = (width - 1) // 2 * 2 + 1  # odd, so that its middle is a whole count
            offsets = np.arange(_BATCH) * width[:, None] + width[:, None] // 2
            counts = edge[rows, None] + direction * offsets
            place, count = np.nonzero(counts >= 1)[0], counts[counts >= 1]
            log_density = fitted.rater.log_density(structures, quote.take(rows[place]), count)
            probability = np.exp(log_density) * width[place]
            added = np.bincount(place, probability * count**2, len(rows))
            total[rows] += added
            edge[rows] += direction * _BATCH * width
            going = (added > _NEGLIGIBLE * total[rows]) & (edge[rows] >= 1)
            going &= edge[rows] < np.maximum(_MOST_CLAIMS, 1000 * centre[rows])
            found.append((rows[place], count, probability, ~going[place] & (direction > 0)))
            rows = rows[going]
    if not found:
        return CountLaw(np.empty(0, int), np.empty(0), np.empty(0), np.empty(0, bool))
    return CountLaw(*map(np.concatenate, zip(*found)))
