"""The log rate, built once for every log-link family.

    log rate = rating factors' coefficients + each term's log effect

Its parameters lead the structure. Rows that agree in everything it reads share a *pattern*, and a
family is handed one log rate per pattern, so it knows nothing of what lies behind them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescred.data.grouping import distinct, renumbered
from bayescred.data.rows import Rows
from bayescred.data.schema.schema import Schema
from bayescred.data.terms.periods import periods_of
from bayescred.data.terms.term import Kind, Term
from bayescred.likelihoods.parameters import BETA, Derived, Parameter
from bayescred.likelihoods.terms.placed import Alike, Placed
from bayescred.numerics.linear.coded_matrix import CodedMatrix
from bayescred.numerics.sampling import even_normals


@dataclass(frozen=True)
class Patterns:
    """The distinct combinations of rating factors and terms' codes among some rows."""

    matrix: CodedMatrix
    novelty: np.ndarray  # terms by patterns; zero where the book had the level
    sigma_columns: list[int]

    def __len__(self) -> int:
        return len(self.matrix)

    def take(self, index: np.ndarray) -> "Patterns":
        return replace(self, matrix=self.matrix.take(index), novelty=self.novelty[:, index])

    def log_rates(self, structures: np.ndarray) -> np.ndarray:
        """Draws by patterns. A level that the book never had takes its mean effect."""
        return self.matrix.times(structures)

    def unseen_variance(self, structures: np.ndarray) -> np.ndarray:
        """The variance that such levels add to the log rates."""
        return structures[:, self.sigma_columns] ** 2 @ self.novelty

    def spread_log_rates(self, structures: np.ndarray) -> np.ndarray:
        """With those levels' effects spread evenly over the draws."""
        out = self.log_rates(structures)
        if self.novelty.any():
            variance = self.unseen_variance(structures)
            out += np.sqrt(variance) * even_normals(len(structures))[:, None] - variance / 2
        return out


class Predictor:
    """The `leading` terms are a model's own, and come before the formula's and the calendar."""

    def __init__(
        self, schema: Schema, calendar: str | None = None, leading: tuple[Term, ...] = ()
    ) -> None:
        self.schema, self.calendar = schema, calendar
        self.periods = periods_of(schema, calendar)
        self.coefficients = len(schema.design.terms)  # of the rating factors
        slotted = [(-1, term) for term in leading] + list(enumerate(schema.terms))
        by_kind: dict[Kind, list[tuple[int, Term]]] = {}
        for slot, term in slotted + ([] if self.periods is None else [(-1, self.periods)]):
            by_kind.setdefault(term.kind, []).append((slot, term))
        self.kinds: list[Alike] = []
        for alike in by_kind.values():
            first = self.kinds[-1].stop if self.kinds else self.coefficients
            self.kinds.append(Alike.at(first, alike))
        self.terms: list[Placed] = [own for alike in self.kinds for own in alike.terms]
        self.components = [component for own in self.terms for component in own.components]

    def placed(self, term: Term) -> Placed:
        return next(own for own in self.terms if own.term is term)

    @property
    def stored(self) -> list[Parameter]:
        return [BETA, *(own for alike in self.kinds for own in (alike.coefficients, alike.sigma))]

    @property
    def shown(self) -> list[Parameter | Derived]:
        """Results list these after the family's own parameters."""
        return [own for alike in self.kinds for own in (alike.sigma, alike.effect)]

    @property
    def coords(self) -> dict[str, list[str]]:
        return {dim: labels for alike in self.kinds for dim, labels in alike.coords.items()}

    @property
    def equation(self) -> list[str]:
        terms = [own.term for own in self.terms]
        parts = ["rating factors × beta", *(f"log {term.name} effect" for term in terms)]
        laws = (f"{term.name} effect ~ {term.law}" for term in terms)
        return ["log rate = " + " + ".join(parts), *laws]

    @cached_property
    def _level_blocks(self) -> list[np.ndarray]:
        blocks = self.schema.design.blocks()
        return [columns for name, columns, all_levels in blocks if all_levels or name == "1"]

    @property
    def effect_columns(self) -> np.ndarray:
        """Where every term's coefficients lie in a structure."""
        return np.concatenate([np.empty(0, int), *(np.r_[own.columns] for own in self.terms)])

    def encode(self, rows: Rows, priced: np.ndarray | bool = False) -> tuple[Patterns, np.ndarray]:
        """The rows' patterns, and which one each row has. Only the rows that are `priced` carry
        the uncertainty of an unseen level."""
        matrix = CodedMatrix.of(rows.design, self._level_blocks)
        if not self.terms:
            used, pattern = renumbered(rows.pattern, len(rows.design))
            return Patterns(matrix.take(used), np.empty((0, len(used))), []), pattern
        coded = [(own, own.codes(rows)) for own in self.terms]
        novel = {}
        for place, (own, codes) in enumerate(coded if np.any(priced) else ()):
            if (found := own.term.novelty(codes) * priced).any():
                novel[place] = found
        known = (own.term.known(codes) for own, codes in coded)
        pattern, example = distinct([rows.pattern, *known, *novel.values()], len(rows))
        novelty = np.zeros((len(coded), len(example)))
        for place, found in novel.items():
            novelty[place] = found[example]
        lookups = tuple(own.lookup(codes[example]) for own, codes in coded)
        matrix = replace(matrix.take(rows.pattern[example]), lookups=lookups)
        sigma_columns = [own.sigma_column for own in self.terms]
        return Patterns(matrix, novelty, sigma_columns), pattern

    def by_row(self, rows: Rows) -> Patterns:
        """A pattern for each of the book's rows."""
        matrix = CodedMatrix.of(rows.design, self._level_blocks).take(rows.pattern)
        lookups = tuple(own.lookup(own.codes(rows)) for own in self.terms)
        return Patterns(replace(matrix, lookups=lookups), np.empty((0, len(rows))), [])

    def draw_rates(self, structures: np.ndarray, rows: Rows, seed: int) -> np.ndarray:
        """Draws by rows, per unit of offset. An unseen level's effect is drawn from `seed`."""
        patterns, pattern = self.encode(rows)
        rates = np.exp(patterns.log_rates(structures))[:, pattern]
        for place, own in enumerate(self.terms):
            term, codes = own.term, own.codes(rows)
            unseen = np.flatnonzero(term.novelty(codes))
            if len(unseen):
                levels, level = np.unique(codes[unseen], return_inverse=True)
                sigma = structures[:, [own.sigma_column]]
                surprises = term.surprises(levels, len(structures), seed + place)
                effects = np.exp(sigma * surprises - sigma**2 * term.novelty(levels) / 2)
                rates[:, unseen] *= effects[:, level]
        return rates
