"""What a result records about how it was fitted."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from bayescred.data.schema.bookless import Outline
from bayescred.data.schema.storable import storable
from bayescred.likelihoods.findings import Note


@storable
@dataclass(frozen=True)
class SelectionStep:
    """A term that `select_tariff` added."""

    term: str
    round: int
    kind: str
    gain: float
    p_value: float


@storable
@dataclass
class Facts:
    """Files store these by name."""

    method: str
    seed: int = 0
    notes: list[Note] = field(default_factory=list)  # what the fit warned of
    seconds: float | None = None
    # Classical estimators
    converged: bool = True
    loglik: float | None = None
    at: list[float] | None = None  # this and `weight` are the design point of a model selection
    weight: float | None = None
    steps: list[SelectionStep] = field(default_factory=list)
    # Full Bayes
    priors: dict[str, str] = field(default_factory=dict)
    fixed: list[str] = field(default_factory=list)  # what pymc.do replaced
    response: str = ""  # the response's name among the draws, if it was recorded
    latent: bool = False
    chains: int = 1
    sampler: str = ""
    sampler_note: str = ""
    acceptance: float | None = None
    thinning: int | None = None
    stand_in_error: float | None = None  # the s.d. of the exact log-likelihood less its stand-in's


@storable
@dataclass(frozen=True, eq=False)
class Relativities:
    """The default rating table, without each level's exposure and claims."""

    PROB: ClassVar[float] = 0.9

    rows: list[tuple[str, object]]  # the factor and the level, which may be of any type
    columns: dict[str, np.ndarray]
    attrs: dict[Hashable, object]

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Relativities":
        columns = {str(name): values.to_numpy() for name, values in table.items()}
        return cls(table.index.tolist(), columns, table.attrs)

    def table(self) -> pd.DataFrame:
        factors, levels = zip(*self.rows)
        labels = {"factor": factors, "level": pd.Series(levels, dtype=object)}
        table = pd.DataFrame(labels | self.columns).set_index(list(labels))
        table.attrs = copy.deepcopy(self.attrs)
        return table


@storable
@dataclass(frozen=True, eq=False)
class Shared:
    """What a fit that is saved with data=False keeps in place of its book."""

    outline: Outline
    summary: object  # the rater's
    made_up_rows: pd.DataFrame  # on which its rates are checked
    relativities: Relativities | None
    widening: float
    notes: list[str]  # this and the rest are what the audit and other checks found
    notes_on_totals: tuple[str, ...]
    period_test: tuple[float, ...] | None
    made_from_count: list[str]
