"""A portfolio read as claim counts or as averages, and other tables read the same way."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.design import Design, evaluate
from bayescred.data.formula import names_in
from bayescred.data.grouping import distinct, label_codes
from bayescred.data.periods import Calendar
from bayescred.data.rows import Quote, Rows, recoded
from bayescred.errors import DataError, DataWarning, LimitError, SparseLevelWarning, warn

if TYPE_CHECKING:
    from bayescred.data.portfolio import Portfolio


class Experience:
    """The informative rows of a book, sorted by risk and period.

    `cell` names further columns that a method groups by; rows in different cells stay apart.
    """

    def __init__(self, book: "Portfolio", counts: bool, cell: tuple[str, ...]) -> None:
        self.book, self.counts, self.cell_columns = book, counts, cell
        frame = book._frame
        if book.risk:
            checks.complete(frame, book.risk)
            risk, labels = label_codes(frame[book.risk])
            self.labels = labels.rename(book.risk)
        else:
            risk, self.labels = np.arange(len(frame)), frame.index
        self._risk = risk
        rows = self._observed(frame, risk, len(self.labels))
        if not len(rows):
            raise DataError(
                f"Column {book.exposure or book.weight!r} is zero in every row, so the table holds "
                "no experience. Check that it is the right column."
            )
        frame = frame.iloc[rows.source]
        self.calendar = Calendar.of(frame, book.period, rows.risk) if book.period else None
        self.cells = pd.MultiIndex.from_arrays([[]])
        if cell:
            for name in cell:
                checks.require(frame, name, "a cell or group")
                checks.complete(frame, name)
            first = distinct([frame[name] for name in cell], len(frame))[1]
            self.cells = pd.MultiIndex.from_frame(frame[list(cell)].iloc[first])
        rows = self._merged(self._placed(rows, frame, self.cell_codes(frame)), frame)
        self.design = Design(book._parsed.rhs, book._frame.iloc[rows.source], book._context)
        self.rows = replace(rows, design=self.design.matrix, pattern=self.design.pattern).sorted()
        self._refuse_long_risks(self.rows)

    def response(self, frame: pd.DataFrame) -> np.ndarray:
        book = self.book
        factor = book._parsed.lhs[0].factors[0]
        columns = [n for n in names_in(factor, frame.columns) if n not in book._context]
        for name in columns:
            checks.require(frame, name, "the response")
        if factor.eval_method.value == "lookup":
            return checks.numbers(frame, book.response)
        table = pd.DataFrame({name: checks.numbers(frame, name) for name in columns})
        values = evaluate(
            book._parsed.lhs, table, book._context, output="numpy", na_action="ignore"
        )
        table = pd.DataFrame({book.response: np.asarray(values)[:, 0]}, index=frame.index)
        return checks.numbers(table, book.response)

    def _plain(self, frame: pd.DataFrame, risk: np.ndarray, risks: int, volume: np.ndarray) -> Rows:
        zero, one = np.zeros(len(frame), dtype=np.int64), np.ones(len(frame))
        source = np.arange(len(frame))
        return Rows(
            np.empty((1, 0)), risks, zero, risk, 0 * one, volume, one, one, zero, zero, zero, source
        )

    def _observed(self, frame: pd.DataFrame, risk: np.ndarray, risks: int) -> Rows:
        """The rows that carry information, with their responses and volumes."""
        book = self.book
        volume = np.ones(len(frame))
        if column := book.exposure or book.weight:
            role = "exposure" if self.counts else "weight"
            checks.require(frame, column, role)
            volume = checks.volumes(frame, column, role)
        rows = self._plain(frame, risk, risks, volume)
        if self.counts:
            claims = self.response(frame)
            checks.whole_counts(frame, claims, book.response)
            checks.refuse(
                frame,
                (volume == 0) & (claims > 0),
                book.response,
                f"claims on zero exposure (column {column!r})",
                "Correct the exposure, or move the claims to the row that was on risk.",
            )
            rows = replace(rows, response=claims).take(volume > 0)
        else:
            rows = rows.take(volume > 0)
            if len(rows):
                rows = replace(rows, response=self.response(frame.iloc[rows.source]))
        frame = frame.iloc[rows.source]
        return self._with_copies(self._with_manual_rate(rows, frame), frame)

    def _with_manual_rate(self, rows: Rows, frame: pd.DataFrame) -> Rows:
        if not (column := self.book.manual_rate):
            return rows
        checks.require(frame, column, "manual_rate")
        rate = checks.numbers(frame, column)
        remedy = "Was it logged? Give expected claims per unit of exposure."
        checks.refuse(frame, rate <= 0, column, "rates that are not positive", remedy)
        return replace(rows, manual_rate=rate)

    def _with_copies(self, rows: Rows, frame: pd.DataFrame) -> Rows:
        if (column := self.book.multiplicity) is None or column not in frame:
            return rows
        copies = checks.numbers(frame, column)
        bad = (copies < 1) | (copies != np.floor(copies))
        remedy = "It counts identical risks; remove rows that stand for none."
        checks.refuse(frame, bad, column, "values that are not positive whole numbers", remedy)
        rows = replace(rows, copies=copies)
        varies = np.isin(rows.risk, rows.risk[rows.risk_copies[rows.risk] != copies])
        remedy = "It belongs to a whole history: give every row of a risk the same value."
        checks.refuse(frame, varies, column, "values that vary within a risk", remedy)
        return rows

    def _placed(self, rows: Rows, frame: pd.DataFrame, cell: np.ndarray) -> Rows:
        if self.calendar:
            checks.require(frame, self.calendar.column, "period")
            time, step = self.calendar.read(frame)
            rows = replace(rows, time=time, step=step)
        return replace(rows, cell=cell)

    def cell_codes(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's cell; those the book never saw are numbered on from its last."""
        if not self.cell_columns:
            return np.zeros(len(frame), dtype=np.int64)
        for name, levels in zip(self.cell_columns, self.cells.levels):
            checks.require(frame, name, "a cell or group")
            checks.complete(frame, name)
            _refuse_lookalikes(frame, name, levels)
        rank, first = distinct([frame[name] for name in self.cell_columns], len(frame))
        own = pd.MultiIndex.from_frame(frame[list(self.cell_columns)].iloc[first])
        codes = self.cells.get_indexer(own)
        codes[codes < 0] = len(self.cells) + np.arange((codes < 0).sum())
        return codes[rank]

    def _merged(self, rows: Rows, frame: pd.DataFrame) -> Rows:
        """Count rows with the same risk, period and rating factors, summed."""
        if not (self.counts and self.calendar):
            return rows
        if len(distinct([rows.risk, rows.time], len(rows))[1]) == len(rows):
            return rows
        for name in self.book._variables:
            checks.require(frame, name, "a rating factor")
            checks.complete(frame, name)
        keys = [rows.risk, rows.time, rows.cell, rows.manual_rate]
        group, first = distinct(keys + [frame[v] for v in self.book._variables], len(rows))
        order = np.lexsort((rows.volume, group))  # a fixed order gives a fixed rounding
        return replace(
            rows.take(first),
            response=np.bincount(group, rows.response),
            volume=np.bincount(group[order], rows.volume[order]),
        )

    def _refuse_long_risks(self, rows: Rows) -> None:
        lengths = np.bincount(rows.risk, minlength=1)
        if lengths.max() > checks.MAX_ROWS_PER_RISK:
            raise LimitError(
                f"One risk in column {self.book.risk!r} has {lengths.max():,} rows; the limit is "
                f"{checks.MAX_ROWS_PER_RISK:,}. Is a class named as the risk? Sum its rows by period "
                "and rating factors first, or use tomberlin(cell=...)."
            )

    def warn_of_empty_levels(self) -> None:
        if not self.rows.response.any():
            raise DataError(
                f"Column {self.book.response!r} has no claims in any row, so no rate can be "
                "estimated. Check the column, or use a larger book."
            )
        frame = self.book._frame.iloc[self.rows.source]
        for term, columns in self.design.level_terms().items():
            level, first = distinct([frame[c] for c in columns], len(frame))
            empty = frame[columns].iloc[first[np.bincount(level, self.rows.response) == 0]]
            if len(empty):
                names = (":".join(map(str, row)) for row in empty.itertuples(index=False))
                warn(
                    f"{term!r} has no claims at {checks.listed(names)}. Full Bayes prices such a "
                    "level largely from the prior, and maximum likelihood at almost zero. Merge it "
                    "with a similar level.",
                    SparseLevelWarning,
                )

    def next_period(self) -> pd.DataFrame:
        """One row per risk: its latest rating factors and weight, the next period, unit exposure."""
        book, rows = self.book, self.rows
        order = np.lexsort((rows.manual_rate, rows.cell, rows.pattern, rows.volume, rows.time))
        # A risk with only empty rows keeps one of them; any other, its latest informative row.
        position = np.zeros(len(self.labels), dtype=int)
        position[self._risk] = np.arange(len(self._risk))
        position[rows.risk[order]] = rows.source[order]
        frame = book._frame.iloc[position].set_axis(self.labels.rename(None))
        if self.calendar:
            periods = book._frame[self.calendar.column].iloc[rows.source]
            frame = frame.assign(**{self.calendar.column: self.calendar.following(periods)})
        else:
            rating = distinct([rows.pattern, rows.cell, rows.manual_rate], len(rows))[0]
            if ((np.diff(rating) != 0) & (np.diff(rows.risk) == 0)).any():
                warn(
                    "Rating factors vary within a risk and the book names no period, so each risk is "
                    "priced at its largest row. Pass the rows to price, or name period=.",
                    DataWarning,
                )
        if book.exposure:
            frame = frame.assign(**{book.exposure: 1.0})
        needed = [*self.design.variables, *self.cell_columns]
        return (
            frame.drop(columns=book.response, errors="ignore")
            if book.response not in needed
            else frame
        )

    def with_rows(self, rows: Rows) -> "Experience":
        """The same design and labels around simulated rows."""
        other = copy.copy(self)
        other.rows = rows
        return other

    def quote(self, new: Any, history: Any = None, *, weighted: bool = False) -> Quote:
        """`new` beside the past of its risks. `weighted` says that averages need their weights."""
        book = self.book
        frame = self.next_period() if new is None else checks.as_frame(new, "new")
        if book.risk:
            checks.require(frame, book.risk, "risk")
            checks.complete(frame, book.risk)
            _refuse_lookalikes(frame, book.risk, self.labels)
            risk, labels = label_codes(frame[book.risk])
            known = self.labels.get_indexer(labels)
        else:
            risk, labels = np.arange(len(frame)), frame.index
            known = risk if new is None else np.full(len(frame), -1)
        volume = self._new_volume(frame, weighted)
        rows = self._with_manual_rate(self._plain(frame, risk, len(known), volume), frame)
        try:
            design, pattern = self.design.encode(frame)
        except DataError as error:
            if new is not None:
                raise
            raise DataError(
                f"Cannot price the period after the book's last. {error} Or pass the rows to price."
            ) from None
        rows = replace(self._with_copies(rows, frame), design=design, pattern=pattern)
        past, amended = recoded(self.rows, known), np.zeros(len(known), dtype=bool)
        if history is None:
            cell = self.cell_codes(frame)
        else:
            earlier = checks.as_frame(history, "history")
            self.cell_codes(earlier)
            columns = list(self.cell_columns)
            # Coded together, so that an unseen cell has one code in both tables.
            cell = self.cell_codes(pd.concat([frame[columns], earlier[columns]]))
            added = self._history(earlier, labels, cell[len(frame) :])
            amended[added.risk] = True
            past = self._amended(past, added)
        rows = replace(rows, cell=cell[: len(frame)])
        if new is None:
            rows = replace(rows, step=rows.step + self.rows.step.max() + 1)
        elif self.calendar and not self.counts and self.calendar.column in frame:
            rows = self._placed(rows, frame, rows.cell)
        else:
            rows = replace(rows, step=rows.step + np.iinfo(np.int32).max)
        return Quote(
            rows, past, frame.set_axis(self.labels) if new is None else frame, known, amended
        )

    def _new_volume(self, frame: pd.DataFrame, weighted: bool) -> np.ndarray:
        column = self.book.exposure or (self.book.weight if weighted else None)
        if column is None:
            return np.ones(len(frame))
        role = "exposure" if self.counts else "weight"
        if self.counts and column not in frame and not checks.near_match(column, frame):
            warn(
                f"The rows to price have no column {column!r}, so each is priced for one unit of "
                "exposure. Add the column to choose otherwise.",
                DataWarning,
            )
            return np.ones(len(frame))
        checks.require(frame, column, role)
        volume = checks.volumes(frame, column, role)
        if not self.counts:
            remedy = "An average needs some volume behind it: remove the rows."
            checks.refuse(frame, volume == 0, column, "zero weight", remedy)
        return volume

    def _history(self, frame: pd.DataFrame, labels: pd.Index, cell: np.ndarray) -> Rows:
        column = self.book.risk
        if column is None:
            raise DataError("history= needs a book that names risk=, to say whose past it is.")
        checks.require(frame, column, "risk")
        checks.complete(frame, column)
        _refuse_lookalikes(frame, column, labels)
        risk, own = label_codes(frame[column])
        rows = self._observed(frame, risk, len(own))
        if not len(rows):
            return recoded(self.rows, np.full(len(labels), -1))
        kept = frame.iloc[rows.source]
        rows = self._merged(self._placed(rows, kept, cell[rows.source]), kept)
        design, pattern = self.design.encode(frame.iloc[rows.source])
        self._refuse_long_risks(rows)
        return recoded(replace(rows, design=design, pattern=pattern), own.get_indexer(labels))

    def _amended(self, past: Rows, added: Rows) -> Rows:
        """History adds periods to a risk's past, and replaces any that the book already has."""
        if not self.calendar and np.isin(added.risk, past.risk).any():
            raise DataError(
                f"history= has rows for risks in column {self.book.risk!r} that the fit already saw, "
                "and without period= new rows cannot be told from repeated ones. Name period= in "
                "the Portfolio, or pass history for new risks only."
            )
        both = past.joined(added)
        key = distinct([both.risk, both.time], len(both))[0]
        keep = ~np.isin(key, key[len(past) :])
        keep[len(past) :] = True
        return both.take(keep).sorted()


def _refuse_lookalikes(frame: pd.DataFrame, column: str, labels: pd.Index) -> None:
    """`'17'` for `17` would pass as a new risk, and lose its experience without a word."""
    own = pd.Index(frame[column].unique(), tupleize_cols=False)
    unmatched = own[labels.get_indexer(own) < 0]
    if not len(unmatched):
        return

    def plain(values: pd.Index) -> pd.Index:
        text = pd.Index(np.asarray(values, dtype=object)).astype(str).str.strip()
        if pd.api.types.is_numeric_dtype(own) != pd.api.types.is_numeric_dtype(labels):
            text = text.str.replace(r"\.0$", "", regex=True).str.lstrip("0")
        return text

    alike = unmatched[plain(unmatched).isin(plain(labels))]
    checks.refuse(
        frame,
        frame[column].isin(alike),
        column,
        f"labels that match known ones except for their type or spaces ({checks.listed(alike)})",
        f"Write them as the fit knows them, such as {checks.listed(labels[:1])}.",
    )
