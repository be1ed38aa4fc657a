"""What a book says of its log rate's coefficients: the expected curvature of its log-likelihood.

With x_r the coefficients' part in row r's log rate, and W_r the row's information,

    H = sum_r W_r x_r x_r' - sum_h c_h s_h s_h',    s_h = sum of W_r x_r over history h,

where c_h = v / (1 + v sum W_r) takes out what the risk's own effect, of log variance v, could
explain. It is exact for Poisson rows with a gamma effect or none. Laplace's approximation and the
samplers' whitening both rest on it. H's places are found once, a pair of terms at a time, and after
that only their values are summed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from bayescred.data.grouping import starts
from bayescred.likelihoods.families.family import Family
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.parameters import Draws
from bayescred.numerics.linear.cross_product import Compressed, CrossProduct, Side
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
        self._pairs = list(combinations_with_replacement(range(len(sides)), 2))
        self._blocks = [
            CrossProduct(sides[a], sides[b], partial(self._meetings, a, b)) for a, b in self._pairs
        ]
        vars(self).pop("_reached", None)
        # Only the blocks on and above the diagonal are summed. `_source` mirrors them.
        i, j = (np.concatenate([getattr(own, name) for own in self._blocks]) for name in "ij")
        sizes = [len(own.i) for own in self._blocks]
        mirrored = np.flatnonzero(np.repeat([a != b for a, b in self._pairs], sizes))
        i, j = np.append(i, j[mirrored]), np.append(j, i[mirrored])
        order = np.argsort(i * size + j, kind="stable")
        self.i, self.j = i[order], j[order]
        self._source = np.append(np.arange(sum(sizes)), mirrored)[order]
        self._ends = np.cumsum(sizes)

    def _summing(self, values: np.ndarray) -> sparse.csr_array:
        """Owners by patterns, with the rows' `values`."""
        parts = (values[self._order], self._histories.pattern[self._order], self._starts)
        return sparse.csr_array(parts, (len(self._starts) - 1, self._histories.patterns))

    @cached_property
    def _reached(self) -> list[sparse.csr_array]:
        """For each side, the entries that a pattern or an owner has any part of."""
        marks = [(np.ones(len(own.value)), own.column, own.start) for own in self._rows]
        found = [sparse.csr_array(own, side.rows.shape) for own, side in zip(marks, self._sides)]
        if self._owner is None:
            return found
        summing = self._summing(np.ones(len(self._owner)))
        return [summing @ own for own in found]

    def _meetings(self, a: int, b: int) -> sparse.csr_array:
        return self._reached[a].T @ self._reached[b]

    def _by_owner(
        self, weights: Weights, scaled: np.ndarray
    ) -> tuple[list[Compressed], np.ndarray]:
        """Every s_h, side by side; and 1 / (1 + v sum W) by owner."""
        assert self._owner is not None
        summing = self._summing(scaled)
        sums = self._each(lambda side: Compressed.of(summing @ side.rows), self._sides)
        return sums, 1 / (1 + weights.variance * np.bincount(self._owner, weights.row))

    def _each[T, R](self, function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
        if len(self._copies) < _THREAD_WORTHY:
            return [function(task) for task in tasks]
        return spread(function, tasks)

    def values(self, weights: Weights, surprise: np.ndarray | None = None) -> np.ndarray:
        """H at the places (i, j). Each pattern's x is scaled by the root of its `surprise`."""
        by_pattern, scaled = self._histories.pattern_totals(weights.row), weights.row
        if surprise is not None:
            by_pattern = by_pattern * surprise
            scaled = scaled * np.sqrt(surprise)[self._histories.pattern]
        products = [(self._rows, by_pattern)]
        if self._owner is not None and weights.variance:
            sums, left_over = self._by_owner(weights, scaled)
            products.append((sums, -weights.variance * left_over * self._owner_copies))

        def block(place: int) -> np.ndarray:
            a, b = self._pairs[place]
            return self._blocks[place].values(*((x[a], x[b], weight) for x, weight in products))

        return np.concatenate(self._each(block, range(len(self._pairs))))[self._source]

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self.j, starts(self.i, self.size)), (self.size,) * 2)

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
            s, left_over = self._by_owner(weights, weights.row)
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


def _surprise(family: Family, part: Part, at: Draws, weights: Weights) -> np.ndarray:
    """A risk far from the mean tells more or less than was expected of it. Raising every log rate
    at once measures that, pattern by pattern."""
    histories, twice = part.histories, at.layout.read(np.array([at.structures] * 2))
    log_rates = part.patterns.log_rates(twice.structures[:1]) + np.array([[0], [_STEP]])

    def fall(bounds: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        piece, used = histories.part(*bounds)
        slopes = family.total(piece, log_rates.take(used, axis=1), twice, True).by_log_rate
        assert slopes is not None
        return used, (slopes[0] - slopes[1]) / _STEP

    used, falls = map(np.concatenate, zip(*spread(fall, histories.bounds())))
    left_over = 1 / (1 + weights.variance * histories.summed(weights.row))
    expected = histories.pattern_totals(weights.row * left_over[histories.owner])
    ratio = np.bincount(used, falls, len(expected)) / expected
    return np.nan_to_num(np.clip(ratio, *_SURPRISE_RANGE), nan=1)


class WholeInformation:
    """H over a whole structure, brought closer to the observed curvature."""

    def __init__(self, likelihood: LogLinkBase, part: Part, owner: np.ndarray | None) -> None:
        self._family, self._layout, self._part = likelihood.family, likelihood.layout, part
        matrix = part.patterns.matrix
        sides = [Side(matrix.leading(), 0)]
        sides += [Side.of(own, own.columns.start) for own in matrix.lookups]
        self._information = Information(part, sides, self._layout.size, owner)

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
