"""Where a rating table reads the terms that run along a line, and where it sets them to 1."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from bayescred.data.experience import Experience
from bayescred.data.terms.axis import Axis
from bayescred.data.terms.term import FunctionTerm, Listing, Term
from bayescred.errors import DataWarning, warn


def lines_of(experience: Experience) -> dict[FunctionTerm, Axis]:
    terms = (own for own in experience.schema.terms if isinstance(own, FunctionTerm))
    return {own: own.line for own in terms if own.line}


def names_of(term: FunctionTerm) -> list[str]:
    """By which base= and grid= know it: s(log(x)) goes by `log(x)` and by `x`."""
    return list(dict.fromkeys([*term.inputs, *(term.columns if len(term.columns) == 1 else ())]))


def book_places(experience: Experience, line: Axis) -> np.ndarray:
    """Of each of the fit's rows."""
    book = experience.book
    frame = book.frame[book.formula.call_columns].iloc[experience.rows.source]
    return line.places(book.formula.with_inputs(frame))


class Readings:
    """Any term that `base` and `grids` do not name keeps its own base and listing."""

    def __init__(
        self,
        experience: Experience,
        base: Mapping[str, object],
        grids: Mapping[str, Iterable[object]],
    ) -> None:
        self._experience = experience
        self.base: dict[str, object] = {}
        self._base_codes: dict[Term, int] = {}
        self._listed: dict[Term, tuple[Listing, np.ndarray]] = {}
        for term, line in lines_of(experience).items():
            based = next((name for name in names_of(term) if name in base), None)
            gridded = next((name for name in names_of(term) if name in grids), None)
            if not (based or gridded):
                continue
            values = list(grids[gridded]) if gridded else term.labels
            if not values:
                raise ValueError(f"grid= has no values for {gridded!r}.")
            places = line.places(self._table(term, gridded or line.input, values))
            if based:
                table = self._table(term, based, [base[based]])
                if term.beyond(table):
                    words = f"The base of {based!r} is {term.remark(table)}."
                    warn(words, DataWarning)
                self.base[based], self._base_codes[term] = base[based], term.encode(table)[0]
                places = np.append(places, line.places(table))
            self._listed[term] = self._at(term, line, np.unique(places))

    def _table(self, term: FunctionTerm, name: str, values: list[object]) -> pd.DataFrame:
        if name in term.inputs:
            return pd.DataFrame({name: values})
        book, source = self._experience.book, self._experience.rows.source
        others = book.frame.iloc[np.full(len(values), source[0])].reset_index(drop=True)
        return book.formula.with_inputs(others.assign(**{name: pd.Series(values)}))

    def _at(self, term: FunctionTerm, line: Axis, places: np.ndarray) -> tuple[Listing, np.ndarray]:
        labels = [line.label(place) for place in places]
        codes = term.encode(pd.DataFrame({line.input: labels}))
        between = (places[1:] + places[:-1]) / 2
        return Listing(codes, labels), np.searchsorted(between, book_places(self._experience, line))

    def base_code(self, term: Term) -> int | None:
        """The code whose effect the base rate includes, if any."""
        return self._base_codes.get(term, term.base_code)

    def listed(self, term: Term, codes: np.ndarray) -> tuple[Listing, np.ndarray]:
        """The term's rows, and the one that counts each of the book's, which have these codes."""
        return self._listed.get(term) or (term.listing(), term.listed_in(codes))
