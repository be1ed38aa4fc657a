"""What every term supplies. A term is a table of log effects, from which each row takes an entry.

    table = basis @ coefficients,     coefficients = walk @ (sigma z - sigma^2 / 2)

z is standard normal and sigma is learnt, so the table is believed as far as its data allow. Most
terms have no basis or no walk. A row's *code* says where it stands in the term.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bayescred.data.rows import Rows
from bayescred.data.schema.storable import storable
from bayescred.data.terms.axis import Axis
from bayescred.errors import DataError
from bayescred.numerics.sampling import shared_normals

OTHER_LEVEL = "(any other)"


@dataclass(frozen=True)
class Kind:
    """Terms of one kind share their parameters, such as `group_sigma` and `group_effect`."""

    name: str
    dim: str  # of the entries, for ArviZ
    effect_meaning: str
    sigma_meaning: str
    sigma_scale: float = 1.0  # of its half-normal default prior
    only_one: bool = False  # whether a model has at most one, so that its sigma is a scalar
    summarised: bool = False  # whether summaries list every entry
    # Whether each effect has a mean of 1. If not, its log has a mean of 0, with no -sigma^2 / 2.
    mean_one: bool = True
    # Whether it has too few entries to estimate sigma, which empirical Bayes then averages over.
    averaged: bool = False
    # Whether its coefficients are positive: exp(walk @ z), scaled to have a mean sum of sigma.
    positive: bool = False
    # The degrees of freedom of a half-t prior on sigma, if it needs a tail heavier than the normal.
    sigma_freedom: float | None = None


class Scale(NamedTuple):
    """A run of coefficients that share one sigma."""

    name: str
    size: int


class Blend(NamedTuple):
    """What some rows take from a table. Both arrays have a column for each row."""

    entries: np.ndarray
    shares: np.ndarray | None = None  # None if each row takes one entry whole


class Listing(NamedTuple):
    """A term's rows in the rating table."""

    codes: np.ndarray
    labels: list[object]


class Setting(NamedTuple):
    """What else is in the model, for a term to tell whether it has anything to explain."""

    rows: Rows
    terms: list["Term"]
    factors: list[list[str]]  # the columns behind each rating factor that has levels
    shapes: list[set[str]]  # what each rating factor is a slope, a spline or the levels of
    rated_columns: list[str]  # every column that the rating factors read
    risk_effect: bool


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """The defaults suit independent entries, whose codes are their places in the table."""

    kind: ClassVar[Kind]
    name: str
    columns: tuple[str, ...]  # of the user's table

    @property
    @abstractmethod
    def labels(self) -> list[object]:
        """Of the entries."""

    def __len__(self) -> int:
        return len(self.labels)

    # How a row finds its entry

    @abstractmethod
    def codes(self, rows: Rows, slot: int) -> np.ndarray:
        """`slot` is the term's place among the formula's."""

    def known(self, codes: np.ndarray) -> np.ndarray:
        """The code whose effect each one is expected to have, or -1 for an effect of 1."""
        return np.where((codes >= 0) & (codes < len(self)), codes, -1)

    def blend(self, known: np.ndarray) -> Blend:
        return Blend(known[None])

    # An entry that the book never had

    def novelty(self, codes: np.ndarray) -> np.ndarray:
        """The variance of each log effect around the known one, in units of sigma squared."""
        return 1.0 * (self.known(codes) < 0)

    def surprises(self, codes: np.ndarray, draws: int, seed: int) -> np.ndarray:
        """Normal draws with that variance, the same for a code in every call: draws by codes."""
        return shared_normals(seed, np.where(codes < 0, 2**62 - codes, codes), draws)

    # The prior

    @property
    def basis(self) -> np.ndarray | None:
        """Entries by coefficients, unless they are the same."""
        return None

    @property
    def walk(self) -> np.ndarray | None:
        """A square root of the coefficients' correlation, for a kind that is `averaged`. Other
        kinds put it in their basis."""
        return None

    @property
    def scales(self) -> list[Scale]:
        return [Scale(self.name, len(self) if self.basis is None else self.basis.shape[1])]

    # What results show

    @property
    def coords(self) -> list[str]:
        """The entries' labels for ArviZ, among those of every term of this kind."""
        return [f"{self.name}={label}" for label in self.labels]

    @property
    def law(self) -> str:
        """The right of its line in the model's equation."""
        return f"LogNormal({'mean' if self.kind.mean_one else 'median'} 1, {self.kind.name}_sigma)"

    @property
    def written(self) -> str:
        """As a formula has it, if it does."""
        return self.name

    @property
    def factor(self) -> str:
        """Its name in the rating table."""
        return self.name

    @property
    def step(self) -> str:
        """Its name on a worksheet."""
        return f"{self.name} effect"

    @property
    def base_code(self) -> int | None:
        """The code whose effect the base rate includes, if any."""
        return None

    @property
    def in_manual_rate(self) -> bool:
        """False if its effect is shown as the risk's experience."""
        return True

    def listing(self) -> Listing:
        return Listing(np.arange(len(self) + 1), [*self.labels, OTHER_LEVEL])

    def listed_in(self, codes: np.ndarray) -> np.ndarray:
        """The row of the listing in which each of the book's rows is counted."""
        return codes

    def level_in_words(self, codes: np.ndarray) -> str | None:
        """For a worksheet, unless the values of its columns say it."""
        return None

    # What its user should know. Each gives a message, or None.

    def idleness(self, codes: np.ndarray, setting: Setting) -> str | None:
        """Whether the book cannot tell this term from something else."""
        return None

    def caution(self, codes: np.ndarray, setting: Setting) -> str | None:
        """What the book cannot tell it, for a result's notes."""
        return None

    def unused_history(self, codes: np.ndarray, amended: bool, risk_effect: bool) -> str | None:
        """Whether `history=` holds rows that a user might expect to move it."""
        return None


