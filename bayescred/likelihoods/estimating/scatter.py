"""How widely a book's rows scatter around their means, beside what a model expects."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayescred.likelihoods.terms.predictor import Predictor

_CLEAR = 2.5  # standard errors; nearer to 1 than this, the model's own figure is the steadier
_LEAST_FREEDOM = 3


class Scatter(NamedTuple):
    """Pearson's statistic over its expected value."""

    ratio: float
    error: float  # the ratio's standard error if the model is right

    @classmethod
    def of(
        cls, found: float, expected: float, variance: float, rows: float, fitted: float
    ) -> "Scatter | None":
        """From a sum of squares, with its mean and variance, over `rows` that were used to fit
        `fitted` parameters. None if they leave too little to measure."""
        if not (rows - fitted >= _LEAST_FREEDOM and expected > 0 and np.isfinite(found + variance)):
            return None
        left = 1 - fitted / rows
        return cls(float(found / expected / left), float(np.sqrt(variance / left) / expected))

    @property
    def pvalue(self) -> float:
        """The chance of so high a ratio, by the chi-squared law with the same variance."""
        freedom = 2 / self.error**2
        return float(special.chdtrc(freedom, freedom * self.ratio))

    @property
    def widening(self) -> float:
        """The factor for the model's variance: the ratio, unless chance explains it."""
        return self.ratio if abs(self.ratio - 1) > _CLEAR * self.error else 1.0


def parameters_used(predictor: Predictor, structures: np.ndarray) -> float:
    """The coefficients, and each level in proportion to what its own rows say of it."""
    used = float(predictor.coefficients)
    for own in predictor.components:
        if own.term.kind.positive:
            used += own.count / 2  # the order holds about half of them
        elif sigma := structures[:, own.sigma_column].mean():
            prior = sigma**2 * (1 if own.term.walk is None else (own.term.walk**2).sum(axis=1))
            used += float(np.clip(1 - structures[:, own.columns].var(axis=0) / prior, 0, 1).sum())
    return used
