"""The cells or groups that a method pools rows by."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data import checks, labels
from bayescred.data.grouping import distinct, label_codes
from bayescred.data.schema.rules import Rules
from bayescred.data.schema.storable import storable


@storable
@dataclass(frozen=True, eq=False)
class Cells:
    """The combinations of some columns that a book holds, in sorted order."""

    columns: tuple[str, ...]
    index: pd.MultiIndex
    rules: Rules

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: tuple[str, ...], rules: Rules) -> "Cells":
        if not columns:
            return cls(columns, pd.MultiIndex.from_arrays([[]]), rules)
        table = pd.DataFrame({name: _checked(frame, name, rules) for name in columns})
        first = distinct([table[name] for name in columns], len(table))[1]
        index = pd.MultiIndex.from_frame(table.iloc[first])
        for name, levels in zip(columns, index.levels):
            labels.warn_of_twins(name, levels, "cells")
        return cls(columns, index, rules)

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's cell; those the book never saw are numbered on from its last."""
        if not self.columns:
            return np.zeros(len(frame), dtype=np.int64)
        places = []
        for name, levels in zip(self.columns, self.index.levels):
            codes, own = label_codes(_checked(frame, name, self.rules))
            labels.check_against(frame, name, levels)
            places.append(_numbered_on(labels.match_labels(own, levels), len(levels))[codes])
        if len(places) == 1 and np.array_equal(self.index.codes[0], np.arange(len(levels))):
            return places[0]  # its levels are its cells
        rank, first = distinct(places, len(frame))
        known = pd.MultiIndex.from_arrays(list(self.index.codes))
        found = known.get_indexer(pd.MultiIndex.from_arrays([place[first] for place in places]))
        return _numbered_on(found, len(self.index))[rank]

    def respelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with the labels of known cells in the book's own type."""
        for name, levels in zip(self.columns, self.index.levels):
            codes, own = label_codes(frame[name])
            places = labels.match_labels(own, levels)
            if (places != levels.get_indexer(own)).any():
                spelt = [label if at < 0 else levels[at] for label, at in zip(own, places)]
                frame = frame.assign(**{name: pd.Index(spelt, tupleize_cols=False)[codes].array})
        return frame


def _checked(frame: pd.DataFrame, name: str, rules: Rules) -> pd.Series:
    checks.require(frame, name, "a cell or group")
    checks.complete(frame, name)
    values = frame[name].reset_index(drop=True)
    if rules.literal_labels:
        return values
    codes, own = label_codes(values)
    labels.refuse_placeholders(frame, name, own)
    labels.refuse_rounded(frame, name, own)
    codes, kept = labels.unified(codes, own)
    return values if len(kept) == len(own) else pd.Series(kept.take(codes))


def _numbered_on(places: np.ndarray, known: int) -> np.ndarray:
    return np.where(places < 0, known + np.cumsum(places < 0) - 1, places)
