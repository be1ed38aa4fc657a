"""Bühlmann's linear premium for the models of amounts."""

import numpy as np

from bayescred.data.experience import Experience
from bayescred.data.rows import Quote
from bayescred.likelihoods.base import Rater, kept, saved
from bayescred.likelihoods.estimating.scatter import Scatter
from bayescred.likelihoods.families.amounts.likelihood import (
    AmountLikelihood,
    TweedieLikelihood,
    refuse_impossible_history,
)
from bayescred.likelihoods.families.amounts.moments import (
    AmountMomentRater,
    lognormal_power,
    scaled_by,
)
from bayescred.likelihoods.families.amounts.tweedie import Units
from bayescred.likelihoods.moments import Moments
from bayescred.likelihoods.parameters import Layout


@saved
class LinearTweedieRater(AmountMomentRater):
    def __init__(self, experience: Experience, effect: str | None, power: float | None) -> None:
        self.experience, options = experience, {"effect": effect, "power": power}
        self._model = TweedieLikelihood.restored(experience, options, {"units": self.units})
        self.options = self._model.options
        self.title, self.credits_risks = self._model.title, self._model.credits_risks

    @kept
    def units(self) -> Units:
        return Units.of(self.experience.rows)

    def declare(self) -> Layout:
        return self._model.layout

    def power(self, structure: np.ndarray) -> float:
        return float(self._model.family.power(self.read(structure)))

    def noise(self, structure: np.ndarray) -> float:
        return float(self._model.family.dispersion(self.read(structure)))

    def scatter(self, structures: np.ndarray) -> Scatter | None:
        return self._model.scatter(structures)

    def widening(self, structures: np.ndarray) -> float:
        return self._model.widening(structures)

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        refuse_impossible_history(quote, self.experience.book.response, zeros=True)
        estimate, past, risk = self.read(structure), quote.past, quote.new.risk
        v, mean = float(estimate.shared_var), past.manual_average(estimate.beta)
        information = self._model.family.information(mean, past.volume, estimate)
        odds = v * information / lognormal_power(v, self.power(structure))
        volume, claims = (past.by_risk(odds * x)[risk] for x in (1, past.response / mean))
        z, relativity = volume / (1 + volume), (1 + claims) / (1 + volume)
        relative = Moments(np.ones(len(z)), z, relativity, v * (1 - z))
        return scaled_by(relative, quote.new.manual_average(estimate.beta))


def linear_rater(likelihood: AmountLikelihood) -> Rater:
    if isinstance(likelihood, TweedieLikelihood):
        family = likelihood.family
        return LinearTweedieRater(likelihood.experience, family.effect, family.given_power)
    return likelihood  # the gamma model's exact premium is already linear
