"""The levels of a formula's `(1 | group)` terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.book import Book
from bayescred.data.design.cells import Cells
from bayescred.data.grouping import count_distinct, distinct
from bayescred.data.labels import FEW_NEW_RISKS, plain_labels
from bayescred.data.rows import Rows
from bayescred.data.schema.storable import storable
from bayescred.data.terms.term import FormulaTerm, Kind, Setting
from bayescred.errors import DataWarning, LimitError, warn

MAX_LEVELS = 200_000  # over all groups; a thousand draws of more would pass the limit on an array


@storable
@dataclass(frozen=True, eq=False)
class Group(FormulaTerm):
    """Levels that the book never had are numbered on from its last."""

    kind = Kind(
        "group",
        "group_level",
        "level's rate over the rating factors'",
        "s.d. of a level's log effect",
    )

    levels: Cells

    def __len__(self) -> int:
        return len(self.levels.index)

    @property
    def index(self) -> pd.Index:
        index = self.levels.index
        return index if index.nlevels > 1 else index.get_level_values(0)

    @property
    def labels(self) -> list[object]:
        return plain_labels(self.levels.index)

    @property
    def coords(self) -> list[str]:
        return [f"{self.name}={':'.join(map(str, level))}" for level in self.levels.index]

    @property
    def written(self) -> str:
        return f"(1 | {self.name})"

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        return self.levels.codes(table)

    def idleness(self, codes: np.ndarray, setting: Setting) -> str | None:
        rows, risks = setting.rows, count_distinct(setting.rows.risk)
        if len(self) == 1:
            fault = "has one level, so its effect cannot be told from the base rate"
        elif len(self) == len(rows) and (rows.copies == 1).all():
            fault = (
                "has one level for each row, so its effect cannot be told from the rows' own "
                "overdispersion"
            )
        elif setting.risk_effect and len(self) == risks == _combinations(codes, rows.risk):
            fault = "has one level for each risk, so its effect cannot be told from the risk's own"
        elif set(self.columns) in map(set, setting.factors):
            fault = "is also a rating factor, which leaves its effect nothing to explain"
        else:
            return None
        columns = checks.listed(self.columns)
        return f"The group {self.written} {fault}. Check {columns}, or remove the term."

    def unused_history(self, codes: np.ndarray, amended: bool, risk_effect: bool) -> str | None:
        if not amended or (risk_effect and (codes < len(self)).all()):
            return None
        return (
            "history= moves only a risk's own effect. A group's levels keep their fitted "
            "effects, and a new level stays at the mean. For these rows to count towards "
            "them, add the rows to the Portfolio and refit."
        )


def groups_of(book: Book, frame: pd.DataFrame) -> tuple[Group, ...]:
    groups = [Group(g.name, g.columns, Cells.of(frame, g.columns, book.rules)) for g in book.groups]
    if (levels := sum(map(len, groups))) > MAX_LEVELS:
        largest = max(groups, key=len)
        raise LimitError(
            f"The groups have {levels:,} levels, {len(largest):,} of them in (1 | {largest.name}); "
            f"the limit is {MAX_LEVELS:,}. If that column identifies the risk, name it with risk=, "
            "which has no limit."
        )
    return tuple(groups)


def warn_of_new_levels(
    groups: Sequence[Group], fitted: Rows, frame: pd.DataFrame, rows: Rows, known: np.ndarray
) -> None:
    """Warn when most of the book's own risks turn up in levels that it never had.

    `known` says which of the `rows`, taken from `frame`, belong to a risk that the book has.
    """
    if (risks := count_distinct(rows.risk[known])) <= min(FEW_NEW_RISKS, fitted.risks - 1):
        return
    for group, then, now in zip(groups, fitted.level.T, rows.level.T):
        new = known & (now >= len(group))
        if 2 * count_distinct(rows.risk[new]) <= risks:
            continue
        # Levels that each belong to one period, as in (1 | area:year), are always new.
        if np.ptp(fitted.step) and _combinations(then, fitted.step) == len(group):
            continue
        found = frame[list(group.columns)].iloc[rows.source[new]].drop_duplicates()
        examples = found.iloc[:3, 0] if found.shape[1] == 1 else map(tuple, found[:3].to_numpy())
        warn(
            f"{new.sum():,} of the {known.sum():,} rows of known risks match no level of "
            f"(1 | {group.name}), so they lose its relativity. They have "
            f"{checks.listed(examples)}; the fit knows {checks.listed(group.index, 3)}. Unless "
            "the risks have moved, write the levels as the fit knows them.",
            DataWarning,
        )


def _combinations(first: np.ndarray, second: np.ndarray) -> int:
    return len(distinct([first, second], len(first))[1])
