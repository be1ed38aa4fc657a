"""What estimators and tables read of a log-link likelihood."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayescred.data.formula.factors import subject
from bayescred.data.rows import Rows
from bayescred.data.terms.term import Setting
from bayescred.likelihoods.base import Likelihood
from bayescred.likelihoods.estimating.glm import Pooled
from bayescred.likelihoods.families.family import Family
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.parameters import Parameter
from bayescred.likelihoods.terms.predictor import Patterns, Predictor


class HeadStart(NamedTuple):
    """Where the fit of the same rows with fewer terms ended."""

    beta: np.ndarray
    family: np.ndarray  # the parameters' free values
    sigmas: dict[str, float]  # this and the effects are by the sigma's name
    effects: dict[str, np.ndarray]


class LogLinkBase(Likelihood):
    predictor: Predictor
    family: Family
    head_start: HeadStart | None = None

    @cached_property
    def pooled(self) -> Pooled:
        return Pooled.of(self.experience.rows, averages=not self.experience.counts)

    @cached_property
    def _book_patterns(self) -> tuple[Patterns, np.ndarray]:
        return self.predictor.encode(self.experience.rows)

    def encode(self, rows: Rows) -> tuple[Patterns, np.ndarray]:
        """As the predictor does. The book's own patterns are kept if terms make them dear."""
        if self.predictor.terms and self.experience.has_book and rows is self.experience.rows:
            return self._book_patterns
        return self.predictor.encode(rows)

    @property
    def free_parameters(self) -> list[Parameter]:
        """The family's own."""
        return [parameter for parameter in self.family.stored if not parameter.unused]

    def overdispersion(self, structures: np.ndarray) -> float:
        unit = np.ones((1, len(structures)))
        return float(self.family.noise(self.read(structures), unit, unit).mean())

    @property
    def setting(self) -> Setting:
        design = self.experience.design
        return Setting(
            rows=self.experience.rows,
            terms=[own.term for own in self.predictor.terms],
            factors=list(design.level_terms().values()),
            shapes=[set(map(subject, own.factors)) for own in design.formula.terms],
            rated_columns=design.variables,
            risk_effect=self.family.has_effect,
        )

    def other_starts(self, structures: np.ndarray) -> list[dict[str, float]]:
        """If this maximum may be a local one: free values of the family's parameters, by name, from
        which to search again."""
        return []

    def far_tail(self, structures: np.ndarray) -> list[Finding] | None:
        """Risks or rows that lie further out than the model allows; None if it has no test."""
        return None

    def with_wider_noise(self, structures: np.ndarray, widening: float) -> np.ndarray:
        """The structures under which rows have that many times their variance. A family whose
        `widening` is always 1 has no need of it."""
        return structures

    @property
    @abstractmethod
    def parts(self) -> list[Part]:
        """The same book as `whole`, in parts that suit one thread each."""

    @property
    @abstractmethod
    def whole(self) -> tuple[Part, float]:
        """The book as one part, pooled where its totals are sufficient, and the constant that its
        log-likelihood then lacks."""
