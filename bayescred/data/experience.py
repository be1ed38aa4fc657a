"""A portfolio read as claim counts or as averages, and other tables read the same way."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescred.data import averages, checks, exposure, joined_tables
from bayescred.data.book import Book
from bayescred.data.design.cells import Cells
from bayescred.data.design.matrix import Design
from bayescred.data.formula.interpreter import Learnt
from bayescred.data.grouping import distinct
from bayescred.data.labels import match_labels, risk_codes, warn_of_twins
from bayescred.data.periods import Calendar, calendar_of
from bayescred.data.rows import Rows
from bayescred.data.schema.schema import Schema
from bayescred.data.terms.groups import Group
from bayescred.data.terms.of_formula import term_codes, terms_of
from bayescred.errors import DataError, DataWarning, LimitError, warn


def _rows_of(frame: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    """Not copied if they are the whole table, which may be large."""
    whole = len(rows) == len(frame) and (np.diff(rows.source) > 0).all()
    return frame if whole else frame.iloc[rows.source]


class Experience:
    """The informative rows of a book, sorted by risk and period, and the schema that encodes them.

    `cell` names further columns that a method groups by; rows in different cells stay apart.
    The schema is learnt from the book, unless one is given. `fitted_risks` are then the labels of
    the book that it came from, if that was another.
    """

    has_book = True  # False for a fit that was saved with data=False
    credits_risks = True  # without its book: whether a risk's past would move the fit's premium

    def __init__(
        self,
        book: Book,
        counts: bool,
        cell: tuple[str, ...],
        schema: Schema | None = None,
        fitted_risks: pd.Index | None = None,
    ) -> None:
        self.book, self.counts, self.cell_columns = book, counts, cell
        frame = book.frame
        if book.risk:
            risk, labels = risk_codes(frame, book.risk, book.rules)
            if schema is None:
                warn_of_twins(book.risk, labels)
            self.labels = labels.rename(book.risk)
        else:
            risk, self.labels = np.arange(len(frame)), frame.index
        self.row_risk = risk
        learnt = schema.response if schema else {}
        rows = self._observed(frame, risk, len(self.labels), learnt)
        if not len(rows):
            raise DataError(
                f"Column {book.exposure or book.weight!r} is zero in every row, so the table holds "
                "no experience. Check that it is the right column."
            )
        frame = _rows_of(frame, rows)
        if schema is None:
            calendar, time = calendar_of(book, frame, rows) if book.period else (None, rows.time)
            cells = Cells.of(frame, cell, book.rules)
            terms = terms_of(book, frame, rows.volume * rows.copies)
        else:
            calendar, cells, terms = schema.calendar, schema.cells, schema.terms
            time = calendar.times(frame) if calendar else rows.time
            if calendar and fitted_risks is not None:
                known = match_labels(self.labels, fitted_risks)
                calendar = calendar.for_risks(known, time, rows.risk)
        if calendar:
            rows = replace(rows, time=time, step=calendar.steps(time, rows.risk))
        unmerged = replace(
            rows, cell=cells.codes(frame), level=term_codes(book.formula, terms, frame)
        )
        rows = self.merged(unmerged, frame)
        first, last = int(rows.step.min()), int(rows.step.max())
        if schema is None:
            design, encoded = Design.learnt(book.formula, _rows_of(book.frame, rows))
            self.schema: Schema = Schema(
                book.roles,
                book.options,
                counts,
                design,
                cells,
                terms,
                calendar,
                first,
                last,
                learnt,
            )
        else:
            encoded = schema.design.encode(_rows_of(book.frame, rows))
            self.schema = replace(schema, calendar=calendar, last_step=max(last, schema.last_step))
        self.rows = replace(rows, design=encoded.matrix, pattern=encoded.pattern).sorted()
        self._unmerged = unmerged if len(rows) < len(unmerged) else None
        self.refuse_long_risks(self.rows)
        if schema is None and not book.rules.fixed_periods:
            self._warn_of_doubts(frame, unmerged)

    @property
    def design(self) -> Design:
        return self.schema.design

    @property
    def groups(self) -> tuple[Group, ...]:
        return tuple(term for term in self.schema.terms if isinstance(term, Group))

    @property
    def cells(self) -> pd.MultiIndex:
        return self.schema.cells.index

    @property
    def calendar(self) -> Calendar | None:
        return self.schema.calendar

    def _warn_of_doubts(self, frame: pd.DataFrame, unmerged: Rows) -> None:
        book = self.book
        self._warn_of_coded_trend()
        joined_tables.warn_of_misuse(book, book.frame, self.counts)
        if self.calendar:
            joined_tables.warn_of_missing_periods(book, unmerged, self.calendar)
        repeats = self._unmerged is not None or not book.period
        if self.counts and book.risk and repeats and not book.options.get("repeated_rows"):
            exposure.warn_of_joined_claims(book, frame, unmerged)

    def _warn_of_coded_trend(self) -> None:
        calendar, name = self.calendar, self.book.period
        if not (calendar and calendar.notation.dated and calendar.notation.code):
            return
        slope = name in self.design.terms or name in self.book.formula.call_columns
        if slope and (calendar.years or 1) < 1:
            warn(
                f"Column {name!r} holds {calendar.notation.name}, which jump at each new year, so "
                "a slope on it is no steady trend. Use a column of elapsed time in the formula.",
                DataWarning,
            )

    @property
    def unmerged(self) -> Rows:
        """The informative rows as the table has them, before any are summed. Their `pattern` is
        not to be used."""
        return self.rows if self._unmerged is None else self._unmerged

    @property
    def next_step(self) -> int:
        return self.schema.last_step + 1

    @property
    def size_in_words(self) -> str:
        rows = self.rows
        size = f"{rows.risk_copies.sum():,.0f} risks, {rows.copies.sum():,.0f} rows"
        return f"{size}, {rows.response @ rows.copies:,.0f} claims" if self.counts else size

    @property
    def never_negative(self) -> bool:
        return bool(self.rows.response.min() >= 0)

    @property
    def nil_share(self) -> float:
        return float((self.rows.response == 0).mean())

    @property
    def for_quotes(self) -> "Experience":
        """The experience in which the risks to price are looked up."""
        return self

    @property
    def facts(self) -> dict[str, str]:
        """How the table was read, for a result to show: a caption and a sentence for each point."""
        if self.calendar is None:
            return {}
        first, last = map(self.calendar.label, (self.schema.first_step, self.schema.last_step))
        span = first if first == last else f"{first} to {last}"
        return {"Periods": f"{self.book.period!r} is read as {self.calendar.reading}: {span}"}

    @property
    def years_per_exposure(self) -> float | None:
        """How many years one unit of exposure seems to be: 1/365.25 for days. None where it is no
        single risk's time on cover, as with payroll or a fleet's vehicle-years."""
        if unit := self.book.options.get("exposure_unit"):
            return exposure.YEARS_IN[str(unit)]
        if self.book.weight:
            return None
        step_years = self.calendar.years if self.calendar else None
        return exposure.years_per_unit(self.rows, self.calendar is not None, step_years)

    def observed(self, frame: pd.DataFrame, risk: np.ndarray, risks: int) -> Rows:
        """The rows that carry information, with their responses and volumes."""
        return self._observed(frame, risk, risks, self.schema.response)

    def _observed(self, frame: pd.DataFrame, risk: np.ndarray, risks: int, learnt: Learnt) -> Rows:
        book = self.book
        volume = np.ones(len(frame))
        if column := book.exposure or book.weight:
            role = "exposure" if self.counts else "weight"
            volume = exposure.volumes(frame, column, role)
        rows = Rows.plain(risk, risks, volume)
        if self.counts:
            claims = book.formula.response_values(frame, learnt)
            checks.whole_counts(frame, claims, book.response)
            checks.refuse(
                frame,
                (volume == 0) & (claims > 0),
                book.response,
                f"claims on zero exposure (column {column!r})",
                "Correct the exposure, or move the claims to the row that was on risk.",
            )
            rows = replace(rows, response=claims)
            rows = rows if volume.all() else rows.take(volume > 0)
        else:
            averages.warn_of_weightless_losses(book, frame, volume)
            rows = rows.take(volume > 0)
            if len(rows):
                amounts = book.formula.response_values(frame.iloc[rows.source], learnt)
                rows = replace(rows, response=amounts)
                rows = averages.without_rounding_errors(book, frame, rows)
        frame = _rows_of(frame, rows)
        return self.with_copies(self.with_manual_rate(rows, frame), frame)

    def with_manual_rate(self, rows: Rows, frame: pd.DataFrame) -> Rows:
        if not (column := self.book.manual_rate):
            return rows
        checks.require(frame, column, "manual_rate")
        rate = checks.numbers(frame, column)
        wanted = "expected claims per unit of exposure" if self.counts else "the expected average"
        remedy = f"Was it logged? Give {wanted}."
        checks.refuse(frame, rate <= 0, column, "rates that are not positive", remedy)
        return replace(rows, manual_rate=rate)

    def with_copies(self, rows: Rows, frame: pd.DataFrame) -> Rows:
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

    @property
    def pooling_columns(self) -> list[str]:
        """The columns of the cells and of the formula's terms."""
        of_terms = (column for term in self.schema.terms for column in term.columns)
        return list(dict.fromkeys([*self.cell_columns, *of_terms]))

    @property
    def level_columns(self) -> set[str]:
        """The columns whose labels the schema holds."""
        of_terms = (column for term in self.schema.terms for column in term.level_columns)
        return {*self.design.levels, *self.cell_columns, *of_terms}

    def with_known_cells(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with its cells' labels written as the book writes them."""
        return self.schema.cells.respelled(frame)

    def merged(self, rows: Rows, frame: pd.DataFrame) -> Rows:
        """Count rows with the same risk, period and rating factors, summed."""
        if not (self.counts and self.book.period):
            return rows
        period = rows.time if self.book.rules.fixed_periods else rows.step
        if len(distinct([rows.risk, period], len(rows))[1]) == len(rows):
            return rows
        for name in self.book.formula.variables:
            checks.require(frame, name, "a rating factor")
            checks.complete(frame, name)
        keys = [rows.risk, period, rows.cell, rows.manual_rate, *rows.level.T]
        group, first = distinct(keys + [frame[v] for v in self.book.formula.variables], len(rows))
        # The latest piece stands for the sum, since it says what the risk is like now.
        in_order = np.lexsort((-np.arange(len(rows)), self.book.ends(frame), rows.time))
        first[group[in_order]] = in_order
        order = np.lexsort((rows.volume, group))  # a fixed order gives a fixed rounding
        return replace(
            rows.take(first),
            response=np.bincount(group, rows.response),
            volume=np.bincount(group[order], rows.volume[order]),
        )

    def refuse_long_risks(self, rows: Rows) -> None:
        lengths = np.bincount(rows.risk, minlength=1)
        if lengths.max() > checks.MAX_ROWS_PER_RISK:
            raise LimitError(
                f"One risk in column {self.book.risk!r} has {lengths.max():,} rows; the limit is "
                f"{checks.MAX_ROWS_PER_RISK:,}. Is a class named as the risk? Sum its rows by "
                "period and rating factors first, or write the class as (1 | group) in the formula."
            )

    def with_rows(self, rows: Rows) -> "Experience":
        """The same design and labels around simulated rows."""
        other = copy.copy(self)
        other.rows = rows
        return other
