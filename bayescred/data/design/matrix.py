"""Rating factors to design matrices, with each distinct row built once."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.design.aliasing import Aliases
from bayescred.data.design.rating_columns import RatingColumns
from bayescred.data.formula import Formula
from bayescred.data.formula.encoding import Coding, Encoder, Evaluated
from bayescred.data.formula.factors import Factor
from bayescred.data.formula.reader import FixedTerm
from bayescred.data.grouping import distinct
from bayescred.data.schema.storable import UNSTORED, storable
from bayescred.errors import DataError, DataWarning, warn

_SAMPLE_ROWS = 200  # kept to check that the user's own functions still give the same design


class Encoded(NamedTuple):
    matrix: np.ndarray  # a table's distinct design rows
    pattern: np.ndarray  # which of them each of its rows has


class Block(NamedTuple):
    """The design columns of one term of the formula."""

    name: str
    columns: np.ndarray
    all_levels: bool


@storable
@dataclass(frozen=True, eq=False)
class Design:
    """The right-hand side of a formula, with the levels and transforms learnt from one table."""

    formula: Formula
    columns: RatingColumns
    coding: Coding
    with_levels: frozenset[str]  # the text of each factor that has levels
    aliases: Aliases
    # Some of the fitted rows and their design, if the formula computes anything.
    sample: tuple[pd.DataFrame, np.ndarray] | None = field(metadata=UNSTORED)

    @classmethod
    def learnt(cls, formula: Formula, frame: pd.DataFrame) -> tuple["Design", Encoded]:
        """The design of a table, and that table as `encode` would give it."""
        encoder, columns = formula.encoder(), RatingColumns.of(formula, frame)
        table = columns.table(frame)
        pattern, first = distinct([table[name] for name in columns.names], len(table))
        rows = table.iloc[first]
        values = encoder.evaluate(rows)
        if encoder.has_learnt:
            # Centres and knots belong to all the rows, not to the distinct ones.
            encoder.relearn(table.iloc[first[np.sort(pattern)]])
            values = encoder.evaluate(rows)
        with_levels = frozenset(f.text for f, value in values.items() if value.labels is not None)
        whole = _whole(formula, encoder, values, frame, pattern)
        computed = any(f.tree and not f.level_column for f in encoder.factors)
        picks = np.unique(np.linspace(0, len(first) - 1, _SAMPLE_ROWS).astype(int))
        sample = (rows.iloc[picks], whole[picks]) if computed else None
        design = cls(formula, columns, encoder.coding, with_levels, Aliases.of(whole), sample)
        design._refuse_collinear(values)
        # `x - x.mean()` would be recomputed on the renewals, and price them wrongly.
        for alone in {0, len(picks) // 2, len(picks) - 1}:
            remedy = "Use center(), scale(), or a column of your own."
            design._refuse_drift([alone], f"depends on the other rows of the table. {remedy}")
        if not formula.from_file:  # these were said when it was fitted
            columns.warn_of_doubts(formula, frame)
            design._warn_of_idle_terms()
            design._warn_of_constants(values)
        return design, Encoded(design._kept(whole), pattern)

    @property
    def variables(self) -> list[str]:
        return self.columns.names

    @property
    def levels(self) -> dict[str, pd.Index]:
        return self.columns.levels

    @cached_property
    def terms(self) -> list[str]:
        """The names of the columns that are kept."""
        return [self._names[j] for j in self.aliases.kept]

    @cached_property
    def _encoder(self) -> Encoder:
        return self.formula.encoder(self.coding)

    @cached_property
    def _with_levels(self) -> set[Factor]:
        return {factor for factor in self._encoder.factors if factor.text in self.with_levels}

    @cached_property
    def _names(self) -> list[str]:
        """Every column that the formula makes, dropped or not."""
        return [name for names in self.coding.columns for name in names]

    @property
    def _owners(self) -> list[FixedTerm]:
        return [term for term, names in zip(self.formula.terms, self.coding.columns) for _ in names]

    def _kept(self, whole: np.ndarray) -> np.ndarray:
        return whole.take(self.aliases.kept, axis=1) if len(self.aliases.dropped) else whole

    def _encoded(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        if self.formula.scope:
            self._refuse_drift(slice(None), "uses something that has changed since the fit. Refit.")
        table = self.columns.table(frame)
        pattern, first = distinct([table[v] for v in self.variables], len(table))
        values = self._encoder.evaluate(table.iloc[first])
        return _whole(self.formula, self._encoder, values, frame, pattern), pattern

    def encode(self, frame: pd.DataFrame) -> Encoded:
        whole, pattern = self._encoded(frame)
        if len(self.aliases.dropped):
            self._refuse_empty_cells(frame, self.aliases.broken(whole), pattern)
        return Encoded(self._kept(whole), pattern)

    def transforms(self, frame: pd.DataFrame, name: str) -> list[np.ndarray]:
        """What the formula computes from that column, where it is one value for each row."""
        values = self._encoder.evaluate(self.columns.table(frame))
        own = (value for factor, value in values.items() if name in factor.columns)
        found = (one.value if one.labels is None else one.labels for one in own)
        return [np.asarray(one) for one in found if np.ndim(one) == 1]

    def in_empty_cell(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows that `encode` would refuse because the fit had none like them."""
        if not len(self.aliases.dropped) or not len(frame):
            return np.zeros(len(frame), dtype=bool)
        whole, pattern = self._encoded(frame)
        return self.aliases.broken(whole).any(axis=1)[pattern]

    def _refuse_empty_cells(
        self, frame: pd.DataFrame, broken: np.ndarray, pattern: np.ndarray
    ) -> None:
        for place in np.flatnonzero(broken.any(axis=0)):
            term = self._owners[self.aliases.dropped[place]]
            bad = broken[pattern, place]
            factors = [f for f in term.factors if f in self._with_levels] or term.factors
            columns = list(dict.fromkeys(name for factor in factors for name in factor.columns))
            cells = frame.loc[bad, columns].drop_duplicates().itertuples(index=False)
            checks.refuse(
                frame,
                bad,
                term.name,
                f"{checks.listed(':'.join(map(str, cell)) for cell in cells)}, an empty cell in "
                "which the fit had no rows,",
                "It has no rate of its own. Merge levels, or refit without that term.",
            )

    def _refuse_collinear(self, values: Mapping[Factor, Evaluated]) -> None:
        """A column may be dropped only because its term has a cell with no rows."""
        names, owners, excused = self._names, self._owners, set()
        for place, j in enumerate(self.aliases.dropped):
            if owners[j] in excused or _has_empty_cell([values[f] for f in owners[j].factors]):
                excused.add(owners[j])
                continue
            others = [names[k] for k in self.aliases.causes(place)]
            cause = f"is determined by {checks.listed(others, 12)}" if others else "is always zero"
            raise DataError(
                f"The rating factors are collinear: {names[j]!r} {cause}. "
                "Remove one of them from the formula, or merge levels."
                + " A cr() or cc() spline needs constraints='center'."
                * bool(re.match(r"c[rcs]\(", names[j]))
            )

    def _refuse_drift(self, rows: list[int] | slice, fault: str) -> None:
        """Fitted rows must give the same design again."""
        if self.sample is None:
            return
        table, expected = self.sample[0].iloc[rows], self.sample[1][rows]
        again = self._encoder.matrix(self._encoder.evaluate(table), len(table))
        for j in np.flatnonzero(~np.isclose(again, expected, rtol=1e-8, atol=1e-10).all(axis=0)):
            raise DataError(
                f"The term {self._names[j]!r} cannot be repeated on renewals: it {fault}"
            )

    def _warn_of_idle_terms(self) -> None:
        for term in dict.fromkeys(self.formula.idle_terms):
            if term.factors and not self._with_levels.issuperset(term.factors):
                warn(
                    f"The formula multiplies {term.name!r} by itself. Outside I() that is an "
                    "interaction, which adds nothing. Put a power inside I(), as in I(age**2) or "
                    "I((age - 40)**2).",
                    DataWarning,
                )

    def _warn_of_constants(self, values: Mapping[Factor, Evaluated]) -> None:
        """A column with one value is a segment of a book. A condition with one may be a slip."""
        for factor, evaluated in values.items():
            if factor.level_column:
                continue
            labels = evaluated.labels
            if labels is None and len(self.aliases.dropped):
                labels = _flag(evaluated)
            if labels is not None and labels.nunique() == 1:
                warn(
                    f"{factor.text!r} is {checks.listed(labels[:1])} in every row, so it rates "
                    "nothing. Check its spelling and limits, or remove it from the formula.",
                    DataWarning,
                )

    def blocks(self) -> list[Block]:
        """Each term of the formula that has columns. A factor with one level has none."""
        owners = self._owners
        columns: dict[FixedTerm, list[int]] = {}
        for place, j in enumerate(self.aliases.kept):
            columns.setdefault(owners[j], []).append(place)
        return [
            Block(term.name, np.array(own), self._with_levels.issuperset(term.parts))
            for term, own in columns.items()
        ]

    def short_terms(self) -> set[str]:
        """The terms that lost a column, because some level or cell has no rows."""
        owners = self._owners
        return {owners[j].name for j in self.aliases.dropped}

    def level_terms(self) -> dict[str, list[str]]:
        """The columns behind each term that is made of rating levels alone."""
        return {
            term.name: [str(factor.level_column) for factor in term.factors]
            for term in self.formula.terms
            if self._with_levels.issuperset(term.parts)
            and all(factor.level_column in self.levels for factor in term.factors)
        }


