"""The terms that a tariff lacks: each column's curve or levels, and each pair's interaction."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations

import numpy as np
import pandas as pd

from bayescred.data.book import Book
from bayescred.data.design.cells import Cells
from bayescred.data.design.rating_columns import is_code
from bayescred.data.experience import Experience
from bayescred.data.formula.syntax import written
from bayescred.data.rows import Rows
from bayescred.data.terms.axis import holds_dates, is_numeric, is_ordered
from bayescred.data.terms.curves import Curve
from bayescred.data.terms.groups import MAX_LEVELS, Group
from bayescred.data.terms.interactions import Interaction, Margin, margin_of
from bayescred.data.terms.term import FormulaTerm, Setting, Written
from bayescred.errors import DataError, LimitError

OWN_EFFECT = "own effect"
MAX_PAIRS = 1_000
_MOST_OWN_VALUES = 300  # of a number whose values may each have an effect
_SKEWED = 10  # the greatest value over the median; a curve in the log is then offered too
_ENOUGH_CLAIMS = 100  # rows with any, in each of two levels, for a plain rating factor


@dataclass(frozen=True)
class Candidate:
    text: str  # as a formula has it
    kind: str
    columns: tuple[str, ...]
    made: Callable[[], tuple[FormulaTerm, np.ndarray]]  # the term, and each row's code in it

    def rivals(self, other: "Candidate") -> bool:
        """Whether a formula should have only one of the two, as with s(x) and s(log(x))."""
        return (self.columns, self.kind) == (other.columns, other.kind)


class _Columns:
    """Each column as a term would read it, with the rows' codes. Each is worked out once."""

    def __init__(self, book: Book, rows: Rows) -> None:
        self._book, self._source, self._weight = book, rows.source, rows.volume * rows.copies
        self.table, self.group = cache(self._table), cache(self._group)
        self.curve, self.margin = cache(self._curve), cache(self._margin)

    def _table(self, name: str) -> pd.DataFrame:
        table = self._book.frame[[name]].iloc[self._source]
        return table.astype("category") if table[name].dtype == "str" else table

    def _group(self, name: str) -> tuple[FormulaTerm, np.ndarray]:
        term = Group(name, (name,), Cells.of(self.table(name), (name,), self._book.rules))
        return term, term.encode(self.table(name))

    def _curve(self, name: str, logged: bool) -> tuple[FormulaTerm, np.ndarray]:
        table = np.log(self.table(name)) if logged else self.table(name)
        term = Curve.learn(Written(name, (name,), (name,), {}), table, self._weight)
        return term, term.encode(table)

    def _margin(self, name: str, as_labels: bool) -> tuple[str, Margin, np.ndarray]:
        """With the text that a formula needs for it."""
        table, text = self.table(name), written(name)
        if as_labels:
            table, text = table.astype("category"), f"C({text})"
        margin = margin_of(table, name, self._weight, text)
        return text, margin, margin.codes(table)


class Candidates:
    def __init__(
        self, experience: Experience, setting: Setting, earlier: "Candidates | None" = None
    ) -> None:
        """What `earlier` ones learnt from the same rows is used again."""
        self._rows, self._setting = experience.unmerged, setting
        self._book, self.source = experience.book, self._rows.source
        self._cells = {*experience.cell_columns}
        self._rated = list(dict.fromkeys([*setting.rated_columns, *experience.pooling_columns]))
        self._columns: _Columns = _Columns(self._book, self._rows)
        if earlier and np.array_equal(earlier.source, self.source):
            self._columns = earlier._columns  # noqa: SLF001

    def _has(self, kind: type, *columns: str) -> bool:
        alike = (own for own in self._setting.terms if isinstance(own, kind))
        return any({*own.columns} == {*columns} for own in alike)

    def _is_fixed(self, *columns: str) -> bool:
        return {*columns} in [*map(set, self._setting.factors), self._cells]

    def _has_levels(self, *columns: str) -> bool:
        return self._is_fixed(*columns) or self._has(Group, *columns)

    def singles(self, columns: Sequence[str]) -> Iterator[Candidate]:
        for name in (name for name in columns if not self._is_fixed(name)):
            values, text, group = (
                self._columns.table(name)[name],
                written(name),
                partial(self._columns.group, name),
            )
            if holds_dates(values):
                continue
            codes, levels = pd.factorize(values)
            is_rated, is_smooth = name in self._rated, is_numeric(values) or is_ordered(values)
            if len(levels) == 2 and not is_rated:
                claims = np.bincount(codes, self._rows.copies * (self._rows.response != 0))
                plain = claims.min() >= _ENOUGH_CLAIMS
                yield Candidate(text if plain else f"(1 | {text})", "levels", (name,), group)
            if len(levels) <= 2:
                continue
            names_things = not is_smooth or (is_numeric(values) and is_code(name, values))
            is_measure = not names_things or name in self._setting.rated_columns
            if is_measure and is_smooth and not self._has(Curve, name):
                yield Candidate(
                    f"s({text})", "curve", (name,), partial(self._columns.curve, name, False)
                )
                if (
                    is_numeric(values)
                    and 0 < _SKEWED * values.median() < values.max()
                    and values.min() > 0
                ):
                    made = partial(self._columns.curve, name, True)
                    yield Candidate(f"s(log({text}))", "curve", (name,), made)
            most = MAX_LEVELS if names_things else min(_MOST_OWN_VALUES, len(codes) // 5)
            if len(levels) <= most and not self._has(Group, name):
                kind = "levels" if names_things else OWN_EFFECT
                yield Candidate(f"(1 | {text})", kind, (name,), group)

    def _margin(self, name: str) -> tuple[str, Margin, np.ndarray]:
        values = self._columns.table(name)[name]
        if name in self._rated:
            is_label = self._has_levels(name) and not self._has(Curve, name)
        else:
            is_label = is_numeric(values) and is_code(name, values)
        return self._columns.margin(name, is_label and is_numeric(values))

    def _interaction(
        self, term: Interaction, pair: tuple[str, ...]
    ) -> tuple[FormulaTerm, np.ndarray]:
        # A fresh copy, so that its basis is let go once it has been tested.
        return replace(term), term.paired(*(self._margin(name)[2] for name in pair))

    def pairs(self, columns: Sequence[str]) -> Iterator[Candidate]:
        """Of those columns, with each other and with the formula's own, in the table's order."""
        every = [
            name for name in self._book.frame.columns.unique() if name in {*columns, *self._rated}
        ]
        pairs = [pair for pair in combinations(every, 2) if {*pair} & {*columns}]
        if len(pairs) > MAX_PAIRS:
            raise LimitError(
                f"{len(every):,} columns make {len(pairs):,} pairs; the limit is {MAX_PAIRS:,}. "
                "Name fewer with columns=."
            )
        for pair in pairs:
            if self._has(Interaction, *pair) or self._has_levels(*pair):
                continue
            with suppress(DataError):  # the formula could not hold it either
                (one, first, _), (other, second, _) = map(self._margin, pair)
                text = f"ti({one}, {other})"
                term = Interaction.between(Written(text, pair, pair, {}), first, second)
                yield Candidate(text, "interaction", pair, partial(self._interaction, term, pair))
