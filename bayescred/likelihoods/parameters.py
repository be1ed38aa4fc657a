"""A method's parameters, declared once by name. Summaries, priors, ArviZ's coordinates, the search
for a maximum and the checks on a saved file all follow from the declaration.

Samplers and files hold a *structure*: every stored parameter in one flat vector. A posterior is a
matrix with one structure in each row. Everything else reads it by name, as `draws.shared_var`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Constraint:
    """The range of a parameter. `from_free` maps any real number into it, and must accept complex
    numbers, by which it is differentiated."""

    low: float
    high: float
    from_free: Callable[[np.ndarray], np.ndarray]
    is_root: bool = False  # whether the free value is the square root of a variance


# These are named, and not lambdas, so that a result can be pickled.
def _variance_of_sigma(sigma: np.ndarray) -> np.ndarray:
    return np.exp(sigma**2) - 1


def _unsigned(free: np.ndarray) -> np.ndarray:
    return free * np.sign(free.real)


def _sine_between(low: float, high: float, free: np.ndarray) -> np.ndarray:
    return low + (high - low) * (1 + np.sin(free)) / 2


REAL = Constraint(-np.inf, np.inf, np.positive)
POSITIVE = Constraint(0, np.inf, np.exp)
# Searched by its square root, a variance of zero is an ordinary interior maximum.
VARIANCE = Constraint(0, np.inf, np.square, is_root=True)
LOGNORMAL_VARIANCE = Constraint(0, np.inf, _variance_of_sigma, is_root=True)
STANDARD_DEVIATION = Constraint(0, np.inf, _unsigned, is_root=True)


def between(low: float, high: float) -> Constraint:
    """Both ends can be reached, and are ordinary maxima."""
    return Constraint(low, high, partial(_sine_between, low, high))


@dataclass(frozen=True)
class Prior:
    """A default prior: the name of a PyMC distribution, and its arguments."""

    law: str
    arguments: tuple[float, ...]
    on_root: bool = False  # whether it is the law of the parameter's square root

    def __str__(self) -> str:
        law = f"{self.law}({', '.join(f'{value:.4g}' for value in self.arguments)})"
        return f"{law} on its square root" if self.on_root else law


HALF_NORMAL = Prior("HalfNormal", (1.0,))
ROOT_HALF_NORMAL = Prior("HalfNormal", (1.0,), on_root=True)  # it keeps mass near zero


@dataclass(frozen=True)
class Parameter:
    """A parameter that is stored in the structure."""

    name: str
    meaning: str = ""  # empty if results do not show it
    dims: tuple[str, ...] = ()
    constraint: Constraint = REAL
    prior: Prior | None = None
    start: float = 0.0  # the free value at which maximum likelihood begins
    unused: bool = False  # it keeps its place in the structure, and is zero
    at_zero: str = ""  # what an estimate of zero means for premiums
    of_term: bool = False  # whether it is the sigma of a term's levels, as opposed to a curve's
    dispensable: bool = False  # whether premiums are sound with it at zero

    @property
    def zero_note(self) -> str:
        return self.at_zero or f"{self.name} is estimated at zero."


@dataclass(frozen=True)
class Derived:
    """A parameter that results show, computed from the stored ones."""

    name: str
    meaning: str
    value: Callable[["Draws"], np.ndarray]
    dims: tuple[str, ...] = ()
    summarised: bool = True  # False for one with too many entries to list
    given: bool = False  # True for a constant that the user chose
    lacks_mean: bool = False  # True for one over something that may be zero


BETA = Parameter("beta", "rating coefficient", ("term",))


class Layout:
    """Where each stored parameter lies in a structure, and what results show, in order."""

    def __init__(
        self,
        coords: Mapping[str, list[str]],
        stored: Sequence[Parameter],
        shown: Sequence[Parameter | Derived] | None = None,
    ) -> None:
        self.coords = dict(coords)
        self.stored = {parameter.name: parameter for parameter in stored}
        self.shown = {
            parameter.name: parameter
            for parameter in (stored if shown is None else shown)
            if parameter.meaning
            and not (isinstance(parameter, Parameter) and parameter.unused)
            and 0 not in self.shape(parameter)
        }
        self.columns: dict[str, slice] = {}
        self.size = 0
        for parameter in stored:
            count = math.prod(self.shape(parameter))
            self.columns[parameter.name] = slice(self.size, self.size + count)
            self.size += count

    def shape(self, parameter: Parameter | Derived) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in parameter.dims)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {name: parameter.dims for name, parameter in self.shown.items()}

    def read(self, structures: np.ndarray) -> "Draws":
        return Draws(self, structures)

    def join(self, count: int | None = None, /, **values: ArrayLike) -> np.ndarray:
        """One structure, or `count` of them, from values by name. Those left out are zero."""
        leading = () if count is None else (count,)
        out = np.zeros(
            (*leading, self.size), np.result_type(float, *map(np.asarray, values.values()))
        )
        for name, value in values.items():
            whole = np.broadcast_to(value, (*leading, *self.shape(self.stored[name])))
            target = out[..., self.columns[name]]
            target[...] = whole.reshape(target.shape)
        return out

    def changed(self, structures: np.ndarray, **values: ArrayLike) -> np.ndarray:
        """A copy with some parameters replaced."""
        out = structures.copy()
        for name, value in values.items():
            columns = self.columns[name]
            out[..., columns if self.stored[name].dims else columns.start] = value
        return out

    def value(self, name: str, structures: np.ndarray) -> np.ndarray:
        """One parameter that results show, with draws on its first axis."""
        parameter, draws = self.shown[name], self.read(structures)
        return parameter.value(draws) if isinstance(parameter, Derived) else getattr(draws, name)

    def named(self, structures: np.ndarray, summarised: bool = False) -> dict[str, np.ndarray]:
        """What results show, each with draws on its first axis; or only what summaries list."""
        return {
            name: self.value(name, structures)
            for name, parameter in self.shown.items()
            if not summarised or not isinstance(parameter, Derived) or parameter.summarised
        }

    def faults(self, structures: np.ndarray) -> list[str]:
        """The names of the parameters that lie outside their range."""
        wrong = []
        for name, parameter in self.stored.items():
            values, limits = structures[..., self.columns[name]], parameter.constraint
            low, high = (0, 0) if parameter.unused else (limits.low, limits.high)
            if not (np.isfinite(values) & (values >= low) & (values <= high)).all():
                wrong.append(name)
        return wrong


class Draws:
    """Structures read by name. Each attribute has the draws on its first axis, unless there is
    only one structure, given as a vector."""

    def __init__(self, layout: Layout, structures: np.ndarray) -> None:
        self.layout, self.structures = layout, structures

    def __len__(self) -> int:
        return len(self.structures)

    def __getitem__(self, index: slice | np.ndarray) -> "Draws":
        return Draws(self.layout, self.structures[index])

    def __getattr__(self, name: str) -> np.ndarray:
        if name == "layout" or name not in self.layout.stored:
            raise AttributeError(name)
        shape = self.layout.shape(self.layout.stored[name])
        values = self.structures[..., self.layout.columns[name]]
        return values.reshape((*values.shape[:-1], *shape))[()]
