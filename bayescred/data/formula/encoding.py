"""Factors to columns. Formulaic is handed their values, so it has nothing to evaluate."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import PandasMaterializer
from formulaic.parser import types
from scipy import sparse

from bayescred.data.formula import own_code
from bayescred.data.formula.algebra import MAX_TERMS
from bayescred.data.formula.factors import Factor
from bayescred.data.formula.interpreter import Interpreter, Learnt, width
from bayescred.data.formula.reader import FixedTerm
from bayescred.data.formula.sizes import refuse_width, too_large
from bayescred.data.formula.syntax import shown
from bayescred.data.schema.storable import storable
from bayescred.errors import DataError

MAX_CROSSED = 9  # ten factors of two levels have more cells than a design has columns

MANY_LEVELS = (
    "Is a policy number, or a number stored as text, used as a rating factor? Name identifiers "
    "with risk=, and write a factor with many levels as a group, (1 | column)."
)
_HINTS = {
    "bound": "A spline stops at the fitted range: give it extrapolation='clip' or 'extend'.",
    "does not support dtype": "A function that returns levels must be wrapped in C(...).",
    "truth value|'r?(and|or)_'|bitwise_(and|or)|for [&|]": (
        "Join comparisons with & or |, each in brackets: I((age < 25) & (power > 100)). The "
        "smaller of two values is np.minimum(a, b), and the larger np.maximum(a, b)."
    ),
    "xor": "Write a power with **, not with ^.",
    "__round__": "Write np.round(...).",
}


@contextmanager
def _explained(subject: str) -> Iterator[None]:
    """Any failure as a DataError, with the remedy if it is a common one."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataError:
        raise
    except DataMismatchWarning as error:
        found = re.search(r"\{.*\}", str(error))
        raise DataError(
            f"A factor that the formula computes gives {found[0] if found else 'a level'}, which "
            "the fit never saw (nan is a value outside its bands). Compute it as a column, to "
            "see the rows."
        ) from None
    except Exception as error:
        hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, str(error))), "")
        raise DataError(f"Cannot evaluate {subject}: {str(error)[:500]} {hint}".strip()) from None


@dataclass(frozen=True)
class Evaluated:
    """A factor's value on one table."""

    value: Any
    declared_levels: int = 0

    @cached_property
    def labels(self) -> pd.Series | None:
        """Each row's level, if the factor has levels."""
        metadata = getattr(self.value, "__formulaic_metadata__", None)
        if metadata and metadata.kind.value == "categorical":
            return pd.Series(self.value.__wrapped__)
        if isinstance(self.value, pd.Series | pd.Categorical) and self.value.dtype.kind == "O":
            return pd.Series(self.value)
        return None

    @property
    def width(self) -> int:
        if (labels := self.labels) is None:
            return width(self.value)
        is_category = isinstance(labels.dtype, pd.CategoricalDtype)
        found = len(labels.cat.categories) if is_category else labels.nunique()
        return self.declared_levels or found

    @property
    def spans_intercept(self) -> bool:
        metadata = getattr(self.value, "__formulaic_metadata__", None)
        return metadata.spans_intercept if metadata else self.labels is not None


@storable
@dataclass(frozen=True)
class Coding:
    """All that an encoder learns from its first table."""

    transforms: Learnt
    levels: dict[str, dict[object, Any]]  # Formulaic's state of each factor that has levels
    columns: list[list[str]]  # the names of each term's columns


