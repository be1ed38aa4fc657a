"""A formula's terms, learnt from a book; and the codes of any table's rows in them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayescred.data.book import Book
from bayescred.data.formula import Formula
from bayescred.data.terms.groups import groups_of
from bayescred.data.terms.term import FormulaTerm
from bayescred.errors import DataWarning, warn
from bayescred.numerics.running.threads import spread

_THREAD_WORTHY = 100_000  # rows


def _each[T, R](function: Callable[[T], R], tasks: Sequence[T], rows: int) -> list[R]:
    return spread(function, tasks) if rows > _THREAD_WORTHY else list(map(function, tasks))


def terms_of(book: Book, frame: pd.DataFrame, weight: np.ndarray) -> tuple[FormulaTerm, ...]:
    """The groups come first."""
    table, calls = book.formula.with_inputs(frame), book.formula.calls
    learnt = _each(lambda call: call.kind.learn(call.written, table, weight), calls, len(frame))
    return (*groups_of(book, frame), *learnt)


def term_codes(formula: Formula, terms: Sequence[FormulaTerm], frame: pd.DataFrame) -> np.ndarray:
    """Rows by terms."""
    codes = np.empty((len(frame), len(terms)), dtype=np.int64, order="F")
    if len(frame):
        table = formula.with_inputs(frame)

        def encode(slot: int) -> None:
            codes[:, slot] = terms[slot].encode(table)

        _each(encode, range(len(terms)), len(frame) * bool(formula.calls))
    return codes


def warn_of_values_beyond(
    formula: Formula, terms: Sequence[FormulaTerm], frame: pd.DataFrame, opening: str = ""
) -> None:
    if formula.calls and len(frame):
        table = formula.with_inputs(frame)
        for message in dict.fromkeys(found for term in terms for found in term.beyond(table)):
            warn(opening + message, DataWarning)
