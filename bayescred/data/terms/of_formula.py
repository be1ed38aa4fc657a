"""A formula's terms, learnt from a book; and the codes of any table's rows in them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescred.data.book import Book
from bayescred.data.formula import Formula
from bayescred.data.terms.groups import groups_of
from bayescred.data.terms.term import FormulaTerm
from bayescred.errors import DataWarning, warn


def terms_of(book: Book, frame: pd.DataFrame, weight: np.ndarray) -> tuple[FormulaTerm, ...]:
    """The groups come first."""
    table, calls = book.formula.with_inputs(frame), book.formula.calls
    return (*groups_of(book, frame), *(own.kind.learn(own.written, table, weight) for own in calls))


def term_codes(formula: Formula, terms: Sequence[FormulaTerm], frame: pd.DataFrame) -> np.ndarray:
    """Rows by terms."""
    codes = np.empty((len(frame), len(terms)), dtype=np.int64, order="F")
    if len(frame):
        table = formula.with_inputs(frame)
        for slot, term in enumerate(terms):
            codes[:, slot] = term.encode(table)
    return codes


def warn_of_values_beyond(
    formula: Formula, terms: Sequence[FormulaTerm], frame: pd.DataFrame, opening: str = ""
) -> None:
    if formula.calls and len(frame):
        table = formula.with_inputs(frame)
        for message in dict.fromkeys(found for term in terms for found in term.beyond(table)):
            warn(opening + message, DataWarning)
