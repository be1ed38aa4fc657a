"""What the families of amounts share. A row is an average over some weight, and

E y = mean = manual rate * exp(log rate) * theta,    Var y = dispersion * mean^power / weight
"""

from abc import abstractmethod

import numpy as np

from bayescred.data.rows import Rows
from bayescred.likelihoods.families.amounts.histories import AmountHistories
from bayescred.likelihoods.families.amounts.noise import draw_amounts
from bayescred.likelihoods.families.effects import LAWS, draw_effect
from bayescred.likelihoods.families.family import Family
from bayescred.likelihoods.parameters import Draws


class AmountFamily[H: AmountHistories](Family[H]):
    effect: str | None
    stored_dispersion: str  # the parameter that the dispersion is proportional to

    @abstractmethod
    def power(self, draws: Draws) -> np.ndarray: ...

    @abstractmethod
    def dispersion(self, draws: Draws) -> np.ndarray: ...

    @abstractmethod
    def spread(self, draws: Draws) -> np.ndarray:
        """The parameter of the effect's law; zero for no effect."""

    @abstractmethod
    def effect_power(
        self, part: H, rate: np.ndarray, draws: Draws, order: np.ndarray
    ) -> np.ndarray:
        """The mean of theta^order given the history: histories by draws. Each draw has its own
        order."""

    def offset(self, rows: Rows) -> np.ndarray:
        return rows.manual_rate

    def varies(self, draws: Draws) -> bool:
        return bool(self.spread(draws).any())

    def information(self, mean: np.ndarray, weight: np.ndarray, at: Draws) -> np.ndarray:
        return weight * mean ** (2 - self.power(at)) / self.dispersion(at)

    def log_effect_variance(self, at: Draws) -> np.ndarray:
        spread = self.spread(at)
        return LAWS[self.effect].log_variance(spread) if self.effect else 0 * spread

    def draw_new_effects(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        spread = self.spread(draws)[:, None]
        return draw_effect(self.effect, spread, (len(draws), rows.risks), rng)[:, rows.risk]

    def observe(
        self,
        draws: Draws,
        means: np.ndarray,
        rows: Rows,
        rng: np.random.Generator,
        widening: float = 1.0,
    ) -> np.ndarray:
        dispersion = self.dispersion(draws)[:, None] / rows.volume
        return draw_amounts(means, dispersion, self.power(draws)[:, None], rng, widening)

    def noise(self, draws: Draws, mean: np.ndarray, second_moment: np.ndarray) -> np.ndarray:
        return self.dispersion(draws) * second_moment

    def process_variance(self, premium: np.ndarray, noise: np.ndarray, rows: Rows) -> np.ndarray:
        return noise / rows.volume
