"""The columns that a formula rates on, read the same way in the fitted rows and in renewals."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data import checks, column_types, labels
from bayescred.data.formula import Formula
from bayescred.data.formula.syntax import written
from bayescred.data.grouping import label_codes
from bayescred.data.schema.storable import storable
from bayescred.errors import DataError, DataWarning, warn

_DATES = ("date", "datetime", "datetime64", "period")
# The last word of a header whose numbers only name things. Long ones may be run on: "vehclass".
_CODE = re.compile(
    r"(id|cd|key|zip|fips|sic|naics|nace|ncci|terr|state|make|model|cell|peril|policy|agent|cat"
    r"|\w*(code|territory|zone|region|district|county|province|canton|department|municipality"
    r"|class|type|category|occupation|industry|broker|branch|segment|channel))"
)
# These may as well be measures, such as a floor area, unless they have few values.
_CODE_IF_FEW = {"area", "group", "grp", "use", "usage", "sector", "fuel", "construction", "status"}
_FEW_VALUES = 30


@storable
@dataclass(frozen=True, eq=False)
class RatingColumns:
    """Which of a formula's columns hold levels, flags or numbers, learnt from one table."""

    names: list[str]
    levels: dict[str, pd.Index]
    numbered: frozenset[str]  # levels that are numbers, which may be a slope as well
    ordered: frozenset[str]
    flags: frozenset[str]
    # Only a saved table can have these, and other rows must fall in its bands and levels.
    in_32_bits: frozenset[str]

    @classmethod
    def of(cls, formula: Formula, frame: pd.DataFrame) -> "RatingColumns":
        names, bare = formula.variables, _bare(formula)
        wrapped = {f.level_column for term in formula.terms for f in term.factors if f.tree}
        # Arithmetic on a categorical of numbers means the numbers.
        computed = set() if ".cat" in formula.text else set(names) - bare - wrapped
        levels, numbered, ordered, flags = {}, set(), set(), set()
        for name in names:
            checks.complete(frame, name)
            values = frame[name].infer_objects()
            if isinstance(values.dtype, pd.CategoricalDtype):
                if name in computed and values.cat.categories.dtype.kind in "if":
                    values = values.astype(float)
                elif values.cat.ordered:
                    ordered.add(name)
            kind = pd.api.types.infer_dtype(values)
            if kind == "boolean":
                flags.add(name)
            if kind in ("string", "categorical") or name in wrapped:
                codes, found = label_codes(values)
                if not formula.rules.literal_labels:
                    labels.refuse_placeholders(frame, name, found)
                    found = labels.unified(codes, found)[1]
                levels[name] = pd.Index(list(found), tupleize_cols=False)
                if pd.api.types.is_numeric_dtype(values):
                    numbered.add(name)
            elif kind in _DATES and name in bare:
                raise DataError(
                    f"Column {name!r} holds dates or periods. For a trend, add a numeric "
                    f"column of elapsed time; for one level per period, write C({written(name)})."
                )
            elif kind not in (*_DATES, "boolean"):
                checks.numbers(frame, name)
        narrow = {name for name in names if frame[name].dtype in (np.float32, "Float32")}
        return cls(names, levels, *map(frozenset, (numbered, ordered, flags, narrow)))

    def warn_of_doubts(self, formula: Formula, frame: pd.DataFrame) -> None:
        for name, levels in self.levels.items():
            labels.warn_of_twins(name, levels, "levels")
            if blank := [v for v in levels if isinstance(v, str) and not v.strip()]:
                place = checks.where(frame, frame[name].isin(blank))
                warn(
                    f"Column {name!r} is blank {place}, and blanks are rated as "
                    "a level of their own. Fill them, or name the level, as in 'Unknown'.",
                    DataWarning,
                )
        bare = _bare(formula)
        for name in self.names:
            if name in bare and name not in self.levels and is_code(name, frame[name]):
                warn(
                    f"Column {name!r} holds whole numbers and is named like a code, but is rated "
                    f"as one slope across its values. For a rate for each, write "
                    f"C({written(name)}); to keep the slope, write I({written(name)}).",
                    DataWarning,
                )

    def table(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns, checked, with each level spelt as the fit knows it."""
        table = {}
        for name in self.names:
            checks.require(frame, name, "a rating factor")
            checks.complete(frame, name)
            if name in self.in_32_bits and frame[name].dtype.kind == "f":
                frame = frame.astype({name: np.float32})
            values = frame[name].infer_objects()
            if name in self.levels:
                table[name] = self._as_levels(frame, name, values)
            elif pd.api.types.infer_dtype(values) in _DATES:
                table[name] = values.array
            elif name in self.flags:
                values = column_types.as_flag(values)
                remedy = "The fit knows it as True or False."
                checks.refuse(
                    frame, ~values.astype(object).isin([0, 1]), name, "other values", remedy
                )
                table[name] = values.to_numpy(bool)
            else:
                table[name] = checks.numbers(frame, name)
        return pd.DataFrame(table, index=pd.RangeIndex(len(frame)))

    def _as_levels(
        self, frame: pd.DataFrame, name: str, values: pd.Series
    ) -> np.ndarray | pd.Categorical:
        levels = self.levels[name]
        own, found = pd.factorize(values)
        codes = labels.match_labels(pd.Index(list(found), tupleize_cols=False), levels)[own]
        if (codes < 0).any():
            codes = _as_flags(values, levels, codes)
        if (unseen := codes < 0).any():
            labels.refuse_placeholders(frame[unseen], name)
            checks.refuse(
                frame,
                unseen,
                name,
                f"a level that the fit never saw, {checks.listed(values[unseen].unique())},",
                f"Map it to one of {checks.listed(levels, 10)}, or refit with rows that have it. "
                "If it is a new period, take it out of the formula and fit with "
                "calendar='random_walk'; a group written (1 | column) can price new levels too.",
            )
        if name in self.numbered:
            return levels.to_numpy()[codes]
        return pd.Categorical.from_codes(codes, levels, ordered=name in self.ordered)


def _bare(formula: Formula) -> set[str]:
    """The columns that are factors as they stand."""
    return {f.text for term in formula.terms for f in term.factors if f.tree is None}


def _as_flags(values: pd.Series, levels: pd.Index, codes: np.ndarray) -> np.ndarray:
    """The `codes`, with True matched to a level that a spreadsheet wrote as TRUE, and the like."""
    own, known = column_types.as_flag(values), column_types.as_flag(levels.to_series())
    if own.dtype == known.dtype == bool and known.is_unique:
        return pd.Index(known).get_indexer(pd.Index(own))
    return codes


def is_code(name: str, values: pd.Series) -> bool:
    words = [w.lower() for w in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]
    if len(words) > 1 and words[-1] in ("no", "nr", "num", "number"):
        words.pop()
    # "years_in_territory" and "claims_per_policy" are measures.
    if not words or {"per", "in", "by", "with", "at", "of", "to", "since"} & set(words[1:-1]):
        return False
    is_named = bool(_CODE.fullmatch(words[-1]))
    if not is_named and words[-1] not in _CODE_IF_FEW:
        return False
    found = np.asarray(values.unique(), dtype=float)
    # A slope through two values gives each its own rate.
    if len(found) <= 2 or (found != np.floor(found)).any():
        return False
    return is_named or len(found) <= _FEW_VALUES
