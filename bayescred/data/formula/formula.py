"""A formula, as the rest of the package sees it."""

import ast
import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.formula import response
from bayescred.data.formula.encoding import Coding, Encoder
from bayescred.data.formula.factors import Factor
from bayescred.data.formula.interpreter import Learnt
from bayescred.data.formula.own_code import Borrowed
from bayescred.data.formula.reader import FixedTerm, read
from bayescred.data.formula.syntax import Names, dotted, shown, unquoted_header
from bayescred.data.schema.rules import USUAL_RULES, Rules
from bayescred.data.schema.storable import UNSTORED, storable
from bayescred.errors import DataError


@storable
@dataclass(eq=False)
class Formula:
    """A formula, and the columns and the user's own names that it reads.

    `scope` holds the names that a formula typed by the user may borrow. None means that the text
    is from a file: it is only interpreted, and DataError is raised if it asks for more. Of `scope`
    and the table's `headers`, only those that the text names are kept.
    """

    text: str
    headers: Iterable[object] = ()
    scope: Mapping[str, object] | None = field(default_factory=dict, metadata=UNSTORED)
    rules: Rules = USUAL_RULES

    def __post_init__(self) -> None:
        headers, scope = dict.fromkeys(self.headers), self.scope
        reading = read(self.text, Names(headers, scope, self.rules.plain_formulaic))
        self.terms, self.groups, self.idle_terms = reading.terms, reading.groups, reading.idle
        self._response, self.calls = reading.response, reading.calls
        rating = list(dict.fromkeys(factor for term in self.terms for factor in term.factors))
        self._factors = [self._response, *rating]
        self.response = self._response.text
        self.response_columns = list(self._response.columns)
        self.outcomes = response.outcomes(self._response)
        self.variables = list(dict.fromkeys(name for f in rating for name in f.columns))
        self.group_columns = list(dict.fromkeys(name for g in self.groups for name in g.columns))
        of_calls = (name for call in self.calls for name in call.written.columns)
        self.call_columns = list(dict.fromkeys(of_calls))
        self.term_columns = list(dict.fromkeys([*self.group_columns, *self.call_columns]))
        # What a user thinks of as rating factors: the plain ones, and those in s() and the like.
        self.rating_columns = list(dict.fromkeys([*self.variables, *self.call_columns]))
        named = {*self.response_columns, *self.variables, *self.term_columns}
        self.headers = [h for h in headers if isinstance(h, str) and (h in named or h in self.text)]
        if scope is not None:
            borrowed = (name for factor in self._factors for name in factor.borrowed)
            self.scope = Borrowed({name: _kept(scope[name]) for name in borrowed})
        elif part := self.unsavable_part:
            raise DataError(
                f"The formula holds {shown(part)}, which could run code. A formula from a file "
                "may hold only columns, numbers, arithmetic and the standard transforms."
            )

    @property
    def from_file(self) -> bool:
        return self.scope is None

    @property
    def unsavable_part(self) -> str | None:
        """The first factor that is more than columns, arithmetic and listed functions, if any."""
        return next((factor.text for factor in self._factors if not factor.savable), None)

    @property
    def response_is_linear(self) -> bool:
        """Whether the response is an amount or a ratio, perhaps capped or rescaled, so that its
        mean can be priced. It is not so for log(cost), or for a function of the user's own."""
        return response.is_linear(self._response.tree, self._response)

    @property
    def computed_columns(self) -> list[str]:
        """The rating columns that enter arithmetic or logic, and that no factor may read as the
        text 'True' or 'False'."""
        rating = self._factors[1:]
        computed = {name for f in rating if not f.level_column for name in f.columns}
        for factor in rating:
            nodes = ast.walk(factor.tree) if factor.tree else ()
            texts = (n.value for n in nodes if isinstance(n, ast.Constant))
            spelt = any(isinstance(t, str) and t.lower() in ("true", "false") for t in texts)
            if spelt or not factor.savable:
                computed -= set(factor.columns)
        return [name for name in self.variables if name in computed]

    def encoder(self, coding: Coding | None = None) -> Encoder:
        """An encoder of the rating factors, which learns its `coding` unless it is given one."""
        return Encoder(self.terms, self.scope, self.rules.plain_formulaic, coding)

    def with_inputs(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table, with a column for each argument that the `calls` compute."""
        arguments = {own.text: own for call in self.calls for own in call.arguments}
        for call in self.calls:
            for name in call.written.columns:
                checks.require(frame, name, f"in {call.text}")
                checks.complete(frame, name)
        computed = {text: self._computed(own, frame) for text, own in arguments.items() if own.tree}
        # Several terms may read one column of text, which is slow to look up.
        texts = [name for name in arguments if name not in computed and frame[name].dtype == "str"]
        computed |= {name: pd.Categorical(frame[name]) for name in texts}
        return frame.assign(**computed) if computed else frame

    def _computed(self, factor: Factor, frame: pd.DataFrame) -> np.ndarray | pd.Categorical:
        table = frame[list(factor.columns)].reset_index(drop=True)
        for name in () if factor.level_column else factor.columns:
            if pd.api.types.is_any_real_numeric_dtype(np.asarray(table[name][:1]).dtype):
                table[name] = checks.numbers(frame, name)
        [found] = Encoder([FixedTerm((factor,))], self.scope, plain=False).evaluate(table).values()
        if found.labels is not None:
            return pd.Categorical(found.labels)
        values = np.asarray(found.value)
        if values.dtype.kind == "f":
            remedy = "Check the transform's range: a log needs positive values."
            checks.refuse(frame, ~np.isfinite(values), factor.text, "no finite value", remedy)
        return values

    def require_columns(self, frame: pd.DataFrame) -> None:
        for name in self.response_columns:
            self._require(frame, name, "the response")
        for name in self.variables:
            self._require(frame, name, "a rating factor")
        for name in self.group_columns:
            self._require(frame, name, "a group")
        for call in self.calls:
            for name in call.written.columns:
                self._require(frame, name, f"in {call.text}")
        outcomes, rated = self.outcomes, {*self.variables, *self.term_columns}
        if outcomes and rated.issuperset(outcomes) and not self.rules.plain_formulaic:
            raise DataError(
                f"Column {outcomes[0]!r} is both the response and a rating factor, but it is not "
                "known when a risk is priced. Remove it from the right of the formula: a risk's "
                "past already counts through risk=."
            )

    def _require(self, frame: pd.DataFrame, name: str, role: str) -> None:
        if name not in frame.columns:
            if remedy := unquoted_header(self.text, Names(list(frame.columns), None, False)):
                raise DataError(f"Column {name!r} ({role}) is not in the table. {remedy}")
            nodes = (node for f in self._factors if f.tree for node in ast.walk(f.tree))
            if any(isinstance(n, ast.Call) and dotted(n.func) == name for n in nodes):
                raise DataError(
                    f"The formula calls {name}(), which is not a known function. NumPy's are "
                    "written as np.sqrt(x); or compute it as a column of the table."
                )
        checks.require(frame, name, role)

    def response_values(self, frame: pd.DataFrame, learnt: Learnt | None = None) -> np.ndarray:
        """`learnt` holds the centres and scales of its transforms, and gains any that it lacks."""
        for name in self.response_columns:
            checks.require(frame, name, "the response")
        if self._response.tree is None:
            return checks.numbers(frame, self.response)
        numbers = {name: checks.numbers(frame, name) for name in self.response_columns}
        table = pd.DataFrame(numbers, index=pd.RangeIndex(len(frame)))
        encoder = Encoder([FixedTerm((self._response,))], self.scope, self.rules.plain_formulaic)
        encoder.learnt = {} if learnt is None else learnt
        values = encoder.matrix(encoder.evaluate(table), len(table))
        if values.shape[1] != 1 and not (self.rules.plain_formulaic and values.shape[1]):
            raise DataError(
                f"The response {shown(self.response)} gives {values.shape[1]} columns, and a "
                "formula needs exactly one response. Name the column of claims or amounts."
            )
        table = pd.DataFrame({self.response: values[:, 0]}, index=frame.index)
        return checks.numbers(table, self.response)


def _kept(value: object) -> object:
    """A later change to the user's list of knots must not reach the fit."""
    return copy.deepcopy(value) if isinstance(value, list | dict | set) else value
