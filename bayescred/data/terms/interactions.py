"""ti(a, b): the interaction of two columns alone, as a table of their bands or levels.

Its basis is the product of one for each column, from which the mean over the exposure is removed,
so it holds neither column's main effect (Wood, Scheipl and Faraway, 2013). Along a number it is a
random walk over bands, so neighbouring bands are alike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayescred.data.design.cells import Cells
from bayescred.data.labels import plain_labels
from bayescred.data.schema.rules import USUAL_RULES
from bayescred.data.schema.storable import storable
from bayescred.data.terms.axis import (
    Axis,
    at_quantiles,
    is_numeric,
    is_ordered,
    leading_directions,
    refuse_dates,
    tally,
)
from bayescred.data.terms.term import FunctionTerm, Kind, Listing, Written, in_formulas
from bayescred.errors import DataError, LimitError

MAX_COEFFICIENTS = 1_000
_BANDS = 25
_DIRECTIONS, _FEWEST_DIRECTIONS = 10, 3  # along a number


@storable
@dataclass(frozen=True, eq=False)
class BandedMargin:
    axis: Axis
    starts: np.ndarray  # the lowest place in each band
    is_exact: bool  # whether each of the book's values has a band of its own
    root: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, name: str, weight: np.ndarray, term: str) -> "BandedMargin":
        axis = Axis.of(table, name, term)
        places, shares = tally(axis.places(table), weight)
        is_exact = len(places) <= _BANDS
        first = np.arange(len(places)) if is_exact else at_quantiles(shares, _BANDS)
        if len(first) < 2:  # the greatest value has nearly all the exposure
            first = np.unique([0, len(places) - 1])
        step, root = np.arange(len(first)), np.empty((1, 0))
        if len(first) > 1:
            walk, level = np.minimum.outer(step, step), np.ones((len(step), 1))
            root = leading_directions(walk, level, np.add.reduceat(shares, first), _DIRECTIONS)
        return cls(axis, places[first], is_exact, root)

    @property
    def labels(self) -> list[str]:
        starts = [self.axis.in_words(start) for start in self.starts]
        if self.is_exact:
            return starts
        bands = [f"[{start}, {stop})" for start, stop in zip(starts, starts[1:])]
        return [*bands, f"[{starts[-1]}, {self.axis.in_words(self.axis.high)}]"]

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        codes, found = pd.factorize(self.axis.places(table))
        return np.searchsorted(self.starts[1:], found, side="right")[codes]


@storable
@dataclass(frozen=True, eq=False)
class LevelMargin:
    cells: Cells
    shares: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, name: str, weight: np.ndarray) -> "LevelMargin":
        cells = Cells.of(table, (name,), USUAL_RULES)
        return cls(cells, np.bincount(cells.codes(table), weight) / weight.sum())

    @property
    def root(self) -> np.ndarray:
        centred = np.eye(len(self.shares)) - self.shares
        return centred / np.sqrt(1 - self.shares @ self.shares)

    @property
    def labels(self) -> list[str]:
        return [str(label) for label in plain_labels(self.cells.index)]

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        """Levels that the book never had are numbered on from its last."""
        return self.cells.codes(table)


type Margin = BandedMargin | LevelMargin


def margin_of(table: pd.DataFrame, name: str, weight: np.ndarray, term: str) -> Margin:
    values = table[name]
    refuse_dates(values, term)
    is_smooth = is_ordered(values) or is_numeric(values)
    margin = (
        BandedMargin.of(table, name, weight, term)
        if is_smooth
        else LevelMargin.of(table, name, weight)
    )
    if len(margin.labels) < 2:
        raise DataError(
            f"Column {name!r} is {margin.labels[0]} in every row, so {term} rates nothing. Remove "
            "it from the formula."
        )
    return margin


@in_formulas
@dataclass(frozen=True, eq=False)
class Interaction(FunctionTerm):
    """An entry for each pair, with the second column's band or level running fastest."""

    function = "ti"
    kind = Kind(
        "interaction",
        "interaction_cell",
        "pair's rate over its columns' own effects",
        "s.d. over the book of an interaction's log effect",
        sigma_scale=0.25,  # interactions are smaller than the main effects that they adjust
        mean_one=False,
        sigma_freedom=4,
    )

    first: Margin
    second: Margin
    directions: int  # that are kept along a number

    @classmethod
    def learn(cls, written: Written, table: pd.DataFrame, weight: np.ndarray) -> "Interaction":
        if len(written.inputs) != 2 or len(set(written.inputs)) != 2:
            raise DataError(
                f"{written.name} needs two different columns, as in ti(age, bonus). The curve of "
                "one is s(age)."
            )
        written.refuse_options()
        first, second = (margin_of(table, name, weight, written.name) for name in written.inputs)
        return cls.between(written, first, second)

    @classmethod
    def between(cls, written: Written, first: Margin, second: Margin) -> "Interaction":
        counts = [len(own.labels) for own in (first, second) if isinstance(own, LevelMargin)]
        directions = min(_DIRECTIONS, MAX_COEFFICIENTS // max(counts, default=1))
        if np.prod(counts) > MAX_COEFFICIENTS or (
            len(counts) == 1 and directions < _FEWEST_DIRECTIONS
        ):
            most = MAX_COEFFICIENTS if len(counts) == 2 else MAX_COEFFICIENTS // _FEWEST_DIRECTIONS
            raise LimitError(
                f"{written.name} has {' by '.join(f'{count:,}' for count in counts)} levels; the "
                f"limit is {most:,}. Merge levels, as from postcodes into regions, or give each "
                f"combination its own credibility with (1 | {':'.join(written.columns)})."
            )
        return cls(written.name, written.columns, written.inputs, first, second, directions)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.first.labels), len(self.second.labels)

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def labels(self) -> list[object]:
        seconds = self.second.labels
        return [f"{one}:{other}" for one in self.first.labels for other in seconds]

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        return self.paired(self.first.codes(table), self.second.codes(table))

    def paired(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """From each column's codes. A pair with a level that the book never had is negative."""
        codes = one * self.shape[1] + other
        unseen = (one >= self.shape[0]) | (other >= self.shape[1])
        return np.where(unseen, -1 - (one << 30) - other, codes) if unseen.any() else codes

    @cached_property
    def basis(self) -> np.ndarray:
        margins = (self.first, self.second)
        roots = (
            m.root[:, : self.directions] if isinstance(m, BandedMargin) else m.root for m in margins
        )
        return np.kron(*roots)

    @property
    def law(self) -> str:
        return "the interaction alone, Normal(0, interaction_sigma) in logs, smooth along numbers"

    def listing(self) -> Listing:
        if isinstance(self.first, BandedMargin) and isinstance(self.second, BandedMargin):
            return Listing(np.arange(len(self)), self.labels)
        return super().listing()

    @property
    def level_columns(self) -> tuple[str, ...]:
        margins = zip(self.inputs, (self.first, self.second))
        inputs = {name for name, own in margins if isinstance(own, LevelMargin)}
        return tuple(name for name in self.columns if {name, f"C({name})"} & inputs)

    def remark(self, table: pd.DataFrame) -> str | None:
        banded = [own for own in (self.first, self.second) if isinstance(own, BandedMargin)]
        codes, remarks = np.unique(self.encode(table)), []
        if banded and len(codes) == 1 and codes[0] >= 0:
            one, other = divmod(codes[0], self.shape[1])
            remarks.append(f"in {self.first.labels[one]}:{self.second.labels[other]}")
        if self.beyond(table):
            remarks.append("beyond the fitted range")
        return "; ".join(remarks) or None

    def beyond(self, table: pd.DataFrame) -> list[str]:
        banded = (own for own in (self.first, self.second) if isinstance(own, BandedMargin))
        return list(filter(None, (own.axis.beyond(table) for own in banded)))
