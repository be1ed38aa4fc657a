"""A term's place in a structure, and the parameters that terms of one kind share."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayescred.data.rows import Rows
from bayescred.data.terms.term import Kind, Term
from bayescred.likelihoods.parameters import STANDARD_DEVIATION, Derived, Draws, Parameter, Prior
from bayescred.numerics.linear.lookup import Lookup


@dataclass(frozen=True, eq=False)
class Component:
    """A variance component: coefficients that are  walk @ (sigma z - drift sigma^2 / 2)."""

    name: str
    term: Term
    columns: slice  # of the coefficients, in a structure
    sigma_column: int

    @property
    def count(self) -> int:
        return self.columns.stop - self.columns.start

    @property
    def drift(self) -> float:
        return float(self.term.kind.mean_one)

    @property
    def log_shares(self) -> np.ndarray:
        """For a `positive` kind: the mean of each log coefficient, less log sigma."""
        assert self.term.walk is not None
        return -np.log(self.count) - (self.term.walk**2).sum(axis=1) / 2

    @property
    def sigma_name(self) -> str:
        kind = self.term.kind
        return f"{kind.name}_sigma" + ("" if kind.only_one else f"[{self.name}]")


@dataclass(frozen=True, eq=False)
class Placed:
    term: Term
    slot: int  # among the formula's terms
    components: tuple[Component, ...]

    @property
    def columns(self) -> slice:
        return slice(self.components[0].columns.start, self.components[-1].columns.stop)

    @property
    def sigma_column(self) -> int:
        """Of the sigma that an unseen entry has."""
        return self.components[0].sigma_column

    def codes(self, rows: Rows) -> np.ndarray:
        return self.term.codes(rows, self.slot)

    def lookup(self, codes: np.ndarray) -> Lookup:
        entries, shares = self.term.blend(self.term.known(codes))
        return Lookup(self.columns, np.asarray(entries, np.int32), shares, self.term.basis)

    def log_effects(self, structures: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Draws by codes. An entry that the book never had takes its expected effect."""
        out = np.zeros((len(structures), len(codes)))
        self.lookup(codes).add_product(structures, out)
        return out


def _effects(terms: tuple[Placed, ...], draws: Draws) -> np.ndarray:
    tables = []
    for own in terms:
        coefficients, basis = draws.structures[..., own.columns], own.term.basis
        tables.append(coefficients if basis is None else coefficients @ basis.T)
    return np.exp(np.concatenate(tables, axis=-1))


@dataclass(frozen=True, eq=False)
class Alike:
    """The terms of one kind. A structure has their coefficients, and then their sigmas."""

    kind: Kind
    terms: tuple[Placed, ...]

    @classmethod
    def at(cls, first: int, terms: list[tuple[int, Term]]) -> "Alike":
        """`terms` come with their slots."""
        sigma_column = first + sum(scale.size for _, term in terms for scale in term.scales)
        placed = []
        for slot, term in terms:
            components = []
            for name, size in term.scales:
                components.append(Component(name, term, slice(first, first + size), sigma_column))
                first, sigma_column = first + size, sigma_column + 1
            placed.append(Placed(term, slot, tuple(components)))
        return cls(terms[0][1].kind, tuple(placed))

    @property
    def components(self) -> list[Component]:
        return [component for own in self.terms for component in own.components]

    @property
    def first(self) -> int:
        return self.terms[0].columns.start

    @property
    def stop(self) -> int:
        return self.components[-1].sigma_column + 1

    @property
    def has_basis(self) -> bool:
        return any(own.term.basis is not None for own in self.terms)

    @property
    def normals(self) -> str:
        """The name of z in the PyMC model."""
        return f"{self.kind.name}_z"

    @cached_property
    def coefficients(self) -> Parameter:
        if self.has_basis:
            return Parameter(f"{self.kind.name}_coefficients", dims=(f"{self.kind.name}_basis",))
        return Parameter(f"log_{self.kind.name}_effect", dims=(self.kind.dim,))

    @cached_property
    def sigma(self) -> Parameter:
        kind = self.kind
        dims = () if kind.only_one else (kind.name,)
        prior = Prior("HalfNormal", (kind.sigma_scale,))
        if kind.sigma_freedom:
            prior = Prior("HalfStudentT", (kind.sigma_freedom, kind.sigma_scale))
        name = f"{kind.name}_sigma"
        return Parameter(
            name, kind.sigma_meaning, dims, STANDARD_DEVIATION, prior, of_term=not self.has_basis
        )

    @cached_property
    def effect(self) -> Derived:
        kind, value = self.kind, partial(_effects, self.terms)  # a lambda could not be pickled
        return Derived(
            f"{kind.name}_effect", kind.effect_meaning, value, (kind.dim,), kind.summarised
        )

    @cached_property
    def coords(self) -> dict[str, list[str]]:
        out = {}
        if not self.kind.only_one:
            out[self.kind.name] = [component.name for component in self.components]
        out[self.kind.dim] = [label for own in self.terms for label in own.term.coords]
        if self.has_basis:
            [dim] = self.coefficients.dims
            out[dim] = [f"{own.name}[{k}]" for own in self.components for k in range(own.count)]
        return out