class Written(NamedTuple):
    """A term as the formula has it, such as s(log(x), monotone="increasing")."""

    name: str
    columns: tuple[str, ...]
    inputs: tuple[str, ...]  # the text of each argument, which names its values in a table
    options: Mapping[str, object]

    def refuse_options(self, *allowed: str) -> None:
        for option in self.options.keys() - set(allowed):
            takes = f" It takes only {', '.join(allowed)}=." if allowed else ""
            raise DataError(
                f"{self.name} has no option {option}=. Its smoothness is learnt from the book, so "
                f"there are no knots or penalties to choose.{takes}"
            )


@dataclass(frozen=True, eq=False)
class FormulaTerm(Term):
    """A term that the formula names. It is learnt from the table, and the schema keeps it."""

    @abstractmethod
    def encode(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's code, as a whole number."""

    def beyond(self, table: pd.DataFrame) -> list[str]:
        """What to say of rows to price that lie outside what was fitted."""
        return []

    @property
    def level_columns(self) -> tuple[str, ...]:
        """The columns whose labels it holds."""
        return self.columns

    def codes(self, rows: Rows, slot: int) -> np.ndarray:
        return rows.level[:, slot]


@dataclass(frozen=True, eq=False)
class FunctionTerm(FormulaTerm):
    """One that is written as a function. The tables that it gets have its `inputs` as columns."""

    function: ClassVar[str]
    inputs: tuple[str, ...]

    @classmethod
    @abstractmethod
    def learn(cls, written: Written, table: pd.DataFrame, weight: np.ndarray) -> "FunctionTerm":
        """From the book's rows, each with its exposure or weight. Raises DataError for arguments
        or values that will not do."""

    @property
    def line(self) -> Axis | None:
        """Its one input, if it can be read at any value of that. Its labels are such values."""
        return None

    @property
    def level_columns(self) -> tuple[str, ...]:
        return ()

    def remark(self, table: pd.DataFrame) -> str | None:
        """For a worksheet: how one risk's rows are read, unless their values say it."""
        return None

    def idleness(self, codes: np.ndarray, setting: Setting) -> str | None:
        earlier = setting.terms[: setting.terms.index(self)]
        alike = (own for own in earlier if getattr(own, "function", None) == self.function)
        twin = next((own.name for own in alike if {*own.columns} == {*self.columns}), None)
        if twin is None and set(self.inputs) not in setting.shapes:
            return None
        return (
            f"The term {self.name} repeats {twin or 'a rating factor'}, which leaves it little to "
            "explain and splits one effect over two tables. Keep one of them."
        )


FUNCTION_TERMS: dict[str, type[FunctionTerm]] = {}


def in_formulas[T: type[FunctionTerm]](kind: T) -> T:
    """Register a kind of term, so that formulas can call it and files can hold it."""
    FUNCTION_TERMS[kind.function] = kind
    return storable(kind)
