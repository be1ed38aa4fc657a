"""What a book says of its log rate's coefficients: the expected curvature of its log-likelihood.

With x_r the coefficients' part in row r's log rate, and W_r the row's information,

    H = sum_r W_r x_r x_r' - sum_h c_h s_h s_h',    s_h = sum of W_r x_r over history h,

where c_h = v / (1 + v sum W_r) takes out what the risk's own effect, of log variance v, could
explain. It is exact for Poisson rows with a gamma effect or none. Laplace's approximation and the
samplers' whitening both rest on it. H's places are found once, a pair of terms at a time, and after
that only their values are summed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from bayescred.data.grouping import starts
from bayescred.likelihoods.families.family import Family
from bayescred.likelihoods.families.histories import Histories
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.parameters import Draws
from bayescred.numerics.linear.cross_product import Compressed, CrossProduct, Side
from bayescred.numerics.linear.products import Products, marks
from bayescred.numerics.running.threads import spread

_THREAD_WORTHY = 20_000  # rows
_STEP = 1e-4  # in a log rate
_SURPRISE_RANGE = (0.25, 4.0)  # of a pattern's observed information over its expected


@dataclass(frozen=True)
class Weights:
    row: np.ndarray  # W
    variance: float  # v

    @classmethod
    def of(cls, family: Family, part: Part, mean: np.ndarray, at: Draws) -> "Weights":
        """From the rows' means, at one structure. Either may be complex."""
        weight = np.ones(1) if part.histories.weight is None else part.histories.weight
        return cls(family.information(mean, weight, at), family.log_effect_variance(at).item())


class Information:
    def __init__(
        self, part: Part, sides: Sequence[Side], size: int, owner: np.ndarray | None
    ) -> None:
        """`sides` have a row for each pattern, and `size` columns among them. `owner` numbers
        the h of each row, and is None where risks have no effect of their own."""
        self._histories, self._sides, self.size, self._owner = part.histories, sides, size, owner
        self._copies = part.copies[part.histories.owner]
        self._rows = [side.compressed for side in sides]
        if owner is not None:
            self._order = np.argsort(owner, kind="stable")
            self._starts = starts(owner, int(owner.max()) + 1)
            self._owner_copies = self._copies[self._order[self._starts[:-1]]]
        self._is_alone = owner is None or len(self._starts) > len(owner)  # is each row its own h?
        self._pairs = list(combinations_with_replacement(range(len(sides)), 2))
        self._blocks = [
            CrossProduct(sides[a], sides[b], partial(self._meetings, a, b)) for a, b in self._pairs
        ]
        # Only the blocks on and above the diagonal are summed. `_source` mirrors them.
        i, j = (np.concatenate([getattr(own, name) for own in self._blocks]) for name in "ij")
        sizes = [len(own.i) for own in self._blocks]
        mirrored = np.flatnonzero(np.repeat([a != b for a, b in self._pairs], sizes))
        places = np.append(i, j[mirrored]), np.append(j, i[mirrored])
        source = np.append(np.arange(len(i)), mirrored).astype(np.int32)
        in_order = sparse.coo_array((source, places), (size, size)).tocsr()
        self._row_starts, self.j, self._source = in_order.indptr, in_order.indices, in_order.data
        self.i = np.repeat(np.arange(size), np.diff(self._row_starts))
        self._ends = np.cumsum(sizes)

    def _summing(self, values: np.ndarray) -> sparse.csr_array:
        """Owners by patterns, with the rows' `values`."""
        parts = (values[self._order], self._histories.pattern[self._order], self._starts)
        return sparse.csr_array(parts, (len(self._starts) - 1, self._histories.patterns))

    def _reached(self, side: Side) -> sparse.csr_array:
        """The entries that a pattern or an owner has any part of."""
        rows = side.rows if side.single else marks(side.rows)
        return rows if self._is_alone else self._summing(np.ones(len(self._order))) @ rows

    def _meetings(self, a: int, b: int) -> sparse.csr_array:
        if a == b and self._sides[a].single and self._is_alone:
            return sparse.eye_array(self._sides[a].rows.shape[1], format="csr")
        return self._reached(self._sides[a]).T @ self._reached(self._sides[b])

    def _left_over(self, weights: Weights) -> np.ndarray:
        """1 / (1 + v sum W), by owner."""
        assert self._owner is not None
        return 1 / (1 + weights.variance * np.bincount(self._owner, weights.row))

    def _each[T, R](self, function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
        if len(self._copies) < _THREAD_WORTHY:
            return [function(task) for task in tasks]
        return spread(function, tasks)

    def products(self, weights: Weights, surprise: np.ndarray | None = None) -> Products:
        """Each pattern's x is scaled by the root of its `surprise`."""
        row, summing, by_owner = weights.row, None, np.empty(0)
        if self._owner is not None and weights.variance:
            left_over = self._left_over(weights)
            if self._is_alone:  # each s_h is one row's, so the two sums are one
                row = row * left_over[self._owner]
            else:
                scale = 1 if surprise is None else np.sqrt(surprise)[self._histories.pattern]
                summing = self._summing(row * scale)
                by_owner = -weights.variance * left_over * self._owner_copies
        by_pattern = self._histories.pattern_totals(row) * (1 if surprise is None else surprise)
        products = Products(by_pattern, summing, by_owner, self.size)
        return replace(products, sides=self._each(products.of_side, self._sides))

    def summed(self, products: Products) -> np.ndarray:
        """H at the places (i, j)."""

        def block(place: int) -> np.ndarray:
            one, other = (products.sides[own] for own in self._pairs[place])
            return products.values(self._blocks[place], one, other)

        return np.concatenate(self._each(block, range(len(self._pairs))))[self._source]

    def values(self, weights: Weights, surprise: np.ndarray | None = None) -> np.ndarray:
        return self.summed(self.products(weights, surprise))

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self.j, self._row_starts), (self.size,) * 2)

    def trace_slopes(self, weights: Weights, covariance: np.ndarray) -> Weights:
        """The slopes of trace(V H) in each W_r and in v, given V at the places (i, j):

        x_r' V x_r - 2 c_h x_r' V s_h + c_h^2 s_h' V s_h,    and    -s_h' V s_h / (1 + v sum W)^2.
        """
        pattern, owner, x = self._histories.pattern, self._owner, self._rows
        stored = np.empty(self._ends[-1])
        stored[self._source] = covariance
        every = np.arange(self._histories.patterns)
        diagonal, crossed, x_v_s = (
            np.zeros(len(every)),
            np.zeros(len(every)),
            np.zeros(len(pattern)),
        )
        if owner is not None:
            summing, left_over = self._summing(weights.row), self._left_over(weights)
            s = [Compressed.of(summing @ side.rows) for side in self._sides]
        for (a, b), block, own in zip(self._pairs, self._blocks, np.split(stored, self._ends[:-1])):
            middle = block.middle(own)
            block.add_forms((x[a], every), middle, (x[b], every), diagonal if a == b else crossed)
            if owner is not None:
                block.add_forms((x[a], pattern), middle, (s[b], owner), x_v_s)
            if owner is not None and a != b:
                block.add_forms((s[a], owner), middle, (x[b], pattern), x_v_s)
        by_row = (diagonal + 2 * crossed)[pattern]
        if owner is None:
            return Weights(by_row * self._copies, 0.0)
        s_v_s, c = np.bincount(owner, weights.row * x_v_s), weights.variance * left_over
        by_row += (c**2 * s_v_s)[owner] - 2 * c[owner] * x_v_s
        return Weights(by_row * self._copies, -float(self._owner_copies @ (s_v_s * left_over**2)))


