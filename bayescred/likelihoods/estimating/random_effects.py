"""The coefficients that empirical Bayes integrates out, and the shape of their information."""

import numpy as np
from scipy import sparse

from bayescred.data import checks
from bayescred.data.grouping import count_distinct, distinct
from bayescred.errors import LimitError
from bayescred.likelihoods.estimating.working_model import Components
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.numerics.linear.factorisation import Arrow

MOST_DENSE = 5_000  # coefficients outside the largest group; the time grows with their cube
_MOST_WHOLLY_DENSE = 1500  # coefficients; their full matrix then takes about a tenth of a second
_SMALL_SHARE = 0.2  # a group with less of the coefficients saves little by being diagonal
_TIE_DIGITS = 7


class RandomEffects:
    """Those of every term whose sigma is estimated. z has an entry for each of `columns`."""

    def __init__(self, likelihood: LogLinkBase, part: Part) -> None:
        """`part` is the whole book."""
        predictor, self.part = likelihood.predictor, part
        every = zip(predictor.terms, self.part.patterns.matrix.lookups)
        self.lookups = [lookup for own, lookup in every if not own.term.kind.averaged]
        self.components = [own for own in predictor.components if not own.term.kind.averaged]
        index = np.repeat(np.arange(len(self.components)), [own.count for own in self.components])
        self.columns = np.r_[(slice(0), *(own.columns for own in self.components))]
        self.sigma_columns = np.array([own.sigma_column for own in self.components], int)[index]
        self.drift = np.array([own.drift for own in self.components])[index]
        self.by_component = Components(index, self.drift)
        self.firsts = np.searchsorted(self.columns, [own.columns.start for own in self.lookups])
        self._diagonal, self.owner = self._diagonal_and_owners(likelihood.family.has_effect)
        self.rank = np.arange(len(self.columns))

    def _diagonal_and_owners(self, has_effect: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """The coefficients of the largest group, whose block of H is diagonal; and for each row,
        the unit that shares a risk effect."""
        histories, size = self.part.histories, len(self.columns)
        diagonal, owner = np.zeros(size, bool), histories.owner if has_effect else None
        counts = [own.table_size * own.is_plain for own in self.lookups]
        most = max(counts, default=0)
        if size - most > MOST_DENSE:
            raise LimitError(
                f"Empirical Bayes takes up to {MOST_DENSE:,} levels and coefficients outside the "
                f"largest group, and this book has {size - most:,}. Use bayescred.fit, which has "
                "no such limit."
            )
        checks.room(most, size - most, "Empirical Bayes for these groups", "Use bayescred.fit.")
        if not most:
            return diagonal, owner
        largest = counts.index(most)
        diagonal[self.firsts[largest] + np.arange(most)] = True
        if owner is None:
            return diagonal, owner
        level = self.lookups[largest].entries[0, histories.pattern]
        stay, first = distinct([owner, level], len(owner))
        # A risk that moves ties two levels of the largest group together. In a small matrix that
        # costs nothing. In a large one, its stay in each level counts as a risk of its own.
        is_small = size <= _MOST_WHOLLY_DENSE or most < _SMALL_SHARE * size
        if len(first) > count_distinct(owner) and is_small:
            return np.zeros(size, bool), owner
        return diagonal, stay

    def arrow(self, information: sparse.csr_array) -> Arrow:
        return Arrow.of(information, self._diagonal, self.rank)

    def rank_by(self, z: np.ndarray) -> None:
        """Order the coefficients by their estimates. Seeded draws follow this order, so they do
        not depend on the levels' labels or on the order of the terms."""
        pattern = self.part.histories.pattern
        first_row = np.full(len(self.columns), len(pattern))
        for own, first in zip(self.lookups, self.firsts):
            if own.is_plain:
                np.minimum.at(first_row, first + own.entries[0, pattern], np.arange(len(pattern)))
        self.rank = np.argsort(np.lexsort((first_row, z.round(_TIE_DIGITS))))