class Encoder:
    """Turns tables into the columns of some terms. The first table fixes levels and knots, unless
    a `coding` gives them.

    `borrowed` is None for a formula from a file, which only the interpreter may evaluate.
    """

    def __init__(
        self,
        terms: list[FixedTerm],
        borrowed: Mapping[str, object] | None,
        plain: bool,
        coding: Coding | None = None,
    ) -> None:
        self.terms, self._borrowed, self._plain, self._given = terms, borrowed, plain, coding
        self.factors = list(dict.fromkeys(factor for term in terms for factor in term.factors))
        self.learnt: Learnt = dict(coding.transforms) if coding else {}
        self._levels = coding.levels if coding else {}
        self._spec: ModelSpec | None = None

    @property
    def coding(self) -> Coding:
        """Once a matrix has been made."""
        states = self._spec.encoder_state.items() if self._spec else ()
        levels = {text: _without_contrasts(state) for text, (_, state) in states if state}
        return Coding(self.learnt, levels, self.columns)

    @property
    def has_learnt(self) -> bool:
        return any(self.learnt.values())

    def relearn(self, table: pd.DataFrame) -> None:
        """Take the centres and knots from this table."""
        self.learnt = {}
        self.evaluate(table)

    def evaluate(self, table: pd.DataFrame) -> dict[Factor, Evaluated]:
        interpreter = Interpreter(table, self.learnt, self._plain)
        values, columns = {}, 0
        for factor in self.factors:
            interpreter.declared_levels = 0
            with _explained(f"{shown(factor.text)} in the formula"):
                value = self._value(factor, interpreter)
                values[factor] = Evaluated(value, interpreter.declared_levels)
                has_levels = values[factor].labels is not None
                is_spline = isinstance(value, dict) and not has_levels
                if not is_spline and np.shape(value)[:1] != (len(table),):
                    raise ValueError("it does not give one value for each row.")
                if not has_levels:
                    columns += max(width(value) - 1, 0)
            refuse_width(columns, "The formula", "Lower the degree or df of its splines.")
        return values

    def _value(self, factor: Factor, interpreter: Interpreter) -> Any:
        if factor.tree is None:
            return interpreter.table[factor.text]
        if factor.savable or self._borrowed is None:
            return interpreter.value(factor.tree)
        return own_code.evaluate(factor.tree, self._borrowed, interpreter)

    def matrix(self, values: Mapping[Factor, Evaluated], rows: int) -> np.ndarray:
        by_name = {factor.text: evaluated.value for factor, evaluated in values.items()}
        with _explained("the formula"):
            if self._spec is None:
                self._refuse_size(values)
            spec = self._spec or ModelSpec(
                formula=SimpleFormula(map(_looked_up, self.terms), _ordering="none"),
                output="sparse",
                na_action="ignore",
                encoder_state={
                    text: (types.Factor.Kind.CATEGORICAL, _without_contrasts(state))
                    for text, state in self._levels.items()
                },
            )
            materializer = PandasMaterializer(pd.DataFrame(index=range(rows)), context=by_name)
            matrix = materializer.get_model_matrix(spec)
            made = [list(row.columns) for row in matrix.model_spec.structure]
            if self._given and made != self._given.columns:
                raise ValueError("it no longer gives the columns that were fitted.")
            self._spec = matrix.model_spec
            refuse_width(matrix.shape[1], "The formula", MANY_LEVELS)
            materializer.encoded_cache.clear()  # it is in a cycle, so would linger
            return _dense(matrix.tocsc())

    @property
    def columns(self) -> list[list[str]]:
        """The names of each term's columns, once a matrix has been made."""
        return [list(row.columns) for row in self._spec.structure] if self._spec else []

    def _refuse_size(self, values: Mapping[Factor, Evaluated]) -> None:
        """Count the columns as Formulaic will make them: a block for each subset of a term's
        factors with levels, less their base levels, unless an earlier term had that block."""
        known = {text: len(own.get("categories", ())) for text, own in self._levels.items()}
        widths = {f: known.get(f.text) or evaluated.width for f, evaluated in values.items()}
        spanning = {factor for factor, evaluated in values.items() if evaluated.spans_intercept}
        blocks: dict[frozenset[Factor], int] = {}
        for term in self.terms:
            crossed = [factor for factor in term.factors if factor in spanning]
            always = [factor for factor in term.factors if factor not in spanning]
            cells = math.prod(widths[factor] for factor in term.factors)
            refuse_width(cells, f"The term {shown(term.name)}", MANY_LEVELS)
            if len(crossed) > MAX_CROSSED or len(blocks) > MAX_TERMS:
                raise too_large("crosses too many rating factors")
            for size in range(len(crossed) + 1):
                for chosen in itertools.combinations(crossed, size):
                    sizes = [widths[f] - 1 for f in chosen] + [widths[f] for f in always]
                    blocks[frozenset([*chosen, *always])] = math.prod(sizes)
        refuse_width(sum(blocks.values()), "The formula", MANY_LEVELS)


def _without_contrasts(state: dict[object, Any]) -> dict[object, Any]:
    """A copy. Formulaic records the contrasts for show, and takes them from the formula."""
    return {
        key: _without_contrasts(value) if isinstance(value, dict) else value
        for key, value in state.items()
        if key != "contrasts"
    }


def _dense(matrix: sparse.csc_matrix) -> np.ndarray:
    """By rows, without the second sparse copy that `toarray` would make."""
    out = np.zeros(matrix.shape)
    for column, (first, stop) in enumerate(itertools.pairwise(matrix.indptr)):
        out[matrix.indices[first:stop], column] = matrix.data[first:stop]
    return out


def _looked_up(term: FixedTerm) -> types.Term:
    return types.Term(
        types.Factor(part, eval_method="literal")
        if isinstance(part, str)
        else types.Factor(part.text, eval_method="lookup")
        for part in term.parts
    )
