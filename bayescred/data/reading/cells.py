"""The cells of a file before they are given types, and how messages point at them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data.checks import listing

# Prefix of a value that a workbook stores as a number or formula, so no locale applies to it.
STORED = "\x00"


@dataclass
class Grid:
    """The rows under the header, indexed by their line in the file."""

    header: list[str]
    body: pd.DataFrame
    unit: str = "line"
    separator: str | None = None


def places(unit: str, lines: Iterable[int]) -> str:
    """For example "lines 4, 9"."""
    lines = list(lines)
    return f"{unit}{'s' * (len(lines) > 1)} {listing(lines)}"


class Column:
    """A text column as its distinct values, so that each is examined once."""

    def __init__(self, name: str, cells: pd.Series, unit: str) -> None:
        self.name, self.unit, self.lines = name, unit, cells.index
        self.codes, distinct = pd.factorize(cells.mask(cells.str.strip() == ""))
        raw = pd.Series(distinct, dtype="str")
        self.stored = raw.str.startswith(STORED)
        self.raw = raw.str.removeprefix(STORED) if self.stored.any() else raw
        self.values = self.raw.str.strip()
        self.counts = np.bincount(self.codes + 1, minlength=len(raw) + 1)[1:]

    def share(self, chosen: pd.Series) -> float:
        """The fraction of filled cells that hold one of the chosen values."""
        return self.counts[chosen.to_numpy()].sum() / max(self.counts.sum(), 1)

    def describe(self, chosen: pd.Series) -> str:
        """The opening of a message about the chosen values."""
        lines = self.lines[np.append(chosen.to_numpy(), False)[self.codes]]
        shown = listing(repr(value[:40]) for value in self.raw[chosen])
        return f"Column {self.name!r} has {shown} on {places(self.unit, lines)}"

    def expand(self, converted: pd.Series) -> pd.Series:
        """One value per row, from one per distinct value."""
        return pd.Series(converted.array.take(self.codes, allow_fill=True), index=self.lines)