def log_rate_slopes(
    family: Family, histories: Histories, log_rates: np.ndarray, at: Draws
) -> np.ndarray:
    """Of the log-likelihood, for each row of log rates by pattern, at one structure."""
    draws = at.layout.read(np.tile(at.structures, (len(log_rates), 1)))

    def of_piece(bounds: tuple[int, int]) -> tuple[np.ndarray, np.ndarray | None]:
        piece, used = histories.part(*bounds)
        return used, family.total(piece, log_rates.take(used, axis=1), draws, True).by_log_rate

    used, slopes = map(np.hstack, zip(*spread(of_piece, histories.bounds())))
    return np.array([np.bincount(used, own, histories.patterns) for own in slopes])


def sides_of(part: Part) -> list[Side]:
    """For H over a whole structure."""
    matrix = part.patterns.matrix
    return [Side(matrix.leading(), 0), *(Side.of(own, own.columns.start) for own in matrix.lookups)]


def _surprise(family: Family, part: Part, at: Draws, weights: Weights) -> np.ndarray:
    """A risk far from the mean tells more or less than was expected of it. Raising every log rate
    at once measures that, pattern by pattern."""
    histories = part.histories
    log_rates = part.patterns.log_rates(at.structures[None]) + np.array([[0], [_STEP]])
    before, after = log_rate_slopes(family, histories, log_rates, at)
    left_over = 1 / (1 + weights.variance * histories.summed(weights.row))
    expected = histories.pattern_totals(weights.row * left_over[histories.owner])
    ratio = (before - after) / _STEP / expected
    return np.nan_to_num(np.clip(ratio, *_SURPRISE_RANGE), nan=1)


class WholeInformation:
    """H over a whole structure, brought closer to the observed curvature."""

    def __init__(self, likelihood: LogLinkBase, part: Part, owner: np.ndarray | None) -> None:
        self._family, self._layout, self._part = likelihood.family, likelihood.layout, part
        self._information = Information(part, sides_of(part), self._layout.size, owner)

    def at(self, structure: np.ndarray) -> sparse.csr_array:
        family, part, at = self._family, self._part, self._layout.read(structure)
        mean = part.rates(structure[None])[0, part.histories.pattern] * part.histories.offset
        weights = Weights.of(family, part, mean, at)
        surprise = None if family.is_poisson_glm else _surprise(family, part, at, weights)
        return self._information.matrix(self._information.values(weights, surprise))


def measured_information(likelihood: LogLinkBase, structure: np.ndarray) -> sparse.csr_array:
    """`WholeInformation`, for a caller that needs it once."""
    total = sparse.csr_array((likelihood.layout.size,) * 2)
    # Only a model with terms keeps its book in one part.
    for part in [likelihood.whole[0]] if likelihood.predictor.terms else likelihood.parts:
        owner = part.histories.owner if likelihood.family.has_effect else None
        total += WholeInformation(likelihood, part, owner).at(structure)
    return total
