"""The schema: how any table is turned into a model's rows. It holds no rows of its own."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayescred.data.book import Book, Options
from bayescred.data.design.cells import Cells
from bayescred.data.design.matrix import Design
from bayescred.data.formula import Formula
from bayescred.data.formula.interpreter import Learnt
from bayescred.data.periods import Calendar
from bayescred.data.rows import Rows
from bayescred.data.schema.storable import storable
from bayescred.data.terms.of_formula import term_codes
from bayescred.data.terms.term import FormulaTerm


@storable
@dataclass(frozen=True, eq=False)
class Schema:
    roles: dict[str, str | None]
    options: Options
    counts: bool  # whether the response is claim counts, and not averages
    design: Design  # with the formula and the reading rules
    cells: Cells
    terms: tuple[FormulaTerm, ...]
    calendar: Calendar | None
    first_step: int  # of the fitted rows; both are 0 without a calendar
    last_step: int
    response: Learnt  # by its transforms, as in scale(cost)

    @property
    def formula(self) -> Formula:
        return self.design.formula

    def book(self, frame: pd.DataFrame) -> Book:
        """The same formula and roles on a table that has been read as a Book before."""
        book = Book(frame, self.formula, options=dict(self.options))
        vars(book).update({role: self.roles[role] for role in book.roles})
        return book

    def encode(self, frame: pd.DataFrame) -> Rows:
        """Each row as a new risk with a volume of 1, in its period or else in the coming one."""
        count = len(frame)
        rows = self.rated(Rows.plain(np.arange(count), count, np.ones(count)), frame)
        if self.calendar is None or self.calendar.column not in frame:
            return replace(rows, step=np.full(count, self.last_step + 1))
        return self.dated(rows, frame, known=np.full(count, -1))

    def no_rows(self) -> Rows:
        rows = Rows.plain(np.empty(0, np.int64), 0, np.empty(0))
        level = np.empty((0, len(self.terms)), np.int64)
        return replace(rows, design=np.empty((0, len(self.design.terms))), level=level)

    def rated(self, rows: Rows, frame: pd.DataFrame) -> Rows:
        """With the rating factors, cells and levels of `frame`, which has a row for each."""
        design, pattern = self.design.encode(frame)
        cell, level = self.cells.codes(frame), term_codes(self.formula, self.terms, frame)
        return replace(rows, design=design, pattern=pattern, cell=cell, level=level)

    def dated(self, rows: Rows, frame: pd.DataFrame, known: np.ndarray) -> Rows:
        """With their periods. `known` has each risk's place in the fitted book, or -1."""
        if self.calendar is None:
            return rows
        time = self.calendar.times(frame)
        step = self.calendar.for_risks(known, time, rows.risk).steps(time, rows.risk)
        return replace(rows, time=time, step=step)
