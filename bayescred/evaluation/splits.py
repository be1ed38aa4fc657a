"""The ways to hold rows out of a book: its last periods, or each of several folds in turn."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.book import Book
from bayescred.data.experience import Experience
from bayescred.data.grouping import label_codes
from bayescred.data.rows import Rows
from bayescred.errors import DataError, DataWarning, warn
from bayescred.evaluation.forecasts import Method

_USUAL_FOLDS = 5
_MOST_OWN_FOLDS = 20  # unless told otherwise, a column with no more levels has a fold for each
_HEAVY = 0.01  # of a book's risks; more identical ones than this unbalance the folds


class Split(ABC):
    """A *part* is what is held out at one time."""

    noun: str
    expects_strangers: bool  # whether new risks, levels and values are the point of it
    parts: np.ndarray
    labels: pd.Index  # of the parts

    def __init__(self, experience: Experience) -> None:
        self.book, self._calendar = experience.book, experience.calendar
        self._rows = experience.unmerged.take(np.argsort(experience.unmerged.source))
        self._frame = self.book.frame.iloc[self._rows.source]

    def book_without(self, part: int) -> Book:
        # Some of the rows alone might suggest another calendar.
        options = self._calendar.options if self._calendar else {}
        settled = {name: value for name, value in options.items() if value is not None}
        alike = replace(self.book, options=settled | self.book.options)
        return alike.on(self._frame[self._fitted_on(part)])

    @abstractmethod
    def _fitted_on(self, part: int) -> np.ndarray: ...

    @abstractmethod
    def leak(self, method: Method, part: int) -> str | None:
        """Which held-out rows the method has seen, if any."""

    @abstractmethod
    def held_out(self, experience: Experience) -> Rows:
        """Part by part, merged as in a fit."""

    @abstractmethod
    def part_of(self, rows: Rows) -> np.ndarray: ...

    def sampled_risk(self, rows: Rows) -> np.ndarray:
        """Each row's unit in the bootstrap."""
        return rows.risk

    @property
    @abstractmethod
    def in_words(self) -> str: ...


class LastPeriods(Split):
    noun, expects_strangers = "period", False

    def __init__(self, experience: Experience, count: int) -> None:
        if experience.calendar is None:
            raise DataError(
                "backtest holds out the last period, so the Portfolio must name period=. To "
                "cross-validate instead, pass folds=5."
            )
        super().__init__(experience)
        self._dates = self._frame[experience.calendar.column]
        if len(steps := np.unique(self._rows.step)) <= count:
            raise DataError(
                f"Column {self.book.period!r} has {len(steps)} periods, too few to hold out "
                f"{count} and fit on the rest. Hold out fewer, or cross-validate with folds=5."
            )
        self.parts = steps[-count:]
        self._names = {step: experience.calendar.label(step) for step in self.parts}
        self.labels = pd.Index(list(self._names.values()))
        if self.labels.str.fullmatch(r"-?\d+").all():
            self.labels = self.labels.astype(int)

    def _fitted_on(self, part: int) -> np.ndarray:
        return self._rows.step < part

    def leak(self, method: Method, part: int) -> str | None:
        earlier, column = self._fitted_on(part), str(self.book.period)
        unseen = pd.Index(self._dates[~earlier].unique())
        if method.has_seen(column, unseen[~unseen.isin(self._dates[earlier].unique())]):
            return f"rows of {column} {self._names[part]} or later"
        return None

    def held_out(self, experience: Experience) -> Rows:
        rows = experience.rows
        return rows.take(np.concatenate([np.flatnonzero(rows.step == own) for own in self.parts]))

    def part_of(self, rows: Rows) -> np.ndarray:
        return rows.step

    @property
    def in_words(self) -> str:
        return checks.listed(self._names.values())


class Folds(Split):
    """Whole levels of a column, or whole risks, are shuffled and dealt into the folds."""

    noun, expects_strangers = "fold", True

    def __init__(
        self, experience: Experience, count: int | None, by: str | None, rng: np.random.Generator
    ) -> None:
        super().__init__(experience)
        frame, self._column = self._frame, by or self.book.risk
        self._risk = np.zeros(len(self.book.frame), np.int64)
        self._risk[self._rows.source] = self._rows.risk if self.book.risk else _ranks(frame)
        if by:
            checks.require(frame, by, "by")
            checks.complete(frame, by)
            unit, levels = label_codes(frame[by])
        else:
            levels, unit = np.unique(self._risk[self._rows.source], return_inverse=True)
            self._warn_of_heavy_risks()
        if len(levels) < 2:
            what = f"Column {by!r} has one level" if by else "The book has one risk"
            raise DataError(f"{what}, so nothing is left to fit on when it is held out.")
        if count is None:
            count = len(levels) if len(levels) <= _MOST_OWN_FOLDS else _USUAL_FOLDS
        self.parts = np.arange(min(count, len(levels)))
        self._fold = np.full(len(self.book.frame), -1)
        if by and len(levels) <= count:
            self._fold[self._rows.source], self.labels = unit, pd.Index(levels).to_flat_index()
        else:
            self._fold[self._rows.source] = rng.permutation(len(levels))[unit] % count
            self.labels = pd.Index(self.parts + 1)

    def _warn_of_heavy_risks(self) -> None:
        copies = self._rows.risk_copies
        if copies.max() > max(1, _HEAVY * copies.sum()):
            warn(
                f"By column {self.book.multiplicity!r}, one history stands for {copies.max():,.0f} "
                f"of the {copies.sum():,.0f} risks. They are held out together, so the folds are "
                "unlike each other and the scores too poor. Give each risk rows of its own.",
                DataWarning,
            )

    def _fitted_on(self, part: int) -> np.ndarray:
        return self.part_of(self._rows) != part

    def leak(self, method: Method, part: int) -> str | None:
        if self._column:
            held = self._frame[self._column][~self._fitted_on(part)]
            has_seen = method.has_seen(self._column, pd.Index(held.unique()))
        else:
            has_seen = len(method.result.book.risks) >= len(self._frame)
        return f"rows of fold {self.labels[part]}" if has_seen else None

    def held_out(self, experience: Experience) -> Rows:
        rows = experience.unmerged
        apart = replace(rows, cell=rows.cell * len(self.parts) + self.part_of(rows))
        rows = experience.merged(apart, self.book.frame.iloc[rows.source])
        ties = (rows.response, rows.volume, *rows.level.T)
        return rows.take(
            np.lexsort((*ties, rows.time, self._risk[rows.source], self.part_of(rows)))
        )

    def part_of(self, rows: Rows) -> np.ndarray:
        return self._fold[rows.source]

    def sampled_risk(self, rows: Rows) -> np.ndarray:
        return self._risk[rows.source]

    @property
    def in_words(self) -> str:
        return f"{len(self.parts)} folds by {self._column or 'row'}"


def _ranks(frame: pd.DataFrame) -> np.ndarray:
    """An order for rows that have no label, from what they hold and not from where they stand."""
    total = np.zeros(len(frame), np.uint64)
    for _, values in sorted(frame.items(), key=lambda item: str(item[0])):
        plain = values.astype(str) if values.dtype == object else values
        hashed = pd.util.hash_pandas_object(plain, index=False).to_numpy()
        total = total * np.uint64(1_000_003) + hashed
    return np.argsort(np.argsort(total, kind="stable"))
