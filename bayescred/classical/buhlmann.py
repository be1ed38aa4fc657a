"""Bühlmann's linear premium for the count models (Lee, Kim and Ahn, Propositions 1 to 3)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayescred.classical.result import ClassicalResult
from bayescred.data.experience import Experience
from bayescred.data.rows import Quote
from bayescred.likelihoods.base import likelihood_of
from bayescred.likelihoods.counts import CountLikelihood
from bayescred.likelihoods.effects import total_overdispersion
from bayescred.likelihoods.moments import MomentRater, Moments


class BuhlmannMoments(NamedTuple):
    """The collective mean, the expected process variance and the variance of the risk's mean."""

    mu: Any
    nu: Any
    a: Any


def buhlmann_moments(
    rate: ArrayLike, shared_var: float, overdispersion: float = 0.0, saturated_var: float = 0.0
) -> BuhlmannMoments:
    """Bühlmann's mu, nu and a for one period at the manual `rate`. `shared_var` is Var theta.

    Examples
    --------
    >>> print(buhlmann_moments(2.0, shared_var=0.5, overdispersion=0.25).nu)
    3.5
    """
    mu = np.asarray(rate, dtype=float)[()]
    if not (np.all(mu >= 0) and min(shared_var, overdispersion, saturated_var) >= 0):
        raise ValueError("The rate and the variances must be zero or more.")
    total = overdispersion + saturated_var + overdispersion * saturated_var
    return BuhlmannMoments(mu, mu + total * (1 + shared_var) * mu**2, shared_var * mu**2)


def buhlmann_z(
    rates: ArrayLike, shared_var: float, overdispersion: float = 0.0, saturated_var: float = 0.0
) -> Any:
    """The credibility of a history whose periods had the manual `rates` (on the last axis).

    Examples
    --------
    >>> print(buhlmann_z([0.25] * 4, shared_var=1.0))
    0.5
    """
    _, nu, a = buhlmann_moments(np.atleast_1d(rates), shared_var, overdispersion, saturated_var)
    odds = (a / np.where(nu > 0, nu, 1)).sum(axis=-1)
    return odds / (1 + odds)


class LinearCountRater(MomentRater):
    def __init__(self, experience: Experience, **options: Any) -> None:
        self.experience, self.options = experience, options
        self._model = CountLikelihood(experience, **options)
        self.title, self.log_coefficients = self._model.title, self._model.log_coefficients
        self.credits_risks = self._model.credits_risks

    def parameters(self, structures: np.ndarray) -> dict[str, np.ndarray]:
        return self._model.parameters(structures)

    def noise(self, structure: np.ndarray) -> float:
        return float(total_overdispersion(structure[None])[0])

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        past, risk, v = quote.past, quote.new.risk, structure[-3]
        expected = past.expected(structure[:-3])
        discount = 1 / (1 + self.noise(structure) * (1 + v) * expected)
        volume, claims = (past.by_risk(discount * x)[risk] for x in (expected, past.response))
        z, relativity = v * volume / (1 + v * volume), (1 + v * claims) / (1 + v * volume)
        manual = quote.new.expected(structure[:-3])
        # The gamma posterior's variance; its mean over histories is the linear premium's error.
        return Moments(manual, z, manual * relativity, manual**2 * relativity * v * (1 - z))


def buhlmann(model: Any) -> ClassicalResult:
    """The best linear premium under a count model, at its maximum-likelihood parameters.

    With w_t = lambda_t / (1 + kappa lambda_t) and W their sum, Z = vW / (1 + vW), and the
    relativity is 1 - Z + Z sum(w_t N_t / lambda_t) / W. Under Poisson-gamma this is empirical
    Bayes.
    """
    likelihood = likelihood_of(model, "buhlmann")
    if type(likelihood) is not CountLikelihood:
        raise TypeError(
            "buhlmann takes poisson_shared, nb_shared or nb_saturated. For averages use "
            "buhlmann_straub or regression_credibility; for cells, tomberlin_em."
        )
    rater = LinearCountRater(likelihood.experience, **likelihood.options)
    return ClassicalResult._of_estimate("Bühlmann", rater, likelihood.estimate())
