"""The table that a response is simulated for, with each row's linear predictor."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.book import Book
from bayescred.data.experience import Experience
from bayescred.data.formula import Formula
from bayescred.data.renewals import quote
from bayescred.data.rows import Rows, Table
from bayescred.errors import DataError, DataWarning, warn

type Beta = Sequence[float] | np.ndarray | Mapping[str, float] | pd.Series


class Frame:
    def __init__(
        self,
        data: Table,
        formula: str,
        beta: Beta,
        counts: bool,
        cell: Sequence[str] = (),
        **roles: str | None,
    ) -> None:
        frame = checks.as_frame(data)
        parsed = Formula(formula, frame.columns)
        if parsed.calls:
            raise DataError(
                f"The simulators have no true values for {parsed.calls[0].text}. Write the shape "
                "as plain terms with their beta, or put it in a column named as manual_rate=."
            )
        if groups := [own.name for own in parsed.groups if own.columns != (roles.get("risk"),)]:
            warn(
                f"The simulators draw no effects for (1 | {groups[0]}), so its levels are all "
                "alike. Put each level's relativity in a column named as manual_rate=.",
                DataWarning,
            )
        self.response = parsed.response
        self.table = frame.assign(**{self.response: 0})
        book = Book.of(self.table, formula, roles, {})
        experience = Experience(book, counts, tuple(cell))
        self.rows: Rows = quote(experience, self.table, weighted=True).new
        self.terms = experience.design.terms
        if isinstance(beta, Mapping | pd.Series):
            complete = set(beta.keys()) == set(self.terms)
            values = np.array([beta[term] for term in self.terms] if complete else None)
        else:
            values = np.asarray(beta)
        if values.shape != (len(self.terms),):
            raise ValueError(f"beta needs exactly one value for each of {self.terms}.")
        self.linear = (self.rows.design @ values.astype(float))[self.rows.pattern]

    def with_response(self, response: np.ndarray, mean: np.ndarray) -> pd.DataFrame:
        return self.table.assign(**{self.response: response}, true_mean=mean)