def _whole(
    formula: Formula,
    encoder: Encoder,
    values: Mapping[Factor, Evaluated],
    frame: pd.DataFrame,
    pattern: np.ndarray,
) -> np.ndarray:
    """Every column that the formula makes, for the distinct rows of `frame`."""
    for factor, evaluated in values.items() if not formula.rules.plain_formulaic else ():
        if not factor.level_column and evaluated.labels is not None:
            missing = np.asarray(pd.isna(evaluated.labels))[pattern]
            checks.refuse(frame, missing, factor.text, "no level", "Widen its bands.")
    whole = encoder.matrix(values, pattern.max() + 1)
    for j in np.flatnonzero(~np.isfinite(whole).all(axis=0)):
        checks.refuse(
            frame,
            ~np.isfinite(whole[pattern, j]),
            [name for names in encoder.columns for name in names][j],
            "no finite value",
            "Check the transform's range: a log needs positive values.",
        )
    return whole


def _flag(evaluated: Evaluated) -> pd.Series | None:
    """The factor's values, if they are all 0 or 1."""
    if np.ndim(evaluated.value) == 1 and np.isin(evaluated.value, (0, 1)).all():
        return pd.Series(np.asarray(evaluated.value))
    return None


def _has_empty_cell(values: list[Evaluated]) -> bool:
    """Whether some combination of a term's levels and flags has no rows."""
    columns, cells = [], 1
    for evaluated in values:
        if (labels := evaluated.labels) is not None:
            columns.append(labels)
            cells *= evaluated.width  # with any level that is declared, but that no row has
        elif (flag := _flag(evaluated)) is not None:
            columns.append(flag)
            cells *= 2
    return bool(columns) and len(distinct(columns, len(columns[0]))[1]) < cells
