"""The bands into which a formula cuts a numeric column, as with `np.digitize` or `I(x > 5)`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data.experience import Experience

_MOST_BANDS = 120  # a transform that changes more often is taken for a smooth one
_MOST_JOINT = 6  # values of a transform of several columns
_BISECTIONS, _DIGITS = 50, 10
_DECIMALS = 6  # a band that is open below starts this little above its edge, so that it still shows

type _Read = Callable[[np.ndarray], list[np.ndarray]]  # each transform's value at some points


@dataclass(frozen=True)
class Bands:
    starts: np.ndarray  # each band's lowest value; for the first band, the book's
    closed_ends: np.ndarray  # the upper ends that belong to their bands
    alone: bool  # whether the formula reads the column in no other way

    @classmethod
    def of(
        cls, experience: Experience, table: pd.DataFrame, name: str, seen: np.ndarray
    ) -> "Bands | None":
        """`table` holds the book's rating columns, and `seen` this one's distinct values."""
        terms = experience.book.formula.terms
        readers = {factor for term in terms for factor in term.factors if name in factor.columns}
        if all(factor.tree is None for factor in readers):
            return None
        design, seen, examples = experience.design, np.sort(seen), {0}
        if is_joint := any(len(factor.columns) > 1 for factor in readers):
            # A condition on several columns shows its edges only where the others meet it.
            for own in design.transforms(table, name):
                first = np.flatnonzero(~pd.Series(own).duplicated())
                examples |= set(first) if len(first) <= _MOST_JOINT else set()

        def read(points: np.ndarray) -> list[np.ndarray]:
            rows = (table.iloc[np.full(len(points), row)] for row in sorted(examples))
            tables = (own.assign(**{name: points}).reset_index(drop=True) for own in rows)
            return [values for own in tables for values in design.transforms(own, name)]

        changes = [own[1:] != own[:-1] for own in read(seen)]
        banded = [0 < own.sum() < min(_MOST_BANDS, len(own) / 2) for own in changes]
        if not any(banded):
            return None
        at = np.flatnonzero(np.compress(banded, changes, axis=0).any(axis=0))
        below, above = seen[at], seen[at + 1]

        def read_bands(points: np.ndarray) -> list[np.ndarray]:
            return [own for own, is_banded in zip(read(points), banded) if is_banded]

        edge = _edges(read_bands, below, above)
        alone = not is_joint and sum(banded) == len(readers)
        if not (seen % 1).any():
            edge = np.ceil(edge)
            return cls(np.append(seen[0], edge + ~_alike(read_bands, edge, above)), edge[:0], alone)
        starts = above
        for lower in (np.minimum(np.round(edge + 10.0**-_DECIMALS, _DECIMALS), above), edge):
            starts = np.where(_alike(read_bands, lower, above), lower, starts)
        return cls(np.append(seen[0], starts), edge[_alike(read_bands, edge, below)], alone)

    def nearest(self, points: np.ndarray, values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Each value's nearest point within its own band. `otherwise` is its nearest of all."""
        of_point, band = (np.searchsorted(self.starts[1:], x, "right") for x in (points, values))
        first, stop = (np.searchsorted(of_point, band, side) for side in ("left", "right"))
        return np.where(first < stop, np.clip(otherwise, first, stop - 1), otherwise)


def _alike(read: _Read, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = read(np.append(first, second))
    return np.all([own[: len(first)] == own[len(first) :] for own in both], axis=0)


def _edges(read: _Read, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Where the band of each value `above` begins."""
    low, high = below, above
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inside = _alike(read, middle, above)
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    places = _DIGITS - np.ceil(np.log10(np.maximum(np.abs(below), np.abs(above)))).astype(int)
    return np.array([round(float(edge), int(own)) + 0.0 for edge, own in zip(high, places)])
