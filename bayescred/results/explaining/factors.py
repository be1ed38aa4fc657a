"""A formula's rating factors as a rating engine holds them: a list of levels each, and a base.

Columns that meet in a term, as in `age * sex`, make one factor whose levels are their combinations.
The log rate is then a sum with one part for each factor.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct, label_codes
from bayescred.data.labels import level_text, match_labels
from bayescred.errors import DataError
from bayescred.results.explaining.bands import Bands
from bayescred.results.explaining.readings import Readings, lines_of, names_of

_MOST_WHOLE, _MOST_FRACTIONS = 120, 25  # a column with no more values than this lists them all
_MOST_STEPS = 12  # such a column with more bands than this is better seen as a curve
_GRID_STEPS = 16  # at most, between round numbers
_SKEWED = 100  # the highest value over the lowest, past which the grid goes 1, 2, 5, 10
_MOST_COMBINATIONS = 5000  # beyond this, a factor lists only the combinations that the book has

type Grids = Mapping[str, Iterable[float]]


@dataclass(frozen=True)
class RatingFactor:
    columns: tuple[str, ...]  # of the user's table
    terms: np.ndarray  # columns of the design

    @property
    def name(self) -> str:
        return ":".join(self.columns)


@dataclass(frozen=True)
class Listed:
    """One factor's rows of the rating table."""

    labels: list[object]
    design: np.ndarray
    row: np.ndarray  # the row that counts each of the book's patterns, or -1


@dataclass(frozen=True)
class _Axis:
    values: pd.Index
    code: np.ndarray  # for each of the book's patterns, its value or the nearest


def rating_factors_of(experience: Experience) -> list[RatingFactor]:
    design = experience.design
    terms = {block.name: block.columns for block in design.blocks()}
    found: list[tuple[set[str], list[int]]] = []
    for term in experience.book.formula.terms:
        columns = {name for factor in term.factors for name in factor.columns}
        own = list(terms.get(term.name, ()))
        for other in [other for other in found if other[0] & columns]:
            found.remove(other)
            columns, own = columns | other[0], other[1] + own
        if columns:
            found.append((columns, own))
    place = design.variables.index
    factors = [RatingFactor(tuple(sorted(c, key=place)), np.array(own, int)) for c, own in found]
    return sorted(factors, key=lambda factor: place(factor.columns[0]))


def _round_grid(low: float, high: float) -> np.ndarray:
    """Round numbers, and both ends, since a spline may stop there."""
    powers = 10.0 ** np.arange(-12, 16)
    ladder = np.outer(powers, [1, 2, 5]).ravel()
    if low > 0 and high / low > _SKEWED:
        inner = ladder
    else:
        step = ladder[np.searchsorted(ladder[:-1], (high - low) / _GRID_STEPS)]
        inner = np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
    inner = np.array([float(f"{value:.12g}") for value in inner])
    return np.unique([low, *inner[(inner > low) & (inner < high)], high])


