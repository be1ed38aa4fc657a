"""What a log-link family supplies: the noise of a row, and the risk's own effect.

    mean of a row = offset * exp(log rate) * theta,    E theta = 1

A family takes log rates by pattern and its own parameters by name. `LogLinkLikelihood` builds
the rest on that: fitting, premiums, predictions and files.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from bayescred.data.rows import Rows
from bayescred.likelihoods.families.histories import Histories
from bayescred.likelihoods.parameters import Derived, Draws, Parameter


@dataclass(frozen=True)
class Totals:
    """The log-likelihood of some histories at each draw and, if asked, its gradient."""

    value: np.ndarray
    by_log_rate: np.ndarray | None = None  # draws by patterns
    by_parameter: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Entries:
    """Things to price, sorted by history. Entries of one history may be different risks."""

    history: np.ndarray
    risk: np.ndarray
    step: np.ndarray  # the period; zero unless the family is `dated`


@dataclass(frozen=True)
class EffectMoments:
    """Of theta given the history: entries by draws."""

    mean: np.ndarray
    variance: np.ndarray

    def take(self, index: np.ndarray) -> "EffectMoments":
        return EffectMoments(self.mean[index], self.variance[index])


class Family[H: Histories](ABC):
    """It holds no data, so it is cheap to send to a worker. `rate` and `log_rate` are always
    draws by the patterns of `part`."""

    title: str
    has_effect: bool
    dated = False  # whether a risk's effect depends on the period
    # Whether the log-likelihood is  response * log rate - offset * rate  and a constant.
    is_poisson_glm = False

    @property
    @abstractmethod
    def stored(self) -> list[Parameter]:
        """The family's scalar parameters, in the order of the structure."""

    @property
    @abstractmethod
    def equation(self) -> list[str]:
        """The response's law given `rate` and theta, and theta's own, as lines of plain text."""

    @property
    def shown(self) -> list[Parameter | Derived]:
        return list(self.stored)

    def canonical(self, draws: Draws) -> np.ndarray:
        """Of structures that have the same likelihood, the ones to report."""
        return draws.structures

    def offset(self, rows: Rows) -> np.ndarray:
        """Each row's mean when its log rate is zero."""
        return rows.offset

    @abstractmethod
    def histories(self, rows: Rows, pattern: np.ndarray) -> tuple[H, np.ndarray]:
        """The distinct histories, and which one each risk has."""

    def sufficient(self, rows: Rows, pattern: np.ndarray) -> tuple[H, float] | None:
        """If some totals say all that the rows do: those totals as histories, and the
        constant by which their log-likelihood falls short of the rows'."""
        return None

    def overhead(self, part: H) -> int:
        """The cost of one draw that does not grow with the rows, in rows."""
        return 0

    @abstractmethod
    def pointwise(self, part: H, log_rate: np.ndarray, draws: Draws) -> np.ndarray:
        """The log-likelihood with theta integrated out: draws by histories."""

    @abstractmethod
    def total(self, part: H, log_rate: np.ndarray, draws: Draws, gradient: bool) -> Totals:
        """The same, summed over the histories and their copies."""

    @abstractmethod
    def information(self, mean: np.ndarray, weight: np.ndarray, at: Draws) -> np.ndarray:
        """The expected curvature of each row's log-likelihood in its log rate, at theta = 1.

        This and the next method shape Laplace's approximation and the sampler's coordinates. `at`
        is one structure. Both must accept complex numbers, by which they are differentiated."""

    @abstractmethod
    def log_effect_variance(self, at: Draws) -> np.ndarray:
        """One over the curvature of log(theta)'s log density at its mode; zero for no effect."""

    def varies(self, draws: Draws) -> bool:
        """False if theta is 1 for certain. The next four methods are then never called."""
        return self.has_effect

    @abstractmethod
    def effect_moments(
        self, part: H, rate: np.ndarray, draws: Draws, entries: Entries
    ) -> EffectMoments: ...

    @abstractmethod
    def quantiles(
        self,
        part: H,
        rate: np.ndarray,
        draws: Draws,
        entries: Entries,
        new_rate: np.ndarray,
        probs: tuple[float, ...],
    ) -> tuple[np.ndarray, EffectMoments]:
        """Quantiles of `new_rate` (entries by draws) times theta, mixed over the draws: entries by
        probs. The moments come too, since they are found on the way."""

    @abstractmethod
    def credibility(self, part: H, rate: np.ndarray, draws: Draws, entries: Entries) -> np.ndarray:
        """Bühlmann's Z: entries by draws."""

    @abstractmethod
    def draw_effects(
        self, part: H, rate: np.ndarray, draws: Draws, entries: Entries, rng: np.random.Generator
    ) -> np.ndarray:
        """Theta given the history, independent between risks: entries by draws."""

    @abstractmethod
    def draw_new_effects(self, draws: Draws, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        """Theta for risks with no history: draws by rows."""

    @abstractmethod
    def observe(
        self, draws: Draws, means: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        """Responses around true means: draws by rows."""

    def noise_power(self, draws: Draws) -> float:
        """The power of the mean with which `noise` grows."""
        return 2.0

    @abstractmethod
    def noise(self, draws: Draws, mean: np.ndarray, second_moment: np.ndarray) -> np.ndarray:
        """The part of the process variance that depends on the parameters, from the moments of
        the true mean at unit offset and weight. All three are entries by draws."""

    @abstractmethod
    def process_variance(self, premium: np.ndarray, noise: np.ndarray, rows: Rows) -> np.ndarray:
        """Each row's, from its premium and its mean `noise` at its own offset."""
