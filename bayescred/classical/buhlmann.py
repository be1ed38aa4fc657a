"""Bühlmann's linear premium for the count models (Lee, Kim and Ahn, Propositions 1 to 3)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayescred.classical.beliefs import naming_unused_beliefs
from bayescred.classical.linear_amounts import linear_rater
from bayescred.classical.result import ClassicalResult, result_of_estimate
from bayescred.data.experience import Experience
from bayescred.data.rows import Quote
from bayescred.errors import DataError
from bayescred.likelihoods.base import Likelihood, Tables, likelihood_of, saved
from bayescred.likelihoods.families.amounts.likelihood import AmountLikelihood
from bayescred.likelihoods.families.counts.drift.likelihood import DriftLikelihood
from bayescred.likelihoods.families.counts.integrals import Noise
from bayescred.likelihoods.families.counts.ladder import LadderTables
from bayescred.likelihoods.families.counts.likelihood import CountLikelihood
from bayescred.likelihoods.families.counts.tables import (
    BonusMalusTables,
)
from bayescred.likelihoods.moments import MomentRater, Moments
from bayescred.likelihoods.parameters import (
    Layout,
)


class BuhlmannMoments(NamedTuple):
    """The collective mean, the expected process variance and the variance of the risk's mean.

    They are `mu`, `nu` and `a`, in that order.

    Examples
    --------
    >>> moments = buhlmann_moments(2.0, shared_var=0.5)
    >>> print(moments.mu, moments.nu, moments.a)
    2.0 2.0 2.0
    """

    mu: np.ndarray | float
    nu: np.ndarray | float
    a: np.ndarray | float


def buhlmann_moments(
    rate: ArrayLike, shared_var: float, overdispersion: float = 0.0, saturated_var: float = 0.0
) -> BuhlmannMoments:
    """Bühlmann's mu, nu and a for one period at the manual `rate`.

    Parameters
    ----------
    rate
        The expected claims in one period, under the tariff.
    shared_var
        The variance between the risks' effects.
    overdispersion
        Each row's variance beyond Poisson, as a multiple of its squared mean.
    saturated_var
        The variance of the saturated model's further effect in each row.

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
) -> np.ndarray | float:
    """The credibility of a history whose periods had the manual `rates` (on the last axis).

    Parameters
    ----------
    rates
        The expected claims in each past period, under the tariff.
    shared_var
        The variance between the risks' effects.
    overdispersion
        Each row's variance beyond Poisson, as a multiple of its squared mean.
    saturated_var
        The variance of the saturated model's further effect in each row.

    Examples
    --------
    >>> print(buhlmann_z([0.25] * 4, shared_var=1.0))
    0.5
    """
    _, nu, a = buhlmann_moments(np.atleast_1d(rates), shared_var, overdispersion, saturated_var)
    odds = (a / np.where(nu > 0, nu, 1)).sum(axis=-1)
    return odds / (1 + odds)


@saved
class LinearCountRater(MomentRater):
    def __init__(self, experience: Experience, effect: str | None, noise: Noise) -> None:
        self._model = CountLikelihood(experience, effect, noise)
        self.experience, self.options = experience, self._model.options
        self.title, self.credits_risks = self._model.title, self._model.credits_risks
        self.family, self.predictor = self._model.family, self._model.predictor

    def declare(self) -> Layout:
        return self._model.layout

    @property
    def tables(self) -> tuple[type[Tables], ...]:
        return (BonusMalusTables, LadderTables)

    def noise(self, structure: np.ndarray) -> float:
        return float(self._model.family.total_overdispersion(self.read(structure)))

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        estimate = self.read(structure)
        past, risk, v = quote.past, quote.new.risk, self._model.family.effect_variance(estimate)
        expected = past.expected(estimate.beta)
        discount = 1 / (1 + self.noise(structure) * (1 + v) * expected)
        volume, claims = (past.by_risk(discount * x)[risk] for x in (expected, past.response))
        z, relativity = v * volume / (1 + v * volume), (1 + v * claims) / (1 + v * volume)
        manual = quote.new.expected(estimate.beta)
        # The gamma posterior's variance; its mean over histories is the linear premium's error.
        return Moments(manual, z, manual * relativity, manual**2 * relativity * v * (1 - z))


def buhlmann(model: object) -> ClassicalResult:
    """The best linear premium under a log-link model, at its maximum-likelihood parameters.

    With w_t = lambda_t / (1 + kappa lambda_t) and W their sum, Z = vW / (1 + vW), and the
    relativity is 1 - Z + Z sum(w_t N_t / lambda_t) / W. Under Poisson-gamma this is empirical
    Bayes. So it is with `drift=True`, where `period_weights()` gives each past period's weight.

    It also takes `gamma_shared`, whose exact premium is linear, and `tweedie_shared`, for which
    w_t = weight_t mean_t^(2 - power) / (dispersion E theta^power).

    Parameters
    ----------
    model
        A model, such as `bayescred.poisson_shared(book)`.

    Examples
    --------
    >>> import bayescred as bc
    >>> data = bc.datasets.motor(400, shared_var=1.0)
    >>> roles = {"risk": "policy", "period": "year", "exposure": "exposure"}
    >>> book = bc.Portfolio(data, "claims ~ area", **roles)
    >>> premiums = bc.classical.buhlmann(bc.poisson_shared(book)).premiums()
    """
    result = _linear_result(likelihood_of(model, "buhlmann"))
    return naming_unused_beliefs(model, "buhlmann", result)


def _linear_result(likelihood: Likelihood) -> ClassicalResult:
    if isinstance(likelihood, DriftLikelihood):  # its exact premium is already linear
        likelihood.refuse_further_effects("buhlmann")
        return result_of_estimate("Bühlmann", likelihood, likelihood.estimate())
    if isinstance(likelihood, AmountLikelihood):
        likelihood.refuse_further_effects("buhlmann")
        return result_of_estimate("Bühlmann", linear_rater(likelihood), likelihood.estimate())
    if type(likelihood) is not CountLikelihood:
        raise TypeError(
            "buhlmann takes poisson_shared, nb_shared or nb_saturated, or gamma_shared or "
            "tweedie_shared. For normal averages use "
            "buhlmann_straub or regression_credibility; for cells, tomberlin_em."
        )
    likelihood.refuse_further_effects("buhlmann")
    rater = LinearCountRater(
        likelihood.experience, likelihood.family.effect, likelihood.family.row_noise
    )
    found = likelihood.estimate()
    if np.isinf(likelihood.family.effect_variance(likelihood.read(found.structures))).any():
        raise DataError(
            "The effect's tail is estimated to be so heavy that its variance is infinite, and no "
            "linear premium is best. Use empirical_bayes(model), whose premium needs no variance."
        )
    return result_of_estimate("Bühlmann", rater, found)