class RatingFactors:
    """`base` names base levels and `grids` the values of numeric columns, both by column."""

    def __init__(
        self,
        experience: Experience,
        base: Mapping[str, object] | None = None,
        grids: Grids | None = None,
    ) -> None:
        self._experience, self._design, rows = experience, experience.design, experience.rows
        self._named, self._grids = self._checked("base", base), self._checked("grid", grids)
        self._grids = {name: list(values) for name, values in self._grids.items()}
        self.readings = Readings(experience, self._named, self._grids)
        self.factors = rating_factors_of(experience)
        source = np.zeros(len(rows.design), int)
        source[rows.pattern] = rows.source
        table = experience.book.frame[self._design.variables]
        self._examples = table.iloc[source].reset_index(drop=True).infer_objects()
        self._exposure = np.bincount(rows.pattern, rows.volume * rows.copies)
        self.stepped: dict[str, Bands] = {}  # the numeric columns rated by their bands alone
        self._axes = {name: self._axis(name) for name in self._design.variables}
        self.base: dict[str, object] = {}
        for factor in self.factors:
            for name, level in self._base_of(factor).items():
                self.base[name] = level.item() if isinstance(level, np.number | np.bool) else level
        self.base_design = self._encoded(pd.DataFrame(self.base, index=[0]))[0]

    @property
    def every_base(self) -> dict[str, object]:
        """With those that were named for the formula's terms."""
        return self.readings.base | self.base

    def _checked[V](self, option: str, given: Mapping[str, V] | None) -> Mapping[str, V]:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"{option}= takes a dict by column, not {type(given).__name__}.")
        of_lines = (name for term in lines_of(self._experience) for name in names_of(term))
        allowed = list(dict.fromkeys([*self._design.variables, *of_lines]))
        for name in given or ():
            checks.choice(f"Each column in {option}=", name, allowed)
        return given or {}

    def _axis(self, name: str) -> _Axis:
        values = self._examples[name]
        is_number = pd.api.types.is_numeric_dtype(values) and values.dtype.kind != "b"
        if is_number and name not in self._design.levels:
            return self._numeric_axis(name, values.to_numpy(float))
        if name in self._grids:
            raise ValueError(f"grid= is for numeric terms, but {name!r} has levels.")
        code, own = label_codes(values)
        levels = self._design.levels.get(name, own)
        return _Axis(levels, match_labels(own, levels)[code])

    def _numeric_axis(self, name: str, values: np.ndarray) -> _Axis:
        seen = pd.unique(values)
        whole = not (seen % 1).any()
        is_few = len(seen) <= (_MOST_WHOLE if whole else _MOST_FRACTIONS)
        bands = Bands.of(self._experience, self._examples, name, seen)
        if name in self._grids:
            points = checks.numbers(pd.DataFrame({name: list(self._grids[name])}), name)
            if not len(points):
                raise ValueError(f"grid= has no values for {name!r}.")
        elif is_few:
            points = seen
            if bands and bands.alone and len(bands.starts) <= _MOST_STEPS:
                self.stepped[name] = bands
        elif bands:
            smooth = seen[:0] if bands.alone else _round_grid(seen.min(), seen.max())
            points = np.concatenate([bands.starts, bands.closed_ends, smooth])
            self.stepped |= {name: bands} if bands.alone else {}
        else:
            points = _round_grid(seen.min(), seen.max())
        if name in self._named:
            named = checks.numbers(pd.DataFrame({name: [self._named[name]]}), name)
            points = np.append(points, named)
        points = np.unique(points)
        if name in self.stepped:  # each point stands for the values from it up to the next
            code = np.searchsorted(points[1:], values, "right")
        else:
            code = np.searchsorted((points[1:] + points[:-1]) / 2, values)
            code = bands.nearest(points, values, code) if bands else code
        return _Axis(pd.Index(points if (points % 1).any() else points.astype(int)), code)

    def _base_of(self, factor: RatingFactor) -> dict[str, object]:
        base, allowed = {}, np.ones(len(self._exposure), bool)
        for name in factor.columns:
            axis = self._axes[name]
            place = np.bincount(axis.code, self._exposure).argmax()
            if name in self._named:
                [place] = match_labels(pd.Index([self._named[name]]), axis.values)
                if place < 0:
                    checks.choice(f"The base of {name!r}", self._named[name], axis.values)
                allowed &= axis.code == place
            base[name] = axis.values[place]
        plain = len(base) == 1 and factor.columns[0] in self._design.levels
        if plain or not allowed.any() or self._rated(pd.DataFrame(base, index=[0])).all():
            return base
        # Those levels never meet, so the most exposed combination that the book has stands in.
        example = self._examples.iloc[[(self._exposure * allowed).argmax()]]
        return {name: self._named.get(name, example[name].iloc[0]) for name in factor.columns}

    def _completed(self, levels: pd.DataFrame) -> pd.DataFrame:
        others = self._examples.iloc[np.zeros(len(levels), int)].reset_index(drop=True)
        return others.assign(**{str(name): values.array for name, values in levels.items()})

    def _encoded(self, levels: pd.DataFrame) -> np.ndarray:
        design, pattern = self._design.encode(self._completed(levels))
        return design[pattern]

    def _rated(self, levels: pd.DataFrame) -> np.ndarray:
        """Which rows the formula can price. One that it cannot evaluate spoils them all."""
        table = self._completed(levels)
        try:
            rated = ~self._design.in_empty_cell(table)
            if rated.any():
                self._design.encode(table[rated])
        except DataError:
            return np.zeros(len(levels), bool)
        return rated

    def listed(self, factor: RatingFactor) -> Listed:
        axes = [self._axes[name] for name in factor.columns]
        seen = pd.MultiIndex.from_arrays([axis.code for axis in axes])
        sizes = [len(axis.values) for axis in axes]
        if len(axes) == 1 or math.prod(sizes) <= _MOST_COMBINATIONS:
            codes = pd.MultiIndex.from_product([range(size) for size in sizes])
        else:
            codes = seen.unique().sort_values()
        values = (axis.values[codes.get_level_values(j)] for j, axis in enumerate(axes))
        levels = pd.DataFrame(dict(zip(factor.columns, values)))
        rated = self._rated(levels)
        if not rated.any() and self._grids.keys() & set(factor.columns):
            self._encoded(levels)  # raises, and says which of the user's values is at fault
        if rated.any():
            levels, row = levels[rated], codes[rated].get_indexer(seen)
        else:  # round numbers fall outside what the formula can take, so use the book's own
            row, first = distinct([axis.code for axis in axes], len(seen))
            levels = self._examples[list(factor.columns)].iloc[first]
        levels = self._with_next_period(levels.reset_index(drop=True))
        labels = [own[0] if len(own) == 1 else level_text(own) for own in _tuples(levels)]
        return Listed(labels, self._encoded(levels), row)

    def _with_next_period(self, levels: pd.DataFrame) -> pd.DataFrame:
        """A trend is listed for the period that premiums are for, too."""
        calendar = self._experience.calendar
        if not calendar or calendar.column not in levels or calendar.column in self._grids:
            return levels
        time = calendar.start(np.array([self._experience.next_step]), np.zeros(1, int))
        later = levels.assign(**{calendar.column: calendar.written(time)[0]}).drop_duplicates()
        both = pd.concat([levels, later[self._rated(later)]], ignore_index=True)
        return both.drop_duplicates()


def _tuples(levels: pd.DataFrame) -> Iterable[tuple[object, ...]]:
    return zip(*(values.tolist() for _, values in levels.items()))
