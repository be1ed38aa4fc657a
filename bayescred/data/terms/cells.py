"""Tomberlin's cells: an effect for each combination of rating classes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescred.data.labels import plain_labels
from bayescred.data.rows import Rows
from bayescred.data.terms.term import Kind, Term


@dataclass(frozen=True, eq=False)
class CellEffects(Term):
    kind = Kind(
        "cell",
        "cell",
        "cell's rate over its main effects",
        "s.d. of a cell's log effect",
        only_one=True,
        summarised=True,
    )

    index: pd.MultiIndex
    beside_risk_effect: bool

    def __len__(self) -> int:
        return len(self.index)

    @property
    def labels(self) -> list[object]:
        return plain_labels(self.index)

    @property
    def coords(self) -> list[str]:
        return [":".join(map(str, cell)) for cell in self.index]

    def codes(self, rows: Rows, slot: int) -> np.ndarray:
        return rows.cell

    @property
    def factor(self) -> str:
        return f"{':'.join(self.columns)} (cell)"

    @property
    def step(self) -> str:
        return f"{':'.join(self.columns)} effect"

    @property
    def in_manual_rate(self) -> bool:
        return self.beside_risk_effect
